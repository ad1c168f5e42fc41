"""Twin of `ops.pyramid`.

A task is one direction of one pair, from building the pyramids to the last pass, so its planes
stay in one core's cache. A vector is one int32: x and y in quarter pixels, each biased to 16
unsigned bits, so that adding a step or comparing two vectors is a single instruction.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from torchfruc import tuning
from torchfruc.kernels.arrays import pixels
from torchfruc.kernels.compiler import Kernel, inline, routine
from torchfruc.kernels.planes import clamp, extend, pad, pitch_for
from torchfruc.kernels.simd import (
    Lanes,
    Pointer,
    address,
    average,
    bitmask,
    convert,
    join,
    load,
    pair_sums,
    reinterpret,
    retype,
    sad,
    splat,
    store,
    total,
)
from torchfruc.kernels.tasks import claim
from torchfruc.kernels.threads import run
from torchfruc.tuning import COARSE_BLOCK, DISTANCE_CAP, MATCH, NARROW_ROWS, SAD_WEIGHT, WIDE_ROWS

_BIAS = 1 << 14  # more than the passes on the deepest pyramid can add up to
_ZERO = _BIAS << 16 | _BIAS
_AFTER = MATCH + 2  # margin below and right of a plane
_NEXT_RING, _NEXT_SWEEP = 1 << 30, 1 << 29  # marks among the steps of a plan

# Source and target planes, height, width, pitch, and the bytes from one plane to the next. The
# target has four: itself, and half a pixel right, down, and both.
Level = tuple[Pointer, Pointer, int, int, int, int]


@functools.lru_cache(maxsize=16)
def _plan(height: int, width: int, effort: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Each level's place in scratch memory, all passes as one list of steps, and the bytes used."""
    sizes = tuning.level_sizes(height, width)
    levels, steps, used = [], [], 0
    for level, (tall, wide) in enumerate(sizes):
        pitch = pitch_for(64 + wide + _AFTER)
        area, start = pitch * (MATCH + tall + _AFTER + 1), len(steps)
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
def _blur_row(row: Pointer) -> Lanes:
    """(1, 3, 3, 1) around each of 32 pairs of pixels."""
    outer = reinterpret(load(row + -1, 64), np.uint16) & 255
    outer += reinterpret(load(row + 1, 64), np.uint16) >> 8
    return outer + pair_sums(load(row, 64)) * 3


@routine
def _halve(out: Pointer, pitch: int, height: int, width: int, above: Pointer, step: int) -> None:
    for y in range(height):
        for x in range(0, width, 32):
            at = above + (2 * y * step + 2 * x)
            outer = _blur_row(at + -step) + _blur_row(at + 2 * step)
            blurred = outer + (_blur_row(at) + _blur_row(at + step)) * 3
            store(out + (y * pitch + x), convert((blurred + 32) >> 6, np.uint8))
    extend(out, pitch, height, width, MATCH, _AFTER)


@routine
def _add_half_pixels(level: Level) -> None:
    _, target, height, width, pitch, area = level
    for y in range(-MATCH, height + MATCH + 1):
        for x in range(-64, width + MATCH + 1, 64):
            at = target + (y * pitch + x)
            here, below = load(at, 64), load(at + pitch, 64)
            right = average(here, load(at + 1, 64))
            store(at + area, right)
            store(at + 2 * area, average(here, below))
            store(at + 3 * area, average(right, average(below, load(at + (pitch + 1), 64))))


@inline
def _window(at: Pointer, pitch: int) -> tuple[Lanes, ...]:
    narrow = at + 4
    return (
        load(at + WIDE_ROWS[0] * pitch, 16),
        load(at + WIDE_ROWS[1] * pitch, 16),
        load(at + WIDE_ROWS[2] * pitch, 16),
        load(at + WIDE_ROWS[3] * pitch, 16),
        join(load(narrow + NARROW_ROWS[0] * pitch, 8), load(narrow + NARROW_ROWS[1] * pitch, 8)),
        join(load(narrow + NARROW_ROWS[2] * pitch, 8), load(narrow + NARROW_ROWS[3] * pitch, 8)),
        join(load(narrow + NARROW_ROWS[4] * pitch, 8), load(narrow + NARROW_ROWS[5] * pitch, 8)),
    )


