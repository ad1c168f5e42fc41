"""Change without motion: cells are measured and judged, then whole pairs, and the mask is drawn.

A cell has eight measures: its change, steps, razor and area at rest, and then along the motion.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc.kernels.gpu.pyramid.scene.bars import bounds
from torchfruc.kernels.gpu.runtime.integers import blocks
from torchfruc.kernels.gpu.runtime.launching import cells, dense, fixed, kernel, launch, launch_over
from torchfruc.kernels.gpu.runtime.planes import (
    field_of,
    inside,
    plane_of,
    pointers,
    read,
    read_along,
    squares,
    total,
    vector_at,
)
from torchfruc.tables import resident
from torchfruc.tuning import scene as tuning

CELL, ROWS = fixed(tuning.CHANGE_CELL), fixed(len(tuning.CHANGE_ROWS))
RAZOR, LEAST_RAZOR = fixed(tuning.RAZOR), fixed(tuning.LEAST_RAZOR)
SPREAD_CAP, LEAST_DISSOLVE = fixed(tuning.SPREAD_CAP), fixed(tuning.LEAST_DISSOLVE)
_CHANGE, _STEPS, _RAZOR, _AREA, _MOVED = map(fixed, range(5))
_RUN = fixed(256)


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
    (count, _, height, width), grid = luma0.shape, cells(luma0, tuning.CHANGE_CELL)
    static, objects, picture, relit = dense(static, objects, picture, relit)
    measures = luma0.new_empty(count, 8, *grid, dtype=torch.int32)
    replaced, whole = static.new_empty(count, *grid), static.new_empty(count)
    known = static, objects if objects.shape[1] else static, objects.shape[1], picture
    rows = resident(tuning.CHANGE_ROWS, luma0.device, torch.int32)
    sizes = height, width, block, tuning.reduction(height, width) // 2
    inputs = *dense(luma0, luma1, forward, backward), *known, rows, *sizes
    launch_over(_measure, replaced.numel(), 8, *inputs, measures)
    launch_over(_judge_cells, replaced.numel(), 8, measures, *grid, replaced)
    launch(_judge_pairs, count, measures, replaced, picture, relit, height, width, whole)
    out = static.new_empty(static.shape)
    launch_over(_draw, replaced.numel(), 8, static, replaced, whole, height, width, out)
    return out


@triton.jit
def _taken(covers: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    static, objects, masks, area = covers
    at, sought = pointers((objects, static[1], static[2]), y, x), masks > 0
    return (read(static, y, x) > 0) | tl.load(at, sought, 0) | tl.load(at + area, sought, 0)


@triton.jit
def _changes(pair: tl.tuple, y: tl.tensor, x: tl.tensor, dy: tl.tensor, dx: tl.tensor) -> tl.tuple:
    """Some pixels' change at rest and along vectors in half pixels, and if the second counts."""
    own, other, covers = pair
    here = read(own, y, x)
    taken = _taken(covers, y, x) | _taken(covers, y + (dy >> 1), x + (dx >> 1))
    return here - read(other, y, x), here - read_along(other, y, x, dy, dx), ~taken


@triton.jit
def _measures(change: tl.tensor, steps: tl.tensor) -> tl.tuple:
    razor, area = tl.maximum(steps - RAZOR, 0), tl.minimum(change, SPREAD_CAP)
    return total(change), total(steps), total(razor), total(area)


@triton.jit
def _stays(
    box: tl.tuple, top: tl.tensor, left: tl.tensor, dy: tl.tensor, dx: tl.tensor
) -> tl.tensor:
    """Whether cells are in the picture after moving by so many half pixels."""
    bottom, right = top + ((dy + 1) >> 1) + CELL - 1, left + ((dx + 1) >> 1) + CELL - 1
    return inside(box, top + (dy >> 1), left + (dx >> 1)) & inside(box, bottom, right)


@triton.jit
def _one_way(
    pair: tl.tuple, own: tl.tuple, reverse: tl.tuple, box: tl.tuple, cell: tl.tuple
) -> tl.tuple:
    """The measures from one frame to the other, at rest and along its vectors."""
    top, left, y, x, step = cell
    lone = tl.abs(own[0] + reverse[0]) + tl.abs(own[1] + reverse[1]) > 2 * CELL
    lone &= ~_stays(box, top, left, own[0], own[1])
    dy, dx = tl.where(lone, -reverse[0], own[0]), tl.where(lone, -reverse[1], own[1])
    stays = _stays(box, top, left, dy, dx) & _stays(box, top, left, -reverse[0], -reverse[1])
    stays &= inside(box, top - 1, left - 1) & inside(box, top + CELL, left + CELL)
    rest, moved, counted = _changes(pair, y, x, dy, dx)
    next_rest, next_moved, next_counted = _changes(pair, y, x + step, dy, dx)
    paired, counted = x + step < left + CELL, counted & stays
    steps = tl.where(paired & counted & next_counted, tl.abs(next_moved - moved), 0)
    at_rest = _measures(tl.abs(rest), tl.where(paired, tl.abs(next_rest - rest), 0))
    return at_rest, _measures(tl.where(counted, tl.abs(moved), 0), steps)


