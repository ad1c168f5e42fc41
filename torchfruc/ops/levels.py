"""Frames in any unit as 8-bit levels, whatever fill values and hot pixels they hold."""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning import guide as tuning
from torchfruc.ops.blocks import pad
from torchfruc.ops.frames import HUGE, as_float


def levels(frame0: Tensor, frame1: Tensor, *, centred: bool = False) -> tuple[Tensor, Tensor]:
    """(N, C, H, W) pairs as uint8, with one scale for all channels of a pair.

    The scale is that of `ops.luma`, less the outliers, where the values fill half of it or are
    floats made from uint8. Otherwise their own range is stretched to 0..255. Outliers are clipped,
    and values that are not finite become 0. If `centred`, as for chroma, the middle of the range
    becomes 128.
    """
    frame0, frame1 = frame0.detach(), frame1.detach()
    if frame0.dtype == torch.uint8:
        return frame0, frame1
    if frame0.dtype == torch.float64:  # the kernels' float32 would lose a signal on a large offset
        return _scaled(frame0, frame1, centred)
    return _levels(frame0, frame1, centred)


def _empty_levels(frame0: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    first = frame0.new_empty(frame0.shape, dtype=torch.uint8)
    return first, torch.empty_like(first)


@twin(fake=_empty_levels, overlaps=True)
def _levels(frame0: Tensor, frame1: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    return _scaled(frame0, frame1, centred)


def _scaled(frame0: Tensor, frame1: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    floats = frame0.is_floating_point()
    first, second = (survey(f).amax(1)[..., None, None, None].unbind(1) for f in (frame0, frame1))
    *extremes, off_level = map(torch.maximum, first, second)
    lowest, highest = inliers(*extremes)
    span = highest - lowest

    black = torch.zeros_like(lowest) if centred else lowest.clamp(max=0)
    white = (lowest + highest if centred else highest).clamp(min=1 if floats else 255)
    if not centred:
        flat = (first[0] + first[1] <= 0) | (second[0] + second[1] <= 0)
        bytes_ = (off_level <= tuning.OFF_LEVEL) & (white - black == 1) & (span > tuning.HALF_LEVEL)
        usual = flat | bytes_ | (2 * span >= white - black)
        black = torch.where(usual, black, lowest)
        span = torch.where(usual, white - black, span.clamp(tuning.LEAST_SPAN if floats else 255))
    gain = torch.full_like(span, 255) / (white if centred else span)

    def scale(frames: Tensor) -> Tensor:
        values = ((frames - black) * gain + 0.5).clamp(0, 255)
        return torch.where(frames.abs() < HUGE, values, 0).byte()

    return scale(as_float(frame0)), scale(as_float(frame1))


def survey(frames: Tensor) -> Tensor:
    """What every few rows of each plane hold, as five maxima over its finite values. (N, C, 5)

    They are of -v and v; of -v and v on slopes; and of v's distance from a multiple of 1/255, in
    levels. A pixel is on a slope if it lies strictly between its neighbours, across and down. No
    fill value or lone hot pixel does, however much of the frame such pixels cover.
    """
    step = tuning.survey_step(*frames.shape[2:])
    values = as_float(frames[:, :, ::step])
    rows, width = values.shape[2:]
    around = pad(values, step, rows + 2 * step, width + 2 * step)
    across = around[:, :, step:-step]
    down = around[..., step:-step].narrow(2, step - 1, rows + 2)
    x = torch.arange(width, device=frames.device)
    finite = values.abs() < HUGE
    slope = finite & (x >= step) & (x < width - step)
    slope = slope & _between(across[..., :width], values, across[..., -width:])
    slope = slope & _between(down[:, :, :-2], values, down[:, :, 2:])
    level = values.clamp(0, 1) * 255
    terms = -values, values, -values, values, (level - level.round()).abs()
    masks = finite, finite, slope, slope, finite
    found = (torch.where(m, v, -HUGE).amax((2, 3)) for m, v in zip(masks, terms, strict=True))
    return torch.stack(list(found), dim=2)


def _between(before: Tensor, value: Tensor, after: Tensor) -> Tensor:
    return ((before < value) & (value < after)) | ((after < value) & (value < before))


def inliers(below: Tensor, above: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest values but for outliers, from the first four maxima of `survey`."""
    span = low + high
    below, above = (
        torch.where(
            (span > 0) & (end - near > tuning.FENCE * span), near + tuning.HEADROOM * span, end
        )
        for end, near in ((below, low), (above, high))
    )
    return -below, above
