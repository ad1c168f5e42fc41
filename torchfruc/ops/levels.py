"""Turning frames in any unit into the 8-bit levels on which motion is estimated.

Frames may hold temperatures, linear light or 16-bit counts, with fill values and hot pixels among
them. A survey of some rows finds the range that the picture itself has. That range is then spread
over the levels, with one scale for both frames of a pair and all their channels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning import guide as tuning
from torchfruc._tuning.guide import MANTISSA_BITS
from torchfruc._tuning.units import HUGE
from torchfruc.ops.blocks import pad
from torchfruc.ops.frames import as_float


class Survey(NamedTuple):
    """What some rows of each frame hold, leaving out values that are not finite. (N, 1, 1, 1)

    A pixel is *on a slope* if it lies strictly between its neighbours, across and down. No fill
    value or lone hot pixel does, however much of the frame such pixels cover.

    Attributes:
        lowest, highest: The extremes of all values.
        slope_lowest, slope_highest: The extremes of those on slopes.
        off_255ths: The largest distance of a value in [0, 1] from a multiple of 1/255, in 255ths.
        off_whole: The largest distance of a value in [0, 255] from a whole number.
        exponents: The sum of the float32 exponents of the positive values on slopes.
        positives: The number of those values.
    """

    lowest: Tensor
    highest: Tensor
    slope_lowest: Tensor
    slope_highest: Tensor
    off_255ths: Tensor
    off_whole: Tensor
    exponents: Tensor
    positives: Tensor


def levels(frame0: Tensor, frame1: Tensor, *, centred: bool = False) -> tuple[Tensor, Tensor]:
    """Convert (N, C, H, W) pairs to uint8.

    - Floats that were made from uint8, by a cast or a division by 255, get their levels back.
    - Values that fill half of [0, 1], or of [0, 255] for integers, keep that scale. It is widened
      to hold them all.
    - A narrower range is stretched over all the levels.
    - If values over 1 dwarf the typical ones, as in linear HDR, the scale is logarithmic.

    Outliers are clipped, and values that are not finite become 0. With `centred`, as for chroma,
    the middle of the range becomes 128.
    """
    frame0, frame1 = frame0.detach(), frame1.detach()
    if frame0.dtype == torch.uint8:
        return frame0, frame1
    if frame0.dtype == torch.float64:  # the kernels' float32 would lose a signal on a large offset
        return _to_levels(frame0, frame1, centred)
    return _levels(frame0, frame1, centred)


def _empty_levels(frame0: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    first = frame0.new_empty(frame0.shape, dtype=torch.uint8)
    return first, torch.empty_like(first)


@twin(fake=_empty_levels, overlaps=True)
def _levels(frame0: Tensor, frame1: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    return _to_levels(frame0, frame1, centred)


def _to_levels(frame0: Tensor, frame1: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    black, span, knee = _choose_scale(
        _survey(frame0), _survey(frame1), frame0.is_floating_point(), centred
    )
    # `255 / span` would multiply by the reciprocal, and so round otherwise than the kernels.
    gain = torch.full_like(span, 255) / span

    def convert(frames: Tensor) -> Tensor:
        heights = torch.where(knee > 0, _logarithm(frames, knee), frames - black)
        rounded = (heights * gain + 0.5).clamp(0, 255)
        return torch.where(frames.abs() < HUGE, rounded, 0).byte()

    return convert(as_float(frame0)), convert(as_float(frame1))


def _choose_scale(
    first: Survey, second: Survey, is_float: bool, centred: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the value that becomes level 0, the span of the levels, and the logarithm's knee.

    The knee is 0 for a linear scale. Otherwise the span is measured on the logarithm.
    """
    lowest, highest = _without_outliers(first, second)
    usual_white = 1 if is_float else 255
    zero = torch.zeros_like(lowest)
    if centred:
        return zero, (lowest + highest).clamp(min=usual_white), zero

    span = highest - lowest
    off_255ths = torch.maximum(first.off_255ths, second.off_255ths)
    off_whole = torch.maximum(first.off_whole, second.off_whole)
    was_divided = (off_255ths <= tuning.OFF_LEVEL) & (highest <= 1) & (span > tuning.HALF_LEVEL)
    was_cast = (off_whole == 0) & (highest > 1) & (highest <= 255)
    was_uint8 = (was_divided | was_cast) & (lowest >= 0)

    black = lowest.clamp(max=0)
    white = torch.where(was_uint8 & was_cast, 255, highest.clamp(min=usual_white))
    # A blank frame, as at the end of a fade, tells nothing of the unit.
    has_blank = (first.highest <= first.lowest) | (second.highest <= second.lowest)
    keeps_scale = was_uint8 | has_blank | (2 * span >= white - black)
    stretched = span.clamp(min=tuning.LEAST_SPAN if is_float else 255)
    span = torch.where(keeps_scale, white - black, stretched)
    black = torch.where(keeps_scale, black, lowest)

    # The typical value is the geometric mean, rounded down to a power of two.
    count = first.positives + second.positives
    exponent = (first.exponents + second.exponents) // count.clamp(min=1)
    typical = (exponent.int() << MANTISSA_BITS).view(torch.float32).to(lowest.dtype)
    is_light = (count > 0) & (lowest >= -typical) & (highest > 1) & ~was_uint8
    is_hdr = is_light & (highest / tuning.HDR_RANGE > typical)
    knee = torch.maximum(tuning.KNEE * typical, tuning.LOWEST_KNEE * highest) * is_hdr
    return black, torch.where(knee > 0, _logarithm(highest, knee), span), knee


