"""The field that a level of the pyramid search starts from: the one above it, and the pan."""

import numpy as np

from torchfruc._kernels.cpu.pyramid import matching
from torchfruc._kernels.cpu.pyramid.matching import BATCH, SADS, ZERO, Group, Level, measure, unpack
from torchfruc._kernels.cpu.pyramid.positions import apart
from torchfruc._kernels.cpu.pyramid.sweep import Grid, Rows, offer, row_group
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import clamp
from torchfruc._kernels.cpu.runtime.simd import Pointer, load, splat, store, where
from torchfruc._tuning import search as tuning
from torchfruc._tuning.search import COARSE_BLOCK, LONGEST_INHERITED, PROBES

SPARE_BYTES = matching.GROUP_BYTES + 512  # a group, and a list of pans
_PAN_STEPS = np.array([(y << 16) + x for x, y in tuning.PAN_STEPS])
_PAN_RINGS = np.array([[(y << 16) + x for x, y in ring] for ring in tuning.PAN_RINGS])

Parent = tuple[Pointer, int, int]  # the field above, and its rows and columns; 0 at the top


@inline
def _inherited(parent: Parent, grid: Grid, j: int, i: int) -> int:
    """The doubled vector above block (j, i)."""
    (field, rows, columns), block = parent, grid.block
    if rows == 0:
        return ZERO
    v = min((j * block + block // 2) // (2 * COARSE_BLOCK), rows - 1)
    u = min((i * block + block // 2) // (2 * COARSE_BLOCK), columns - 1)
    dx, dy = unpack(field[v * grid.pitch + u])
    dx = clamp(dx, -LONGEST_INHERITED, LONGEST_INHERITED)
    return ZERO + 2 * ((clamp(dy, -LONGEST_INHERITED, LONGEST_INHERITED) << 16) + dx)


@routine
def inherit(new: Pointer, grid: Grid, band: Rows, parent: Parent) -> None:
    """The vectors of the level above, doubled, on this level's grid."""
    for j in range(band[0], band[1]):
        for i in range(grid.columns):
            new[j * grid.pitch + i] = _inherited(parent, grid, j, i)


@routine
def _best_pan(level: Level, probes: Group, pans: Pointer, count: int) -> int:
    """The cheapest of `count` vectors for all the probes together."""
    cheapest, pan, sads = 1 << 62, 0, matching.tables(probes[2]) + SADS
    for start in range(0, count, BATCH):
        size = min(count - start, BATCH)
        for k in range(size):
            offer(probes[2], k, splat(pans[start + k], 16), simd.iota(np.int32, 16) >= 0)
        measure(level, probes, size)
        for k in range(size):
            x, y = unpack(pans[start + k])
            cost = load(sads + 16 * k, 16).sum() + tuning.PAN_LENGTH_COST * (abs(x) + abs(y))
            if cost < cheapest:
                cheapest, pan = cost, pans[start + k]
    return pan


@routine
def find_pan(level: Level, grid: Grid, parent: Parent, spare: Pointer) -> int:
    """The best vector for the frame as a whole."""
    (block, rows, columns, _), lane = grid, simd.iota(np.int32, 16)  # a lane for each probe
    down, across = ((lane >> 2) * 2 + 1) * rows >> 3, ((lane & 3) * 2 + 1) * columns >> 3
    probes = matching.gather(level, block, down, across, spare)
    pans, count = (spare + matching.GROUP_BYTES).bitcast(np.int32), PROBES * PROBES
    for k in range(count):
        j, i = (2 * (k // PROBES) + 1) * rows, (2 * (k % PROBES) + 1) * columns
        pans[k] = _inherited(parent, grid, j // (2 * PROBES), i // (2 * PROBES))
    for k in range(len(_PAN_STEPS)):
        pans[count + k] = ZERO + _PAN_STEPS[k]
    pans[0] = _best_pan(level, probes, pans, count + len(_PAN_STEPS))
    for ring in range(len(_PAN_RINGS)):
        for k in range(_PAN_RINGS.shape[1]):
            pans[1 + k] = pans[0] + _PAN_RINGS[ring, k]
        pans[0] = _best_pan(level, probes, pans, 1 + _PAN_RINGS.shape[1])
    return pans[0]


@routine
def follow_pan(
    level: Level, grid: Grid, band: Rows, field: Pointer, pan: int, spare: Pointer
) -> None:
    """Give the pan to each block that it suits about as well as its own vector."""
    pans, sads = splat(np.int32(pan), 16), matching.tables(spare) + SADS
    for j in range(band[0], band[1]):
        for i in range(0, grid.columns, 16):
            vectors, real = load(field + (j * grid.pitch + i), 16), grid.columns - i
            differs = (apart(vectors, pans) > tuning.PAN_ALIKE) & (simd.iota(np.int32, 16) < real)
            if differs.any():
                offer(spare, 0, vectors, differs)
                offer(spare, 1, pans, differs)
                measure(level, row_group(level, grid, field, j, i, spare), 2)
                own, shared = load(sads, 16), load(sads + 16, 16)
                suits = shared <= own + (own >> tuning.PAN_SLACK_BITS) + tuning.PAN_MARGIN
                store(field + (j * grid.pitch + i), where(differs & suits, pans, vectors))
