"""Successive elimination: the full search of one 8x8 block, less the shifts that cannot win.

Cut a block into four cells. Its SAD is at least the sum of the differences between its cells' sums
and the candidate's. That bound takes a few instructions for a whole row of candidates, and on real
footage about one in twenty *survives* it and needs a SAD. With AVX-512 sixteen SADs are nearly as
quick as one, so there the middle of a row, or its ends, are searched whole if any of them survives.

Keys and ranks are those of `scan`.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from torchfruc._kernels.cpu.paper.scan import RANK_BITS, RANK_MASK, Candidates
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import as_int
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.target import LEVEL
from torchfruc._kernels.cpu.runtime.vectors import I32, Emitter, Vector, primitive

BLOCK = 8
GAVE_UP = -1

_CELL = BLOCK // 2
# The candidates that are bounded in one go: a lane for each column, and a bit for each row.
_COLUMNS = 32
_ROWS = 60
_MIDDLE = 0x00FFFF00  # the bits of a row's middle 16 columns
_SEARCH_HALF_ROWS = LEVEL == "avx512"
SCRATCH_BYTES = 8 * _ROWS

Block = tuple[Lanes, Lanes, Lanes, Lanes]  # the source's 8x8 pixels, two rows in each


class Window(NamedTuple):
    """A block's top left corner in both padded planes, and in both planes of `sum_cells`."""

    source: Pointer
    target: Pointer
    source_cells: Pointer
    target_cells: Pointer
    pitch: int


def sifted_columns(reach: int) -> int:
    """Return how many columns of candidates to sift. A last one alone is quicker to scan."""
    span = 2 * reach + 1
    return span - 1 if span % _COLUMNS == 1 else span


@routine
def sum_cells(sums: Pointer, plane: Pointer, pitch: int, rows: int) -> None:
    """Write the int16 sum of the 4x4 cell that starts at each pixel, except in the last 3 rows."""
    for x in range(0, pitch - _COLUMNS, _COLUMNS):
        # The sum of the row above, and the sums of two rows that end one and two rows above.
        previous_row = pair_above = pair_two_above = splat(np.int16(0), _COLUMNS)
        for y in range(rows):
            row = splat(np.int16(0), _COLUMNS)
            for k in range(_CELL):
                row += load(plane + (y * pitch + x + k), _COLUMNS).to(np.int16)
            pair = row + previous_row
            store(sums + (max(y - 3, 0) * pitch + x), pair + pair_two_above)
            previous_row = row
            pair_two_above = pair_above
            pair_above = pair


@inline
def _two_rows(corner: Pointer, pitch: int, y: int) -> Lanes:
    return simd.load_rows(corner + y * pitch, pitch, 2, BLOCK)


@inline
def _key(block: Block, candidate: Pointer, pitch: int, rank: int) -> int:
    sums = simd.sad(block[0], _two_rows(candidate, pitch, 0))
    for k in range(1, 4):
        sums += simd.sad(block[k], _two_rows(candidate, pitch, 2 * k))
    return (simd.by_eights(sums).sum() << RANK_BITS) | as_int(rank)


@inline
def _find_survivors(
    window: Window, rows: int, columns: int, limit: int, survivors: Pointer
) -> tuple[int, int, int]:
    """Set bit x of `survivors[y]` for each candidate whose bound is at most `limit`.

    Returns:
        A bit for each row that has a survivor in its middle, the same for its ends, and the number
        of survivors. With `_SEARCH_HALF_ROWS`, only the first two are worked out.
    """
    _, _, source_cells, target_cells, pitch = window
    top_left = source_cells[0]
    top_right = source_cells[_CELL]
    bottom_left = source_cells[_CELL * pitch]
    bottom_right = source_cells[_CELL * pitch + _CELL]
    valid = (1 << columns) - 1
    middles = ends = count = 0
    # Rows are taken 4 apart, since a candidate's lower cells are the upper ones of the next.
    for start in range(_CELL):
        at = target_cells + start * pitch
        left = load(at, _COLUMNS)
        right = load(at + _CELL, _COLUMNS)
        for y in range(start, rows, _CELL):
            bound = abs(left - top_left) + abs(right - top_right)
            at = at + _CELL * pitch
            left = load(at, _COLUMNS)
            right = load(at + _CELL, _COLUMNS)
            bound = bound + abs(left - bottom_left) + abs(right - bottom_right)
            survived = simd.bitmask(bound <= limit) & valid
            middles |= ((survived & _MIDDLE) != 0) << y
            ends |= ((survived & ~_MIDDLE) != 0) << y
            if not _SEARCH_HALF_ROWS:
                survivors[y] = survived
                count += simd.count_bits(survived)
    return middles, ends, count


