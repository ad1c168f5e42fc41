"""From the user's pixels to the numbers that the ops work in, and back."""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc.ops.checks import check_pair

Planes = tuple[Tensor, ...]  # a picture and, for video files, its chroma and alpha

HUGE = 1e30  # from here on a value counts as infinite, so that differences cannot overflow


def working_dtype(frames: Tensor) -> torch.dtype:
    """The dtype that `frames` are mixed in."""
    return torch.float64 if frames.dtype == torch.float64 else torch.float32


def as_float(frames: Tensor) -> Tensor:
    """The same values, on the same scale, in the working dtype."""
    return frames.to(working_dtype(frames))


def empty_frame(frame0: Tensor, *_: object) -> Tensor:
    """A finished frame of the shape that rendering returns."""
    return frame0.new_empty(frame0.shape)


def mix(a: Tensor, b: Tensor, t: Tensor) -> Tensor:
    """(1 - t) a + t b, with one t per sample."""
    t = t.view(-1, *[1] * (a.ndim - 1))
    return a * (1 - t) + b * t


def _finite(frames: Tensor, limit: float = HUGE) -> Tensor:
    return torch.where(frames.abs() < limit, frames, 0)


def value_range(frame0: Tensor, frame1: Tensor, limit: float = HUGE) -> tuple[Tensor, Tensor]:
    """Black and white for each channel of each pair, both (N, C, 1, 1).

    These are 0 and 1 for floats and 0 and 255 for integers, widened to hold every finite value.
    Values of magnitude `limit` or more count as infinite.
    """
    a, b = _finite(as_float(frame0), limit), _finite(as_float(frame1), limit)
    lowest = torch.minimum(a, b).amin((2, 3), keepdim=True)
    highest = torch.maximum(a, b).amax((2, 3), keepdim=True)
    white = 1 if frame0.is_floating_point() else 255
    # Not `clamp`, whose derivative at a bound differs between versions of torch.
    return torch.where(lowest < 0, lowest, 0), torch.where(highest > white, highest, white)


def luma(frame0: Tensor, frame1: Tensor) -> tuple[Tensor, Tensor]:
    """The 8-bit luma that motion is estimated on: (N, C, H, W) frames to (N, 1, H, W) uint8.

    Three or more channels start with R, G and B; otherwise the first channel is the picture. The
    pair's value range becomes 0 to 255, and values that are not finite count as 0. The results
    may share memory with the frames, or with each other, so copy them before changing them.
    """
    check_pair(frame0, frame1)
    if frame0.shape[1] == 1 and frame0.dtype == torch.uint8:
        return frame0, frame1
    channels = 3 if frame0.shape[1] >= 3 else 1
    frame0, frame1 = frame0.detach()[:, :channels], frame1.detach()[:, :channels]
    if channels == 1 and frame0.dtype == torch.uint8:
        return frame0, frame1
    return _luma(frame0, frame1)


def empty_luma(frame0: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    """Two pictures of the shape that `luma` returns."""
    shape = frame0.shape[0], 1, *frame0.shape[2:]
    return frame0.new_empty(shape, dtype=torch.uint8), frame0.new_empty(shape, dtype=torch.uint8)


@twin(fake=empty_luma, overlaps=True)
def _luma(frame0: Tensor, frame1: Tensor) -> tuple[Tensor, Tensor]:
    if frame0.dtype != torch.uint8:
        if frame0.dtype == torch.float64:
            frame0, frame1 = frame0.float(), frame1.float()
        lowest, highest = value_range(frame0, frame1)
        lowest, highest = lowest.amin(1, keepdim=True), highest.amax(1, keepdim=True)
        gain = torch.full_like(highest, 255) / (highest - lowest)
        frame0, frame1 = ((_finite(f.float()) - lowest) * gain + 0.5 for f in (frame0, frame1))
    return grey(frame0.int()), grey(frame1.int())


def grey(levels: Tensor) -> Tensor:
    """int32 levels of one channel or of R, G and B, as uint8 luma."""
    if levels.shape[1] == 3:
        red, green, blue = levels.split(1, dim=1)
        levels = (77 * red + 150 * green + 29 * blue + 128) >> 8
    return levels.to(torch.uint8)


def settle(frame: Tensor, frame0: Tensor, frame1: Tensor, t: Tensor) -> Tensor:
    """Round a rendered frame, once, to the dtype of its sources.

    t = 0 and t = 1 give the sources themselves. An average of equal floats can miss them by a few
    bits, so a pixel that is equal in both sources and that close is put back exactly.
    """
    a, b, t = as_float(frame0), as_float(frame1), t.view(-1, 1, 1, 1)
    if frame0.is_floating_point():
        miss = (a - frame).detach()
        still = (a == b) & (miss.abs() <= 32 * torch.finfo(a.dtype).eps * a.abs())
        frame = frame + torch.where(still, miss, 0)
    else:
        frame = frame.round().clamp(0, torch.iinfo(frame0.dtype).max)
    return torch.where(t == 0, a, torch.where(t == 1, b, frame)).to(frame0.dtype)
