"""Twin of `ops.levels`. In a clip, each frame is surveyed once, and as a rule scaled once."""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.frames import HUGE, each_frame, to_bytes
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import pixels
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning import guide as tuning
from torchfruc._tuning.guide import MANTISSA_BITS

_ROUNDER = np.float32(1 << MANTISSA_BITS)  # a sum with this has no bits left for a fraction

# A frame's survey has the fields of `ops.levels.Survey`. The two lowest values are negated, so that
# a maximum combines any of the first six.
_MAXIMA = 6


def levels(
    frame0: Tensor, frame1: Tensor, centred: bool, overlap: bool = False
) -> tuple[Tensor, Tensor]:
    a = pixels(frame0, min_width=16)
    b = pixels(frame1, min_width=16)
    first, second = each_frame(lambda frames: _survey(frames, frame0.shape[3]), a, b)
    black, span, knee = _choose_scale(first.T, second.T, a.dtype == np.float32, centred)
    scales = np.stack([black, 255 / span, knee], axis=1)
    return to_bytes(_levels, a, b, scales, frame0.shape[1:], overlap)


def _choose_scale(
    first: np.ndarray, second: np.ndarray, is_float: bool, centred: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pair's black, span and knee, from the (8, N) surveys of its frames."""
    maxima = np.maximum(first[:_MAXIMA], second[:_MAXIMA]).astype(np.float32)
    minus_lowest, highest, minus_low, high, off_255ths, off_whole = maxima
    lowest = -_drawn_in(minus_lowest, minus_low, minus_low + high)
    highest = _drawn_in(highest, high, minus_low + high)
    usual_white = 1 if is_float else 255
    if centred:
        zero = np.zeros_like(lowest)
        return zero, np.maximum(lowest + highest, usual_white), zero

    span = highest - lowest
    was_divided = (off_255ths <= tuning.OFF_LEVEL) & (highest <= 1) & (span > tuning.HALF_LEVEL)
    was_cast = (off_whole == 0) & (highest > 1) & (highest <= 255)
    was_uint8 = (was_divided | was_cast) & (lowest >= 0)

    black = np.minimum(lowest, 0)
    white = np.where(was_uint8 & was_cast, np.float32(255), np.maximum(highest, usual_white))
    has_blank = (first[0] + first[1] <= 0) | (second[0] + second[1] <= 0)
    keeps_scale = was_uint8 | has_blank | (2 * span >= white - black)
    stretched = np.maximum(span, tuning.LEAST_SPAN if is_float else 255)
    span = np.where(keeps_scale, white - black, stretched)
    black = np.where(keeps_scale, black, lowest)

    exponents, count = first[_MAXIMA:] + second[_MAXIMA:]
    exponent = (exponents // np.maximum(count, 1)).astype(np.int32)
    typical = (exponent << MANTISSA_BITS).view(np.float32)
    is_light = (count > 0) & (lowest >= -typical) & (highest > 1) & ~was_uint8
    is_hdr = is_light & (highest / tuning.HDR_RANGE > typical)
    knee = np.maximum(tuning.KNEE * typical, tuning.LOWEST_KNEE * highest) * is_hdr
    logarithm = (highest + knee).view(np.int32) - knee.view(np.int32)
    return black, np.where(is_hdr, logarithm.astype(np.float32), span), knee


def _drawn_in(extreme: np.ndarray, on_slopes: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Replace a maximum that lies far beyond that of the values on slopes."""
    is_outlier = (span > 0) & (extreme - on_slopes > tuning.FENCE * span)
    return np.where(is_outlier, on_slopes + tuning.HEADROOM * span, extreme)


def _survey(frames: np.ndarray, width: int) -> np.ndarray:
    """Survey frames that were `width` wide before any padding. float64 (N, 8) holds it exactly."""
    count, channels, height, _ = frames.shape
    step = tuning.survey_step(height, width)
    rows = frames[:, :, ::step]
    if width < 18:  # too narrow to load 16 values and a neighbour on either side
        rows = rows.take(np.arange(18), axis=-1, mode="clip")
    maxima = np.empty((count, channels, _MAXIMA, 16), np.float32)
    sums = np.empty((count, channels, 2), np.int64)
    run(_survey_plane, (count * channels, 1), rows, step, maxima, sums, alone=rows.size < SMALL)
    return np.concatenate([maxima.max((1, 3)), sums.sum(1)], axis=1)


@inline
def _load_floats(row: Pointer) -> Lanes:
    return load(row, 16).to(np.float32)


@inline
def _is_between(before: Lanes, value: Lanes, after: Lanes) -> Lanes:
    return ((before < value) & (value < after)) | ((after < value) & (value < before))


@inline
def _is_on_slope(row: Pointer, above: Pointer, below: Pointer, step: int) -> Lanes:
    """Return which of 16 values are finite, and strictly between their neighbours both ways."""
    values = _load_floats(row)
    across = _is_between(_load_floats(row - step), values, _load_floats(row + step))
    down = _is_between(_load_floats(above), values, _load_floats(below))
    return across & down & (abs(values) < HUGE)


@inline
def _raised(maxima: Lanes, values: Lanes, counted: Lanes) -> Lanes:
    return max(maxima, where(counted, values, -HUGE))


@inline
def _off_whole(values: Lanes) -> Lanes:
    return abs(values + _ROUNDER - _ROUNDER - values)


@kernel
def _survey_plane(
    band: Band, rows: np.ndarray, step: int, maxima: np.ndarray, sums: np.ndarray
) -> None:
    _, channels, height, width = rows.shape
    n, c = divmod(band.n, channels)
    minus_lowest = highest = minus_low = high = off_255ths = off_whole = splat(-HUGE, 16)
    sums[n, c, 0] = sums[n, c, 1] = 0
    for y in range(height):
        row = address(rows, n, c, y)
        above = address(rows, n, c, max(y - 1, 0))
        below = address(rows, n, c, min(y + 1, height - 1))
        exponents = positives = splat(np.int32(0), 16)
        for start in range(0, width, 16):
            values = _load_floats(row + min(start, width - 16))
            is_finite = abs(values) < HUGE
            minus_lowest = _raised(minus_lowest, -values, is_finite)
            highest = _raised(highest, values, is_finite)
            off_255ths = _raised(off_255ths, _off_whole(clamp(values, 0, 1) * 255), is_finite)
            off_whole = _raised(off_whole, _off_whole(clamp(values, 0, 255)), is_finite)

            # The last load overlaps the one before it. The sums must count no pixel twice.
            x = min(start + step, width - step - 16)
            is_new = simd.iota(np.int32, 16) >= start + step - x
            values = _load_floats(row + x)
            on_slope = _is_on_slope(row + x, above + x, below + x, step)
            minus_low = _raised(minus_low, -values, on_slope)
            high = _raised(high, values, on_slope)
            is_counted = on_slope & is_new & (values > 0)
            exponents += where(is_counted, values.bitcast(np.int32) >> MANTISSA_BITS, 0)
            positives = where(is_counted, positives + 1, positives)
        sums[n, c, 0] += exponents.sum()
        sums[n, c, 1] += positives.sum()
    for k, lanes in enumerate((minus_lowest, highest, minus_low, high, off_255ths, off_whole)):
        store(address(maxima, n, c, k), lanes)


@inline
def _logarithm(values: Lanes, knee: float) -> Lanes:
    bits = (where(values > 0, values, 0) + knee).bitcast(np.int32)
    return (bits - splat(knee, 16).bitcast(np.int32)).to(np.float32)


@kernel
def _levels(band: Band, frames: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    n = band.n
    width = frames.shape[3]
    black, gain, knee = scales[n]
    for c in range(out.shape[1]):
        for y in range(band.top, band.bottom):
            row = address(frames, n, c, y)
            for start in range(0, width, 16):
                x = min(start, width - 16)
                values = _load_floats(row + x)
                heights = _logarithm(values, knee) if knee > 0 else values - black
                scaled = where(abs(values) < HUGE, clamp(heights * gain + 0.5, 0, 255), 0)
                store(band.scratch + x, scaled.to(np.int32).to(np.uint8))
            # The row goes through scratch memory, as narrow frames were widened and `out` was not.
            simd.copy_row(address(out, n, c, y), band.scratch, out.shape[3])