@inline
def _search_survivors(
    block: Block, window: Window, ranks: Pointer, span: int, rows: int, survivors: Pointer
) -> int:
    """Return the least key of the survivors in the `rows` whose bits are set."""
    pitch = window.pitch
    best = 1 << 62
    while rows:
        y = simd.lowest_bit(rows)
        rows &= rows - 1
        target = window.target + y * pitch
        columns = survivors[y]
        while columns:
            x = simd.lowest_bit(columns)
            columns &= columns - 1
            best = min(best, _key(block, target + x, pitch, ranks[y * span + x]))
    return best


@primitive
def _sliding_sads(source: Any, target: Any) -> Any:
    """AVX-512 only: SADs of the eight bytes at `source` at eight places in each half of a row."""
    result = Vector(types.uint16, 16)
    dwords = Vector(types.uint32, 8)

    def emit(e: Emitter, pointer: Any, row: Any) -> Any:
        # VDBPSADBW compares four bytes with four places in each of two pairs of dwords.
        halves = []
        for half, pairs in enumerate((0b10_01_01_00, 0b11_10_10_01)):
            at = e.ir.gep(e.ir.bitcast(pointer, I32.as_pointer()), [I32(half)])
            four_bytes = e.spread(e.ir.load(at, align=1), types.uint32, dwords)
            args = e.ir.bitcast(four_bytes, row.type), row, I32(pairs)
            halves.append(e.call("llvm.x86.avx512.dbpsadbw.256", e.type(result), *args))
        return e.ir.add(*halves)

    return result, emit


@inline
def _search_half_rows(
    window: Window, ranks: Pointer, span: int, columns: int, left: int, rows: int
) -> Lanes:
    """Return eight keys that include the least in 16 columns of the `rows` whose bits are set.

    Those are the eight columns from `left`, and their mirror image at the row's other end.
    """
    source, target, _, _, pitch = window
    right = _COLUMNS - 8 - left
    lane_columns = simd.join(simd.iota(np.uint16, 8) + left, simd.iota(np.uint16, 8) + right)
    handicaps = where(lane_columns < columns, splat(np.uint16(0), 16), 1 << 15)  # these never win
    best = splat(np.uint32(0xFFFFFFFF), 8)
    while rows:
        y = simd.lowest_bit(rows)
        rows &= rows - 1
        sads = handicaps
        for k in range(BLOCK):
            row = target + (y + k) * pitch
            both_ends = simd.join(load(row + left, 16), load(row + right, 16))
            sads += _sliding_sads(source + k * pitch, both_ends)
        # Each uint32 lane holds two candidates, and makes a key of each.
        row_ranks = ranks + y * span
        two_sads = sads.bitcast(np.uint32)
        two_ranks = simd.join(load(row_ranks + left, 8), load(row_ranks + right, 8)).bitcast(
            np.uint32
        )
        even_keys = (two_sads << RANK_BITS) | (two_ranks & RANK_MASK)
        odd_keys = (two_sads & 0xFFFF0000) | (two_ranks >> RANK_BITS)
        best = min(best, min(even_keys, odd_keys))
    return best


@inline
def sift(
    window: Window,
    candidates: Candidates,
    hints: tuple[int, int, int],
    budget: int,
    survivors: Pointer,
) -> tuple[int, int]:
    """Search one block in the sifted columns of the candidates.

    Args:
        window: The block.
        candidates: From `scan.candidates`.
        hints: The ranks of likely shifts. They are tried first, so that few others survive.
        budget: The most SADs that may be computed.
        survivors: `SCRATCH_BYTES` of int64.

    Returns:
        The least key, or `GAVE_UP` if the budget is too small; and the budget that is left.
    """
    source, target, source_cells, target_cells, pitch = window
    order, ranks, sifted = candidates
    span = len(ranks)
    block = (
        _two_rows(source, pitch, 0),
        _two_rows(source, pitch, 2),
        _two_rows(source, pitch, 4),
        _two_rows(source, pitch, 6),
    )
    best = 1 << 62
    for rank in hints:
        shift = order[rank, 1] * pitch + order[rank, 0]
        best = min(best, _key(block, target + shift, pitch, rank))
    if best == 0:  # nothing beats a perfect match at rank 0
        return best, budget

    for top in range(0, span, _ROWS):
        for left in range(0, sifted, _COLUMNS):
            rows = min(span - top, _ROWS)
            columns = min(sifted - left, _COLUMNS)
            shift = (top - span // 2) * pitch + left - span // 2
            part = Window(source, target + shift, source_cells, target_cells + shift, pitch)
            part_ranks = address(ranks, top, left)
            middles, ends, count = _find_survivors(
                part, rows, columns, best >> RANK_BITS, survivors
            )
            if _SEARCH_HALF_ROWS:
                middle_keys = _search_half_rows(part, part_ranks, span, columns, 8, middles)
                end_keys = _search_half_rows(part, part_ranks, span, columns, 0, ends)
                best = min(best, min(middle_keys, end_keys).min())
            elif count <= budget:
                budget -= count
                key = _search_survivors(block, part, part_ranks, span, middles | ends, survivors)
                best = min(best, key)
            else:
                return GAVE_UP, 0
    return best, budget
