"""The inner loops of the full search.

One register holds a row of several neighbouring blocks, so one SAD instruction serves them all.
Each block keeps the least of (SAD << 16 | rank), which also settles ties. Unaligned loads are the
scarce resource, so `TILE` vertical shifts are tried together: the compiler merges their loads.
"""

import functools

import numpy as np

from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.simd import (
    LEVEL,
    REGISTER,
    Lanes,
    Pointer,
    address,
    bitmask,
    by_eights,
    iota,
    load,
    lowest_bit,
    quad_sad,
    reinterpret,
    retype,
    sad,
    slide,
    splat,
    store,
    total,
    where,
)

TILE = 6
MAX_RANGE = 127  # beyond it, a rank needs more than 16 bits
SPARE_BYTES = 64 * TILE * (MAX_RANGE // 2 + 1)

_PARTIAL_SUMS = REGISTER // 2  # lanes in the result of `sad`
_HAS_QUADS = LEVEL == "avx512"


@functools.lru_cache(maxsize=8)
def candidates(reach: int) -> tuple[np.ndarray, np.ndarray]:
    """All (x, y) from the most to the least preferred, and a table of their ranks.

    The table is indexed [x // 4, y, k], with x and y from 0 and k = 0, 2, 1, 3 for x % 4. Entries
    that only complete a tile have all bits set, so they never win.
    """
    span = 2 * reach + 1
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    order = np.argsort(x * x + y * y, kind="stable")
    ranks = np.argsort(order).reshape(span, span)
    ranks = np.pad(ranks, ((0, -span % TILE), (0, -span % 4)), constant_values=-1)
    table = ranks.reshape(len(ranks), -1, 4).transpose(1, 0, 2)[..., [0, 2, 1, 3]]
    return np.stack([x[order], y[order]], axis=1), table.astype(np.uint32, order="C")


@routine
def block_sad(a: Pointer, b: Pointer, pitch: int, block: int) -> int:
    """Eq. 1 for one block of any size."""
    sums = splat(np.uint32(0), 4)
    for x in range(0, block, 16):
        inside = iota(np.uint8, 16) < block - x
        for y in range(block):
            first = load(a + (y * pitch + x), 16)
            sums += by_eights(sad(first, where(inside, load(b + (y * pitch + x), 16), first)))
    return total(sums)


@routine
def scan_block(
    a: Pointer, b: Pointer, pitch: int, block: int, mirror: int, order: np.ndarray
) -> tuple[int, int]:
    """The SAD and rank of the best candidate for one block of any size."""
    least, winner = 1 << 62, 0
    for rank in range(len(order)):
        shift = order[rank, 1] * pitch + order[rank, 0]
        cost = block_sad(a + -mirror * shift, b + shift, pitch, block)
        if cost < least:
            least, winner = cost, rank
    return least, winner


@inline
def _row_sad(a: Pointer, b: Pointer, pitch: int, mirror: int, y: int, down: int) -> Lanes:
    """Row y of a register's width of blocks, at the shift that is `down` rows into a tile."""
    source = load(a + (y - mirror * down) * pitch, REGISTER)
    return sad(source, load(b + (y + down) * pitch, REGISTER))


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
def _keep(best: Lanes, partial: Lanes, block: int, rank: int) -> Lanes:
    sums = by_eights(partial)
    if block == 16:
        sums += slide(sums, sums, 2)
    return min(best, sums << 16 | rank)


@inline
def _scan(
    a: Pointer, b: Pointer, pitch: int, block: int, reach: int, mirror: int, ranks: np.ndarray
) -> Lanes:
    zero = splat(np.uint16(0), _PARTIAL_SUMS)
    best = by_eights(zero) - 1
    for x in range(2 * reach + 1):
        rank = address(ranks, x // 4) + (x % 2 * 2 + x // 2 % 2)
        for dy in range(-reach, reach + 1, TILE):
            sums: tuple[Lanes, ...] = (zero, zero, zero, zero, zero, zero)
            shift = dy * pitch + x - reach
            for y in range(0, block, 8):
                p, q = a + (y * pitch - mirror * shift), b + (y * pitch + shift)
                sums = _add_rows(sums, p, q, pitch, mirror)
            for k in range(TILE):
                best = _keep(best, sums[k], block, rank[4 * k])
            rank = rank + 4 * TILE
    return best


@inline
def _half_sads(a: Pointer, b: Pointer, pitch: int, half: int, down: int) -> Lanes:
    """The left (0) or right (1) half of 8x8 blocks against four neighbouring shifts at once."""
    sums = splat(np.uint16(0), 32)
    for y in range(8):
        quad = reinterpret(load(a + y * pitch, 64), np.uint64) >> 32 * half & 0xFFFFFFFF
        sums += quad_sad(quad | quad << 32, load(b + (y + down) * pitch, 64))
    return sums


@inline
def _half_tile(a: Pointer, b: Pointer, pitch: int, half: int) -> tuple[Lanes, ...]:
    return (
        _half_sads(a, b, pitch, half, 0),
        _half_sads(a, b, pitch, half, 1),
        _half_sads(a, b, pitch, half, 2),
        _half_sads(a, b, pitch, half, 3),
        _half_sads(a, b, pitch, half, 4),
        _half_sads(a, b, pitch, half, 5),
    )


@routine
def _scan_quads(
    a: Pointer, b: Pointer, pitch: int, reach: int, ranks: np.ndarray, best: Lanes, spare: Pointer
) -> Lanes:
    """`_scan` for unilateral 8x8 blocks, with an instruction that does twice the work.

    The left halves go first and wait in `spare`, so that either half fits in the registers. A tile
    whose left halves already cost more than each block's `best` ends there.
    """
    waiting, tiles = retype(spare, np.uint16), ranks.shape[1] // TILE
    best += slide(best, best, 15)
    for turn in range(tiles):
        outward = -(turn + 1) // 2 if turn % 2 else turn // 2  # to find a good match early
        y = (reach // TILE + outward) % tiles * TILE
        row, hopeful = b + ((y - reach) * pitch - reach), 0
        limits = reinterpret(best >> 16 | best & 0xFFFF0000, np.uint16)
        for group in range(len(ranks)):
            left = _half_tile(a, row + 4 * group, pitch, 0)
            lowest = left[0]
            for k in range(TILE):
                store(waiting + 32 * (TILE * group + k), left[k])
                lowest = min(lowest, left[k])
            hopeful |= (bitmask(lowest <= limits) != 0) << group
        while hopeful:
            group, hopeful = lowest_bit(hopeful), hopeful & (hopeful - 1)
            right = _half_tile(a, row + (4 * group + 4), pitch, 1)
            rank = retype(address(ranks, group, y), np.uint64)
            for k in range(TILE):
                halves = right[k] + load(waiting + 32 * (TILE * group + k), 32)
                sums = reinterpret(halves, np.uint32)
                even = sums << 16 | reinterpret(splat(rank[2 * k], 8), np.uint32)
                odd = sums & 0xFFFF0000 | reinterpret(splat(rank[2 * k + 1], 8), np.uint32)
                best = min(best, min(even, odd))
        pairs = reinterpret(best, np.uint64)
        best = min(best, reinterpret(pairs << 32 | pairs >> 32, np.uint32))
    return best


@routine
def scan_register(
    a: Pointer,
    b: Pointer,
    pitch: int,
    block: int,
    reach: int,
    mirror: int,
    ranks: np.ndarray,
    spare: Pointer,
) -> Lanes:
    """The best key of each 8x8 or 16x16 block in a register's width, in the block's first lane.

    `a` moves against `b` if `mirror` is 1.
    """
    at_rest = splat(np.uint16(0), _PARTIAL_SUMS)
    for y in range(block):
        at_rest += sad(load(a + y * pitch, REGISTER), load(b + y * pitch, REGISTER))
    if total(by_eights(at_rest)) == 0:  # nothing beats a perfect match at rank 0
        return by_eights(at_rest)
    # With `mirror` a constant, the compiler sees which loads are the same.
    if mirror:
        return _scan(a, b, pitch, block, reach, 1, ranks)
    if _HAS_QUADS:  # noqa: SIM102 (on its own, so that Numba drops the branch where it is false)
        if block == 8:
            return _scan_quads(a, b, pitch, reach, ranks, by_eights(at_rest) << 16, spare)
    return _scan(a, b, pitch, block, reach, 0, ranks)
