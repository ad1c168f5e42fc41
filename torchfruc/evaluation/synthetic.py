"""A generated clip, for when there is no footage: every frame of it is ground truth.

Lengths are in frame heights and times in frames, so every size shows the same motion.

The scene is made of layers. A layer is shaped (4, h, w): red, green and blue, each multiplied by
the fourth channel, which is the opacity.
"""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.nn import functional as F

from torchfruc._utils.limits import MAX_SIDE, check_integer, check_size

_Colour = tuple[float, float, float]

_CLOTH = [(0.86, 0.2, 0.18), (0.99, 0.78, 0.2), (0.97, 0.95, 0.9), (0.12, 0.42, 0.72)]


def moving_scene(frames: int, height: int, width: int, *, seed: int = 0, speed: int = 1) -> Tensor:
    """Generate a landscape that pans with parallax, with balloons, a windmill and a bouncing ball.

    Args:
        frames: The number of frames. A longer clip begins with the frames of a shorter one.
        height: The frames' height in pixels.
        width: The frames' width in pixels.
        seed: Chooses the textures and the balloons' paths. torch's own generator is not used.
        speed: A whole number that multiplies all motion, which makes it harder to interpolate.

    Returns:
        A uint8 RGB clip, shaped (T, 3, H, W).

    Example:
        >>> moving_scene(5, 48, 64).shape
        torch.Size([5, 3, 48, 64])
    """
    check_integer("frames", frames, 1, 1 << 20)
    check_integer("height", height, 1, MAX_SIDE)
    check_integer("width", width, 1, MAX_SIDE)
    check_integer("speed", speed, 1, 1 << 10)
    check_size(height, width)
    aspect = width / height

    rng = Generator().manual_seed(seed)
    phases = (math.tau * torch.rand(3, generator=rng)).tolist()
    panorama = (height, 2 * max(height, width, 4))
    sky = _sky(panorama, rng)
    mountains = _land(panorama, rng, 0.5, 0.07, (0.3, 0.36, 0.52), (0.8, 0.83, 0.92))
    hills = _land(panorama, rng, 0.67, 0.035, (0.1, 0.27, 0.16), (0.42, 0.58, 0.27))
    meadow = _land(panorama, rng, 0.84, 0.012, (0.3, 0.42, 0.1), (0.85, 0.78, 0.32))
    far_balloon = _balloon(0.26 * height, _CLOTH[2:])
    near_balloon = _balloon(0.48 * height, _CLOTH)
    tower = _tower(0.42 * height)
    sails = _sails(0.5 * height)
    ball = _ball(0.2 * height)

    clip = torch.empty(frames, 3, height, width, dtype=torch.uint8)
    for index in range(frames):
        t = speed * index
        sway = [math.sin(0.035 * t + phase) for phase in phases]
        far_x = aspect * (0.5 - 0.12 * math.sin(0.025 * t))
        near_x = aspect * (0.45 - 0.25 * math.cos(0.4 + 0.025 * t))
        # The mill and the ball leave the picture on one side, and come back on the other.
        mill_x = (0.78 * aspect + 0.3 - 0.005 * t) % (aspect + 0.6) - 0.3
        ball_x = (0.12 * aspect + 0.15 + 0.011 * t) % (aspect + 0.3) - 0.15
        ball_y = 0.86 - 0.16 * abs(math.sin(0.07 * t))

        # Paint from back to front. The nearer a layer is, the faster it pans.
        canvas = _panned(sky, 0.001 * t, width)[:3]
        _paste(canvas, far_balloon, far_x, 0.22 + 0.05 * sway[0], angle=0)
        _cover(canvas, _panned(mountains, 0.0025 * t, width))
        _cover(canvas, _panned(hills, 0.005 * t, width))
        _paste(canvas, tower, mill_x, 0.66, angle=0)
        _paste(canvas, sails, mill_x, 0.52, angle=0.5 + 0.03 * t)
        _cover(canvas, _panned(meadow, 0.008 * t, width))
        _paste(canvas, near_balloon, near_x, 0.33 + 0.06 * sway[1], angle=0.08 * sway[2])
        _paste(canvas, ball, ball_x, ball_y, angle=0.06 * t)
        clip[index] = (255 * canvas).round().clamp(0, 255)
    return clip


