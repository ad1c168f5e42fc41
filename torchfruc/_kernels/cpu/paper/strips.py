"""Summing a layer's blocks into the new frame.

The torch ops scatter every block into a whole frame. Here the frame is cut into strips of rows, and
a wide strip into tiles that stay in the cache. Each tile gathers the blocks that meet it, so no two
threads write to one place.

A tile's sums are C + 1 float32 planes. The last counts the blocks that have covered each pixel.
"""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper.layers import (
    Layer,
    Shift,
    blocks_over,
    box_of,
    intersection,
    is_empty,
)
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import ArrayPair, Box, ceil_div, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run

STRIP = 32  # rows
_WIDEST_TILE = 384
PITCH = _WIDEST_TILE + 16  # of the sums
PLANE = STRIP * PITCH
_ONE = np.float32(1)


def count_tiles(frames: np.ndarray) -> tuple[int, int]:
    """Return the number of samples and of tiles in each. A kernel's `Band` is a range of tiles."""
    count, _, height, width = frames.shape
    return count, ceil_div(height, STRIP) * ceil_div(width, _WIDEST_TILE)


def sums_bytes(frames: np.ndarray) -> int:
    """Return the scratch memory that the sums of one tile of these frames need."""
    return 4 * (frames.shape[1] + 1) * PLANE


def render_layer(frame0: Tensor, frame1: Tensor, layer: Layer, holes: np.ndarray) -> Tensor:
    """Return a layer as a frame of floats. Its `holes` are written, if they have a channel."""
    out = new_result(frame0.shape, np.float32)
    args = (pixels(frame0), pixels(frame1)), layer, out, holes.view(np.uint8)
    run(_render, count_tiles(out), *args, scratch=sums_bytes(out))
    return as_tensor(out)


@inline
def locate_tile(index: int, height: int, width: int) -> Box:
    """Return a tile's box. The tiles of a strip are about equally wide, in multiples of 16."""
    tiles_across = ceil_div(width, _WIDEST_TILE)
    tile_width = ceil_div(width, 16 * tiles_across) * 16
    left = min(index % tiles_across * tile_width, width)
    top = index // tiles_across * STRIP
    return Box(left, top, min(left + tile_width, width), min(top + STRIP, height))


@inline
def _add_mix(sums: Pointer, a: Pointer, b: Pointer, t: float, valid: Lanes) -> None:
    """Add (1 - t) a + t b to eight sums, in the lanes that are `valid`."""
    mix = load(a, 8).to(np.float32) * (_ONE - t) + load(b, 8).to(np.float32) * t
    store(sums, load(sums, 8) + where(valid, mix, 0))


@inline
def _is_inside(box: Box, shift: Shift, height: int, width: int) -> bool:
    """Return whether a box can be read at a shift, eight pixels at a time, within the frame."""
    dx, dy = shift
    right = box.left + ((box.right - box.left + 7) & -8)
    fits_across = (box.left + dx >= 0) & (right + dx <= width)
    return fits_across & (box.top + dy >= 0) & (box.bottom + dy <= height)


@inline
def _add_inner_box(
    sums: Pointer, frames: ArrayPair, t: float, box: Box, shift0: Shift, shift1: Shift
) -> None:
    """Add the mix of two (C, H, W) frames, each read at its shift, to a box of the sums."""
    first, second = frames
    dx0, dy0 = shift0
    dx1, dy1 = shift1
    pitch0 = first.strides[1] // first.itemsize
    pitch1 = second.strides[1] // second.itemsize
    for x in range(box.left, box.right, 8):
        valid = simd.iota(np.int32, 8) < box.right - x
        for c in range(len(first)):
            out = sums + (c * PLANE + box.top * PITCH + x)
            a = address(first, c, box.top + dy0, x + dx0)
            b = address(second, c, box.top + dy1, x + dx1)
            for y in range(box.bottom - box.top):
                _add_mix(out + y * PITCH, a + y * pitch0, b + y * pitch1, t, valid)


