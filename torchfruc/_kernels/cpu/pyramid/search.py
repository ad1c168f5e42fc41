"""Twin of `ops.pyramid.search`."""

import functools
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.frames import as_clip
from torchfruc._kernels.cpu.pyramid.matching import Level, unpack
from torchfruc._kernels.cpu.pyramid.opening import SPARE_BYTES, find_pan, follow_pan, inherit
from torchfruc._kernels.cpu.pyramid.planes import AFTER, add_half_pixels, copy_picture, halve
from torchfruc._kernels.cpu.pyramid.regions import box_at, boxes
from torchfruc._kernels.cpu.pyramid.sweep import END, Fields, Grid, Pass, Rows, add_margin, sweep
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import Box, pitch_for
from torchfruc._kernels.cpu.runtime.simd import Pointer, address
from torchfruc._kernels.cpu.runtime.steps import Job, run_steps, turns
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, share
from torchfruc._tuning import search as tuning
from torchfruc._tuning.search import COARSE_BLOCK, MATCH

_LEFT = 64  # margin left of a plane, which keeps its rows aligned
_BUILD, _HALVES, _INHERIT, _SWEEP = range(4)  # the kinds of step

Turn = tuple[int, int, int]  # a pair, one of its two frames or directions, and a step
Found = tuple[np.ndarray, np.ndarray]  # the vectors and their SADs


class Plan(NamedTuple):
    """The search of one pair, whatever it shows.

    Attributes:
        levels: For each the start, height, width, pitch and area of its planes, then the size, rows
            and columns of its blocks, and its smoothness.
        steps: For each its kind, its level, where its rings start, and its rough time.
        rings: Those of all sweeps, as one list.
        used: The bytes of the planes. The fields come after them.
        pitch, field: The vectors in a row and in the whole of a field, with margins, on any level.
    """

    levels: np.ndarray
    steps: np.ndarray
    rings: np.ndarray
    used: int
    pitch: int
    field: int


class Pairs(NamedTuple):
    """The frames, their pictures, and whether the first is the second of the pair before."""

    luma0: np.ndarray
    luma1: np.ndarray
    box: np.ndarray
    follows: np.ndarray


