"""Twin of `ops.pyramid`.

A task is one direction of one pair, from building the pyramids to the last pass, so its planes
stay in one core's cache.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from torchfruc import tuning
from torchfruc.kernels.arrays import pixels
from torchfruc.kernels.compiler import Kernel, inline, routine
from torchfruc.kernels.matching import (
    AFTER,
    ZERO,
    Level,
    add_half_pixels,
    block_sad,
    halve,
    load_window,
    match,
    unpack,
)
from torchfruc.kernels.planes import clamp, pad, pitch_for
from torchfruc.kernels.simd import (
    Lanes,
    Pointer,
    address,
    bitmask,
    join,
    pair_sums,
    reinterpret,
    retype,
    splat,
    store,
    total,
)
from torchfruc.kernels.tasks import claim
from torchfruc.kernels.threads import run
from torchfruc.tuning import (
    LONGEST_INHERITED,
    COARSE_BLOCK,
    DISTANCE_CAP,
    MATCH,
    PAN_LENGTH_COST,
    PAN_MARGIN,
    PROBES,
    SAD_WEIGHT,
)

_NEXT_RING, _NEXT_SWEEP = 1 << 30, 1 << 29  # marks among the steps of a plan
_PAN_STEPS = np.array([(y << 16) + x for x, y in tuning.PAN_STEPS])
_PAN_RINGS = np.array([[(y << 16) + x for x, y in ring] for ring in tuning.PAN_RINGS])


@functools.lru_cache(maxsize=16)
def _plan(height: int, width: int, effort: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Each level's place in scratch memory, all passes as one list of steps, and the bytes used."""
    sizes = tuning.level_sizes(height, width)
    levels, steps, used = [], [], 0
    for level, (tall, wide) in enumerate(sizes):
        pitch = pitch_for(64 + wide + AFTER)
        area, start = pitch * (MATCH + tall + AFTER + 1), len(steps)
        for sweep in tuning.sweeps(effort, level, len(sizes)):
            for ring in sweep:
                steps += [*((y << 16) + x for x, y in ring), _NEXT_RING]
            steps[-1] = _NEXT_SWEEP
        levels.append((used + MATCH * pitch + 64, tall, wide, pitch, area, start, len(steps)))
        used += 5 * area
    return np.array(levels), np.array(steps), used


