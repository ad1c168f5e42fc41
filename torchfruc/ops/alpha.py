"""From straight alpha to colour times alpha, and back.

Channel `at` is the alpha of those before it, and `opaque` (N, 1, 1, 1) its full value. Only integer
frames go to the twins: floats stay in the open, where every kind of derivative can follow them.
"""

import torch
from torch import Tensor

from torchfruc._dispatch.tracking import clamped
from torchfruc._dispatch.twins import twin
from torchfruc._tuning.guide import INVISIBLE
from torchfruc.ops.frames import as_float, mix, settle, value_range


def covered(colour: Tensor, cover: Tensor) -> Tensor:
    """`colour` times `cover`. What is hidden need not even be finite."""
    return torch.where(cover > 0, colour, 0) * cover


def over_black(frames: Tensor, at: int, opaque: Tensor) -> Tensor:
    """Colour times alpha, in the frames' own dtype."""
    if frames.is_floating_point():
        return _weighted(frames, opaque, at).to(frames.dtype)
    return _premultiply(frames, opaque, torch.ones_like(opaque), at, True)


def premultiply(frames: Tensor, at: int, opaque: Tensor, scale: Tensor) -> Tensor:
    """Colour times alpha as floats, with every channel divided by `scale` (N, 1, 1, 1)."""
    if frames.is_floating_point():
        return _weighted(frames, opaque, at) / scale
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
    """A `new` frame, made from the `premultiply` of both sources, finished in their form.

    Its transparent pixels take a mix of the sources' colours, or grey if these are `chroma`.
    """
    if frame0.dtype == torch.uint8:
        highest = opaque.new_full((*frame0.shape[:2], 1, 1), 255)
        lowest = torch.zeros_like(highest)
    else:
        lowest, highest = value_range(_cleared(frame0, at), _cleared(frame1, at))
    finish = _straight if frame0.is_floating_point() else _unpremultiply
    return finish(new, frame0, frame1, t, opaque, scale, lowest, highest, at, chroma)


def _weighted(frames: Tensor, opaque: Tensor, at: int) -> Tensor:
    values = as_float(frames)
    return torch.cat([covered(values[:, :at], values[:, at : at + 1] / opaque), values[:, at:]], 1)


def _cleared(frames: Tensor, at: int) -> Tensor:
    values = as_float(frames.detach())
    seen = torch.where(values[:, at : at + 1] > 0, values[:, :at], 0)
    return torch.cat([seen, values[:, at:]], 1).to(frames.dtype)


def _empty(frames: Tensor, opaque: Tensor, scale: Tensor, at: int, whole: bool) -> Tensor:
    return frames.new_empty(frames.shape, dtype=frames.dtype if whole else torch.float32)


@twin(fake=_empty)
def _premultiply(frames: Tensor, opaque: Tensor, scale: Tensor, at: int, whole: bool) -> Tensor:
    values = _weighted(frames, opaque, at) / scale
    return values.round().to(frames.dtype) if whole else values


def _straight(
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
    new = new * scale
    cover = new[:, at : at + 1] / opaque
    new = torch.cat([new[:, :at] / cover.clamp(min=INVISIBLE), new[:, at:]], 1)
    new = clamped(new, lowest, highest)
    faded = mix(as_float(frame0[:, :at]), as_float(frame1[:, :at]), t)
    colour = torch.where(cover > INVISIBLE, new[:, :at], (opaque + 1) // 2 if chroma else faded)
    return settle(torch.cat([colour, new[:, at:]], 1), frame0, frame1, t)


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
    return _straight(new, frame0, frame1, t, opaque, scale, lowest, highest, at, chroma)