def _layer(colour: Tensor, opacity: Tensor) -> Tensor:
    """Make a layer of a (3, h, w) colour and an (h, w) opacity."""
    return torch.cat([colour * opacity, opacity[None]])


def _cover(canvas: Tensor, layer: Tensor) -> None:
    """Paint a layer over a canvas of the same size, in place."""
    canvas.mul_(1 - layer[3]).add_(layer[: len(canvas)])


def _panned(panorama: Tensor, offset: float, width: int) -> Tensor:
    """Return a window on a layer that repeats sideways, shifted by any fraction of a pixel."""
    pixels, fraction = divmod(offset * panorama.shape[1], 1)
    columns = (torch.arange(width + 1) + int(pixels)) % panorama.shape[2]
    window = panorama[..., columns]
    return window[..., :-1].lerp(window[..., 1:], fraction)


def _paste(canvas: Tensor, sprite: Tensor, x: float, y: float, angle: float) -> None:
    """Paint a square layer with its centre at (x, y), turned clockwise by `angle` radians."""
    centre_x = x * canvas.shape[1]
    centre_y = y * canvas.shape[1]
    radius = sprite.shape[1] / 2
    reach = 1.5 * radius  # enough for the corners at any angle
    top = max(int(centre_y - reach), 0)
    left = max(int(centre_x - reach), 0)
    bottom = max(int(centre_y + reach) + 1, 0)
    right = max(int(centre_x + reach) + 1, 0)
    area = canvas[:, top:bottom, left:right]
    if area.numel() == 0:
        return

    dy = torch.arange(area.shape[1])[:, None] + (top + 0.5 - centre_y)
    dx = torch.arange(area.shape[2]) + (left + 0.5 - centre_x)
    cos = math.cos(angle) / radius
    sin = math.sin(angle) / radius
    grid = torch.stack([cos * dx + sin * dy, cos * dy - sin * dx], dim=-1)
    _cover(area, F.grid_sample(sprite[None], grid[None], align_corners=False)[0])


def _noise(size: tuple[int, int], rng: Generator, smoothness: float) -> Tensor:
    """Return periodic fractal noise of unit variance."""
    frequency = torch.fft.fftfreq(size[0])[:, None].hypot(torch.fft.rfftfreq(size[1]))
    # The Gaussian removes the finest detail, which would alias when it is shifted.
    gain = (frequency + 6 / size[1]) ** -smoothness * (-6 * frequency**2).exp()
    noise = torch.fft.irfft2(torch.fft.rfft2(torch.randn(size, generator=rng)) * gain, size)
    return (noise - noise.mean()) / noise.std()


def _mix(first: _Colour, second: _Colour, share: Tensor) -> Tensor:
    """Return (3, h, w) colours, from `first` where the share is 0 to `second` where it is 1."""
    start, end = torch.tensor([first, second])[..., None, None]
    return start + (end - start) * share.clamp(0, 1)


def _sky(size: tuple[int, int], rng: Generator) -> Tensor:
    y = torch.linspace(0, 1, size[0])[:, None]
    clear = _mix((0.2, 0.45, 0.82), (0.98, 0.87, 0.76), 1.6 * y)
    cloud = (2 * _noise(size, rng, 1.9) - 1.5).sigmoid()
    return _layer(clear + (1 - clear) * 0.85 * cloud, torch.ones(size))


def _land(
    size: tuple[int, int], rng: Generator, level: float, relief: float, dark: _Colour, lit: _Colour
) -> Tensor:
    """Return textured ground under a ridge, whose height varies by `relief` around `level`."""
    ridge = level + relief * _noise((1, size[1]), rng, 1.6)
    depth = torch.linspace(0, 1, size[0])[:, None] - ridge
    colour = _mix(dark, lit, 0.65 - 1.5 * depth + 0.22 * _noise(size, rng, 1.1))
    return _layer(colour, (depth * size[0] + 0.5).clamp(0, 1))


