"""Conversion between straight alpha and premultiplied alpha (colour times alpha).

Frames are interpolated in premultiplied form, so that the colour stored under transparent pixels
cannot leak into visible ones. The functions share these arguments:

- `at` is the index of the alpha channel. The channels before it are the colour that it applies to,
  and those after it are passed through.
- `opaque` is the alpha of a fully opaque pixel, such as 1.0 or 255. (N, 1, 1, 1)
- `scale` divides every channel of a premultiplied frame. (N, 1, 1, 1)

Only integer frames go through custom ops. Float frames use plain torch ops, which have every kind
of derivative.
"""

import torch
from torch import Tensor

from torchfruc._dispatch.tracking import clamped
from torchfruc._dispatch.twins import twin
from torchfruc._tuning.guide import INVISIBLE
from torchfruc.ops.frames import as_float, mix, round_to_source, value_range


def covered(colour: Tensor, cover: Tensor) -> Tensor:
    """Return `colour` times the opacity `cover`. A transparent NaN or infinity becomes 0."""
    return torch.where(cover > 0, colour, 0) * cover


def over_black(frames: Tensor, at: int, opaque: Tensor) -> Tensor:
    """Composite (N, C, H, W) frames over black, keeping their dtype and their alpha channel."""
    if frames.is_floating_point():
        return _colour_times_alpha(frames, opaque, at).to(frames.dtype)
    return _premultiply(frames, opaque, torch.ones_like(opaque), at, True)


def premultiply(frames: Tensor, at: int, opaque: Tensor, scale: Tensor) -> Tensor:
    """Return (N, C, H, W) frames as premultiplied floats, divided by `scale`."""
    if frames.is_floating_point():
        return _colour_times_alpha(frames, opaque, at) / scale
    return _premultiply(frames, opaque, scale, at, False)


def unpremultiply(
    new: Tensor,
    frame0: Tensor,
    frame1: Tensor,
    t: Tensor,
    at: int,
    opaque: Tensor,
    scale: Tensor,
    *,
    chroma: bool = False,
) -> Tensor:
    """Convert an interpolated frame back to straight alpha.

    Args:
        new: The frame that was interpolated between the `premultiply` of both sources.
        frame0: The earlier source, with straight alpha. (N, C, H, W)
        frame1: The later source, likewise.
        t: The time of `new`. (N,)
        at: The index of the alpha channel.
        opaque: The alpha of a fully opaque pixel. (N, 1, 1, 1)
        scale: What `premultiply` divided by. (N, 1, 1, 1)
        chroma: Whether the colour channels are U and V. Transparent pixels then become neutral
            grey. Otherwise they take a cross-fade of the sources' colours.

    Returns:
        The frame in the dtype and on the scale of the sources. (N, C, H, W)
    """
    if frame0.dtype == torch.uint8:
        highest = opaque.new_full((*frame0.shape[:2], 1, 1), 255)
        lowest = torch.zeros_like(highest)
    else:
        # The colour under transparent pixels may be anything, so it must not widen the range.
        lowest, highest = value_range(_visible(frame0, at), _visible(frame1, at))
    finish = _to_straight_alpha if frame0.is_floating_point() else _unpremultiply
    return finish(new, frame0, frame1, t, opaque, scale, lowest, highest, at, chroma)


def _colour_times_alpha(frames: Tensor, opaque: Tensor, at: int) -> Tensor:
    """Multiply the colour channels by the opacity."""
    values = as_float(frames)
    opacity = values[:, at : at + 1] / opaque
    return torch.cat([covered(values[:, :at], opacity), values[:, at:]], dim=1)


def _visible(frames: Tensor, at: int) -> Tensor:
    """Set the colour of fully transparent pixels to zero."""
    values = as_float(frames.detach())
    colour = torch.where(values[:, at : at + 1] > 0, values[:, :at], 0)
    return torch.cat([colour, values[:, at:]], dim=1).to(frames.dtype)


def _fake_premultiply(
    frames: Tensor, opaque: Tensor, scale: Tensor, at: int, whole: bool
) -> Tensor:
    return frames.new_empty(frames.shape, dtype=frames.dtype if whole else torch.float32)


@twin(fake=_fake_premultiply)
def _premultiply(frames: Tensor, opaque: Tensor, scale: Tensor, at: int, whole: bool) -> Tensor:
    """Premultiply integer frames. With `whole`, round the result back to their dtype."""
    values = _colour_times_alpha(frames, opaque, at) / scale
    return values.round().to(frames.dtype) if whole else values


def _to_straight_alpha(
    new: Tensor,
    frame0: Tensor,
    frame1: Tensor,
    t: Tensor,
    opaque: Tensor,
    scale: Tensor,
    lowest: Tensor,
    highest: Tensor,
    at: int,
    chroma: bool,
) -> Tensor:
    """Divide the colour by the opacity, and round the frame to the sources' dtype."""
    new = new * scale
    opacity = new[:, at : at + 1] / opaque
    new = torch.cat([new[:, :at] / opacity.clamp(min=INVISIBLE), new[:, at:]], dim=1)
    # Dividing by a small opacity magnifies the overshoot of the interpolation filter.
    new = clamped(new, lowest, highest)
    if chroma:
        hidden_colour = (opaque + 1) // 2
    else:
        hidden_colour = mix(as_float(frame0[:, :at]), as_float(frame1[:, :at]), t)
    colour = torch.where(opacity > INVISIBLE, new[:, :at], hidden_colour)
    return round_to_source(torch.cat([colour, new[:, at:]], dim=1), frame0, frame1, t)


@twin(fake=lambda _, frame0, *__: frame0.new_empty(frame0.shape))
def _unpremultiply(
    new: Tensor,
    frame0: Tensor,
    frame1: Tensor,
    t: Tensor,
    opaque: Tensor,
    scale: Tensor,
    lowest: Tensor,
    highest: Tensor,
    at: int,
    chroma: bool,
) -> Tensor:
    """The custom op of `_to_straight_alpha`, for integer frames."""
    return _to_straight_alpha(new, frame0, frame1, t, opaque, scale, lowest, highest, at, chroma)
