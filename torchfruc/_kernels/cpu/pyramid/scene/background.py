"""The helper of `ops.pyramid.scene.background`, for one tile at a time.

The torch op sorts 25 vectors to take their median. Here it is selected by comparing in SIMD lanes.
"""

import numpy as np

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, as_int, clamp, in_steps, whole_steps
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, load, store
from torchfruc._tuning.scene import TILE, TILE_SPREAD

_SAMPLES = 25
_ALL_SAMPLES = (1 << _SAMPLES) - 1


@inline
def _median(samples: Pointer) -> int:
    """Return the median of 25 floats in quarter pixels. They, and 7 more, are overwritten."""
    lanes = in_steps(load(samples, 32), 4)
    values = samples.bitcast(np.int32)
    store(values, lanes)
    # This is quickselect, with a bit for each value that may still be the median.
    candidates = _ALL_SAMPLES
    while True:
        pivot = values[simd.lowest_bit(candidates)]
        lower = simd.bitmask(lanes < pivot) & _ALL_SAMPLES
        higher = simd.bitmask(lanes > pivot) & _ALL_SAMPLES
        if max(simd.count_bits(lower), simd.count_bits(higher)) <= _SAMPLES // 2:
            return as_int(pivot)
        candidates &= lower if simd.count_bits(lower) > _SAMPLES // 2 else higher


@routine
def background_motion(
    forward: np.ndarray,
    block_bits: int,
    scale: int,
    picture: Box,
    tile: tuple[int, int],
    scratch: Pointer,
) -> tuple[int, int]:
    """Return the median x and y of 5x5 vectors around a tile, in quarter pixels.

    Args:
        forward: One pair's vectors, in contiguous rows. (2, h, w)
        block_bits: A block's side is 2**`block_bits` pixels.
        scale: The side of a reduced pixel, in which tiles are measured.
        picture: Vectors are taken only from here.
        tile: The tile's row and column.
        scratch: 256 bytes.
    """
    j, i = tile
    xs = scratch.bitcast(np.float32)
    ys = xs + 32
    first = TILE // 2 - 2 * TILE_SPREAD  # from the tile's corner to the first sample
    for down in range(5):
        y = clamp((TILE * j + first + down * TILE_SPREAD) * scale, picture.top, picture.bottom)
        row_xs = address(forward, 0, y >> block_bits)
        row_ys = address(forward, 1, y >> block_bits)
        for across in range(5):
            x = clamp(
                (TILE * i + first + across * TILE_SPREAD) * scale, picture.left, picture.right
            )
            dx = row_xs[x >> block_bits]
            dy = row_ys[x >> block_bits]
            xs[5 * down + across] = dx
            ys[5 * down + across] = dy
    return _median(xs), _median(ys)


@inline
def vector_at(field: np.ndarray, block_bits: int, x: int, y: int, steps: int) -> tuple[int, int]:
    """Return the vector of the block nearest to a pixel, in `steps` to a pixel."""
    j = clamp(y >> block_bits, 0, field.shape[1] - 1)
    i = clamp(x >> block_bits, 0, field.shape[2] - 1)
    return as_int(whole_steps(field[0, j, i], steps)), as_int(whole_steps(field[1, j, i], steps))