def _sprite_grid(side: float) -> Sequence[Tensor]:
    """Return the y and x, from -1 to 1, of a sprite that is drawn at twice its size."""
    axis = torch.linspace(-1, 1, 2 * math.ceil(side))
    return torch.meshgrid(axis, axis, indexing="ij")


def _sprite(*shapes: tuple[Tensor, Tensor]) -> Tensor:
    """Paint (colour, mask) shapes in order, and halve the size to smooth their edges."""
    sprite = torch.zeros(4, *shapes[0][1].shape)
    for colour, mask in shapes:
        _cover(sprite, _layer(colour, mask.float()))
    return F.avg_pool2d(sprite, 2)


def _stripes(position: Tensor, colours: Sequence[_Colour]) -> Tensor:
    """Return (3, h, w) colours that change to the next at each whole number of `position`."""
    return torch.tensor(colours)[position.floor().long() % len(colours)].permute(2, 0, 1)


def _balloon(side: float, colours: Sequence[_Colour]) -> Tensor:
    y, x = _sprite_grid(side)
    dome = (0.68**2 - (y + 0.3) ** 2).clamp(min=1e-6).sqrt()
    half_width = torch.where(y < 0.1, dome, 0.55 - 0.78 * (y - 0.1)).clamp(min=1e-3)
    longitude = (x / half_width).clamp(-1, 1).asin()
    cloth = _stripes(3.2 * longitude + (y > -0.45) + (y > -0.1), colours)
    cloth *= 0.62 + 0.38 * (longitude + 0.5).cos()  # lit from the left
    wicker = _mix((0.3, 0.18, 0.08), (0.6, 0.42, 0.2), 0.5 + (70 * x).sin() * (70 * y).sin())
    ropes = ((x.abs() - 0.1).abs() < 0.012) & (y > 0.5) & (y < 0.8)
    basket = (x.abs() < 0.12) & ((y - 0.86).abs() < 0.1)
    envelope = (x.abs() < half_width) & (y < 0.62)
    return _sprite((wicker, ropes | basket), (cloth, envelope))


def _tower(side: float) -> Tensor:
    y, x = _sprite_grid(side)
    half_width = 0.2 + 0.1 * (y + 0.6)
    stone = _stripes(5 * y, [(0.95, 0.92, 0.85), (0.8, 0.72, 0.62)]) * (0.8 - 0.2 * x / half_width)
    paint = _mix((0.65, 0.22, 0.15), (0.35, 0.1, 0.08), 0.5 + 2 * x)
    wall = (x.abs() < half_width) & (y > -0.6)
    window_and_door = (x.abs() < 0.06) & (((y - 0.1).abs() < 0.09) | (y > 0.6))
    roof = (x.abs() < 0.7 * (y + 0.95)) & (y < -0.55)
    return _sprite((stone, wall), (paint, roof | window_and_door))


def _sails(side: float) -> Tensor:
    y, x = _sprite_grid(side)
    # Each of the four arms has the same shape in the distances along it and beside it.
    is_horizontal = x.abs() > y.abs()
    along = torch.maximum(x.abs(), y.abs())
    beside = torch.where(is_horizontal, y * x.sign(), -x * y.sign())
    cloth = _mix((0.98, 0.95, 0.88), (0.6, 0.42, 0.28), 3 * (34 * along).sin() - 1.5)
    wood = _mix((0.25, 0.15, 0.08), (0.4, 0.26, 0.14), along)
    sail = (beside > 0) & (beside < 0.2) & (along > 0.25) & (along < 0.95)
    spar = (beside.abs() < 0.025) & (along < 0.97)
    hub = along < 0.06
    return _sprite((cloth, sail), (wood, spar | hub))


def _ball(side: float) -> Tensor:
    y, x = _sprite_grid(side)
    radius = x.hypot(y)
    panels = _stripes(8 / math.tau * y.atan2(x) + radius, _CLOTH) * (1 - 0.3 * radius**4)
    return _sprite((panels, radius < 0.96), (torch.ones_like(panels), radius < 0.16))
