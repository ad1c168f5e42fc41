"""Twin of `ops.pyramid.scene.unexplained`. The judged rows of a cell are one vector of bytes."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.regions import boxes
from torchfruc.kernels.cpu.pyramid.scene.masks import covers
from torchfruc.kernels.cpu.runtime.arrays import SMALL, fixed_point, pixels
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
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning import scene as tuning
from torchfruc.tuning.scene import (
    CHANGE_CELL,
    CHANGE_ROWS,
    LEAST_DISSOLVE,
    LEAST_RAZOR,
    RAZOR,
    SPREAD_CAP,
)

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
    # For each cell, four measures at rest and then four along the motion.
    measures, parts = np.empty((count, rows, columns, 8), np.int32), bands(count, rows // 4)
    motion = fixed_point(forward, 2), fixed_point(backward, 2), block
    args = a, b, *masks, box, *motion, tuning.reduction(height, width) // 2, parts, measures
    run(_measure_cells, count * parts, *args, scratch=64, alone=a.size < SMALL // 4)
    out = masks[0].copy()
    run(
        _fade,
        count,
        measures,
        box,
        relit.numpy(),
        out,
        scratch=64,
        alone=measures.size < SMALL // 8,
    )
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
def _measures(here: Lanes, there: Lanes, taken: Lanes, step: int) -> tuple[int, int, int, int]:
    change = convert(here, np.int16) - convert(there, np.int16)
    beside = slide(change, change, 1) if step == 1 else slide(change, change, 2)
    either = taken | (slide(taken, taken, 1) if step == 1 else slide(taken, taken, 2))
    counted = (either == 0) & ((iota(np.uint8, 64) & 15) < CHANGE_CELL - step)
    steps, change = where(counted, abs(beside - change), 0), where(taken == 0, abs(change), 0)
    razor, area = max(steps, RAZOR) - RAZOR, min(change, SPREAD_CAP)
    return total(change), total(steps), total(razor), total(area)


@Kernel
def _measure_cells(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    static: np.ndarray,
    objects: np.ndarray,
    used: np.ndarray,
    box: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    block: int,
    step: int,
    parts: int,
    out: np.ndarray,
) -> None:
    spare, nothing = address(scratch), splat(np.uint8(0), 64)
    for task in claim(queue):
        n, (top, bottom) = task // parts, share(task % parts, parts, out.shape[1])
        lumas = _plane(luma0, n, 0), _plane(luma1, n, 0)
        masks = _plane(static, n, 0), _plane(objects, n, 0), _plane(objects, n, 1)
        for j in range(top, bottom):
            for i in range(out.shape[2]):
                x, y, sums = CHANGE_CELL * i, CHANGE_CELL * j, address(out, n, j, i)
                a, b = _rows(lumas[0], x, y, spare), _rows(lumas[1], x, y, spare)
                at_rest = _measures(a, b, nothing, step)
                for k in range(4):
                    sums[k], sums[4 + k] = 2 * at_rest[k], 0
                v, u = (
                    min((y + 8) // block, forward.shape[2] - 1),
                    min((x + 8) // block, forward.shape[3] - 1),
                )
                for side in range(2):
                    field, reverse = (backward, forward) if side else (forward, backward)
                    dx, dy = np.int64(field[n, 0, v, u]), np.int64(field[n, 1, v, u])
                    ex, ey, edges = -reverse[n, 0, v, u], -reverse[n, 1, v, u], address(box, n)
                    if abs(dx - ex) + abs(dy - ey) > 2 * CHANGE_CELL and _leaves(
                        edges, x, y, dx, dy
                    ):
                        dx, dy = ex, ey
                    if _leaves(edges, x, y, dx, dy) or _leaves(edges, x, y, ex, ey):
                        continue
                    other = lumas[1 - side]
                    x0, y0, x1, y1 = x + (dx >> 1), y + (dy >> 1), x - (-dx >> 1), y - (-dy >> 1)
                    taken = nothing
                    for k in range(3):
                        if used[n] >> k & 1:
                            taken = (
                                taken
                                | _rows(masks[k], x, y, spare)
                                | _rows(masks[k], x0, y0, spare)
                            )
                    there = average(_rows(other, x0, y0, spare), _rows(other, x1, y1, spare))
                    moved = _measures(b if side else a, there, taken, step)
                    for k in range(4):
                        sums[4 + k] += moved[k]


@Kernel
def _fade(
    queue: np.ndarray,
    scratch: np.ndarray,
    measures: np.ndarray,
    box: np.ndarray,
    relit: np.ndarray,
    out: np.ndarray,
) -> None:
    (_count, rows, columns, _eight), (height, width) = measures.shape, out.shape[2:]
    lanes = retype(address(scratch), np.int64)
    for n in claim(queue):
        overall, replaced = splat(np.int64(0), 8), 0
        for j in range(rows):
            for i in range(columns):
                own = address(measures, n, j, i)
                overall += convert(load(own, 8), np.int64)
                if own[2] == 0:
                    continue
                sums = splat(np.int32(0), 8)
                for v in range(j - 1, j + 2):
                    row = address(measures, n, clamp(v, 0, rows - 1))
                    for u in range(i - 2, i + 3):
                        sums += load(row + 8 * clamp(u, 0, columns - 1), 8)
                store(lanes, convert(sums, np.int64))
                change0, steps0, razor0, area0, razor, area = (
                    lanes[0],
                    lanes[1],
                    lanes[2],
                    lanes[3],
                    lanes[6],
                    lanes[7],
                )
                strokes = (4 * steps0 > 3 * change0) & (5 * razor > razor0) & (2 * razor > 3 * area)
                shapes = (razor0 > 6 * area0) & (8 * razor > razor0) & (razor > 3 * area)
                if (strokes | shapes) & (razor > LEAST_RAZOR):
                    replaced += own[2]
                    _fill(address(out, n), height, width, (j - 1, j + 2), (i - 1, i + 2))
        store(lanes, overall)
        steps0, razor0, area0, steps, razor, area = (
            lanes[1],
            lanes[2],
            lanes[3],
            lanes[5],
            lanes[6],
            lanes[7],
        )
        cells = ((box[n, 2] + 1 - box[n, 0]) * (box[n, 3] + 1 - box[n, 1]) + 255) >> 8
        dissolve = (
            relit[n] & (10 * (steps - 4 * razor) > 7 * steps0) & (area > LEAST_DISSOLVE * cells)
        )
        if dissolve or (razor0 > 2 * area0 and 4 * replaced > razor0):
            _fill(address(out, n), height, width, (-rows, rows), (-columns, columns))


@routine
def _fill(
    out: Pointer, height: int, width: int, rows: tuple[int, int], columns: tuple[int, int]
) -> None:
    for y in range(max(CHANGE_CELL * rows[0], 0), min(CHANGE_CELL * rows[1], height)):
        for x in range(max(CHANGE_CELL * columns[0], 0), min(CHANGE_CELL * columns[1], width)):
            out[y * width + x] = 1