def pyramid_search(
    luma0: Tensor, luma1: Tensor, block: int, effort: int, smoothness: int
) -> tuple[Tensor, Tensor]:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    count, rows, columns = len(a), -(-a.shape[1] // block), -(-a.shape[2] // block)
    vectors = np.empty((2, count, 2, rows, columns), np.float32)
    costs = np.empty((2, count, rows, columns), np.int32)
    levels, steps, used = _plan(a.shape[1], a.shape[2], effort)
    args = (a, b, levels, steps, used, block, smoothness, vectors, costs)
    run(_pyramid_search, 2 * count, *args, scratch=used + 64 + 2 * 4 * rows * columns)
    return torch.from_numpy(vectors), torch.from_numpy(costs)


@inline
def _level(scratch: Pointer, plan: np.ndarray) -> Level:
    return scratch + plan[0], scratch + (plan[0] + plan[4]), plan[1], plan[2], plan[3], plan[4]


@inline
def _measure(
    level: Level, left: int, top: int, window: tuple[Lanes, ...], around: Lanes, vector: int
) -> int:
    """A candidate's SAD, with its distance to the neighbours in the bits above 16."""
    sums = match(level, left, top, window, vector)
    apart = pair_sums(abs(around - reinterpret(splat(np.int32(vector), 8), np.int16)))
    return total((min(apart, DISTANCE_CAP) << 16) + join(sums, splat(np.uint32(0), 4)))


@inline
def _list_neighbours(
    out: Pointer, field: Pointer, rows: int, columns: int, j: int, i: int
) -> Lanes:
    """Write a block's own vector, its eight neighbours' and zero; return the neighbours'."""
    up, down = field + max(j - 1, 0) * columns, field + min(j + 1, rows - 1) * columns
    row, west, east = field + j * columns, max(i - 1, 0), min(i + 1, columns - 1)
    above = join(splat(up[west], 1), splat(up[i], 1)), join(splat(up[east], 1), splat(row[west], 1))
    under = (
        join(splat(row[east], 1), splat(down[west], 1)),
        join(splat(down[i], 1), splat(down[east], 1)),
    )
    around = join(join(*above), join(*under))
    out[0], out[9] = row[i], ZERO
    store(out + 1, around)
    return around


@routine
def _sweep(
    level: Level,
    block: int,
    smoothness: int,
    steps: Pointer,
    old: Pointer,
    new: Pointer,
    tried: Pointer,
    sads: np.ndarray,
) -> None:
    """One pass over all blocks. `steps` ends at `_NEXT_SWEEP`."""
    source, _, height, width, pitch, _ = level
    rows, columns = -(-height // block), -(-width // block)
    for j in range(rows):
        for i in range(columns):
            left, top = i * block + (block - MATCH) // 2, j * block + (block - MATCH) // 2
            window = load_window(source + (top * pitch + left), pitch)
            eight = _list_neighbours(tried, old, rows, columns, j, i)
            around = reinterpret(eight, np.int16)

            # Neighbours mostly repeat each other: keep the first of each.
            count = 1
            for k in range(1, 10):
                vector = tried[k]
                earlier = bitmask(eight == vector) & ((1 << (k - 1)) - 1)
                tried[count] = vector
                count += (earlier == 0) & (vector != tried[0])

            least, best, measured = 1 << 62, np.int64(0), 0
            for k in range(count):
                found = _measure(level, left, top, window, around, tried[k])
                cost = SAD_WEIGHT * (found & 0xFFFF) + smoothness * (found >> 16)
                if cost < least:
                    least, best, measured = cost, np.int64(tried[k]), found
            k, centre = 0, best
            while least > 0 and steps[k] != _NEXT_SWEEP:
                if steps[k] == _NEXT_RING:
                    centre = best
                else:
                    found = _measure(level, left, top, window, around, centre + steps[k])
                    cost = SAD_WEIGHT * (found & 0xFFFF) + smoothness * (found >> 16)
                    if cost < least:
                        least, best, measured = cost, centre + steps[k], found
                k += 1
            new[j * columns + i] = best
            sads[j, i] = measured & 0xFFFF


@routine
def _inherit(new: Pointer, level: Level, block: int, parent: Pointer) -> None:
    """The vectors of the level above, doubled, on this level's grid."""
    height, width = level[2], level[3]
    rows, columns = -(-height // block), -(-width // block)
    above_rows, above_columns = -(-height // (2 * COARSE_BLOCK)), -(-width // (2 * COARSE_BLOCK))
    for j in range(rows):
        y = min((j * block + block // 2) // (2 * COARSE_BLOCK), above_rows - 1)
        for i in range(columns):
            x = min((i * block + block // 2) // (2 * COARSE_BLOCK), above_columns - 1)
            dx, dy = unpack(parent[y * above_columns + x])
            dx, dy = (
                clamp(dx, -LONGEST_INHERITED, LONGEST_INHERITED),
                clamp(dy, -LONGEST_INHERITED, LONGEST_INHERITED),
            )
            new[j * columns + i] = ZERO + 2 * ((dy << 16) + dx)


@inline
def _probe(index: int, rows: int, columns: int) -> tuple[int, int]:
    j, i = index // PROBES, index % PROBES
    return (2 * j + 1) * rows // (2 * PROBES), (2 * i + 1) * columns // (2 * PROBES)


@routine
def _better_pan(
    level: Level, block: int, rows: int, columns: int, best: tuple[int, int], vector: int
) -> tuple[int, int]:
    """The cheaper of `best`, which is a cost and a vector, and `vector`."""
    x, y = unpack(vector)
    cost = PAN_LENGTH_COST * (abs(x) + abs(y))
    for index in range(PROBES * PROBES):
        j, i = _probe(index, rows, columns)
        cost += block_sad(level, block, j, i, vector)
        if cost >= best[0]:
            return best
    return cost, vector


@routine
def _follow_pan(field: Pointer, level: Level, block: int) -> None:
    """Give the best vector for the frame as a whole to each block that it suits about as well."""
    rows, columns = -(-level[2] // block), -(-level[3] // block)
    best = 1 << 62, np.int64(ZERO)
    for index in range(PROBES * PROBES):
        j, i = _probe(index, rows, columns)
        best = _better_pan(level, block, rows, columns, best, np.int64(field[j * columns + i]))
    for step in _PAN_STEPS:
        best = _better_pan(level, block, rows, columns, best, ZERO + step)
    for ring in range(len(_PAN_RINGS)):
        centre = best[1]
        for step in _PAN_RINGS[ring]:
            best = _better_pan(level, block, rows, columns, best, centre + step)

    pan = best[1]
    for j in range(rows):
        for i in range(columns):
            vector = np.int64(field[j * columns + i])
            if vector != pan:
                own = block_sad(level, block, j, i, vector)
                if block_sad(level, block, j, i, pan) <= own + (own >> 3) + PAN_MARGIN:
                    field[j * columns + i] = pan


@Kernel
def _pyramid_search(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    levels: np.ndarray,
    steps: np.ndarray,
    used: int,
    block: int,
    smoothness: int,
    vectors: np.ndarray,
    costs: np.ndarray,
) -> None:
    _, _, rows, columns = costs.shape
    memory, tried = address(scratch), retype(address(scratch, used), np.int32)
    old, new = tried + 16, tried + (16 + rows * columns)
    for task in claim(queue):
        n, backward = task // 2, task % 2
        above = _level(memory, levels[0])
        pad(above[0], above[4], luma1[n] if backward else luma0[n], np.int64(MATCH), AFTER)
        pad(above[1], above[4], luma0[n] if backward else luma1[n], np.int64(MATCH), AFTER)
        for k in range(1, len(levels)):
            source, target, height, width, pitch, _ = level = _level(memory, levels[k])
            halve(source, pitch, height, width, above[0], above[4])
            halve(target, pitch, height, width, above[1], above[4])
            above = level

        for k in range(rows * columns):
            old[k] = ZERO
        for k in range(len(levels) - 1, -1, -1):
            level, spacing = _level(memory, levels[k]), COARSE_BLOCK if k else block
            add_half_pixels(level)
            _inherit(new, level, spacing, old)
            old, new = new, old
            if k == 0:
                _follow_pan(old, level, spacing)
            for at in range(levels[k, 5], levels[k, 6]):
                if at == levels[k, 5] or steps[at - 1] == _NEXT_SWEEP:
                    first = address(steps, at)
                    _sweep(level, spacing, smoothness, first, old, new, tried, costs[backward, n])
                    old, new = new, old

        for j in range(rows):
            for i in range(columns):
                x, y = unpack(old[j * columns + i])
                vectors[backward, n, 0, j, i], vectors[backward, n, 1, j, i] = x / 4, y / 4
