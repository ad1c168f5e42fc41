"""Twin of `ops.pyramid.search`: the order of the work, and the layout of its memory.

The torch op takes the whole batch through each pass. Here one kernel takes a pair through all the
passes, so that its planes stay in the cache. In a clip, each frame's pyramid is built once and
serves both its pairs. The steps themselves are in `planes`, `initial_field` and `sweep`.

A pair's memory holds eight planes for each level, four for each frame, and then six fields: the old
vectors, the new vectors and the SADs of both directions.
"""

import functools
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid import initial_field, planes
from torchfruc._kernels.cpu.pyramid.initial_field import SCRATCH_BYTES, CoarserField
from torchfruc._kernels.cpu.pyramid.matching import Level, pack_step, unpack
from torchfruc._kernels.cpu.pyramid.planes import FAR_MARGIN, LEFT_MARGIN, TOP_MARGIN
from torchfruc._kernels.cpu.pyramid.regions import box_at, boxes
from torchfruc._kernels.cpu.pyramid.sweep import (
    END,
    BlockGrid,
    Fields,
    SweepSettings,
    add_margin,
    sweep,
)
from torchfruc._kernels.cpu.runtime.arrays import as_clip, as_tensor, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import Box, Span, ceil_div, pitch_for
from torchfruc._kernels.cpu.runtime.simd import Pointer, address
from torchfruc._kernels.cpu.runtime.steps import Job, run_steps, turns
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, share
from torchfruc._tuning import search as tuning
from torchfruc._tuning.search import COARSE_BLOCK, MATCH

# The kinds of step. The first two work on a frame's planes, and the others on a direction's field.
_BUILD, _HALF_PIXELS, _INHERIT, _SWEEP = range(4)
# The columns of `Plan.steps`. `_RINGS` is where a sweep's rings start, and `_TIME` is a rough one,
# in microseconds.
_KIND, _LEVEL, _RINGS, _TIME = range(4)
# The columns of `Plan.levels`: five for the planes, and four for the blocks.
_ORIGIN, _HEIGHT, _WIDTH, _PITCH, _AREA, _BLOCK, _ROWS, _COLUMNS, _SMOOTHNESS = range(9)


class Plan(NamedTuple):
    """All of a search that depends only on the frames' size and the settings.

    Attributes:
        levels: A row for each level, finest first.
        steps: A row for each step, in order.
        rings: The packed steps of all sweeps' rings, each ring and each sweep closed by `END`.
        plane_bytes: The size of all planes together.
        field_pitch, field_size: The int32s in a row of a field and in all of it, on any level.
    """

    levels: np.ndarray
    steps: np.ndarray
    rings: np.ndarray
    plane_bytes: int
    field_pitch: int
    field_size: int


class Pairs(NamedTuple):
    """The frames (N, H, W), and their pictures (N, 4).

    Attributes:
        follows: Whether a pair's first frame is the second of the pair before, with the same
            picture. (N,)
    """

    luma0: np.ndarray
    luma1: np.ndarray
    pictures: np.ndarray
    follows: np.ndarray


class Task(NamedTuple):
    """One of the `parts` of a step, for one frame or direction of pair n."""

    n: int
    side: int
    step: int
    part: int
    parts: int


def follow_motion(
    luma0: Tensor, luma1: Tensor, picture: Tensor, block: int, effort: int, smoothness: int
) -> tuple[Tensor, Tensor]:
    """Return the vectors (2, N, 2, h, w) and the SADs (2, N, h, w) of both directions."""
    first = pixels(luma0)[:, 0]
    second = pixels(luma1)[:, 0]
    count, height, width = first.shape
    pictures = boxes(picture, first)
    follows = np.zeros(count, np.bool_)
    if as_clip(first, second) is not None:
        follows[1:] = (pictures[1:] == pictures[:-1]).all(1)

    grid = ceil_div(height, block), ceil_div(width, block)
    vectors = new_result((2, count, 2, *grid), np.float32)
    sads = new_result((2, count, *grid), np.int32)
    plan = _plan(height, width, block, effort, smoothness)
    args = Pairs(first, second, pictures, follows), plan, vectors, sads
    times = plan.steps[:, _TIME].tolist()
    memory = plan.plane_bytes + 6 * 4 * plan.field_size
    run_steps(_follow_motion, count, times, *args, memory=memory, scratch=SCRATCH_BYTES)
    return as_tensor(vectors), as_tensor(sads)


