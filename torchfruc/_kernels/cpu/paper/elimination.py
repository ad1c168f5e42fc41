"""Successive elimination: the full search of one 8x8 block, less the candidates that cannot win.

Cut a block into four cells. Its SAD is at least the sum of the differences between its cells' sums
and the candidate's. That bound takes a few instructions for a whole row of candidates, and on real
footage about one in twenty passes it and needs a SAD. With AVX-512 sixteen SADs are nearly as
quick as one, so there the middle of a row, or its ends, are searched whole if any of them passes.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from torchfruc._kernels.cpu.paper.scan import Candidates
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import as_int
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.target import LEVEL
from torchfruc._kernels.cpu.runtime.vectors import I32, Emitter, Vector, primitive

BLOCK = 8
GAVE_UP = -1

_CELL = BLOCK // 2
_WIDE, _TALL = 32, 60  # candidates that are bounded in one go
_MIDDLE = 0x00FFFF00
_BY_ROWS = LEVEL == "avx512"
SPARE_BYTES = 8 * _TALL


class Window(NamedTuple):
    """A block's corner in both padded planes, and in the sums of their cells."""

    source: Pointer
    target: Pointer
    source_cells: Pointer
    target_cells: Pointer
    pitch: int


def sifted_columns(reach: int) -> int:
    """How many columns of candidates to sift. A last one alone is quicker to scan."""
    span = 2 * reach + 1
    return span - (span % _WIDE == 1)


@routine
def sum_cells(sums: Pointer, plane: Pointer, pitch: int, rows: int) -> None:
    """The int16 sum of the cell that starts at each pixel, but for the last three rows."""
    for x in range(0, pitch - _WIDE, _WIDE):
        last = earlier = earliest = splat(np.int16(0), _WIDE)
        for y in range(rows):
            across = splat(np.int16(0), _WIDE)
            for k in range(_CELL):
                across += load(plane + (y * pitch + x + k), _WIDE).to(np.int16)
            two = across + last
            store(sums + (max(y - 3, 0) * pitch + x), two + earliest)
            last, earlier, earliest = across, two, earlier


@inline
def _two_rows(at: Pointer, pitch: int) -> Lanes:
    return simd.load_rows(at, pitch, 2, BLOCK)


@inline
def _key(block: tuple[Lanes, ...], at: Pointer, pitch: int, rank: int) -> int:
    sums = simd.sad(block[0], _two_rows(at, pitch))
    for k in range(1, 4):
        sums += simd.sad(block[k], _two_rows(at + 2 * k * pitch, pitch))
    return simd.by_eights(sums).sum() << 16 | as_int(rank)


@primitive
def _sliding_sads(source: Any, target: Any) -> Any:
    """AVX-512 only: SADs of the eight bytes at `source` at eight places in each half of a row."""
    result, dwords = Vector(types.uint16, 16), Vector(types.uint32, 8)

    def emit(e: Emitter, own: Any, row: Any) -> Any:
        # VDBPSADBW compares four bytes with four places in each of two pairs of dwords.
        halves = []
        for half, pairs in enumerate((0b10_01_01_00, 0b11_10_10_01)):
            four = e.ir.load(e.ir.gep(e.ir.bitcast(own, I32.as_pointer()), [I32(half)]), align=1)
            args = e.ir.bitcast(e.spread(four, types.uint32, dwords), row.type), row, I32(pairs)
            halves.append(e.call("llvm.x86.avx512.dbpsadbw.256", e.type(result), *args))
        return e.ir.add(*halves)

    return result, emit


@inline
def _search_runs(
    window: Window, ranks: Pointer, span: int, columns: int, x: int, busy: int
) -> Lanes:
    """The least keys in the `busy` rows, in the eight columns from `x` and those opposite."""
    a, b, pitch, far = window.source, window.target, window.pitch, _WIDE - 8 - x
    places = simd.join(simd.iota(np.uint16, 8) + x, simd.iota(np.uint16, 8) + far)
    start = where(places < columns, splat(np.uint16(0), 16), 1 << 15)
    best = splat(np.uint32(0xFFFFFFFF), 8)
    while busy:
        y, busy = simd.lowest_bit(busy), busy & (busy - 1)
        sads, rank = start, ranks + y * span
        for k in range(BLOCK):
            row = b + (y + k) * pitch
            sads += _sliding_sads(a + k * pitch, simd.join(load(row + x, 16), load(row + far, 16)))
        pairs = sads.bitcast(np.uint32)
        order = simd.join(load(rank + x, 8), load(rank + far, 8)).bitcast(np.uint32)
        best = min(best, min(pairs << 16 | order & 0xFFFF, pairs & 0xFFFF0000 | order >> 16))
    return best


