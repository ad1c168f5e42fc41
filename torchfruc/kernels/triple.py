"""Twins of the paper's rendering ops: `ops.overlap`, `ops.projection` and `ops.triple`.

All work goes a strip of rows at a time. A strip's sums are C + 1 float32 planes, the last of which
counts the blocks that reached each pixel, so the fused kernel never holds a whole candidate frame.
"""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.arrays import as_tensor, fixed_point, numbers, pixels
from torchfruc.kernels.compiler import Kernel, inline, routine
from torchfruc.kernels.planes import OVERRUN, clamp, copy_rows, nearest, settle_row
from torchfruc.kernels.simd import (
    Pointer,
    address,
    convert,
    iota,
    load,
    retype,
    splat,
    store,
    where,
)
from torchfruc.kernels.tasks import claim
from torchfruc.kernels.threads import run
from torchfruc.tuning import NUDGE

_STRIP = 32
_ONE = np.float32(1)

Size = tuple[int, int]


def obmc(
    frame0: Tensor, frame1: Tensor, vectors: Tensor, t: Tensor, block: list[int], overlap: int
) -> Tensor:
    a, b = pixels(frame0), pixels(frame1)
    out = np.empty(a.shape, np.float32)
    args = (a, b, numbers(t), fixed_point(vectors, 2), tuple(block), overlap, out)
    run(_obmc, _strips(a), *args, scratch=_sums_bytes(a))
    return torch.from_numpy(out)