@functools.lru_cache(maxsize=16)
def _plan(height: int, width: int, block: int, effort: int, smoothness: int) -> Plan:
    sizes = tuning.level_sizes(height, width)
    finest, effort = tuning.finest_level(height, width, block, effort)
    levels = []
    building_steps = []  # from the finest level up
    searching_steps: list[tuple[int, int, int, int]] = []  # from the coarsest level down
    rings: list[int] = []
    plane_bytes = 0
    for k, (level_height, level_width) in enumerate(sizes):
        pitch = pitch_for(LEFT_MARGIN + level_width + FAR_MARGIN)
        area = pitch * (TOP_MARGIN + level_height + FAR_MARGIN + 1)
        origin = plane_bytes + TOP_MARGIN * pitch + LEFT_MARGIN
        plane_bytes += 8 * area
        level_block = COARSE_BLOCK if k else block
        rows = ceil_div(level_height, level_block)
        columns = ceil_div(level_width, level_block)
        of_planes = origin, level_height, level_width, pitch, area
        of_blocks = level_block, rows, columns, tuning.smoothness_on(k - finest, smoothness)
        levels.append(of_planes + of_blocks)

        building_steps.append((_BUILD, k, 0, area >> 13))
        if k < finest:  # this level is only there to be halved
            continue
        building_steps.append((_HALF_PIXELS, k, 0, area >> 12))
        blocks = rows * columns
        steps = [(_INHERIT, k, 0, blocks // (32 if k == finest else 256))]
        for sweep_rings in tuning.sweeps(effort, k - finest, len(sizes) - finest):
            candidates = 4 + sum(map(len, sweep_rings))
            steps.append((_SWEEP, k, len(rings), blocks * candidates // 100))
            for ring in sweep_rings:
                rings += [pack_step(x, y) for x, y in ring]
                rings.append(END)
            rings.append(END)
        searching_steps = steps + searching_steps

    # A field has a margin, and room to load and store whole groups past the end of its last row.
    field_pitch = ceil_div(width, block) + 32
    field_size = field_pitch * (ceil_div(height, block) + 3)
    all_steps = np.array(building_steps + searching_steps)
    return Plan(np.array(levels), all_steps, np.array(rings), plane_bytes, field_pitch, field_size)


@inline
def _level_for(memory: Pointer, plan: Plan, task: Task, k: int, picture: Box) -> Level:
    """Return level k, with the task's frame as the source."""
    row = address(plan.levels, k)
    origin = memory + row[_ORIGIN]
    area = row[_AREA]
    # The frames swap places from pair to pair, so a second frame is in place as the next first.
    place = (task.n + task.side) & 1
    left = picture.left >> k
    top = picture.top >> k
    return Level(
        source=origin + 4 * area * place,
        target=origin + 4 * area * (1 - place),
        height=row[_HEIGHT],
        width=row[_WIDTH],
        pitch=row[_PITCH],
        area=area,
        first_x=left - MATCH // 2,
        first_y=top - MATCH // 2,
        last_x=max((picture.right >> k) + 1 - MATCH // 2, left),
        last_y=max((picture.bottom >> k) + 1 - MATCH // 2, top),
    )


@inline
def _fields_for(memory: Pointer, plan: Plan, task: Task) -> Fields:
    """Return a task's fields. The old and the new ones swap places from step to step."""
    size = plan.field_size
    start = (memory + plan.plane_bytes).bitcast(np.int32) + (plan.field_pitch + 1)
    old = start + 2 * size * (task.step & 1)
    new = start + 2 * size * (1 - (task.step & 1))
    own = task.side * size
    opposite = (1 - task.side) * size
    return Fields(old + own, old + opposite, new + own, start + (4 * size + own))


@inline
def _build_planes(memory: Pointer, plan: Plan, pairs: Pairs, task: Task) -> None:
    """Do a part of a `_BUILD` or `_HALF_PIXELS` step."""
    k = plan.steps[task.step, _LEVEL]
    picture = box_at(pairs.pictures, task.n)
    level = _level_for(memory, plan, task, k, picture)
    rows = share(task.part, task.parts, TOP_MARGIN + level.height + FAR_MARGIN)
    if plan.steps[task.step, _KIND] == _HALF_PIXELS:
        planes.add_half_pixels(level, rows)
    elif k == 0:
        luma = pairs.luma1 if task.side else pairs.luma0
        planes.copy_picture(level, rows, luma[task.n], picture)
    else:
        finer = _level_for(memory, plan, task, k - 1, picture)
        planes.halve(level, rows, finer.source, finer.pitch)


@inline
def _update_field(memory: Pointer, plan: Plan, picture: Box, task: Task, scratch: Pointer) -> Span:
    """Do a part of an `_INHERIT` or `_SWEEP` step, and return the rows that it covers."""
    levels = plan.levels
    k = plan.steps[task.step, _LEVEL]
    is_finest = k == plan.steps[-1, _LEVEL]
    level = _level_for(memory, plan, task, k, picture)
    grid = BlockGrid(levels[k, _BLOCK], levels[k, _ROWS], levels[k, _COLUMNS], plan.field_pitch)
    band = share(task.part, task.parts, grid.rows)
    fields = _fields_for(memory, plan, task)
    if plan.steps[task.step, _KIND] == _SWEEP:
        rings = address(plan.rings, plan.steps[task.step, _RINGS])
        settings = SweepSettings(rings, levels[k, _SMOOTHNESS], is_finest)
        sweep(level, grid, band, settings, fields, scratch)
    else:
        coarser = CoarserField(fields.old, 0, 0)
        if k + 1 < len(levels):
            coarser = CoarserField(fields.old, levels[k + 1, _ROWS], levels[k + 1, _COLUMNS])
        initial_field.inherit(fields.new, grid, band, coarser)
        if is_finest:
            pan = initial_field.find_pan(level, grid, coarser, scratch)
            initial_field.follow_pan(level, grid, band, fields.new, pan, scratch)
    add_margin(fields.new, grid, band)
    return band


@inline
def _write_results(
    vectors: np.ndarray, sads: np.ndarray, memory: Pointer, plan: Plan, task: Task, band: Span
) -> None:
    """Write a band of the last step's vectors, in pixels of the full frame, and their SADs."""
    fields = _fields_for(memory, plan, task)
    quarter_pixel = np.float32((1 << plan.steps[task.step, _LEVEL]) / 4)
    for j in range(band[0], band[1]):
        xs = address(vectors, task.side, task.n, 0, j)
        ys = address(vectors, task.side, task.n, 1, j)
        row_sads = address(sads, task.side, task.n, j)
        row = j * plan.field_pitch
        for i in range(sads.shape[3]):
            dx, dy = unpack(fields.new[row + i])
            xs[i] = dx * quarter_pixel
            ys[i] = dy * quarter_pixel
            row_sads[i] = fields.sads[row + i]


@kernel
def _follow_motion(
    band: Band,
    shared: np.ndarray,
    job: Job,
    pairs: Pairs,
    plan: Plan,
    vectors: np.ndarray,
    sads: np.ndarray,
) -> None:
    is_shared = len(shared) > 0
    memory = address(shared) if is_shared else band.scratch + SCRATCH_BYTES
    steps = len(plan.steps)
    first_turn, end_turn = turns(job, band, steps)
    for turn in range(first_turn, end_turn):
        n, step = divmod(turn, steps)
        holds_previous_pair = is_shared or n > first_turn // steps
        first_frame_is_built = pairs.follows[n] and holds_previous_pair
        for side in range(2):
            task = Task(n, side, step, band.top, job.parts)
            if plan.steps[step, _KIND] >= _INHERIT:
                rows = _update_field(memory, plan, box_at(pairs.pictures, n), task, band.scratch)
                if step + 1 == steps:
                    _write_results(vectors, sads, memory, plan, task, rows)
            elif side == 1 or not first_frame_is_built:
                _build_planes(memory, plan, pairs, task)
