"""Twin of `ops.levels`. One launch surveys a pair in parts, and one scales it."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import clamp, nearest
from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch, strided
from torchfruc._kernels.gpu.runtime.pixels import HUGE, tile, tiling
from torchfruc._kernels.gpu.runtime.reductions import PARTS, largest, split
from torchfruc._tuning import guide as tuning

FENCE = fixed(tuning.FENCE)
HEADROOM = fixed(tuning.HEADROOM)
OFF_LEVEL = fixed(tuning.OFF_LEVEL)
HALF_LEVEL = fixed(tuning.HALF_LEVEL)
LEAST_SPAN = fixed(tuning.LEAST_SPAN)
HDR_RANGE = fixed(tuning.HDR_RANGE)
KNEE = fixed(tuning.KNEE)
LOWEST_KNEE = fixed(tuning.LOWEST_KNEE)
MANTISSA_BITS = fixed(tuning.MANTISSA_BITS)

# Each part keeps the first six fields of a `Survey` for each frame. The two lowest values are
# negated, so that a maximum combines any of the six.
MAXIMA = fixed(6)


def levels(frame0: Tensor, frame1: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    count, _, height, width = frame0.shape
    step = tuning.survey_step(height, width)
    rows0 = frame0[:, :, ::step]
    rows1 = frame1[:, :, ::step]
    parts, lanes = split(rows0.shape[2] * width, 128)
    maxima = frame0.new_empty(count, parts, 2, int(MAXIMA), dtype=torch.float32)
    sums = frame0.new_empty(count, parts, 2, dtype=torch.int64)  # of exponents, and of positives
    survey = maxima, sums, parts
    rows = *strided(rows0), *strided(rows1)
    launch(_survey, count * parts, *rows, *survey, *rows0.shape[1:], step, LANES=lanes)

    out0 = frame0.new_empty(frame0.shape, dtype=torch.uint8)
    out1 = torch.empty_like(out0)
    programs, shape = tiling(out0[:, :1], 1024)
    inputs = *strided(frame0), *strided(frame1), *survey, *frame0.shape[1:]
    launch(_scale, programs, *inputs, out0, out1, CENTRED=centred, **shape)
    return out0, out1


@triton.jit
def _is_between(
    pointer: tl.tensor, value: tl.tensor, step: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    before = tl.load(pointer - step, inside, 0).to(tl.float32)
    after = tl.load(pointer + step, inside, 0).to(tl.float32)
    return inside & (((before < value) & (value < after)) | ((after < value) & (value < before)))


@kernel
def _survey(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    maxima: tl.tensor, sums: tl.tensor, parts: int, channels: int, rows: int, width: int, step: int,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    """A program surveys one part of a pair. Its tile has a row for each frame."""
    program = tl.program_id(0).to(tl.int64)
    side = tl.arange(0, 2)[:, None]
    first = tl.where(side == 0, frame0 + program // parts * n0, frame1 + program // parts * n1)
    deeper = tl.where(side == 0, c0, c1).to(tl.int64)
    down = tl.where(side == 0, y0, y1).to(tl.int64)
    across = tl.where(side == 0, x0, x1).to(tl.int64)

    minus_lowest = tl.full((2, LANES), -HUGE, tl.float32)
    highest, minus_low, high = minus_lowest, minus_lowest, minus_lowest
    off_255ths, off_whole = minus_lowest, minus_lowest
    exponents = tl.zeros((2, LANES), tl.int64)
    positives = exponents
    for start in range(tl.program_id(0) % parts * LANES, rows * width, parts * LANES):
        lane = start + tl.arange(0, LANES)[None, :]
        pixel = tl.minimum(lane, rows * width - 1)  # a repeat changes no maximum
        y = pixel // width
        x = pixel % width
        for c in range(channels):
            at = first + (deeper * c + down * y + across * x)
            value = tl.load(at).to(tl.float32)
            is_finite = tl.abs(value) < HUGE
            minus_lowest = tl.where(is_finite, tl.maximum(minus_lowest, -value), minus_lowest)
            highest = tl.where(is_finite, tl.maximum(highest, value), highest)

            in_units = clamp(tl.where(is_finite, value, 0.0), 0.0, 255.0)
            in_255ths = tl.minimum(in_units, 1.0) * 255
            off_255ths = tl.maximum(off_255ths, tl.abs(in_255ths - nearest(in_255ths)))
            off_whole = tl.maximum(off_whole, tl.abs(in_units - nearest(in_units)))

            # The last pixel is on an edge and so on no slope, which keeps repeats out of the sums.
            on_slope = is_finite & _is_between(at, value, down, (y > 0) & (y < rows - 1))
            on_slope &= _is_between(at, value, across * step, (x >= step) & (x < width - step))
            minus_low = tl.where(on_slope, tl.maximum(minus_low, -value), minus_low)
            high = tl.where(on_slope, tl.maximum(high, value), high)
            is_positive = on_slope & (value > 0)
            exponents += tl.where(is_positive, _bits(value) >> MANTISSA_BITS, 0)
            positives += is_positive.to(tl.int64)

    found = minus_lowest, highest, minus_low, high, off_255ths, off_whole
    for k in tl.static_range(MAXIMA):
        tl.store(maxima + (2 * program + side) * MAXIMA + k, tl.max(found[k], 1, keep_dims=True))
    tl.store(sums + 2 * program, tl.sum(exponents))
    tl.store(sums + 2 * program + 1, tl.sum(positives))


@triton.jit
def _bits(values: tl.tensor) -> tl.tensor:
    return values.to(tl.int32, bitcast=True)


@triton.jit
def _logarithm(values: tl.tensor, knee: tl.tensor) -> tl.tensor:
    return (_bits(tl.maximum(values, 0.0) + knee) - _bits(knee)).to(tl.float32)


@triton.jit
def _drawn_in(extreme: tl.tensor, on_slopes: tl.tensor, span: tl.tensor) -> tl.tensor:
    is_outlier = (span > 0) & (extreme - on_slopes > span * FENCE)
    return tl.where(is_outlier, on_slopes + span * HEADROOM, extreme)


@triton.jit
def _choose_scale(
    maxima: tl.tensor, sums: tl.tensor, parts: int, IS_FLOAT: tl.constexpr, CENTRED: tl.constexpr
) -> tl.tuple:
    """Combine the parts of one pair's survey, and return its black, span and knee."""
    each_frame = maxima + MAXIMA * tl.arange(0, 2)[:, None]
    minus_lowests = largest(each_frame, parts, 2 * MAXIMA)
    highests = largest(each_frame + 1, parts, 2 * MAXIMA)
    minus_low = tl.max(largest(each_frame + 2, parts, 2 * MAXIMA))
    high = tl.max(largest(each_frame + 3, parts, 2 * MAXIMA))
    lowest = -_drawn_in(tl.max(minus_lowests), minus_low, minus_low + high)
    highest = _drawn_in(tl.max(highests), high, minus_low + high)
    usual_white: tl.constexpr = 1.0 if IS_FLOAT else 255.0
    if CENTRED:
        black = tl.zeros_like(lowest)
        span = tl.maximum(lowest + highest, usual_white)
        knee = black
    else:
        span = highest - lowest
        off_255ths = tl.max(largest(each_frame + 4, parts, 2 * MAXIMA))
        off_whole = tl.max(largest(each_frame + 5, parts, 2 * MAXIMA))
        was_divided = (off_255ths <= OFF_LEVEL) & (highest <= 1) & (span > HALF_LEVEL)
        was_cast = (off_whole == 0) & (highest > 1) & (highest <= 255)
        was_uint8 = (was_divided | was_cast) & (lowest >= 0)

        black = tl.minimum(lowest, 0.0)
        white = tl.where(was_uint8 & was_cast, 255.0, tl.maximum(highest, usual_white))
        has_blank = tl.min(minus_lowests + highests) <= 0
        keeps_scale = was_uint8 | has_blank | (2 * span >= white - black)
        stretched = tl.maximum(span, LEAST_SPAN if IS_FLOAT else 255.0)
        span = tl.where(keeps_scale, white - black, stretched)
        black = tl.where(keeps_scale, black, lowest)

        part = tl.arange(0, PARTS)
        count = tl.sum(tl.load(sums + 2 * part + 1, part < parts, 0))
        exponent = tl.sum(tl.load(sums + 2 * part, part < parts, 0)) // tl.maximum(count, 1)
        typical = (exponent.to(tl.int32) << MANTISSA_BITS).to(tl.float32, bitcast=True)
        is_light = (count > 0) & (lowest >= -typical) & (highest > 1) & ~was_uint8
        is_hdr = is_light & (highest * (1 / HDR_RANGE) > typical)
        knee = tl.where(is_hdr, tl.maximum(typical * KNEE, highest * LOWEST_KNEE), 0.0)
        span = tl.where(is_hdr, _logarithm(highest, knee), span)
    return black, span, knee


