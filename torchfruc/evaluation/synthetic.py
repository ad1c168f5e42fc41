"""A generated clip, for when there is no footage: every frame of it is ground truth.

Lengths are in frame heights and times in frames, so every size shows the same motion.
"""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.nn import functional as F

from torchfruc._utils.limits import MAX_SIDE, check_integer, check_size

_Colour = tuple[float, float, float]

_CLOTH = [(0.86, 0.2, 0.18), (0.99, 0.78, 0.2), (0.97, 0.95, 0.9), (0.12, 0.42, 0.72)]


def moving_scene(frames: int, height: int, width: int, *, seed: int = 0) -> Tensor:
    """A landscape that pans with parallax, with balloons, a windmill and a bouncing ball.

    Returns:
        uint8 RGB, shaped (T, 3, H, W). A longer clip begins with the frames of a shorter one.

    Example:
        >>> moving_scene(5, 48, 64).shape
        torch.Size([5, 3, 48, 64])
    """
    check_integer("frames", frames, 1, 1 << 20)
    check_integer("height", height, 1, MAX_SIDE)
    check_integer("width", width, 1, MAX_SIDE)
    check_size(height, width)
    rng = Generator().manual_seed(seed)
    aspect, panorama = width / height, (height, 2 * max(height, width, 4))
    phases = (math.tau * torch.rand(3, generator=rng)).tolist()
    sky = _sky(panorama, rng)
    mountains = _land(panorama, rng, 0.5, 0.07, (0.3, 0.36, 0.52), (0.8, 0.83, 0.92))
    hills = _land(panorama, rng, 0.67, 0.035, (0.1, 0.27, 0.16), (0.42, 0.58, 0.27))
    meadow = _land(panorama, rng, 0.84, 0.012, (0.3, 0.42, 0.1), (0.85, 0.78, 0.32))
    far, near = _balloon(0.26 * height, _CLOTH[2:]), _balloon(0.48 * height, _CLOTH)
    tower, sails, ball = _tower(0.42 * height), _sails(0.5 * height), _ball(0.2 * height)

    clip = torch.empty(frames, 3, height, width, dtype=torch.uint8)
    for t in range(frames):
        sway = [math.sin(0.035 * t + phase) for phase in phases]
        mill = (0.78 * aspect + 0.3 - 0.005 * t) % (aspect + 0.6) - 0.3
        roll = (0.12 * aspect + 0.15 + 0.011 * t) % (aspect + 0.3) - 0.15
        canvas = _panned(sky, 0.001 * t, width)[:3]
        _paste(canvas, far, aspect * (0.5 - 0.12 * math.sin(0.025 * t)), 0.22 + 0.05 * sway[0], 0)
        _cover(canvas, _panned(mountains, 0.0025 * t, width))
        _cover(canvas, _panned(hills, 0.005 * t, width))
        _paste(canvas, tower, mill, 0.66, 0)
        _paste(canvas, sails, mill, 0.52, 0.5 + 0.03 * t)
        _cover(canvas, _panned(meadow, 0.008 * t, width))
        drift = aspect * (0.45 - 0.25 * math.cos(0.4 + 0.025 * t))
        _paste(canvas, near, drift, 0.33 + 0.06 * sway[1], 0.08 * sway[2])
        _paste(canvas, ball, roll, 0.86 - 0.16 * abs(math.sin(0.07 * t)), 0.06 * t)
        clip[t] = (255 * canvas).round().clamp(0, 255)
    return clip


# A layer is (4, h, w): red, green and blue, each multiplied by the fourth channel, opacity.


def _layer(colour: Tensor, opacity: Tensor) -> Tensor:
    return torch.cat([colour * opacity, opacity[None]])


def _cover(canvas: Tensor, layer: Tensor) -> None:
    canvas.mul_(1 - layer[3]).add_(layer[: len(canvas)])


def _panned(panorama: Tensor, offset: float, width: int) -> Tensor:
    """A window on a layer that repeats sideways."""
    whole, part = divmod(offset * panorama.shape[1], 1)
    window = panorama[..., (torch.arange(width + 1) + int(whole)) % panorama.shape[2]]
    return window[..., :-1].lerp(window[..., 1:], part)


def _paste(canvas: Tensor, sprite: Tensor, x: float, y: float, angle: float) -> None:
    """Draw a square layer, turned clockwise about its centre at (x, y)."""
    height, radius = canvas.shape[1], sprite.shape[1] / 2
    x, y, reach = x * height, y * height, 1.5 * radius
    top, left = max(int(y - reach), 0), max(int(x - reach), 0)
    area = canvas[:, top : max(int(y + reach) + 1, 0), left : max(int(x + reach) + 1, 0)]
    if area.numel():
        down = torch.arange(area.shape[1])[:, None] + (top + 0.5 - y)
        across = torch.arange(area.shape[2]) + (left + 0.5 - x)
        cos, sin = math.cos(angle) / radius, math.sin(angle) / radius
        grid = torch.stack([cos * across + sin * down, cos * down - sin * across], dim=-1)
        _cover(area, F.grid_sample(sprite[None], grid[None], align_corners=False)[0])


