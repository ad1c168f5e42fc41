"""Twin of `ops.pyramid.scene.background`."""

import numpy as np

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, as_int, clamp, in_steps, whole_steps
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, load, store
from torchfruc._tuning.scene import TILE, TILE_SPREAD


@inline
def _median(values: Pointer) -> int:
    """Of 25 floats, in quarter pixels."""
    steps, each = values.bitcast(np.int32), in_steps(load(values, 32), 4)
    store(steps, each)
    candidates = real = (1 << 25) - 1
    while True:  # quickselect, on a bit for each value
        pivot = steps[simd.lowest_bit(candidates)]
        below, above = simd.bitmask(each < pivot) & real, simd.bitmask(each > pivot) & real
        if max(simd.count_bits(below), simd.count_bits(above)) <= 12:
            return pivot + 0  # a sum is an int64
        candidates &= below if simd.count_bits(below) > 12 else above


@routine
def background_motion(
    forward: np.ndarray, bits: int, scale: int, picture: Box, tile: tuple[int, int], spare: Pointer
) -> tuple[int, int]:
    """That of tile (j, i), from dense (2, h, w) vectors on blocks of 2**`bits` pixels."""
    values, first = spare.bitcast(np.float32), TILE // 2 - 2 * TILE_SPREAD
    for v in range(5):
        y = clamp((TILE * tile[0] + first + v * TILE_SPREAD) * scale, picture.top, picture.bottom)
        xs, ys = address(forward, 0, y >> bits), address(forward, 1, y >> bits)
        for u in range(5):
            x = (TILE * tile[1] + first + u * TILE_SPREAD) * scale
            i = clamp(x, picture.left, picture.right) >> bits
            values[5 * v + u], values[32 + 5 * v + u] = xs[i], ys[i]
    return _median(values), _median(values + 32)


@inline
def vector_at(field: np.ndarray, bits: int, x: int, y: int, steps: int) -> tuple[int, int]:
    """That of the block nearest to a pixel, in `steps` to a pixel."""
    j, i = clamp(y >> bits, 0, field.shape[1] - 1), clamp(x >> bits, 0, field.shape[2] - 1)
    dx, dy = whole_steps(field[0, j, i], steps), whole_steps(field[1, j, i], steps)
    return as_int(dx), as_int(dy)