@triton.jit
def _load_level(
    pointer: tl.tensor, black: tl.tensor, gain: tl.tensor, knee: tl.tensor
) -> tl.tensor:
    value = tl.load(pointer).to(tl.float32)
    height = tl.where(knee > 0, _logarithm(value, knee), value - black)
    level = clamp(height * gain + 0.5, 0.0, 255.0)
    return tl.where(tl.abs(value) < HUGE, level, 0.0).to(tl.uint8)


@kernel
def _scale(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    maxima: tl.tensor, sums: tl.tensor, parts: int, channels: int, height: int, width: int,
    out0: tl.tensor, out1: tl.tensor, CENTRED: tl.constexpr, DEPTH: tl.constexpr,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    n, _, y, x, _ = tile(1, height, width, DEPTH, LANES)
    is_float: tl.constexpr = frame0.dtype.element_ty.is_floating()
    first_part = n * parts
    black, span, knee = _choose_scale(
        maxima + 2 * MAXIMA * first_part, sums + 2 * first_part, parts, is_float, CENTRED
    )
    gain = tl.div_rn(255.0, span)

    y = y.to(tl.int64)
    x = x.to(tl.int64)
    a = frame0 + n * n0 + y * y0 + x * x0
    b = frame1 + n * n1 + y * y1 + x * x1
    for c in range(channels):
        at = ((n * channels + c) * height + y) * width + x
        tl.store(out0 + at, _load_level(a, black, gain, knee))
        tl.store(out1 + at, _load_level(b, black, gain, knee))
        a += c0
        b += c1
