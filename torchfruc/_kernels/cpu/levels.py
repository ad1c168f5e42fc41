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

_WHOLE = np.float32(1 << 23)  # a sum with this has no bits left for a fraction


def levels(
    frame0: Tensor, frame1: Tensor, centred: bool, overlap: bool = False
) -> tuple[Tensor, Tensor]:
    a, b = pixels(frame0, min_width=16), pixels(frame1, min_width=16)
    first, second = each_frame(lambda frames: survey(frames, frame0.shape[3]).max(1), a, b)
    scales = np.stack(_scale(first.T, second.T, a.dtype == np.float32, centred), axis=1)
    return to_bytes(_levels, a, b, scales, frame0.shape[1:], overlap)


def _scale(
    first: np.ndarray, second: np.ndarray, floats: bool, centred: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The value that becomes 0 in each pair, and the levels to a unit."""
    *extremes, off_level = np.maximum(first, second)
    lowest, highest = inliers(*extremes)
    span = highest - lowest
    white = np.maximum(lowest + highest if centred else highest, 1 if floats else 255)
    if centred:
        return np.zeros_like(white), 255 / white
    black = np.minimum(lowest, 0)
    flat = (first[0] + first[1] <= 0) | (second[0] + second[1] <= 0)
    bytes_ = (off_level <= tuning.OFF_LEVEL) & (white - black == 1) & (span > tuning.HALF_LEVEL)
    usual = flat | bytes_ | (2 * span >= white - black)
    span = np.where(usual, white - black, np.maximum(span, tuning.LEAST_SPAN if floats else 255))
    return np.where(usual, black, lowest), 255 / span


def inliers(
    below: np.ndarray, above: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`ops.levels.inliers`."""
    span = low + high
    below, above = (
        np.where(
            (span > 0) & (end - near > tuning.FENCE * span), near + tuning.HEADROOM * span, end
        )
        for end, near in ((below, low), (above, high))
    )
    return -below, above


def survey(frames: np.ndarray, width: int) -> np.ndarray:
    """`ops.levels.survey` of frames that were `width` wide before any padding."""
    count, channels, height, _ = frames.shape
    step = tuning.survey_step(height, width)
    rows = frames[:, :, ::step]
    if width < 18:
        rows = rows.take(np.arange(18), axis=-1, mode="clip")
    found = np.empty((count, channels, 5, 16), np.float32)
    run(_maxima, (count * channels, 1), rows, step, found, alone=rows.size < SMALL)
    return found.max(3)


@inline
def _floats(row: Pointer) -> Lanes:
    return load(row, 16).to(np.float32)


@inline
def _between(before: Lanes, value: Lanes, after: Lanes) -> Lanes:
    return ((before < value) & (value < after)) | ((after < value) & (value < before))


@inline
def _on_slopes(row: Pointer, above: Pointer, below: Pointer, step: int) -> Lanes:
    """Which of 16 values are finite, and strictly between their neighbours across and down."""
    values = _floats(row)
    across = _between(_floats(row - step), values, _floats(row + step))
    return across & _between(_floats(above), values, _floats(below)) & (abs(values) < HUGE)


@inline
def _raised(maxima: Lanes, values: Lanes, counted: Lanes) -> Lanes:
    return max(maxima, where(counted, values, -HUGE))


@kernel
def _maxima(band: Band, rows: np.ndarray, step: int, found: np.ndarray) -> None:
    (n, c), (_, _, height, width) = divmod(band.n, rows.shape[1]), rows.shape
    below = above = low = high = off_level = splat(-HUGE, 16)
    for y in range(height):
        row, up = address(rows, n, c, y), address(rows, n, c, max(y - 1, 0))
        down = address(rows, n, c, min(y + 1, height - 1))
        for start in range(0, width, 16):
            values = _floats(row + min(start, width - 16))
            finite, level = abs(values) < HUGE, clamp(values, 0, 1) * 255
            below, above = _raised(below, -values, finite), _raised(above, values, finite)
            off_level = _raised(off_level, abs(level + _WHOLE - _WHOLE - level), finite)
            x = min(start + step, width - step - 16)
            values, slope = _floats(row + x), _on_slopes(row + x, up + x, down + x, step)
            low, high = _raised(low, -values, slope), _raised(high, values, slope)
    for k, lanes in enumerate((below, above, low, high, off_level)):
        store(address(found, n, c, k), lanes)


@kernel
def _levels(band: Band, frames: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    n, width = band.n, frames.shape[3]
    black, gain = scales[n, 0], scales[n, 1]
    for c in range(out.shape[1]):
        for y in range(band.top, band.bottom):
            row = address(frames, n, c, y)
            for start in range(0, width, 16):
                x = min(start, width - 16)
                values = _floats(row + x)
                scaled = where(abs(values) < HUGE, clamp((values - black) * gain + 0.5, 0, 255), 0)
                store(band.scratch + x, scaled.to(np.int32).to(np.uint8))
            simd.copy_row(address(out, n, c, y), band.scratch, out.shape[3])
