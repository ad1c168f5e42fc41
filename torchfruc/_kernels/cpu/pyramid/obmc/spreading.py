"""From a path's weights at the nodes to those at the pixels.

They are float32, or for uint8 frames int16, as `sampling` describes.
"""

import functools

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc import fixed_point
from torchfruc._kernels.cpu.pyramid.obmc.visibility import (
    EARLY_ONLY,
    LATE_ONLY,
    ONE_SIDED,
    ROW,
    SQUARE,
)
from torchfruc._kernels.cpu.pyramid.obmc.workspace import AREA, Workspace, nodes_of
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Size
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, load, splat, store, where
from torchfruc._tuning import rendering as tuning
from torchfruc._tuning.rendering import CELL, NODES, TILE

_SHARES_DOWN = NODES * TILE  # where the last row of a `spreading_table` starts


@functools.cache
def spreading_table(down: int, across: int) -> np.ndarray:
    """Return each node's share of each column. A last row has the lower one's of each row."""
    table = np.zeros((NODES + 1, TILE), np.float32)
    for x, (node, share) in enumerate(tuning.between_nodes(across)):
        table[node : node + 2, x] = 1 - share, share
    table[NODES, : TILE // down] = [share for _, share in tuning.between_nodes(down)]
    return table


@inline
def _line(nodes: Pointer, table: Pointer) -> Lanes:
    """Interpolate a row of nodes across."""
    line = load(table, TILE) * nodes[0]
    for i in range(1, NODES):
        line = simd.fma(load(table + TILE * i, TILE), nodes[i], line)
    return line


@inline
def _spread_floats(out: Pointer, nodes: Pointer, table: Pointer, rows: int) -> None:
    """Interpolate across and then down. There are so many `rows` of pixels between two of nodes."""
    upper = _line(nodes, table)
    for j in range(NODES - 1):
        lower = _line(nodes + (j + 1) * NODES, table)
        for y in range(rows):
            row = simd.fma(lower - upper, table[_SHARES_DOWN + y], upper)
            store(out + TILE * (j * rows + y), row)
        upper = lower


@inline
def _word_line(nodes: Pointer, table: Pointer) -> Lanes:
    rounded = simd.fma(_line(nodes, table), fixed_point.ONE, 0.5).to(np.int32)
    return rounded.to(np.int16)


@inline
def _spread_words(out: Pointer, nodes: Pointer, table: Pointer, rows: int) -> None:
    """`_spread_floats`, in fixed point."""
    upper = _word_line(nodes, table)
    for j in range(NODES - 1):
        lower = _word_line(nodes + (j + 1) * NODES, table)
        for y in range(rows):
            share = splat(np.int16(table[_SHARES_DOWN + y] * np.float32(2**15)), TILE)
            store(out + TILE * (j * rows + y), upper + fixed_point.scale(lower - upper, share))
        upper = lower


@inline
def _codes_of_row(codes: Pointer, across: int) -> Lanes:
    """Return every `across`th code, in the low byte of each lane."""
    if across == 1:
        return load(codes, 16).to(np.uint16)
    if across == 2:
        return load(codes, 32).bitcast(np.uint16)
    return load(codes, 64).bitcast(np.uint32).to(np.uint16)


@inline
def _give_to_one_end(row: Pointer, codes: Lanes, both: Lanes) -> None:
    late_only = codes & LATE_ONLY == LATE_ONLY
    early_only = codes & EARLY_ONLY == EARLY_ONLY
    either = codes & ONE_SIDED > 0
    store(row, where(either, where(early_only, both, 0), load(row, TILE)))
    store(row + AREA, where(either, where(late_only, both, 0), load(row + AREA, TILE)))


@routine
def _hand_over(pixels: Pointer, codes: Pointer, steps: Size) -> None:
    """Where only one end shows a pixel, give it the other's weight too."""
    for y in range(TILE >> (steps[0] >> 1)):
        own = _codes_of_row(codes + y * steps[0] * ROW, steps[1])
        if isinstance(pixels[0], np.int16):
            words = pixels.bitcast(np.int16) + TILE * y
            both = fixed_point.saturated_sum(load(words, TILE), load(words + AREA, TILE))
            _give_to_one_end(words, own, both)
        else:
            row = pixels + TILE * y
            _give_to_one_end(row, own, load(row, TILE) + load(row + AREA, TILE))


@inline
def _spread_end(out: Pointer, nodes: Pointer, table: Pointer, rows: int) -> None:
    if isinstance(out[0], np.int16):
        _spread_words(out.bitcast(np.int16), nodes, table, rows)
    else:
        _spread_floats(out.bitcast(np.float32), nodes, table, rows)


@routine
def spread(pixels: Pointer, work: Workspace, k: int, table: Pointer, steps: Size) -> None:
    """Write the weights of both ends of the kth path to `pixels`, `AREA` for each.

    `table` is the `spreading_table` for planes that are subsampled by `steps`.
    """
    for side in range(2):
        nodes = nodes_of(work, k, side)
        if steps[0] == 1:  # the usual case gets loops of a known length, which are unrolled
            _spread_end(pixels + side * AREA, nodes, table, CELL)
        else:
            _spread_end(pixels + side * AREA, nodes, table, CELL >> (steps[0] >> 1))
    if work.flags[k] & ONE_SIDED:
        first_pixel = CELL // 2 * (ROW + 1)  # the cells start above and to the left of the tile
        _hand_over(pixels, work.codes + (k * SQUARE + first_pixel), steps)
