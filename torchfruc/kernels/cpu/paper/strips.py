"""Summing blocks into a tile of the new frame, for the paper's rendering.

A frame is cut into strips of rows, and a wide strip into tiles that stay in the cache. A tile's
sums are C + 1 float32 planes, the last of which counts the blocks that reached each pixel.
"""

import numpy as np
from torch import Tensor

from torchfruc.kernels.cpu.runtime.arrays import fixed_point
from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp, nearest
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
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
_WIDEST = 384
PITCH = _WIDEST + 16  # of the sums
PLANE = STRIP * PITCH
BILATERAL = -1  # in place of a reach
_ONE = np.float32(1)

Size = tuple[int, int]
Box = tuple[int, int, int, int]  # left, top, right and bottom


def count_strips(frames: np.ndarray) -> int:
    """How many strips these frames have."""
    return len(frames) * -(-frames.shape[2] // STRIP)


def count_tiles(frames: np.ndarray) -> int:
    """How many tiles these frames have."""
    return count_strips(frames) * -(-frames.shape[3] // _WIDEST)


def sums_bytes(frames: np.ndarray) -> int:
    """The scratch memory of one tile."""
    return 4 * (frames.shape[1] + 1) * PLANE


def with_reach(vectors: Tensor) -> tuple[np.ndarray, int]:
    """Whole-pixel vectors, and the most rows or columns that any of them spans."""
    whole = fixed_point(vectors, 1)
    return whole, int(np.abs(whole).max())


@inline
def locate_strip(task: int, height: int) -> tuple[int, int, int]:
    """The sample, first row and end row of a strip."""
    strips = -(-height // STRIP)
    top = task % strips * STRIP
    return task // strips, top, min(top + STRIP, height)


@inline
def locate_tile(task: int, height: int, width: int) -> tuple[int, Box]:
    """The sample and the place of a tile."""
    across = -(-width // _WIDEST)
    n, top, bottom = locate_strip(task // across, height)
    step = -(-width // (16 * across)) * 16
    left = min(task % across * step, width)
    return n, (left, top, min(left + step, width), bottom)


@routine
def divide(out: np.ndarray, sums: Pointer, tile: Box) -> None:
    """Write the means of a tile."""
    left, top, right, bottom = tile
    for c in range(len(out)):
        for y in range(bottom - top):
            row, counts = sums + (c * PLANE + y * PITCH), sums + (len(out) * PLANE + y * PITCH)
            means = address(out, c, top + y, left)
            for x in range(right - left):
                means[x] = row[x] / max(counts[x], _ONE)


@routine
def _clear(sums: Pointer, channels: int, width: int) -> None:
    for y in range((channels + 1) * STRIP):
        for x in range(0, width, 16):
            store(sums + (y * PITCH + x), splat(np.float32(0), 16))


@inline
def _add_mix(at: Pointer, a: Pointer, b: Pointer, t: float, wanted: Lanes) -> None:
    mix = convert(load(a, 8), np.float32) * (_ONE - t) + convert(load(b, 8), np.float32) * t
    store(at, load(at, 8) + where(wanted, mix, 0))


@inline
def _add_box(
    sums: Pointer,
    frame0: np.ndarray,
    frame1: np.ndarray,
    t: float,
    box: Box,
    shift0: Size,
    shift1: Size,
) -> None:
    """Add the mix of both frames, each read at its (x, y) shift, to a box within the tile.

    `sums` is placed as if the tile began at the frame's corner.
    """
    channels, height, width = frame0.shape
    left, top, right, bottom = box
    (x0, y0), (x1, y1), rows = shift0, shift1, bottom - top
    pitch0, pitch1 = frame0.strides[1] // frame0.itemsize, frame1.strides[1] // frame1.itemsize
    level = (top + min(y0, y1) >= 0) & (bottom + max(y0, y1) <= height)
    for x in range(left, right, 8):
        wanted, corner = iota(np.int32, 8) < right - x, sums + (top * PITCH + x)
        inside = (x + min(x0, x1) >= 0) & (x + 8 + max(x0, x1) <= width)
        for c in range(channels):
            out = corner + c * PLANE
            if inside & level:
                a, b = address(frame0, c, top + y0) + x0, address(frame1, c, top + y1) + x1
                for y in range(rows):
                    _add_mix(out + y * PITCH, a + (y * pitch0 + x), b + (y * pitch1 + x), t, wanted)
                continue
            for y in range(rows):
                at = out + y * PITCH
                a = address(frame0, c, clamp(top + y + y0, 0, height - 1))
                b = address(frame1, c, clamp(top + y + y1, 0, height - 1))
                if inside:
                    _add_mix(at, a + (x + x0), b + (x + x1), t, wanted)
                    continue
                for k in range(min(right - x, 8)):
                    first = np.float32(a[clamp(x + k + x0, 0, width - 1)])
                    second = np.float32(b[clamp(x + k + x1, 0, width - 1)])
                    at[k] += first * (_ONE - t) + second * t
        counts, ones = corner + channels * PLANE, where(wanted, splat(_ONE, 8), 0)
        for y in range(rows):
            store(counts + y * PITCH, load(counts + y * PITCH, 8) + ones)


@routine
def sum_blocks(
    sums: Pointer,
    frame0: np.ndarray,
    frame1: np.ndarray,
    t: float,
    motion: np.ndarray,
    block: Size,
    overlap: int,
    reach: int,
    tile: Box,
) -> None:
    """Eq. 2-4 or eq. 5, before the division. `motion` is the whole way from frame to frame.

    With a `reach` from `with_reach`, the blocks are those of `frame0`, and are projected. With one
    of `BILATERAL` they are those of the new frame, and grow by `overlap`.
    """
    (tall, wide), (_, rows, columns), (channels, height, width) = block, motion.shape, frame0.shape
    nudged, origin = t + np.float32(NUDGE), sums + -(tile[1] * PITCH + tile[0])
    margin = overlap if reach == BILATERAL else int(nudged * np.float32(reach))
    first, end = max((tile[0] - margin) // wide, 0), min((tile[2] + margin) // wide + 1, columns)
    _clear(sums, channels, tile[2] - tile[0])
    for j in range(max((tile[1] - margin) // tall, 0), min((tile[3] + margin) // tall + 1, rows)):
        xs, ys = address(motion, 0, j), address(motion, 1, j)
        for i in range(first, end):
            dx, dy = np.int64(xs[i]), np.int64(ys[i])
            left, top, right, bottom = i * wide, j * tall, (i + 1) * wide, (j + 1) * tall
            if reach == BILATERAL:
                x, y = int(nearest(t * np.float32(dx))), int(nearest(t * np.float32(dy)))
                left, top = left - overlap, top - overlap
                right, bottom = right + overlap, bottom + overlap
            else:
                x, y = int(nudged * np.float32(dx)), int(nudged * np.float32(dy))
                left, top = left + x, top + y
                right, bottom = min(right, width) + x, min(bottom, height) + y
            box = max(left, tile[0]), max(top, tile[1]), min(right, tile[2]), min(bottom, tile[3])
            if box[1] < box[3]:
                _add_box(origin, frame0, frame1, t, box, (-x, -y), (dx - x, dy - y))