@functools.lru_cache(maxsize=16)
def _plan(height: int, width: int, block: int, effort: int, smoothness: int) -> Plan:
    passes: list[tuple[int, int, int, int]] = []
    rings: list[int] = []
    levels, builds, used = [], [], 0
    sizes = tuning.level_sizes(height, width)
    finest, effort = tuning.finest_level(height, width, block, effort)
    for k, (tall, wide) in enumerate(sizes):
        pitch, spacing = pitch_for(_LEFT + wide + AFTER), COARSE_BLOCK if k else block
        area, grid = pitch * (MATCH + tall + AFTER + 1), (-(-tall // spacing), -(-wide // spacing))
        stiffness = tuning.smoothness_on(k - finest, smoothness)
        origin = used + MATCH * pitch + _LEFT
        levels.append((origin, tall, wide, pitch, area, spacing, *grid, stiffness))
        used += 8 * area
        builds.append((_BUILD, k, 0, area >> 13))
        if k < finest:
            continue
        blocks = grid[0] * grid[1]
        builds.append((_HALVES, k, 0, area >> 12))
        own = [(_INHERIT, k, 0, blocks // (32 if k == finest else 256))]
        for each in tuning.sweeps(effort, k - finest, len(sizes) - finest):
            own.append((_SWEEP, k, len(rings), blocks * (4 + sum(map(len, each))) // 100))
            for ring in each:
                rings += [*((y << 16) + x for x, y in ring), END]
            rings.append(END)
        passes = own + passes
    rows, pitch = -(-height // block) + 3, -(-width // block) + 32  # with room for whole groups
    tables = np.array(levels), np.array(builds + passes), np.array(rings)
    return Plan(*tables, used, pitch, rows * pitch)


def follow_motion(
    luma0: Tensor, luma1: Tensor, picture: Tensor, block: int, effort: int, smoothness: int
) -> tuple[Tensor, Tensor]:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    (count, height, width), box = a.shape, boxes(picture, a)
    plan = _plan(height, width, block, effort, smoothness)
    rows, columns = -(-height // block), -(-width // block)
    vectors = new_result((2, count, 2, rows, columns), np.float32)
    costs = new_result((2, count, rows, columns), np.int32)
    follows = np.zeros(count, np.bool_)
    if as_clip(a, b) is not None:
        follows[1:] = (box[1:] == box[:-1]).all(1)
    args, size = (Pairs(a, b, box, follows), plan, (vectors, costs)), plan.used + 6 * 4 * plan.field
    work = plan.steps[:, 3].tolist()
    run_steps(_follow_motion, count, work, *args, memory=size, scratch=SPARE_BYTES)
    return as_tensor(vectors), as_tensor(costs)


@inline
def _build(memory: Pointer, plan: Plan, pairs: Pairs, turn: Turn, part: tuple[int, int]) -> None:
    """Make a share of the rows of one frame's planes."""
    n, side, step = turn
    kind, k, box = plan.steps[step, 0], plan.steps[step, 1], box_at(pairs.box, n)
    level = _level(memory, address(plan.levels, k), (n + side) & 1, box, k)
    rows = share(part[0], part[1], MATCH + level.height + AFTER)
    if kind == _HALVES:
        add_half_pixels(level, rows)
    elif k == 0:
        luma = pairs.luma1 if side else pairs.luma0
        copy_picture(level, rows, luma[n], box)
    else:
        above = _level(memory, address(plan.levels, k - 1), (n + side) & 1, box, k)
        halve(level, rows, above.source, above.pitch)


@inline
def _fields(memory: Pointer, plan: Plan, side: int, step: int) -> Fields:
    """Each step reads the two fields that the one before it wrote."""
    start, size = (memory + plan.used).bitcast(np.int32) + (plan.pitch + 1), plan.field
    before, after = start + 2 * size * (step & 1), start + 2 * size * (1 - (step & 1))
    own, other = side * size, (1 - side) * size
    return Fields(before + own, before + other, after + own, start + (4 * size + own))


@inline
def _improve(
    memory: Pointer, plan: Plan, box: Box, turn: Turn, part: tuple[int, int], spare: Pointer
) -> Rows:
    """Inherit or sweep a share of one direction's field, and return its rows."""
    (n, side, step), levels = turn, plan.levels
    k, finest = plan.steps[step, 1], plan.steps[-1, 1]
    level = _level(memory, address(levels, k), (n + side) & 1, box, k)
    grid = Grid(levels[k, 5], levels[k, 6], levels[k, 7], plan.pitch)
    band, fields = share(part[0], part[1], grid.rows), _fields(memory, plan, side, step)
    if plan.steps[step, 0] == _SWEEP:
        rings = address(plan.rings, plan.steps[step, 2])
        sweep(level, grid, band, Pass(rings, levels[k, 8], k == finest), fields, spare)
    else:
        rows, columns = (0, 0) if k + 1 == len(levels) else (levels[k + 1, 6], levels[k + 1, 7])
        parent = fields.old, rows, columns
        inherit(fields.new, grid, band, parent)
        if k == finest:
            follow_pan(level, grid, band, fields.new, find_pan(level, grid, parent, spare), spare)
    add_margin(fields.new, grid, band)
    return band


@inline
def _report(found: Found, memory: Pointer, plan: Plan, turn: Turn, band: Rows) -> None:
    """Write a band of the last step's vectors, in pixels, and their SADs."""
    (n, side, step), (vectors, costs) = turn, found
    fields, unit = _fields(memory, plan, side, step), np.float32((1 << plan.steps[step, 1]) / 4)
    for j in range(band[0], band[1]):
        xs, ys = address(vectors, side, n, 0, j), address(vectors, side, n, 1, j)
        cost, row = address(costs, side, n, j), j * plan.pitch
        for i in range(costs.shape[3]):
            x, y = unpack(fields.new[row + i])
            xs[i], ys[i], cost[i] = x * unit, y * unit, fields.sads[row + i]


@kernel
def _follow_motion(
    band: Band, shared: np.ndarray, job: Job, pairs: Pairs, plan: Plan, found: Found
) -> None:
    memory = address(shared) if len(shared) else band.scratch + SPARE_BYTES
    (first, end), part = turns(job, band, len(plan.steps)), (band.top, job.parts)
    for turn in range(first, end):
        n, step = divmod(turn, len(plan.steps))
        # In a clip, a pair's first frame has the planes that were made for the pair before.
        built = pairs.follows[n] and (len(shared) > 0 or n > first // len(plan.steps))
        for side in range(2):
            if plan.steps[step, 0] >= _INHERIT:
                picture = box_at(pairs.box, n)
                rows = _improve(memory, plan, picture, (n, side, step), part, band.scratch)
                if step + 1 == len(plan.steps):
                    _report(found, memory, plan, (n, side, step), rows)
            elif side or not built:
                _build(memory, plan, pairs, (n, side, step), part)


@inline
def _level(memory: Pointer, plan: Pointer, slot: int, box: Box, k: int) -> Level:
    """A level whose source is the frame in `slot`, and whose target is the other."""
    origin, area = memory + plan[0], plan[4]
    left, top, half = box.left >> k, box.top >> k, MATCH // 2
    right, bottom = max((box.right >> k) + 1 - half, left), max((box.bottom >> k) + 1 - half, top)
    source, target = origin + 4 * area * slot, origin + 4 * area * (1 - slot)
    inside = left - half, top - half, right, bottom
    return Level(source, target, plan[1], plan[2], plan[3], area, *inside)