def _noise(size: tuple[int, int], rng: Generator, smoothness: float) -> Tensor:
    """Periodic fractal noise of unit variance."""
    frequency = torch.fft.fftfreq(size[0])[:, None].hypot(torch.fft.rfftfreq(size[1]))
    gain = (frequency + 6 / size[1]) ** -smoothness * (-6 * frequency**2).exp()
    noise = torch.fft.irfft2(torch.fft.rfft2(torch.randn(size, generator=rng)) * gain, size)
    return (noise - noise.mean()) / noise.std()


def _mix(first: _Colour, second: _Colour, share: Tensor) -> Tensor:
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
    ridge = level + relief * _noise((1, size[1]), rng, 1.6)
    depth = torch.linspace(0, 1, size[0])[:, None] - ridge
    colour = _mix(dark, lit, 0.65 - 1.5 * depth + 0.22 * _noise(size, rng, 1.1))
    return _layer(colour, (depth * size[0] + 0.5).clamp(0, 1))


def _square(side: float) -> Sequence[Tensor]:
    """The y and x, from -1 to 1, of a sprite drawn at twice its size."""
    axis = torch.linspace(-1, 1, 2 * math.ceil(side))
    return torch.meshgrid(axis, axis, indexing="ij")


def _sprite(*shapes: tuple[Tensor, Tensor]) -> Tensor:
    """Paint (colour, mask) shapes in order, and halve the size to smooth their edges."""
    sprite = torch.zeros(4, *shapes[0][1].shape)
    for colour, mask in shapes:
        _cover(sprite, _layer(colour, mask.float()))
    return F.avg_pool2d(sprite, 2)


def _stripes(position: Tensor, colours: Sequence[_Colour]) -> Tensor:
    return torch.tensor(colours)[position.floor().long() % len(colours)].permute(2, 0, 1)


def _balloon(side: float, colours: Sequence[_Colour]) -> Tensor:
    y, x = _square(side)
    dome = (0.68**2 - (y + 0.3) ** 2).clamp(min=1e-6).sqrt()
    girth = torch.where(y < 0.1, dome, 0.55 - 0.78 * (y - 0.1)).clamp(min=1e-3)
    longitude = (x / girth).clamp(-1, 1).asin()
    cloth = _stripes(3.2 * longitude + (y > -0.45) + (y > -0.1), colours)
    cloth *= 0.62 + 0.38 * (longitude + 0.5).cos()
    wicker = _mix((0.3, 0.18, 0.08), (0.6, 0.42, 0.2), 0.5 + (70 * x).sin() * (70 * y).sin())
    ropes = ((x.abs() - 0.1).abs() < 0.012) & (y > 0.5) & (y < 0.8)
    basket = (x.abs() < 0.12) & ((y - 0.86).abs() < 0.1)
    return _sprite((wicker, ropes | basket), (cloth, (x.abs() < girth) & (y < 0.62)))


def _tower(side: float) -> Tensor:
    y, x = _square(side)
    girth = 0.2 + 0.1 * (y + 0.6)
    wall = _stripes(5 * y, [(0.95, 0.92, 0.85), (0.8, 0.72, 0.62)]) * (0.8 - 0.2 * x / girth)
    roof = _mix((0.65, 0.22, 0.15), (0.35, 0.1, 0.08), 0.5 + 2 * x)
    door = (x.abs() < 0.06) & (((y - 0.1).abs() < 0.09) | (y > 0.6))
    cap = (x.abs() < 0.7 * (y + 0.95)) & (y < -0.55)
    return _sprite((wall, (x.abs() < girth) & (y > -0.6)), (roof, cap | door))


def _sails(side: float) -> Tensor:
    y, x = _square(side)
    along, aside = torch.maximum(x.abs(), y.abs()), torch.where(x.abs() > y.abs(), y, -x)
    aside = aside * torch.where(x.abs() > y.abs(), x, y).sign()
    canvas = _mix((0.98, 0.95, 0.88), (0.6, 0.42, 0.28), 3 * (34 * along).sin() - 1.5)
    wood = _mix((0.25, 0.15, 0.08), (0.4, 0.26, 0.14), along)
    sail = (aside > 0) & (aside < 0.2) & (along > 0.25) & (along < 0.95)
    return _sprite(
        (canvas, sail), (wood, ((aside.abs() < 0.025) & (along < 0.97)) | (along < 0.06))
    )


def _ball(side: float) -> Tensor:
    y, x = _square(side)
    radius = x.hypot(y)
    panels = _stripes(8 / math.tau * y.atan2(x) + radius, _CLOTH) * (1 - 0.3 * radius**4)
    return _sprite((panels, radius < 0.96), (torch.ones_like(panels), radius < 0.16))
