"""Summing blocks into a tile of the new frame, for the paper's rendering.

A frame is cut into strips of rows, and a wide strip into tiles that stay in the cache. A tile's
sums are C + 1 float32 planes, the last of which counts the blocks that reached each pixel.
"""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper.layers import Layer, Shift, blocks_over, box_of, common
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, clamp
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run

STRIP = 32
_WIDEST = 384
PITCH = _WIDEST + 16  # of the sums
PLANE = STRIP * PITCH
_ONE = np.float32(1)

Pair = tuple[np.ndarray, np.ndarray]


def count_tiles(frames: np.ndarray) -> tuple[int, int]:
    """The samples of these frames, and the tiles of each."""
    return len(frames), -(-frames.shape[2] // STRIP) * -(-frames.shape[3] // _WIDEST)


def sums_bytes(frames: np.ndarray) -> int:
    """The scratch memory of one tile."""
    return 4 * (frames.shape[1] + 1) * PLANE


def render_layer(frame0: Tensor, frame1: Tensor, layer: Layer, holes: np.ndarray) -> Tensor:
    """A layer's own frame. Its `holes` are written if they have a channel."""
    pair, out = (pixels(frame0), pixels(frame1)), new_result(frame0.shape, np.float32)
    run(_render, count_tiles(out), pair, layer, out, holes.view(np.uint8), scratch=sums_bytes(out))
    return as_tensor(out)


@inline
def locate_tile(number: int, height: int, width: int) -> Box:
    """Where a tile is."""
    across = -(-width // _WIDEST)
    step = -(-width // (16 * across)) * 16
    left, top = min(number % across * step, width), number // across * STRIP
    return Box(left, top, min(left + step, width), min(top + STRIP, height))


@inline
def _add_mix(at: Pointer, a: Pointer, b: Pointer, t: float, wanted: Lanes) -> None:
    mix = load(a, 8).to(np.float32) * (_ONE - t) + load(b, 8).to(np.float32) * t
    store(at, load(at, 8) + where(wanted, mix, 0))


@inline
def _is_inside(box: Box, shift: Shift, height: int, width: int) -> bool:
    """Whether a box can be read at a shift, in whole vectors."""
    right = box.left + (box.right - box.left + 7 & -8)
    across = (box.left + shift[0] >= 0) & (right + shift[0] <= width)
    return across & (box.top + shift[1] >= 0) & (box.bottom + shift[1] <= height)


@inline
def _add_inner_box(
    sums: Pointer, frames: Pair, t: float, box: Box, shifts: tuple[Shift, Shift]
) -> None:
    """Add the mix of both frames, each read at its shift, to a box within the tile."""
    (first, second), ((x0, y0), (x1, y1)) = frames, shifts
    pitch0, pitch1 = first.strides[1] // first.itemsize, second.strides[1] // second.itemsize
    for x in range(box.left, box.right, 8):
        wanted = simd.iota(np.int32, 8) < box.right - x
        for c in range(len(first)):
            out = sums + (c * PLANE + box.top * PITCH + x)
            a, b = address(first, c, box.top + y0, x + x0), address(second, c, box.top + y1, x + x1)
            for y in range(box.bottom - box.top):
                _add_mix(out + y * PITCH, a + y * pitch0, b + y * pitch1, t, wanted)


@routine
def _add_edge_box(
    sums: Pointer, frames: Pair, t: float, box: Box, shifts: tuple[Shift, Shift]
) -> None:
    """`_add_inner_box`, where the frames' edges repeat."""
    (channels, height, width), ((x0, y0), (x1, y1)) = frames[0].shape, shifts
    for c in range(channels):
        for y in range(box.top, box.bottom):
            out = sums + (c * PLANE + y * PITCH)
            a = address(frames[0], c, clamp(y + y0, 0, height - 1))
            b = address(frames[1], c, clamp(y + y1, 0, height - 1))
            x = box.left
            while x + min(x0, x1) >= 0 and x + 8 + max(x0, x1) <= width and x < box.right:
                wanted = simd.iota(np.int32, 8) < box.right - x
                _add_mix(out + x, a + (x + x0), b + (x + x1), t, wanted)
                x += 8
            for k in range(x, box.right):
                first, second = a[clamp(k + x0, 0, width - 1)], b[clamp(k + x1, 0, width - 1)]
                out[k] += np.float32(first) * (_ONE - t) + np.float32(second) * t


@inline
def count_box(counts: Pointer, pitch: int, box: Box) -> None:
    """Add one to each pixel of a box."""
    for x in range(box.left, box.right, 8):
        ones = where(simd.iota(np.int32, 8) < box.right - x, splat(_ONE, 8), 0)
        for y in range(box.top, box.bottom):
            store(counts + (y * pitch + x), load(counts + (y * pitch + x), 8) + ones)


@routine
def sum_blocks(sums: Pointer, pair: Pair, layer: Layer, n: int, tile: Box) -> None:
    """Eq. 2-4 or eq. 5 for a tile of sample n, before the division."""
    frames = pair[0][n], pair[1][n]
    t = layer.times[n]
    _, channels, height, width = pair[0].shape
    for y in range((channels + 1) * STRIP):
        for x in range(0, tile.right - tile.left, 16):
            store(sums + (y * PITCH + x), splat(np.float32(0), 16))
    origin, blocks = sums - (tile.top * PITCH + tile.left), blocks_over(layer, n, tile)
    for j in range(blocks.top, blocks.bottom):
        for i in range(blocks.left, blocks.right):
            whole, early, late = box_of(layer, n, j, i, (height, width))
            box = common(whole, tile)
            if (box.top >= box.bottom) | (box.left >= box.right):
                continue
            if _is_inside(box, early, height, width) & _is_inside(box, late, height, width):
                _add_inner_box(origin, frames, t, box, (early, late))
            else:
                _add_edge_box(origin, frames, t, box, (early, late))
            count_box(origin + channels * PLANE, PITCH, box)


@inline
def _divide(out: np.ndarray, holes: np.ndarray, sums: Pointer, tile: Box) -> None:
    """Write the means of a tile, and its holes."""
    for y in range(tile.top, tile.bottom):
        rows = sums + (y - tile.top) * PITCH
        counts = rows + len(out) * PLANE
        for c in range(len(out)):
            row, means = rows + c * PLANE, address(out, c, y, tile.left)
            for x in range(tile.right - tile.left):
                means[x] = row[x] / max(counts[x], _ONE)
        for c in range(len(holes)):
            flags = address(holes, c, y, tile.left)
            for x in range(tile.right - tile.left):
                flags[x] = counts[x] == 0


@kernel
def _render(band: Band, pair: Pair, layer: Layer, out: np.ndarray, holes: np.ndarray) -> None:
    sums = band.scratch.bitcast(np.float32)
    for number in range(band.top, band.bottom):
        tile = locate_tile(number, out.shape[2], out.shape[3])
        sum_blocks(sums, pair, layer, band.n, tile)
        _divide(out[band.n], holes[band.n], sums, tile)
