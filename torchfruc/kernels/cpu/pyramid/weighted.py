"""Twin of `ops.pyramid.weighted`.

A task is a band of one frame. Its patches are painted in raster order into a ring as tall as one
patch; rows that no later patch reaches are finished and cleared. A pixel therefore sees the same
additions in the same order however the frame is cut into bands.
"""

import functools

import numpy as np
from torch import Tensor

from torchfruc.kernels.cpu.frames import value_range
from torchfruc.kernels.cpu.pyramid.patch import (
    EDGE_BYTES,
    SPAN,
    Place,
    Ring,
    Size,
    leaves_frame,
    paint,
    split_weights,
    spread_weights,
    weigh_cells,
)
from torchfruc.kernels.cpu.runtime.arrays import fixed_point, frames_like, numbers, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import copy_rows, pitch_for, settle_row, share
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, load, retype, splat, store
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning import rendering as tuning
from torchfruc.tuning.rendering import CELL, PATCH
from torchfruc.tuning.units import PHASES

_ONE = np.float32(1)
_WEIGHTS = PATCH * PATCH  # floats in one frame's weights for a patch
_PATCH_BYTES = EDGE_BYTES + 4 * (2 * _WEIGHTS + _WEIGHTS // CELL)  # scratch memory before the ring


@functools.cache
def _window(size: int, length: int) -> np.ndarray:
    return np.pad(np.array(tuning.window(size), np.float32), (0, length - size))


def weighted_obmc(
    frame0: Tensor,
    frame1: Tensor,
    luma0: Tensor,
    luma1: Tensor,
    static: Tensor,
    offsets: Tensor,
    weights: Tensor,
    t: Tensor,
    block: int,
    down: int,
    across: int,
    out: Tensor | None = None,
) -> Tensor:
    a, b = pixels(frame0, min_width=SPAN), pixels(frame1, min_width=SPAN)
    guides = pixels(luma0, min_width=SPAN)[:, 0], pixels(luma1, min_width=SPAN)[:, 0]
    flags = static.numpy().view(np.uint8)[:, 0, ::down, ::across]
    out = frames_like(frame0) if out is None else out
    count, channels, _, width = out.shape
    windows = _window(PATCH // down, PATCH // down), _window(PATCH // across, PATCH)
    pitch, parts = pitch_for(4 * (width + 2 * PATCH)) // 4, bands(count, weights.shape[1] // 8)
    pictures = a, b, value_range(a, b), *guides, flags
    motion = fixed_point(offsets, PHASES), numbers(weights), numbers(t), block
    args = *pictures, *motion, *windows, down, across, pitch, parts, out.numpy()
    ring_bytes = 4 * (channels + 1) * PATCH * pitch
    run(_weighted_obmc, count * parts, *args, scratch=_PATCH_BYTES + ring_bytes)
    return out.to(frame0.dtype)


@routine
def _finish_row(
    out: np.ndarray,
    sums: Pointer,
    plane: int,
    frame0: np.ndarray,
    frame1: np.ndarray,
    bounds: np.ndarray,
    static: np.ndarray,
    t: float,
    y: int,
) -> None:
    """Turn one row of sums, `plane` floats apart with the weights last, into pixels."""
    channels, _, width = out.shape
    totals, flags, any_static = sums + channels * plane, address(static, y), np.uint8(0)
    step = static.strides[1]
    for x in range((width - 1) * step + 1):
        any_static = max(any_static, flags[x])
    for c in range(channels):
        row, a, b = sums + c * plane, address(frame0, c, y), address(frame1, c, y)
        for x in range(0, width, 16):
            mean = load(row + x, 16) / load(totals + x, 16)
            store(row + x, min(splat(bounds[c, 1], 16), max(splat(bounds[c, 0], 16), mean)))
        for x in range(width if any_static else 0):
            if flags[x * step]:
                row[x] = np.float32(a[x]) * (_ONE - t) + np.float32(b[x]) * t
        settle_row(address(out, c, y), row, a, b, width)


@inline
def _subsampled(place: Place, patch: Size) -> Place:
    across, down = PATCH // patch[1] // 2, PATCH // patch[0] // 2  # half a step, and its logarithm
    return (place[0] + across) >> across, (place[1] + down) >> down


@inline
def _add_patch(
    sums: Pointer,
    ring: Ring,
    frames: tuple[np.ndarray, np.ndarray],
    lumas: tuple[np.ndarray, np.ndarray],
    path: tuple[Place, Place, float],
    t: float,
    shape: tuple[Size, Size, Pointer, Pointer],
    spare: Pointer,
) -> None:
    """Paint a `path`: its place in each frame, and the trust in it.

    `shape` is the patch's size, the frame's, and the window down and across.
    """
    (patch, size, rows, columns), channels = shape, len(frames[0])
    early = retype(spare + EDGE_BYTES, np.float32)
    late, cells, plane = early + _WEIGHTS, early + 2 * _WEIGHTS, patch[0] * ring[2]

    weigh_cells(cells, *lumas, *path, PATCH // patch[1], spare)
    for x in range(0, patch[1], 16):
        totals = sums + (channels * plane + x)
        spread_weights(early + x * PATCH, totals, ring, cells + x, load(columns + x, 16), rows)

    place0, place1 = _subsampled(path[0], patch), _subsampled(path[1], patch)
    if leaves_frame(place0, patch, size) or leaves_frame(place1, patch, size):
        split_weights(early, late, place0, place1, t, patch, size)
        share0, share1 = _ONE, _ONE
    else:
        late, share0, share1 = early, _ONE - t, np.float32(t)
    strips = -(-patch[1] // 16)
    for c in range(channels):
        paint(sums + c * plane, ring, early, share0, frames[0][c], place0, strips, spare)
        paint(sums + c * plane, ring, late, share1, frames[1][c], place1, strips, spare)


@Kernel
def _weighted_obmc(
    queue: np.ndarray,
    scratch: np.ndarray,
    frame0: np.ndarray,
    frame1: np.ndarray,
    bounds: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    static: np.ndarray,
    offsets: np.ndarray,
    trust: np.ndarray,
    times: np.ndarray,
    block: int,
    rows: np.ndarray,
    columns: np.ndarray,
    down: int,
    across: int,
    pitch: int,
    parts: int,
    out: np.ndarray,
) -> None:
    _, channels, height, width = out.shape
    spare, sums = address(scratch), retype(address(scratch, _PATCH_BYTES), np.float32)
    plane, mask = len(rows) * pitch, len(rows) - 1
    reach, tall, wide = (PATCH - block) // 2, block // down, block // across
    shape = (PATCH // down, PATCH // across), (height, width), address(rows), address(columns)

    for task in claim(queue):
        n = task // parts
        a, b, lumas, t = frame0[n], frame1[n], (luma0[n], luma1[n]), times[n]
        first, end = share(task % parts, parts, trust.shape[1])
        top, bottom = first * tall, min(end * tall, height)
        if t == 0 or t == 1:
            copy_rows(out[n], a if t == 0 else b, top, bottom)
            continue

        for x in range((channels + 1) * plane):
            sums[x] = 0
        extra = -(-reach // block)  # rows of blocks outside the band whose patches reach into it
        for j in range(max(first - extra, 0), end + extra):
            upper = j * tall - reach // down
            for i in range(trust.shape[2] if j < trust.shape[1] else 0):
                x, y = (i * block - reach) * PHASES, (j * block - reach) * PHASES
                place0 = x + offsets[n, 0, j, i], y + offsets[n, 1, j, i]
                place1 = x + offsets[n, 2, j, i], y + offsets[n, 3, j, i]
                corner, path = sums + i * wide, (place0, place1, trust[n, j, i])
                _add_patch(corner, (upper, mask, pitch), (a, b), lumas, path, t, shape, spare)

            for y in range(upper, upper + tall):
                row = sums + (y & mask) * pitch
                if top <= y < bottom:
                    visible = row + reach // across
                    _finish_row(out[n], visible, plane, a, b, bounds[n], static[n], t, y)
                for c in range(channels + 1):
                    for x in range(0, pitch, 16):
                        store(row + (c * plane + x), splat(np.float32(0), 16))