@inline
def _sads(level: Level, source: tuple[Lanes, ...], x: int, y: int) -> Lanes:
    """`source` against the target's window at (x, y) in quarter pixels, as partial sums."""
    _, target, _, _, pitch, area = level
    below = target + ((y & 2 | x >> 1 & 1) * area + (y >> 2) * pitch + (x >> 2))
    x, y = x + 1, y + 1
    above = target + ((y & 2 | x >> 1 & 1) * area + (y >> 2) * pitch + (x >> 2))
    p, q = _window(below, pitch), _window(above, pitch)
    sums = splat(np.uint32(0), 4)
    for k in range(7):
        sums += sad(source[k], average(p[k], q[k]))
    return sums


@routine
def _border_sads(level: Level, left: int, top: int, dx: int, dy: int) -> Lanes:
    """For a vector that leaves the frame: its match at the nearest place where it does not."""
    source, _, height, width, pitch, _ = level
    x = clamp(left + (dx >> 2), -MATCH // 2, max(width - MATCH // 2, 0)) - (dx >> 2)
    y = clamp(top + (dy >> 2), -MATCH // 2, max(height - MATCH // 2, 0)) - (dy >> 2)
    x, y = clamp(x, -MATCH, width), clamp(y, -MATCH, height)
    window = _window(source + (y * pitch + x), pitch)
    x, y = clamp(4 * x + dx, -4 * MATCH, 4 * width), clamp(4 * y + dy, -4 * MATCH, 4 * height)
    return _sads(level, window, x, y)


@inline
def _measure(
    level: Level, left: int, top: int, window: tuple[Lanes, ...], around: Lanes, vector: int
) -> int:
    """A candidate's SAD, with its distance to the neighbours in the bits above 16."""
    height, width = level[2], level[3]
    dx, dy = (vector & 0xFFFF) - _BIAS, (vector >> 16) - _BIAS
    x, y = 4 * left + dx, 4 * top + dy
    if np.uint64(x + 2 * MATCH) < np.uint64(4 * width) and np.uint64(y + 2 * MATCH) < np.uint64(
        4 * height
    ):
        sums = _sads(level, window, x, y)
    else:
        sums = _border_sads(level, left, top, dx, dy)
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
    out[0], out[9] = row[i], _ZERO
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
            window = _window(source + (top * pitch + left), pitch)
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
            new[j * columns + i] = 2 * parent[y * above_columns + x] - _ZERO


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
        pad(above[0], above[4], luma1[n] if backward else luma0[n], np.int64(MATCH), _AFTER)
        pad(above[1], above[4], luma0[n] if backward else luma1[n], np.int64(MATCH), _AFTER)
        for k in range(1, len(levels)):
            source, target, height, width, pitch, _ = level = _level(memory, levels[k])
            _halve(source, pitch, height, width, above[0], above[4])
            _halve(target, pitch, height, width, above[1], above[4])
            above = level

        for k in range(rows * columns):
            old[k] = _ZERO
        for k in range(len(levels) - 1, -1, -1):
            level, spacing = _level(memory, levels[k]), COARSE_BLOCK if k else block
            _add_half_pixels(level)
            _inherit(new, level, spacing, old)
            old, new = new, old
            for at in range(levels[k, 5], levels[k, 6]):
                if at == levels[k, 5] or steps[at - 1] == _NEXT_SWEEP:
                    first = address(steps, at)
                    _sweep(level, spacing, smoothness, first, old, new, tried, costs[backward, n])
                    old, new = new, old

        for j in range(rows):
            for i in range(columns):
                vector = old[j * columns + i]
                vectors[backward, n, 0, j, i] = ((vector & 0xFFFF) - _BIAS) / 4
                vectors[backward, n, 1, j, i] = ((vector >> 16) - _BIAS) / 4