@inline
def _bound(
    window: Window, rows: int, columns: int, limit: int, passed: Pointer
) -> tuple[int, int, int]:
    """Set a bit in `passed[y]` for each candidate whose bound is at most `limit`.

    Gives a bit for each row that has any in its middle, the same for its ends, and their count.
    """
    _, _, own, sums, pitch = window
    first, second = own[0], own[_CELL]
    third, fourth = own[_CELL * pitch], own[_CELL * pitch + _CELL]
    wanted, middles, ends, count = (1 << columns) - 1, 0, 0, 0
    for start in range(_CELL):  # a candidate's lower cells are the upper ones of another
        at = sums + start * pitch
        left, right = load(at, _WIDE), load(at + _CELL, _WIDE)
        for y in range(start, rows, _CELL):
            upper = abs(left - first) + abs(right - second)
            at = at + _CELL * pitch
            left, right = load(at, _WIDE), load(at + _CELL, _WIDE)
            bits = simd.bitmask(upper + abs(left - third) + abs(right - fourth) <= limit) & wanted
            middles |= (bits & _MIDDLE != 0) << y
            ends |= (bits & ~_MIDDLE != 0) << y
            if not _BY_ROWS:
                passed[y] = bits
                count += simd.count_bits(bits)
    return middles, ends, count


@inline
def _try_passed(
    block: tuple[Lanes, ...], window: Window, ranks: Pointer, span: int, busy: int, passed: Pointer
) -> int:
    """The least key of the candidates that `_bound` let pass in the `busy` rows."""
    best, pitch = 1 << 62, window.pitch
    while busy:
        y, busy = simd.lowest_bit(busy), busy & (busy - 1)
        row, bits = window.target + y * pitch, passed[y]
        while bits:
            x, bits = simd.lowest_bit(bits), bits & (bits - 1)
            best = min(best, _key(block, row + x, pitch, ranks[y * span + x]))
    return best


@inline
def sift(
    window: Window, tried: Candidates, hints: tuple[int, int, int], allowance: int, passed: Pointer
) -> tuple[int, int]:
    """The least key in the sifted columns and among the ranks `hints`, and the allowance left.

    Each SAD uses up one of the `allowance`, and the key is `GAVE_UP` if that is not enough.
    """
    (a, b, own, sums, pitch), (order, ranks, columns) = window, tried
    upper = _two_rows(a, pitch), _two_rows(a + 2 * pitch, pitch)
    block = (*upper, _two_rows(a + 4 * pitch, pitch), _two_rows(a + 6 * pitch, pitch))
    best, span = 1 << 62, len(ranks)
    for rank in hints:
        best = min(best, _key(block, b + (order[rank, 1] * pitch + order[rank, 0]), pitch, rank))
    if best == 0:  # nothing beats a perfect match at rank 0
        return best, allowance
    for top in range(0, span, _TALL):
        for left in range(0, columns, _WIDE):
            corner = (top - span // 2) * pitch + left - span // 2
            part = Window(a, b + corner, own, sums + corner, pitch)
            first = address(ranks, top, left)
            tall, wide = min(span - top, _TALL), min(columns - left, _WIDE)
            middles, ends, count = _bound(part, tall, wide, best >> 16, passed)
            if _BY_ROWS:
                inner = _search_runs(part, first, span, wide, 8, middles)
                best = min(best, min(inner, _search_runs(part, first, span, wide, 0, ends)).min())
            elif count <= allowance:
                allowance -= count
                best = min(best, _try_passed(block, part, first, span, middles | ends, passed))
            else:
                return GAVE_UP, 0
    return best, allowance
