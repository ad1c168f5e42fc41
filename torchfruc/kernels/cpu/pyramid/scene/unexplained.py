"""Twin of `ops.pyramid.scene.unexplained`. The judged rows of a cell are one vector of bytes."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.regions import boxes
from torchfruc.kernels.cpu.pyramid.scene.masks import covers
from torchfruc.kernels.cpu.runtime.arrays import fixed_point, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp, share
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    average,
    convert,
    iota,
    join,
    load,
    retype,
    slide,
    splat,
    store,
    total,
    where,
)
from torchfruc.kernels.cpu.runtime.steps import Job, run_steps, turns
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.tuning import scene as tuning
from torchfruc.tuning.scene import (
    CHANGE_CELL,
    CHANGE_ROWS,
    LEAST_DISSOLVE,
    LEAST_RAZOR,
    RAZOR,
    SPREAD_CAP,
)

_CHANGE, _STEPS, _RAZOR, _AREA, _MOVED = range(5)  # measures at rest; those along the motion follow

Plane = tuple[Pointer, int, int, int]  # its corner, pitch, height and width


def fade_unexplained(
    luma0: Tensor,
    luma1: Tensor,
    forward: Tensor,
    backward: Tensor,
    static: Tensor,
    objects: Tensor,
    picture: Tensor,
    relit: Tensor,
    block: int,
) -> Tensor:
    a, b, masks = pixels(luma0), pixels(luma1), covers(static, objects)
    (count, _, height, width), box = a.shape, boxes(picture, a)
    rows, columns = -(-height // CHANGE_CELL), -(-width // CHANGE_CELL)
    motion = fixed_point(forward, 2), fixed_point(backward, 2), block
    step, out, cells = tuning.reduction(height, width) // 2, masks[0].copy(), rows * columns
    args = a, b, *masks, box, relit.numpy(), *motion, step, out
    work = cells >> 5, cells >> 6, cells >> 4, 0
    run_steps(_fade_unexplained, count, work, *args, memory=34 * cells, scratch=64)
    return torch.from_numpy(out.view(np.bool_))


@inline
def _plane(frames: np.ndarray, n: int, c: int) -> Plane:
    return address(frames, n, c), frames.strides[2], frames.shape[2], frames.shape[3]


@routine
def _rows_at_edge(plane: Plane, x: int, y: int, spare: Pointer) -> Lanes:
    corner, pitch, height, width = plane
    for k in range(64):
        row = corner + clamp(y + CHANGE_ROWS[k // CHANGE_CELL], 0, height - 1) * pitch
        spare[k] = row[clamp(x + k % CHANGE_CELL, 0, width - 1)]
    return load(spare, 64)


@routine
def _rows(plane: Plane, x: int, y: int, spare: Pointer) -> Lanes:
    corner, pitch, height, width = plane
    if (min(x, y) < 0) | (x + CHANGE_CELL > width) | (y + CHANGE_ROWS[3] >= height):
        return _rows_at_edge(plane, x, y, spare)
    at = corner + (y * pitch + x)
    upper = join(load(at + CHANGE_ROWS[0] * pitch, 16), load(at + CHANGE_ROWS[1] * pitch, 16))
    lower = join(load(at + CHANGE_ROWS[2] * pitch, 16), load(at + CHANGE_ROWS[3] * pitch, 16))
    return join(upper, lower)


@inline
def _leaves(box: Pointer, x: int, y: int, dx: int, dy: int) -> bool:
    """Whether a vector in half pixels takes part of a cell out of the picture."""
    right, bottom = x + ((dx + 1) >> 1) + CHANGE_CELL, y + ((dy + 1) >> 1) + CHANGE_CELL
    before = (x + (dx >> 1) < box[0]) | (y + (dy >> 1) < box[1])
    return before | (right > box[2] + 1) | (bottom > box[3] + 1)


@routine
def _add_measures(
    out: Pointer, here: Lanes, there: Lanes, taken: Lanes, step: int, times: int
) -> None:
    change = convert(here, np.int16) - convert(there, np.int16)
    beside = slide(change, change, 1) if step == 1 else slide(change, change, 2)
    either = taken | (slide(taken, taken, 1) if step == 1 else slide(taken, taken, 2))
    counted = (either == 0) & ((iota(np.uint8, 64) & 15) < CHANGE_CELL - step)
    steps, change = where(counted, abs(beside - change), 0), where(taken == 0, abs(change), 0)
    razor, area = max(steps, RAZOR) - RAZOR, min(change, SPREAD_CAP)
    for k, sums in enumerate((total(change), total(steps), total(razor), total(area))):
        out[k] += times * sums


@routine
def _window(out: Pointer, measures: Pointer, j: int, i: int, rows: int, columns: int) -> None:
    """Sum the eight measures over 5x3 cells."""
    sums = splat(np.int32(0), 8)
    for v in range(j - 1, j + 2):
        row = measures + 8 * columns * clamp(v, 0, rows - 1)
        for u in range(i - 2, i + 3):
            sums += load(row + 8 * clamp(u, 0, columns - 1), 8)
    store(out, convert(sums, np.int64))


@inline
def _like_text(sums: Pointer) -> tuple[bool, bool]:
    """Whether the change at rest is like thin strokes, and like sharp shapes on a still ground."""
    return 4 * sums[_STEPS] > 3 * sums[_CHANGE], sums[_RAZOR] > 6 * sums[_AREA]


@routine
def _decide(
    out: np.ndarray, measures: Pointer, suspects: Pointer, box: Pointer, relit: bool, sums: Pointer
) -> None:
    (height, width), moved = out.shape, sums + _MOVED
    rows, columns = -(-height // CHANGE_CELL), -(-width // CHANGE_CELL)
    overall, replaced = splat(np.int64(0), 8), 0
    for k in range(rows * columns):
        overall += convert(load(measures + 8 * k, 8), np.int64)
        if suspects[k]:
            j, i = k // columns, k % columns
            _window(sums, measures, j, i, rows, columns)
            (strokes, shapes), razor = _like_text(sums), moved[_RAZOR]
            strokes &= (5 * razor > sums[_RAZOR]) & (2 * razor > 3 * moved[_AREA])
            shapes &= (8 * razor > sums[_RAZOR]) & (razor > 3 * moved[_AREA])
            if (strokes | shapes) & (razor > LEAST_RAZOR):
                replaced += measures[8 * k + _RAZOR]
                _fill(address(out), height, width, (j - 1, j + 2), (i - 3, i + 4))
    store(sums, overall)
    cells = ((box[2] + 1 - box[0]) * (box[3] + 1 - box[1]) + 255) >> 8
    dissolve = relit & (moved[_AREA] > LEAST_DISSOLVE * cells)
    dissolve &= (3 * moved[_STEPS] > 2 * sums[_STEPS]) & (4 * sums[_STEPS] < 3 * sums[_CHANGE])
    smooth = (3 * sums[_STEPS] < sums[_CHANGE]) & (sums[_RAZOR] < 4 * cells)
    dissolve &= (10 * moved[_RAZOR] >= 7 * sums[_RAZOR]) | smooth
    if dissolve or (sums[_RAZOR] > 2 * sums[_AREA] and 4 * replaced > sums[_RAZOR]):
        _fill(address(out), height, width, (-rows, rows), (-columns, columns))


@Kernel
def _fade_unexplained(
    queue: np.ndarray,
    scratch: np.ndarray,
    shared: np.ndarray,
    job: Job,
    luma0: np.ndarray,
    luma1: np.ndarray,
    static: np.ndarray,
    objects: np.ndarray,
    used: np.ndarray,
    boxes: np.ndarray,
    relit: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    block: int,
    step: int,
    out: np.ndarray,
) -> None:
    """The steps: measure at rest, find suspects, measure along the motion near them, decide."""
    rows, columns = -(-out.shape[2] // CHANGE_CELL), -(-out.shape[3] // CHANGE_CELL)
    spare, nothing = address(scratch), splat(np.uint8(0), 64)
    memory, sums = address(shared) if len(shared) else spare + 64, retype(spare, np.int64)
    measures, suspects = retype(memory, np.int32), memory + 32 * rows * columns
    needed = suspects + rows * columns
    for task in claim(queue):
        (first, end), (top, bottom) = turns(job, task, 4), share(task % job[5], job[5], rows)
        for turn in range(first, end):
            n, kind = turn // 4, turn % 4
            box, lumas = address(boxes, n), (_plane(luma0, n, 0), _plane(luma1, n, 0))
            masks = _plane(static, n, 0), _plane(objects, n, 0), _plane(objects, n, 1)
            if kind == 3:
                _decide(out[n, 0], measures, suspects, box, relit[n], sums)
            for j in range(top, bottom if kind < 3 else top):
                for i in range(columns):
                    x, y, k = CHANGE_CELL * i, CHANGE_CELL * j, j * columns + i
                    own = measures + 8 * k
                    if kind == 0:
                        a, b = _rows(lumas[0], x, y, spare), _rows(lumas[1], x, y, spare)
                        store(own, splat(np.int32(0), 8))
                        _add_measures(own, a, b, nothing, step, 2)
                        suspects[k], needed[k] = False, relit[n]
                    elif kind == 1 and own[_RAZOR]:
                        _window(sums, measures, j, i, rows, columns)
                        suspects[k] = max(_like_text(sums))
                        for v in range(max(j - 1, 0), min(j + 2, rows) if suspects[k] else 0):
                            for u in range(max(i - 2, 0), min(i + 3, columns)):
                                needed[v * columns + u] = True
                    rim = _leaves(box, x, y, -2, -2) | _leaves(box, x, y, 2, 2)
                    for side in range(2 if kind == 2 and needed[k] and not rim else 0):
                        v = min((y + 8) >> (3 + block // 16), forward.shape[2] - 1)
                        u = min((x + 8) >> (3 + block // 16), forward.shape[3] - 1)
                        field, reverse = (backward, forward) if side else (forward, backward)
                        dx, dy = np.int64(field[n, 0, v, u]), np.int64(field[n, 1, v, u])
                        ex, ey = -reverse[n, 0, v, u], -reverse[n, 1, v, u]
                        lone = abs(dx - ex) + abs(dy - ey) > 2 * CHANGE_CELL
                        if lone and _leaves(box, x, y, dx, dy):
                            dx, dy = ex, ey
                        if _leaves(box, x, y, dx, dy) or _leaves(box, x, y, ex, ey):
                            continue
                        x0, y0, other, taken = (
                            x + (dx >> 1),
                            y + (dy >> 1),
                            lumas[1 - side],
                            nothing,
                        )
                        for m in range(3):
                            if used[n] >> m & 1:
                                taken = taken | _rows(masks[m], x, y, spare)
                                taken = taken | _rows(masks[m], x0, y0, spare)
                        there = _rows(other, x0 + (dx & 1), y0 + (dy & 1), spare)
                        there = average(there, _rows(other, x0, y0, spare))
                        here = _rows(lumas[side], x, y, spare)
                        _add_measures(own + _MOVED, here, there, taken, step, 1)


@routine
def _fill(
    out: Pointer, height: int, width: int, rows: tuple[int, int], columns: tuple[int, int]
) -> None:
    for y in range(max(CHANGE_CELL * rows[0], 0), min(CHANGE_CELL * rows[1], height)):
        for x in range(max(CHANGE_CELL * columns[0], 0), min(CHANGE_CELL * columns[1], width)):
            out[y * width + x] = 1
