"""Twin of `ops.paper.triple`.

All work goes a tile at a time, so the fused kernel never holds a whole candidate frame.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper.layers import Layer, overlapped, projected
from torchfruc._kernels.cpu.paper.strips import (
    PITCH,
    PLANE,
    Pair,
    count_tiles,
    locate_tile,
    sum_blocks,
    sums_bytes,
)
from torchfruc._kernels.cpu.runtime.arrays import as_array, frames_like, numbers, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, Size, copy_box, fill, settle_row
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run

_ONE = np.float32(1)


Layers = tuple[Layer, Layer, Layer]  # the bilateral, the forward and the backward one


def triple_render(frame0: Tensor, frame1: Tensor, *motion: Any) -> Tensor:
    pair = pixels(frame0), pixels(frame1)
    out = frames_like(frame0)
    args, room = (pair, *layers_of(*motion), as_array(out)), 3 * sums_bytes(pair[0]) + 8 * PITCH
    run(_triple_render, count_tiles(pair[0]), *args, scratch=room)
    return out.to(frame0.dtype)


def layers_of(*motion: Any) -> tuple[Layers, np.ndarray]:
    """The op's further arguments, as layers and the bilateral one's share of each block."""
    bilateral, forward, backward, weights, t, large, small, overlap = motion
    times = numbers(t)
    ahead, back = projected(forward, times, small), projected(backward, 1 - times, small)
    return (overlapped(bilateral, times, large, overlap), ahead, back), numbers(weights)


@inline
def spread_shares(out: Pointer, shares: np.ndarray, wide: int, left: int, right: int) -> None:
    """Write the share of each pixel from `left` to `right`, given those of a row of blocks."""
    for i in range(left // wide, -(-right // wide)):
        fill(out - left, max(i * wide, left), min((i + 1) * wide, right), shares[i])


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


@inline
def _fuse_tile(
    out: np.ndarray, frames: Pair, sums: Pointer, shares: np.ndarray, block: Size, tile: Box
) -> None:
    """Finish a tile from its three sums. Room for two rows follows those."""
    (left, top, right, bottom), channels = tile, len(out)
    size = (channels + 1) * PLANE
    weights, values = sums + 3 * size, sums + (3 * size + PITCH)
    for y in range(top, bottom):
        if y == top or y % block[0] == 0:
            spread_shares(weights, shares[y // block[0]], block[1], left, right)
        for c in range(channels):
            row = sums + (c * PLANE + (y - top) * PITCH)
            rows = row, row + size, row + 2 * size
            _fuse_row(values, weights, rows, (channels - c) * PLANE, right - left)
            a, b = address(frames[0], c, y, left), address(frames[1], c, y, left)
            settle_row(address(out, c, y, left), values, a, b, right - left)


@kernel
def _triple_render(
    band: Band, pair: Pair, layers: Layers, shares: np.ndarray, out: np.ndarray
) -> None:
    n, (_, channels, height, width) = band.n, out.shape
    frames, t, sums = (pair[0][n], pair[1][n]), layers[0].times[n], band.scratch.bitcast(np.float32)
    for number in range(band.top, band.bottom):
        tile = locate_tile(number, height, width)
        if t == 0 or t == 1:
            copy_box(out[n], frames[int(t)], tile)
            continue
        for k in range(3):
            ends = (pair[1], pair[0]) if k == 2 else pair
            sum_blocks(sums + k * (channels + 1) * PLANE, ends, layers[k], n, tile)
        _fuse_tile(out[n], frames, sums, shares[n], layers[0].block, tile)