def _without_outliers(first: Survey, second: Survey) -> tuple[Tensor, Tensor]:
    """Return a pair's extremes, each drawn in if it lies far beyond the values on slopes."""
    lowest = torch.minimum(first.lowest, second.lowest)
    highest = torch.maximum(first.highest, second.highest)
    low = torch.minimum(first.slope_lowest, second.slope_lowest)
    high = torch.maximum(first.slope_highest, second.slope_highest)
    span = high - low
    is_too_low = (span > 0) & (low - lowest > tuning.FENCE * span)
    is_too_high = (span > 0) & (highest - high > tuning.FENCE * span)
    headroom = tuning.HEADROOM * span
    return (
        torch.where(is_too_low, low - headroom, lowest),
        torch.where(is_too_high, high + headroom, highest),
    )


def _logarithm(values: Tensor, knee: Tensor) -> Tensor:
    """Return about log2(1 + values / knee), in units of 2**-23. Negative values count as 0.

    A float's bits, read as an integer, rise with its logarithm. Unlike `log2`, they are the same on
    every device.
    """
    bits = (values.clamp(min=0) + knee).float().view(torch.int32)
    return (bits - knee.float().view(torch.int32)).to(values.dtype)


def _survey(frames: Tensor) -> Survey:
    step = tuning.survey_step(*frames.shape[2:])
    values = as_float(frames[:, :, ::step])
    is_finite = values.abs() < HUGE
    on_slope = is_finite & _is_on_slope(values, step)

    def largest(terms: Tensor, counted: Tensor) -> Tensor:
        return torch.where(counted, terms, -HUGE).amax((1, 2, 3), keepdim=True)

    in_255ths = values.clamp(0, 1) * 255
    in_units = values.clamp(0, 255)
    is_positive = on_slope & (values > 0)
    exponents = values.float().view(torch.int32) >> MANTISSA_BITS
    return Survey(
        lowest=-largest(-values, is_finite),
        highest=largest(values, is_finite),
        slope_lowest=-largest(-values, on_slope),
        slope_highest=largest(values, on_slope),
        off_255ths=largest((in_255ths - in_255ths.round()).abs(), is_finite),
        off_whole=largest((in_units - in_units.round()).abs(), is_finite),
        exponents=(exponents * is_positive).sum((1, 2, 3), keepdim=True),
        positives=is_positive.sum((1, 2, 3), keepdim=True),
    )


def _is_on_slope(rows: Tensor, step: int) -> Tensor:
    """Compare the pixels of every `step`th row with those that are `step` pixels away."""
    height, width = rows.shape[2:]
    padded = pad(rows, step, height + 2 * step, width + 2 * step)
    wide = padded[:, :, step:-step]
    tall = padded[..., step:-step].narrow(2, step - 1, height + 2)
    x = torch.arange(width, device=rows.device)
    is_inside = (x >= step) & (x < width - step)
    across = _is_between(wide[..., :width], rows, wide[..., -width:])
    down = _is_between(tall[:, :, :-2], rows, tall[:, :, 2:])
    return is_inside & across & down


def _is_between(before: Tensor, value: Tensor, after: Tensor) -> Tensor:
    return ((before < value) & (value < after)) | ((after < value) & (value < before))
