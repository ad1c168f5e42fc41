"""The inner loops of the full search.

One register holds a row of several neighbouring blocks, so one SAD instruction serves them all.
Each block keeps its least key, `SAD << RANK_BITS | rank`, where a shift's rank is its place in the
order that settles ties. Unaligned loads are the scarce resource, so `TILE` vertical shifts are
tried together: they read mostly the same rows, and the compiler merges those loads.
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
RANK_BITS = 16
RANK_MASK = (1 << RANK_BITS) - 1
MAX_RANGE = 127  # beyond it, a rank needs more bits

_PARTIAL_SUMS = REGISTER // 2  # lanes in the result of `sad`


class Corners(NamedTuple):
    """A block's top left pixel in the padded source and target, and the pitch of both."""

    source: Pointer
    target: Pointer
    pitch: int


class Candidates(NamedTuple):
    """The shifts that a search tries.

    Attributes:
        order: Each (x, y), from the most to the least preferred.
        ranks: Each shift's place in that order, indexed by [y + reach, x + reach].
        sifted: How many columns of them, from the left, go through `elimination`.
    """

    order: np.ndarray
    ranks: np.ndarray
    sifted: int


@functools.lru_cache(maxsize=8)
def candidates(reach: int, sifted: int) -> Candidates:
    """Return the shifts of up to `reach` pixels each way: shortest first, then in raster order."""
    span = 2 * reach + 1
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    order = np.argsort(x * x + y * y, kind="stable")
    ranks = np.argsort(order).reshape(span, span)
    padded = np.append(ranks, [0] * 32).astype(np.uint16)  # a row is read 32 ranks at a time
    shifts = np.stack([x[order], y[order]], axis=1)
    return Candidates(shifts, padded[: ranks.size].reshape(ranks.shape), sifted)


@routine
def block_sad(a: Pointer, b: Pointer, pitch: int, block: int) -> int:
    """Return the SAD (eq. 1) of one block of any size."""
    sums = splat(np.uint32(0), 4)
    for x in range(0, block, 16):
        inside = simd.iota(np.uint8, 16) < block - x
        for y in range(block):
            first = load(a + (y * pitch + x), 16)
            second = where(inside, load(b + (y * pitch + x), 16), first)  # no difference outside
            sums += simd.by_eights(simd.sad(first, second))
    return sums.sum()


@routine
def scan_block(corners: Corners, block: int, mirror: int, order: np.ndarray) -> tuple[int, int]:
    """Return the SAD and rank of the best shift for one block. This works for any size."""
    source, target, pitch = corners
    least_sad = 1 << 62
    best_rank = 0
    for rank in range(len(order)):
        shift = order[rank, 1] * pitch + order[rank, 0]
        sad = block_sad(source - mirror * shift, target + shift, pitch, block)
        if sad < least_sad:
            least_sad = sad
            best_rank = rank
    return least_sad, best_rank


@inline
def _row_sad(source: Pointer, target: Pointer, pitch: int, mirror: int, y: int, dy: int) -> Lanes:
    """Return the partial SADs of row y of a register of blocks, at the shift `dy` of a tile."""
    source_row = load(source + (y - mirror * dy) * pitch, REGISTER)
    return simd.sad(source_row, load(target + (y + dy) * pitch, REGISTER))


@inline
def _add_eight_rows(
    sums: tuple[Lanes, ...], source: Pointer, target: Pointer, pitch: int, mirror: int
) -> tuple[Lanes, ...]:
    """Add to the partial SADs of each shift of a tile. They are a tuple, to stay in registers."""
    for y in range(8):
        sums = (
            sums[0] + _row_sad(source, target, pitch, mirror, y, 0),
            sums[1] + _row_sad(source, target, pitch, mirror, y, 1),
            sums[2] + _row_sad(source, target, pitch, mirror, y, 2),
            sums[3] + _row_sad(source, target, pitch, mirror, y, 3),
            sums[4] + _row_sad(source, target, pitch, mirror, y, 4),
            sums[5] + _row_sad(source, target, pitch, mirror, y, 5),
        )
    return sums


@inline
def _keys(partial_sads: Lanes, block: int, rank: int) -> Lanes:
    """Finish the SADs of a register of blocks as keys, each in its block's first uint32 lane."""
    sads = simd.by_eights(partial_sads)
    if block == 16:
        sads += simd.slide(sads, sads, 2)  # add the right half to the left
    return (sads << RANK_BITS) | rank


@inline
def _has_lost(sums: tuple[Lanes, ...], best: Lanes) -> bool:
    """Return whether the upper halves of all 16x16 blocks already lose, at each shift of a tile."""
    lowest = sums[0]
    for k in range(1, TILE):
        lowest = min(lowest, sums[k])
    first_lanes = 0x1111
    return simd.bitmask(_keys(lowest, 16, 0) <= best) & first_lanes == 0


@inline
def _scan_tile(
    source: Pointer, target: Pointer, pitch: int, block: int, mirror: int, best: Lanes
) -> tuple[bool, tuple[Lanes, ...]]:
    """Return whether any shift of a tile may win, and if so the partial SADs of each."""
    zero = splat(np.uint16(0), _PARTIAL_SUMS)
    sums: tuple[Lanes, ...] = (zero, zero, zero, zero, zero, zero)
    for y in range(0, block, 8):
        if y and _has_lost(sums, best):
            return False, sums
        sums = _add_eight_rows(sums, source + y * pitch, target + y * pitch, pitch, mirror)
    return True, sums


@inline
def _scan_columns(
    corners: Corners, block: int, mirror: int, ranks: np.ndarray, first_column: int, best: Lanes
) -> Lanes:
    source, target, pitch = corners
    span = len(ranks)
    reach = span // 2
    for turn in range(first_column, span):
        # A scan of all columns starts in the middle, so that a good match comes early.
        x = turn if first_column else (turn + reach) % span
        for y in range(0, span, TILE):
            shift = (y - reach) * pitch + x - reach
            moved_source = source - mirror * shift
            may_win, sums = _scan_tile(moved_source, target + shift, pitch, block, mirror, best)
            for k in range(TILE):
                if may_win and y + k < span:  # the last tile may reach beyond the search range
                    best = min(best, _keys(sums[k], block, address(ranks, y + k, x)[0]))
    return best


@routine
def scan_register(
    corners: Corners, block: int, mirror: int, ranks: np.ndarray, first_column: int
) -> Lanes:
    """Search the 8x8 or 16x16 blocks that fill a register's width.

    Args:
        corners: Those of the first block.
        block: The blocks' side.
        mirror: 1 if the source moves against the target, and 0 if it stays.
        ranks: From `candidates`.
        first_column: Only the zero shift, and the columns of `ranks` from this one, are tried.

    Returns:
        uint32 lanes. The best key of the block at column x is in lane `x // 4`.
    """
    source, target, pitch = corners
    unshifted = splat(np.uint16(0), _PARTIAL_SUMS)
    for y in range(block):
        source_row = load(source + y * pitch, REGISTER)
        unshifted += simd.sad(source_row, load(target + y * pitch, REGISTER))
    if simd.by_eights(unshifted).sum() == 0:  # nothing beats a perfect match at rank 0
        return simd.by_eights(unshifted)
    best = _keys(unshifted, block, 0)
    # With `mirror` a constant, the compiler sees which loads are the same.
    if mirror:
        return _scan_columns(corners, block, 1, ranks, first_column, best)
    return _scan_columns(corners, block, 0, ranks, first_column, best)
