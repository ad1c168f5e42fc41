"""Twin of `ops.weighted`.

A task is a band of one frame. Its patches are painted in raster order into a ring as tall as one
patch; rows that no later patch reaches are finished and cleared. A pixel therefore sees the same
additions in the same order however the frame is cut into bands.
"""

import functools

import numpy as np
from torch import Tensor

from torchfruc import tuning
from torchfruc.kernels.arrays import as_tensor, fixed_point, numbers, pixels
from torchfruc.kernels.compiler import Kernel, routine
from torchfruc.kernels.frames import value_range
from torchfruc.kernels.patch import (
    EDGE_BYTES,
    SPAN,
    leaves_frame,
    paint,
    split_weights,
    spread_weights,
    weigh_cells,
)
from torchfruc.kernels.planes import copy_rows, pitch_for, settle_row, share
from torchfruc.kernels.simd import Pointer, address, load, retype, splat, store
from torchfruc.kernels.tasks import claim
from torchfruc.kernels.threads import bands, run
from torchfruc.tuning import CELL, PATCH, PHASES

_ONE = np.float32(1)
_WEIGHTS = PATCH * PATCH  # floats in one frame's weights for a patch
_CELLS = PATCH * PATCH // CELL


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
) -> Tensor:
    a, b = pixels(frame0, min_width=SPAN), pixels(frame1, min_width=SPAN)
    guides = pixels(luma0, min_width=SPAN)[:, 0], pixels(luma1, min_width=SPAN)[:, 0]
    out = np.empty(frame0.shape, a.dtype)
    count, channels, _, width = out.shape
    windows = _window(PATCH // down, PATCH // down), _window(PATCH // across, PATCH)
    pitch, parts = pitch_for(4 * (width + 2 * PATCH)) // 4, bands(count, weights.shape[1] // 8)
    motion = fixed_point(offsets, PHASES), numbers(weights), numbers(t), block
    run(
        _weighted_obmc,
        count * parts,
        *(a, b, value_range(a, b), *guides, static.numpy().view(np.uint8)[:, 0, ::down, ::across]),
        *(*motion, *windows, down, across, pitch, parts, out),
        scratch=EDGE_BYTES + 4 * (2 * _WEIGHTS + _CELLS + (channels + 1) * PATCH * pitch),
    )
    return as_tensor(out, frame0.dtype)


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
    spare, early = address(scratch), retype(address(scratch, EDGE_BYTES), np.float32)
    late, cells = early + _WEIGHTS, early + 2 * _WEIGHTS
    sums, plane, mask = cells + _CELLS, len(rows) * pitch, len(rows) - 1
    reach, tall, wide, strips = (
        (PATCH - block) // 2,
        block // down,
        block // across,
        1 + 1 // across,
    )
    patch, size = (PATCH // down, PATCH // across), (height, width)

    for task in claim(queue):
        n = task // parts
        a, b, t = frame0[n], frame1[n], times[n]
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
                weigh_cells(
                    cells, luma0[n], luma1[n], place0, place1, trust[n, j, i], across, spare
                )

                # For steps of 1, 2 and 4, `step // 2` is both half a step and its logarithm.
                u, v = across // 2, down // 2
                place0 = (place0[0] + u) >> u, (place0[1] + v) >> v
                place1 = (place1[0] + u) >> u, (place1[1] + v) >> v
                corner, ring = sums + i * wide, (upper, mask, pitch)
                for x in range(0, patch[1], 16):
                    totals, window = corner + (channels * plane + x), load(address(columns, x), 16)
                    spread_weights(
                        early + x * PATCH, totals, ring, cells + x, window, address(rows)
                    )
                second, shares = early, (_ONE - t, t)
                if leaves_frame(place0, patch, size) or leaves_frame(place1, patch, size):
                    split_weights(early, late, place0, place1, t, patch, size)
                    second, shares = late, (_ONE, _ONE)
                for c in range(channels):
                    paint(corner + c * plane, ring, early, shares[0], a[c], place0, strips, spare)
                    paint(corner + c * plane, ring, second, shares[1], b[c], place1, strips, spare)

            for y in range(upper, upper + tall):
                row = sums + (y & mask) * pitch
                if top <= y < bottom:
                    visible = row + reach // across
                    _finish_row(out[n], visible, plane, a, b, bounds[n], static[n], t, y)
                for c in range(channels + 1):
                    for x in range(0, pitch, 16):
                        store(row + (c * plane + x), splat(np.float32(0), 16))