def project(
    source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    a, b = pixels(source), pixels(target)
    out, holes = np.empty(a.shape, np.float32), np.empty((len(a), 1, *a.shape[2:]), np.bool_)
    args = (a, b, numbers(t), *_with_reach(vectors), tuple(block), out, holes)
    run(_project, _strips(a), *args, scratch=_sums_bytes(a))
    return torch.from_numpy(out), torch.from_numpy(holes)


def triple_render(
    frame0: Tensor,
    frame1: Tensor,
    bilateral: Tensor,
    forward: Tensor,
    backward: Tensor,
    weights: Tensor,
    t: Tensor,
    large: list[int],
    small: list[int],
    overlap: int,
) -> Tensor:
    a, b = pixels(frame0), pixels(frame1)
    out = np.empty(a.shape, a.dtype)
    fields = (fixed_point(bilateral, 2), *_with_reach(forward), *_with_reach(backward))
    args = (a, b, numbers(t), *fields, numbers(weights), tuple(large), tuple(small), overlap, out)
    run(_triple_render, _strips(a), *args, scratch=3 * _sums_bytes(a) + 8 * a.shape[3])
    return as_tensor(out, frame0.dtype)


def _strips(frames: np.ndarray) -> int:
    return len(frames) * -(-frames.shape[2] // _STRIP)


def _sums_bytes(frames: np.ndarray) -> int:
    return 4 * (frames.shape[1] + 1) * _STRIP * frames.shape[3] + OVERRUN


def _with_reach(vectors: Tensor) -> tuple[np.ndarray, int]:
    """Whole-pixel vectors, and the most rows that any of them spans."""
    whole = fixed_point(vectors, 1)
    return whole, int(np.abs(whole[:, 1]).max())


@inline
def _strip(task: int, height: int) -> tuple[int, int, int]:
    """The sample, first row and end row of a task."""
    strips = -(-height // _STRIP)
    top = task % strips * _STRIP
    return task // strips, top, min(top + _STRIP, height)


@inline
def _row(sums: Pointer, plane: int, y: int, width: int) -> Pointer:
    return sums + (plane * _STRIP + y % _STRIP) * width


@routine
def _clear(sums: Pointer, frame: np.ndarray) -> None:
    for i in range(0, (frame.shape[0] + 1) * _STRIP * frame.shape[2], 16):
        store(sums + i, splat(np.float32(0), 16))


@inline
def _add_columns(
    out: Pointer, a: Pointer, b: Pointer, t: float, rows: int, pitches: tuple[int, ...], count: int
) -> None:
    """Add the mix of `count` columns of `a` and `b` to `out`."""
    for y in range(rows):
        first = convert(load(a + y * pitches[1], count), np.float32)
        second = convert(load(b + y * pitches[2], count), np.float32)
        at = out + y * pitches[0]
        store(at, load(at, count) + (first * (_ONE - t) + second * t))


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
        out, a, b = (
            _row(sums, c, top, width),
            address(frame0, c, top + y0),
            address(frame1, c, top + y1),
        )
        for x in range(left, split - 4, 8):
            _add_columns(out + x, a + (x + x0), b + (x + x1), t, rows, pitches, 8)
        if (split - left) % 8:
            x = split - 4
            _add_columns(out + x, a + (x + x0), b + (x + x1), t, rows, pitches, 4)
        for y in range(top, bottom if split < right else top):
            a = address(frame0, c, clamp(y + y0, 0, height - 1))
            b = address(frame1, c, clamp(y + y1, 0, height - 1))
            for x in range(split, right):
                first = np.float32(a[clamp(x + x0, 0, width - 1)])
                second = np.float32(b[clamp(x + x1, 0, width - 1)])
                _row(sums, c, y, width)[x] += first * (_ONE - t) + second * t
    counts = _row(sums, channels, top, width)
    for x in range(left, right, 8):
        ones = where(iota(np.int32, 8) < right - x, splat(_ONE, 8), 0)
        for y in range(rows):
            store(counts + (y * width + x), load(counts + (y * width + x), 8) + ones)


@routine
def _sum_bilateral(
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
def _sum_projected(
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


@routine
def _divide(out: np.ndarray, sums: Pointer, top: int, bottom: int) -> None:
    channels, _, width = out.shape
    for c in range(channels):
        for y in range(top, bottom):
            row, counts = _row(sums, c, y, width), _row(sums, channels, y, width)
            means = address(out, c, y)
            for x in range(width):
                means[x] = row[x] / max(counts[x], _ONE)


@routine
def _fuse_row(
    out: Pointer, weights: Pointer, sums: tuple[Pointer, ...], to_counts: int, width: int
) -> None:
    """Eq. 6 and 7 for one row of the bilateral, forward and backward sums."""
    bilateral, forward, backward = sums
    for x in range(0, width, 16):
        ahead, behind = load(forward + (x + to_counts), 16), load(backward + (x + to_counts), 16)
        f_bi = load(bilateral + x, 16) / load(bilateral + (x + to_counts), 16)
        either = load(forward + x, 16) / max(ahead, 1) + load(backward + x, 16) / max(behind, 1)
        f_i = where(min(ahead, behind) > 0, either * 0.5, either)
        f_i = where(ahead + behind > 0, f_i, f_bi)
        share = load(weights + x, 16)
        store(out + x, f_bi * share + f_i * (splat(_ONE, 16) - share))


@Kernel
def _obmc(
    queue: np.ndarray,
    scratch: np.ndarray,
    frame0: np.ndarray,
    frame1: np.ndarray,
    t: np.ndarray,
    motion: np.ndarray,
    block: Size,
    overlap: int,
    out: np.ndarray,
) -> None:
    sums = retype(address(scratch), np.float32)
    for task in claim(queue):
        n, top, bottom = _strip(task, out.shape[2])
        _sum_bilateral(sums, frame0[n], frame1[n], t[n], motion[n], block, overlap, top, bottom)
        _divide(out[n], sums, top, bottom)


@Kernel
def _project(
    queue: np.ndarray,
    scratch: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    t: np.ndarray,
    motion: np.ndarray,
    reach: int,
    block: Size,
    out: np.ndarray,
    holes: np.ndarray,
) -> None:
    _, channels, height, width = out.shape
    sums = retype(address(scratch), np.float32)
    for task in claim(queue):
        n, top, bottom = _strip(task, height)
        _sum_projected(sums, source[n], target[n], t[n], motion[n], reach, block, top, bottom)
        _divide(out[n], sums, top, bottom)
        for y in range(top, bottom):
            for x in range(width):
                holes[n, 0, y, x] = _row(sums, channels, y, width)[x] == 0


@Kernel
def _triple_render(
    queue: np.ndarray,
    scratch: np.ndarray,
    frame0: np.ndarray,
    frame1: np.ndarray,
    t: np.ndarray,
    bilateral: np.ndarray,
    forward: np.ndarray,
    forward_reach: int,
    backward: np.ndarray,
    backward_reach: int,
    block_weights: np.ndarray,
    large: Size,
    small: Size,
    overlap: int,
    out: np.ndarray,
) -> None:
    _, channels, height, width = out.shape
    size = (channels + 1) * _STRIP * width
    f_bi = retype(address(scratch), np.float32)
    f_f, f_b, weights = f_bi + size, f_bi + 2 * size, f_bi + 3 * size
    values = weights + width
    for task in claim(queue):
        n, top, bottom = _strip(task, height)
        a, b = frame0[n], frame1[n]
        if t[n] == 0 or t[n] == 1:
            copy_rows(out[n], a if t[n] == 0 else b, top, bottom)
            continue
        _sum_bilateral(f_bi, a, b, t[n], bilateral[n], large, overlap, top, bottom)
        _sum_projected(f_f, a, b, t[n], forward[n], forward_reach, small, top, bottom)
        _sum_projected(f_b, b, a, _ONE - t[n], backward[n], backward_reach, small, top, bottom)
        for y in range(top, bottom):
            if y == top or y % large[0] == 0:
                for i in range(block_weights.shape[2]):
                    for x in range(i * large[1], min((i + 1) * large[1], width)):
                        weights[x] = block_weights[n, y // large[0], i]
            for c in range(channels):
                rows = _row(f_bi, c, y, width), _row(f_f, c, y, width), _row(f_b, c, y, width)
                _fuse_row(values, weights, rows, (channels - c) * _STRIP * width, width)
                settle_row(address(out, n, c, y), values, address(a, c, y), address(b, c, y), width)
