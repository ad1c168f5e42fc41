"""Summing blocks into a strip of rows, for the paper's rendering.

A strip is C + 1 float32 planes, the last of which counts the blocks that reached each pixel.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchfruc.kernels.cpu.runtime.arrays import fixed_point
from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.planes import OVERRUN, clamp, nearest
from torchfruc.kernels.cpu.runtime.simd import (
    Pointer,
    address,
    convert,
    iota,
    load,
    splat,
    store,
    where,
)
from torchfruc.tuning.units import NUDGE

STRIP = 32
_ONE = np.float32(1)

Size = tuple[int, int]
Pitches = tuple[int, int, int]  # of the sums and the two frames


def count_strips(frames: np.ndarray) -> int:
    """How many tasks these frames make."""
    return len(frames) * -(-frames.shape[2] // STRIP)


def sums_bytes(frames: np.ndarray) -> int:
    """The scratch memory of one strip."""
    return 4 * (frames.shape[1] + 1) * STRIP * frames.shape[3] + OVERRUN


def with_reach(vectors: Tensor) -> tuple[np.ndarray, int]:
    """Whole-pixel vectors, and the most rows that any of them spans."""
    whole = fixed_point(vectors, 1)
    return whole, int(np.abs(whole[:, 1]).max())


@inline
def locate_strip(task: int, height: int) -> tuple[int, int, int]:
    """The sample, first row and end row of a task."""
    strips = -(-height // STRIP)
    top = task % strips * STRIP
    return task // strips, top, min(top + STRIP, height)


@routine
def divide(out: np.ndarray, sums: Pointer, top: int, bottom: int) -> None:
    """Write the means of a strip."""
    channels, _, width = out.shape
    for c in range(channels):
        for y in range(top, bottom):
            row, counts = strip_row(sums, c, y, width), strip_row(sums, channels, y, width)
            means = address(out, c, y)
            for x in range(width):
                means[x] = row[x] / max(counts[x], _ONE)


@inline
def strip_row(sums: Pointer, plane: int, y: int, width: int) -> Pointer:
    return sums + (plane * STRIP + y % STRIP) * width


@routine
def _clear(sums: Pointer, frame: np.ndarray) -> None:
    for i in range(0, (frame.shape[0] + 1) * STRIP * frame.shape[2], 16):
        store(sums + i, splat(np.float32(0), 16))


def _column_adder(count: int) -> Callable[..., None]:
    """A helper that adds the mix of `count` columns of `a` and `b` to `out`."""

    def add(out: Pointer, a: Pointer, b: Pointer, t: float, rows: int, pitches: Pitches) -> None:
        for y in range(rows):
            first = convert(load(a + y * pitches[1], count), np.float32)
            second = convert(load(b + y * pitches[2], count), np.float32)
            at = out + y * pitches[0]
            store(at, load(at, count) + (first * (_ONE - t) + second * t))

    return inline(add)


_add_eight, _add_four = _column_adder(8), _column_adder(4)


@inline
def _add_box(
    sums: Pointer,
    frame0: np.ndarray,
    frame1: np.ndarray,
    t: float,
    box: tuple[int, int, int, int],
    shift0: Size,
    shift1: Size,
) -> None:
    """Add the mix of both frames, each read at its (x, y) shift, to a box within the strip."""
    channels, height, width = frame0.shape
    left, top, right, bottom = box
    (x0, y0), (x1, y1), rows = shift0, shift1, bottom - top
    inside = left + min(x0, x1) >= 0 and right + max(x0, x1) <= width
    inside &= top + min(y0, y1) >= 0 and bottom + max(y0, y1) <= height
    split = left + (right - left) // 4 * 4 if inside else left
    pitches = width, frame0.strides[1] // frame0.itemsize, frame1.strides[1] // frame1.itemsize
    for c in range(channels):
        out = strip_row(sums, c, top, width)
        a, b = address(frame0, c, top + y0), address(frame1, c, top + y1)
        for x in range(left, split - 4, 8):
            _add_eight(out + x, a + (x + x0), b + (x + x1), t, rows, pitches)
        if (split - left) % 8:
            x = split - 4
            _add_four(out + x, a + (x + x0), b + (x + x1), t, rows, pitches)
        for y in range(top, bottom if split < right else top):
            a = address(frame0, c, clamp(y + y0, 0, height - 1))
            b = address(frame1, c, clamp(y + y1, 0, height - 1))
            for x in range(split, right):
                first = np.float32(a[clamp(x + x0, 0, width - 1)])
                second = np.float32(b[clamp(x + x1, 0, width - 1)])
                strip_row(sums, c, y, width)[x] += first * (_ONE - t) + second * t
    counts = strip_row(sums, channels, top, width)
    for x in range(left, right, 8):
        ones = where(iota(np.int32, 8) < right - x, splat(_ONE, 8), 0)
        for y in range(rows):
            store(counts + (y * width + x), load(counts + (y * width + x), 8) + ones)


@routine
def sum_bilateral(
    sums: Pointer,
    frame0: np.ndarray,
    frame1: np.ndarray,
    t: float,
    motion: np.ndarray,
    block: Size,
    overlap: int,
    top: int,
    bottom: int,
) -> None:
    """Eq. 2-4 before the division. `motion` is the whole way from frame to frame."""
    (tall, wide), (_, rows, columns), width = block, motion.shape, frame0.shape[2]
    _clear(sums, frame0)
    for j in range(max((top - overlap) // tall, 0), min((bottom + overlap) // tall + 1, rows)):
        upper, lower = max(j * tall - overlap, top), min((j + 1) * tall + overlap, bottom)
        for i in range(columns):
            box = max(i * wide - overlap, 0), upper, min((i + 1) * wide + overlap, width), lower
            dx, dy = np.int64(motion[0, j, i]), np.int64(motion[1, j, i])
            x, y = int(nearest(t * np.float32(dx))), int(nearest(t * np.float32(dy)))
            if upper < lower:
                _add_box(sums, frame0, frame1, t, box, (-x, -y), (dx - x, dy - y))


@routine
def sum_projected(
    sums: Pointer,
    source: np.ndarray,
    target: np.ndarray,
    t: float,
    motion: np.ndarray,
    reach: int,
    block: Size,
    top: int,
    bottom: int,
) -> None:
    """Eq. 5 before overlaps are averaged."""
    (tall, wide), (_, rows, columns), (_, height, width) = block, motion.shape, source.shape
    nudged = t + np.float32(NUDGE)
    _clear(sums, source)
    for j in range(max((top - reach) // tall, 0), min((bottom + reach) // tall + 1, rows)):
        for i in range(columns):
            dx, dy = np.int64(motion[0, j, i]), np.int64(motion[1, j, i])
            x, y = int(nudged * np.float32(dx)), int(nudged * np.float32(dy))
            upper, lower = max(j * tall + y, top), min(min((j + 1) * tall, height) + y, bottom)
            left, right = max(i * wide + x, 0), min(min((i + 1) * wide, width) + x, width)
            if upper < lower and left < right:
                box = left, upper, right, lower
                _add_box(sums, source, target, t, box, (-x, -y), (dx - x, dy - y))
