"""The inner loops of the full search.

One register holds a row of several neighbouring blocks, so one SAD instruction serves them all.
Each block keeps the least of (SAD << 16 | rank), which also settles ties. Unaligned loads are the
scarce resource, so `TILE` vertical shifts are tried together: the compiler merges their loads.
"""

import functools
from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.simd import (
    REGISTER,
    Lanes,
    Pointer,
    address,
    load,
    splat,
    where,
)

TILE = 6
MAX_RANGE = 127  # beyond it, a rank needs more than 16 bits

_PARTIAL_SUMS = REGISTER // 2  # lanes in the result of `sad`

Planes = tuple[Pointer, Pointer, int]  # a block's corner in the source and the target; their pitch


class Candidates(NamedTuple):
    """The shifts that a search tries.

    Attributes:
        order: Each (x, y), from the most to the least preferred.
        ranks: Their places in that order, indexed [y, x], both from 0.
        sifted: How many columns of them go through `elimination`.
    """

    order: np.ndarray
    ranks: np.ndarray
    sifted: int


@functools.lru_cache(maxsize=8)
def candidates(reach: int, sifted: int) -> Candidates:
    """Those of up to `reach` pixels each way."""
    span = 2 * reach + 1
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    order = np.argsort(x * x + y * y, kind="stable")
    ranks = np.argsort(order).reshape(span, span)
    table = np.append(ranks, [0] * 32).astype(np.uint16)  # a row is read 32 ranks at a time
    shifts = np.stack([x[order], y[order]], axis=1)
    return Candidates(shifts, table[: ranks.size].reshape(ranks.shape), sifted)


@routine
def block_sad(a: Pointer, b: Pointer, pitch: int, block: int) -> int:
    """Eq. 1 for one block of any size."""
    sums = splat(np.uint32(0), 4)
    for x in range(0, block, 16):
        inside = simd.iota(np.uint8, 16) < block - x
        for y in range(block):
            first = load(a + (y * pitch + x), 16)
            sums += simd.by_eights(
                simd.sad(first, where(inside, load(b + (y * pitch + x), 16), first))
            )
    return sums.sum()


@routine
def scan_block(planes: Planes, block: int, mirror: int, order: np.ndarray) -> tuple[int, int]:
    """The SAD and rank of the best candidate for one block of any size."""
    (a, b, pitch), least, winner = planes, 1 << 62, 0
    for rank in range(len(order)):
        shift = order[rank, 1] * pitch + order[rank, 0]
        cost = block_sad(a - mirror * shift, b + shift, pitch, block)
        if cost < least:
            least, winner = cost, rank
    return least, winner


@inline
def _row_sad(a: Pointer, b: Pointer, pitch: int, mirror: int, y: int, down: int) -> Lanes:
    """Row y of a register's width of blocks, at the shift that is `down` rows into a tile."""
    source = load(a + (y - mirror * down) * pitch, REGISTER)
    return simd.sad(source, load(b + (y + down) * pitch, REGISTER))


@inline
def _add_rows(
    sums: tuple[Lanes, ...], a: Pointer, b: Pointer, pitch: int, mirror: int
) -> tuple[Lanes, ...]:
    """Eq. 1 over eight rows, for each shift of a tile."""
    for y in range(8):
        sums = (
            sums[0] + _row_sad(a, b, pitch, mirror, y, 0),
            sums[1] + _row_sad(a, b, pitch, mirror, y, 1),
            sums[2] + _row_sad(a, b, pitch, mirror, y, 2),
            sums[3] + _row_sad(a, b, pitch, mirror, y, 3),
            sums[4] + _row_sad(a, b, pitch, mirror, y, 4),
            sums[5] + _row_sad(a, b, pitch, mirror, y, 5),
        )
    return sums


@inline
def _keys(partial: Lanes, block: int, rank: int) -> Lanes:
    sums = simd.by_eights(partial)
    if block == 16:
        sums += simd.slide(sums, sums, 2)
    return sums << 16 | rank


@inline
def _hopeless(sums: tuple[Lanes, ...], best: Lanes) -> bool:
    """Whether the upper halves of 16x16 blocks already lose, at every shift of a tile."""
    lowest = sums[0]
    for k in range(1, TILE):
        lowest = min(lowest, sums[k])
    return simd.bitmask(_keys(lowest, 16, 0) <= best) & 0x1111 == 0


@inline
def _scan_tile(
    a: Pointer, b: Pointer, pitch: int, block: int, mirror: int, best: Lanes
) -> tuple[bool, tuple[Lanes, ...]]:
    """Whether any shift of a tile may win, and if so the partial sums of each."""
    zero = splat(np.uint16(0), _PARTIAL_SUMS)
    sums: tuple[Lanes, ...] = (zero, zero, zero, zero, zero, zero)
    for row in range(0, block, 8):
        if row and _hopeless(sums, best):
            return False, sums
        sums = _add_rows(sums, a + row * pitch, b + row * pitch, pitch, mirror)
    return True, sums


@inline
def _scan(
    planes: Planes, block: int, mirror: int, ranks: np.ndarray, first: int, best: Lanes
) -> Lanes:
    (a, b, pitch), span, reach = planes, len(ranks), len(ranks) // 2
    for turn in range(first, span):
        x = turn if first else (turn + reach) % span  # from the middle, to find a good match early
        for y in range(0, span, TILE):
            shift = (y - reach) * pitch + x - reach
            hopeful, sums = _scan_tile(a - mirror * shift, b + shift, pitch, block, mirror, best)
            for k in range(TILE):
                if hopeful and y + k < span:  # further shifts only complete the tile
                    best = min(best, _keys(sums[k], block, address(ranks, y + k, x)[0]))
    return best


@routine
def scan_register(planes: Planes, block: int, mirror: int, ranks: np.ndarray, first: int) -> Lanes:
    """The best key of each 8x8 or 16x16 block in a register's width, in the block's first lane.

    The source moves against the target if `mirror` is 1. It tries (0, 0), and all columns from
    `first` on.
    """
    (a, b, pitch), at_rest = planes, splat(np.uint16(0), _PARTIAL_SUMS)
    for y in range(block):
        at_rest += simd.sad(load(a + y * pitch, REGISTER), load(b + y * pitch, REGISTER))
    if simd.by_eights(at_rest).sum() == 0:  # nothing beats a perfect match at rank 0
        return simd.by_eights(at_rest)
    best = _keys(at_rest, block, 0)
    # With `mirror` a constant, the compiler sees which loads are the same.
    if mirror:
        return _scan(planes, block, 1, ranks, first, best)
    return _scan(planes, block, 0, ranks, first, best)