@routine
def _add_edge_box(
    sums: Pointer, frames: ArrayPair, t: float, box: Box, shift0: Shift, shift1: Shift
) -> None:
    """`_add_inner_box`, for a box that reads beyond the frames' edges, which repeat."""
    channels, height, width = frames[0].shape
    dx0, dy0 = shift0
    dx1, dy1 = shift1
    for c in range(channels):
        for y in range(box.top, box.bottom):
            out = sums + (c * PLANE + y * PITCH)
            a = address(frames[0], c, clamp(y + dy0, 0, height - 1))
            b = address(frames[1], c, clamp(y + dy1, 0, height - 1))
            # Go eight pixels at a time while those are inside both rows, and then one by one.
            x = box.left
            while x + min(dx0, dx1) >= 0 and x + 8 + max(dx0, dx1) <= width and x < box.right:
                valid = simd.iota(np.int32, 8) < box.right - x
                _add_mix(out + x, a + (x + dx0), b + (x + dx1), t, valid)
                x += 8
            for k in range(x, box.right):
                first = np.float32(a[clamp(k + dx0, 0, width - 1)])
                second = np.float32(b[clamp(k + dx1, 0, width - 1)])
                out[k] += first * (_ONE - t) + second * t


@inline
def count_box(counts: Pointer, pitch: int, box: Box) -> None:
    """Add one to each pixel of a box."""
    for x in range(box.left, box.right, 8):
        ones = where(simd.iota(np.int32, 8) < box.right - x, splat(_ONE, 8), 0)
        for y in range(box.top, box.bottom):
            at = counts + (y * pitch + x)
            store(at, load(at, 8) + ones)


@routine
def sum_blocks(sums: Pointer, batches: ArrayPair, layer: Layer, n: int, tile: Box) -> None:
    """Write the sums and counts of eq. 2-4 or of eq. 5, for a tile of sample n."""
    frames = batches[0][n], batches[1][n]
    t = layer.times[n]
    _, channels, height, width = batches[0].shape
    for y in range((channels + 1) * STRIP):
        for x in range(0, tile.right - tile.left, 16):
            store(sums + (y * PITCH + x), splat(np.float32(0), 16))
    origin = sums - (tile.top * PITCH + tile.left)  # indexed by the frame's coordinates
    blocks = blocks_over(layer, n, tile)
    for j in range(blocks.top, blocks.bottom):
        for i in range(blocks.left, blocks.right):
            whole_box, shift0, shift1 = box_of(layer, n, j, i, (height, width))
            box = intersection(whole_box, tile)
            if is_empty(box):
                continue
            if _is_inside(box, shift0, height, width) & _is_inside(box, shift1, height, width):
                _add_inner_box(origin, frames, t, box, shift0, shift1)
            else:
                _add_edge_box(origin, frames, t, box, shift0, shift1)
            count_box(origin + channels * PLANE, PITCH, box)


@inline
def _write_means(out: np.ndarray, holes: np.ndarray, sums: Pointer, tile: Box) -> None:
    """Write a tile of a (C, H, W) frame, and of its holes: the pixels that no block covers."""
    for y in range(tile.top, tile.bottom):
        first_row = sums + (y - tile.top) * PITCH
        counts = first_row + len(out) * PLANE
        for c in range(len(out)):
            row = first_row + c * PLANE
            means = address(out, c, y, tile.left)
            for x in range(tile.right - tile.left):
                means[x] = row[x] / max(counts[x], _ONE)
        for c in range(len(holes)):
            is_hole = address(holes, c, y, tile.left)
            for x in range(tile.right - tile.left):
                is_hole[x] = counts[x] == 0


@kernel
def _render(
    band: Band, batches: ArrayPair, layer: Layer, out: np.ndarray, holes: np.ndarray
) -> None:
    sums = band.scratch.bitcast(np.float32)
    for index in range(band.top, band.bottom):
        tile = locate_tile(index, out.shape[2], out.shape[3])
        sum_blocks(sums, batches, layer, band.n, tile)
        _write_means(out[band.n], holes[band.n], sums, tile)
