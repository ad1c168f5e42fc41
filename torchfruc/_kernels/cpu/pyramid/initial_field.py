"""The field that a level of the pyramid search starts from.

These are `_Matcher.inherit` and `_Matcher.follow_pan` in the op. The pan is the one vector that
best fits 4x4 blocks spread over the frame, called the probes. They make exactly one group.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid import matching
from torchfruc._kernels.cpu.pyramid.matching import (
    MAX_CANDIDATES,
    SADS,
    ZERO_VECTOR,
    Group,
    Level,
    pack_step,
    set_candidate,
    unpack,
)
from torchfruc._kernels.cpu.pyramid.positions import apart
from torchfruc._kernels.cpu.pyramid.sweep import BlockGrid, group_at
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Span, clamp
from torchfruc._kernels.cpu.runtime.simd import Pointer, load, splat, store, where
from torchfruc._tuning import search as tuning
from torchfruc._tuning.search import COARSE_BLOCK, LONGEST_INHERITED, PROBES

SCRATCH_BYTES = matching.GROUP_BYTES + 512  # a group, and a list of candidates for the pan
_PAN_STEPS = np.array([pack_step(x, y) for x, y in tuning.PAN_STEPS])
_PAN_RINGS = np.array([[pack_step(x, y) for x, y in ring] for ring in tuning.PAN_RINGS])


class CoarserField(NamedTuple):
    """The finished field of the level above. The top level has none, and so 0 rows."""

    vectors: Pointer
    rows: int
    columns: int


@inline
def _inherited(coarser: CoarserField, grid: BlockGrid, j: int, i: int) -> int:
    """Return twice the coarser vector at the centre of block (j, i)."""
    if coarser.rows == 0:
        return ZERO_VECTOR
    block = grid.block
    row = min((j * block + block // 2) // (2 * COARSE_BLOCK), coarser.rows - 1)
    column = min((i * block + block // 2) // (2 * COARSE_BLOCK), coarser.columns - 1)
    dx, dy = unpack(coarser.vectors[row * grid.pitch + column])
    dx = clamp(dx, -LONGEST_INHERITED, LONGEST_INHERITED)
    dy = clamp(dy, -LONGEST_INHERITED, LONGEST_INHERITED)
    return ZERO_VECTOR + 2 * ((dy << 16) + dx)


@routine
def inherit(field: Pointer, grid: BlockGrid, band: Span, coarser: CoarserField) -> None:
    """Fill a band of rows with the vectors of the level above, doubled."""
    for j in range(band[0], band[1]):
        for i in range(grid.columns):
            field[j * grid.pitch + i] = _inherited(coarser, grid, j, i)


@routine
def _best_pan(level: Level, probes: Group, candidates: Pointer, count: int) -> int:
    """Return the cheapest of `count` vectors for all the probes together."""
    sads = matching.tables(probes.scratch) + SADS
    all_probes = simd.iota(np.int32, 16) >= 0
    least_cost = 1 << 62
    best = 0
    for start in range(0, count, MAX_CANDIDATES):
        size = min(count - start, MAX_CANDIDATES)
        for k in range(size):
            set_candidate(probes.scratch, k, splat(candidates[start + k], 16), all_probes)
        matching.measure(level, probes, size)
        for k in range(size):
            dx, dy = unpack(candidates[start + k])
            cost = load(sads + 16 * k, 16).sum() + tuning.PAN_LENGTH_COST * (abs(dx) + abs(dy))
            if cost < least_cost:
                least_cost = cost
                best = candidates[start + k]
    return best


@routine
def find_pan(level: Level, grid: BlockGrid, coarser: CoarserField, scratch: Pointer) -> int:
    """Return the best vector for the frame as a whole."""
    # The probes lie 1, 3, 5 and 7 eighths of the way down and across the grid.
    lane = simd.iota(np.int32, 16)
    rows = (((lane >> 2) * 2 + 1) * grid.rows) >> 3
    columns = (((lane & 3) * 2 + 1) * grid.columns) >> 3
    probes = matching.load_group(level, grid.block, rows, columns, scratch)

    # The first candidates are the probes' own vectors, and steps along both axes.
    candidates = (scratch + matching.GROUP_BYTES).bitcast(np.int32)
    count = PROBES * PROBES
    for k in range(count):
        j = (2 * (k // PROBES) + 1) * grid.rows // (2 * PROBES)
        i = (2 * (k % PROBES) + 1) * grid.columns // (2 * PROBES)
        candidates[k] = _inherited(coarser, grid, j, i)
    for k in range(len(_PAN_STEPS)):
        candidates[count + k] = ZERO_VECTOR + _PAN_STEPS[k]
    pan = _best_pan(level, probes, candidates, count + len(_PAN_STEPS))

    rings, ring_size = _PAN_RINGS.shape
    for ring in range(rings):
        candidates[0] = pan
        for k in range(ring_size):
            candidates[1 + k] = pan + _PAN_RINGS[ring, k]
        pan = _best_pan(level, probes, candidates, 1 + ring_size)
    return pan


@routine
def follow_pan(
    level: Level, grid: BlockGrid, band: Span, field: Pointer, pan: int, scratch: Pointer
) -> None:
    """Give the pan to each block of a band that it suits about as well as the block's vector."""
    pans = splat(np.int32(pan), 16)
    sads = matching.tables(scratch) + SADS
    for j in range(band[0], band[1]):
        for i in range(0, grid.columns, 16):
            at = field + (j * grid.pitch + i)
            vectors = load(at, 16)
            valid = simd.iota(np.int32, 16) < grid.columns - i
            differs = (apart(vectors, pans) > tuning.PAN_ALIKE) & valid
            if differs.any():
                set_candidate(scratch, 0, vectors, differs)
                set_candidate(scratch, 1, pans, differs)
                matching.measure(level, group_at(level, grid, field, j, i, scratch), 2)
                own_sads = load(sads, 16)
                pan_sads = load(sads + 16, 16)
                slack = (own_sads >> tuning.PAN_SLACK_BITS) + tuning.PAN_MARGIN
                store(at, where(differs & (pan_sads <= own_sads + slack), pans, vectors))
