"""Conversions between the user's frames and the numbers that the ops work in.

Motion is estimated on 8-bit luma, whatever the frames' dtype. New frames are computed in floats on
the frames' own scale (0 to 255 for uint8), and are rounded to the frames' dtype once, at the end.
"""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning.units import HUGE
from torchfruc.ops.checks import check_pair

# A frame as groups of planes, which may differ in size: (RGB,), or a video file's (Y, UV, A).
Planes = tuple[Tensor, ...]


def working_dtype(frames: Tensor) -> torch.dtype:
    """Return the float dtype in which new frames are computed from `frames`."""
    return torch.float64 if frames.dtype == torch.float64 else torch.float32


def as_float(frames: Tensor) -> Tensor:
    """Convert frames to their working dtype, without rescaling the values."""
    return frames.to(working_dtype(frames))


def empty_frame(frame0: Tensor, *_: object) -> Tensor:
    """The fake implementation of an op that returns a frame like `frame0`."""
    return frame0.new_empty(frame0.shape)


def mix(a: Tensor, b: Tensor, t: Tensor) -> Tensor:
    """Return the cross-fade (1 - t) * a + t * b, where `t` is (N,)."""
    t = t.view(-1, *[1] * (a.ndim - 1))
    return a * (1 - t) + b * t


def _finite(frames: Tensor, limit: float = HUGE) -> Tensor:
    """Replace NaN, and values of magnitude `limit` or more, by zero."""
    return torch.where(frames.abs() < limit, frames, 0)


def value_range(frame0: Tensor, frame1: Tensor, limit: float = HUGE) -> tuple[Tensor, Tensor]:
    """Return the lowest and highest allowed value of each channel of each pair, as (N, C, 1, 1).

    The range is 0 to 1 for floats and 0 to 255 for integers, widened to hold every finite value.
    Values of magnitude `limit` or more count as infinite.
    """
    a = _finite(as_float(frame0), limit)
    b = _finite(as_float(frame1), limit)
    lowest = torch.minimum(a, b).amin((2, 3), keepdim=True)
    highest = torch.maximum(a, b).amax((2, 3), keepdim=True)
    white = 1 if frame0.is_floating_point() else 255
    # Not `clamp`, whose derivative at a bound differs between versions of torch.
    return torch.where(lowest < 0, lowest, 0), torch.where(highest > white, highest, white)


def luma(frame0: Tensor, frame1: Tensor) -> tuple[Tensor, Tensor]:
    """Convert a pair of frames to the 8-bit luma on which motion is estimated.

    With three or more channels, the first three are taken as R, G and B, and weighted as in
    BT.601. Otherwise the first channel is the luma. Floats from 0 to 1 become 0 to 255. If a pair
    has values outside that range, its whole range is mapped to 0 to 255 instead. Values that are
    not finite count as 0.

    Args:
        frame0: The earlier frames. (N, C, H, W)
        frame1: The later frames, likewise.

    Returns:
        The luma of `frame0` and of `frame1`, each uint8 (N, 1, H, W). They may share memory with
        the frames or with each other, so clone them before you modify them.

    Example:
        >>> black, white = torch.zeros(1, 3, 1, 1), torch.ones(1, 3, 1, 1)
        >>> [picture.item() for picture in luma(black, white)]
        [0, 255]
    """
    check_pair(frame0, frame1)
    if frame0.shape[1] == 1 and frame0.dtype == torch.uint8:
        return frame0, frame1
    channels = 3 if frame0.shape[1] >= 3 else 1
    frame0 = frame0.detach()[:, :channels]
    frame1 = frame1.detach()[:, :channels]
    if channels == 1 and frame0.dtype == torch.uint8:
        return frame0, frame1
    return _luma(frame0, frame1)


def empty_luma(frame0: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    """The fake implementation of an op that returns two uint8 (N, 1, H, W) pictures."""
    shape = frame0.shape[0], 1, *frame0.shape[2:]
    return frame0.new_empty(shape, dtype=torch.uint8), frame0.new_empty(shape, dtype=torch.uint8)


@twin(fake=empty_luma, overlaps=True)
def _luma(frame0: Tensor, frame1: Tensor) -> tuple[Tensor, Tensor]:
    if frame0.dtype != torch.uint8:
        if frame0.dtype == torch.float64:
            frame0, frame1 = frame0.float(), frame1.float()
        lowest, highest = value_range(frame0, frame1)
        # All channels share one range, which keeps the balance of the colours.
        lowest = lowest.amin(1, keepdim=True)
        highest = highest.amax(1, keepdim=True)
        # `255 / x` would multiply by the reciprocal, and so round otherwise than the kernels.
        gain = torch.full_like(highest, 255) / (highest - lowest)
        # Adding a half makes `.int()` round to the nearest level.
        frame0 = (_finite(frame0.float()) - lowest) * gain + 0.5
        frame1 = (_finite(frame1.float()) - lowest) * gain + 0.5
    return grey(frame0.int()), grey(frame1.int())


def grey(levels: Tensor) -> Tensor:
    """Convert int32 levels from 0 to 255, with one channel or with R, G and B, to uint8 luma."""
    if levels.shape[1] == 3:
        red, green, blue = levels.split(1, dim=1)
        levels = (77 * red + 150 * green + 29 * blue + 128) >> 8  # BT.601, in 256ths
    return levels.to(torch.uint8)


def round_to_source(frame: Tensor, frame0: Tensor, frame1: Tensor, t: Tensor) -> Tensor:
    """Round a rendered float frame to the dtype of its sources. This is the last step of a method.

    Args:
        frame: The new frame, in the working dtype and on the sources' scale. (N, C, H, W)
        frame0: The earlier source, which is returned exactly where t is 0.
        frame1: The later source, which is returned exactly where t is 1.
        t: The time of each new frame. (N,)
    """
    a = as_float(frame0)
    b = as_float(frame1)
    t = t.view(-1, 1, 1, 1)
    if frame0.is_floating_point():
        # A weighted mean of equal floats can be off by a few bits. Correct that, so that still
        # areas stay exactly as they are. The correction is detached to leave gradients alone.
        error = (a - frame).detach()
        is_still = (a == b) & (error.abs() <= 32 * torch.finfo(a.dtype).eps * a.abs())
        frame = frame + torch.where(is_still, error, 0)
    else:
        frame = frame.round().clamp(0, torch.iinfo(frame0.dtype).max)
    frame = torch.where(t == 1, b, frame)
    return torch.where(t == 0, a, frame).to(frame0.dtype)
