"""Twin of `ops.paper.triple`.

The torch op renders three whole candidate frames and then fuses them. Here all three are summed and
fused a tile at a time, so they never leave the cache.
"""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper.layers import BACKWARD, BILATERAL, Layers, triple_layers
from torchfruc._kernels.cpu.paper.strips import (
    PITCH,
    PLANE,
    count_tiles,
    locate_tile,
    sum_blocks,
    sums_bytes,
)
from torchfruc._kernels.cpu.runtime.arrays import (
    as_array,
    fixed_point,
    frames_like,
    numbers,
    pixels,
)
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import (
    ArrayPair,
    Box,
    Size,
    ceil_div,
    copy_box,
    fill,
    round_row_to_source,
)
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run

_ONE = np.float32(1)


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
    """Return the finished frame, in the dtype of its sources. (N, C, H, W)"""
    batches = pixels(frame0), pixels(frame1)
    motions = fixed_point(bilateral, 2), fixed_point(forward, 1), fixed_point(backward, 1)
    layers = triple_layers(motions, numbers(t), large, small, overlap)
    out = frames_like(frame0)
    args = batches, layers, numbers(weights), as_array(out)
    scratch = 3 * sums_bytes(batches[0]) + 2 * 4 * PITCH  # three layers, and two rows of floats
    run(_triple_render, count_tiles(batches[0]), *args, scratch=scratch)
    return out.to(frame0.dtype)


@inline
def weights_per_pixel(
    out: Pointer, weights: np.ndarray, block_width: int, left: int, right: int
) -> None:
    """Write the weight of each pixel from `left` to `right`, given those of a row of blocks."""
    for i in range(left // block_width, ceil_div(right, block_width)):
        fill(out - left, max(i * block_width, left), min((i + 1) * block_width, right), weights[i])


@routine
def _fuse_row(
    out: Pointer, weights: Pointer, sums: tuple[Pointer, ...], to_counts: int, width: int
) -> None:
    """Fuse a row of the three layers' sums. Each layer's counts are `to_counts` further on."""
    bilateral_sums, forward_sums, backward_sums = sums
    for x in range(0, width, 16):
        forward_count = load(forward_sums + (x + to_counts), 16)
        backward_count = load(backward_sums + (x + to_counts), 16)
        bilateral = load(bilateral_sums + x, 16) / load(bilateral_sums + (x + to_counts), 16)
        forward = load(forward_sums + x, 16) / max(forward_count, 1)  # 0 in a hole
        backward = load(backward_sums + x, 16) / max(backward_count, 1)
        # Eq. 6: the mean of both projections, the one that has a value, or else the bilateral one.
        both = forward + backward
        unilateral = where(min(forward_count, backward_count) > 0, both * 0.5, both)
        unilateral = where(forward_count + backward_count > 0, unilateral, bilateral)
        # Eq. 7.
        weight = load(weights + x, 16)
        store(out + x, bilateral * weight + unilateral * (splat(_ONE, 16) - weight))


@inline
def _fuse_tile(
    out: np.ndarray, frames: ArrayPair, sums: Pointer, weights: np.ndarray, block: Size, tile: Box
) -> None:
    """Finish a tile of a (C, H, W) frame from the sums of its three layers."""
    left, top, right, bottom = tile
    block_height, block_width = block
    channels = len(out)
    layer_size = (channels + 1) * PLANE
    row_weights = sums + 3 * layer_size
    fused = row_weights + PITCH
    for y in range(top, bottom):
        if y == top or y % block_height == 0:
            weights_per_pixel(row_weights, weights[y // block_height], block_width, left, right)
        for c in range(channels):
            row = sums + (c * PLANE + (y - top) * PITCH)
            layer_rows = row, row + layer_size, row + 2 * layer_size
            _fuse_row(fused, row_weights, layer_rows, (channels - c) * PLANE, right - left)
            row0 = address(frames[0], c, y, left)
            row1 = address(frames[1], c, y, left)
            round_row_to_source(address(out, c, y, left), fused, row0, row1, right - left)


@kernel
def _triple_render(
    band: Band, batches: ArrayPair, layers: Layers, weights: np.ndarray, out: np.ndarray
) -> None:
    n = band.n
    _, channels, height, width = out.shape
    frames = batches[0][n], batches[1][n]
    t = layers[BILATERAL].times[n]
    sums = band.scratch.bitcast(np.float32)
    for index in range(band.top, band.bottom):
        tile = locate_tile(index, height, width)
        if t == 0 or t == 1:
            copy_box(out[n], frames[int(t)], tile)
            continue
        for k in range(3):
            sources = (batches[1], batches[0]) if k == BACKWARD else batches
            sum_blocks(sums + k * (channels + 1) * PLANE, sources, layers[k], n, tile)
        _fuse_tile(out[n], frames, sums, weights[n], layers[BILATERAL].block, tile)