@kernel
def _measure(
    luma0: tl.tensor, luma1: tl.tensor, forward: tl.tensor, backward: tl.tensor,
    static: tl.tensor, objects: tl.tensor, masks: int, pictures: tl.tensor, rows: tl.tensor,
    height: int, width: int, block: int, step: int, measures: tl.tensor, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, top, left, _, across = squares(count, height, width, CELL, LANES)
    cell = top, left, top + tl.load(rows + tl.arange(0, ROWS)[:, None, None]), left + across, step
    area, box = height * width, bounds(pictures, n, height, width, 1, 1)
    covers = plane_of(static, n, height, width), objects + masks * n * area, masks, area
    a, b = plane_of(luma0, n, height, width), plane_of(luma1, n, height, width)
    y, x = top + CELL // 2, left + CELL // 2
    halves0 = vector_at(field_of(forward, n, height, width, block), y, x, 2)
    halves1 = vector_at(field_of(backward, n, height, width, block), y, x, 2)
    ahead = _one_way((a, b, covers), halves0, halves1, box, cell)
    back = _one_way((b, a, covers), halves1, halves0, box, cell)
    plane = tl.cdiv(height, CELL) * tl.cdiv(width, CELL)
    for k in tl.static_range(8):
        both = ahead[k // 4][k % 4] + back[k // 4][k % 4]
        tl.store(measures + index + (7 * n + k) * plane, both)


@triton.jit
def _around(grids: tl.tensor, n: tl.tensor, place: tl.tuple, WIDE: tl.constexpr) -> tl.tensor:
    """In grid `n`, the sum over three rows of `WIDE` cells round each of a column of cells."""
    (row, column, rows, columns), k = place, tl.arange(0, 32)[None, :]
    near = read(
        plane_of(grids, n, rows, columns), row + k // WIDE - 1, column + k % WIDE - WIDE // 2
    )
    return tl.sum(tl.where(k < 3 * WIDE, near, 0), 1, keep_dims=True)


@kernel
def _judge_cells(
    measures: tl.tensor, rows: int, columns: int, replaced: tl.tensor, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, row, column = blocks(count, rows, columns, LANES)
    first, place = 8 * n[:, None], (row[:, None], column[:, None], rows, columns)
    change0 = _around(measures, first + _CHANGE, place, 5)
    steps0 = _around(measures, first + _STEPS, place, 5)
    razor0 = _around(measures, first + _RAZOR, place, 5)
    area0 = _around(measures, first + _AREA, place, 5)
    razor = _around(measures, first + _MOVED + _RAZOR, place, 5)
    area = _around(measures, first + _MOVED + _AREA, place, 5)
    strokes = (4 * steps0 > 3 * change0) & (5 * razor > razor0) & (2 * razor > 3 * area)
    shapes = (razor0 > 6 * area0) & (8 * razor > razor0) & (razor > 3 * area)
    own = read(plane_of(measures, first + _RAZOR, rows, columns), place[0], place[1])
    tl.store(replaced + index[:, None], (strokes | shapes) & (razor > LEAST_RAZOR) & (own > 0))


@triton.jit
def _one(sums: tl.tensor, measure: tl.constexpr) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, 8) == measure, sums, 0))


@kernel
def _judge_pairs(
    measures: tl.tensor, replaced: tl.tensor, pictures: tl.tensor, relit: tl.tensor, height: int,
    width: int, whole: tl.tensor,
) -> None:  # fmt: skip
    n, count = tl.program_id(0).to(tl.int64), tl.cdiv(height, CELL) * tl.cdiv(width, CELL)
    parts, new = tl.zeros((8, _RUN), tl.int64), tl.zeros((_RUN,), tl.int64)
    for start in range(0, count, _RUN):
        cell = start + tl.arange(0, _RUN)
        parts += tl.load(
            measures + (8 * n + tl.arange(0, 8)[:, None]) * count + cell, cell < count, 0
        )
        chosen = tl.load(replaced + n * count + cell, cell < count, 0)
        new += tl.load(measures + (8 * n + _RAZOR) * count + cell, chosen, 0)
    sums, box = tl.sum(parts, 1), bounds(pictures, n, height, width, 1, 1)
    steps0, razor0 = _one(sums, _STEPS), _one(sums, _RAZOR)
    slide = (razor0 > 2 * _one(sums, _AREA)) & (4 * tl.sum(new) > razor0)
    size = tl.cdiv((box[2] + 1 - box[0]) * (box[3] + 1 - box[1]), CELL * CELL)
    dissolve = (4 * steps0 < 3 * _one(sums, _CHANGE)) & tl.load(relit + n)
    dissolve &= 3 * _one(sums, _MOVED + _STEPS) > 2 * steps0
    smooth = (3 * steps0 < _one(sums, _CHANGE)) & (razor0 < 4 * size)
    dissolve &= (10 * _one(sums, _MOVED + _RAZOR) >= 7 * razor0) | smooth
    dissolve &= _one(sums, _MOVED + _AREA) > size * LEAST_DISSOLVE
    tl.store(whole + n, tl.where(slide | dissolve, 1, 0))


@kernel
def _draw(
    static: tl.tensor, replaced: tl.tensor, whole: tl.tensor, height: int, width: int,
    out: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    _, n, top, left, down, across = squares(count, height, width, CELL, LANES)
    place = top // CELL, left // CELL, tl.cdiv(height, CELL), tl.cdiv(width, CELL)
    fading = (_around(replaced, n, place, 7) > 0) | tl.load(whole + n)
    at = (n * height + tl.minimum(top + down, height - 1)) * width
    at += tl.minimum(left + across, width - 1)
    tl.store(out + at, tl.load(static + at) | fading)
