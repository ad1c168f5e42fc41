"""Twin of `ops.pyramid.scene.overlays`: one pass counts each cell's evidence, and one marks it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.regions import REGION_BYTES, boxes
from torchfruc.kernels.cpu.pyramid.scene.background import background_motion
from torchfruc.kernels.cpu.pyramid.scene.evidence import Inputs, Scene, scene_of, stays
from torchfruc.kernels.cpu.pyramid.scene.screening import survey_row
from torchfruc.kernels.cpu.runtime.arrays import SMALL, fixed_point, numbers, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp, share
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, copy_row
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning.overlays import CELL, LOST, TEXT_REACH, WITNESSES
from torchfruc.tuning.rendering import FULL_FADE
from torchfruc.tuning.scene import TILE, reduction


class Found(NamedTuple):
    """Each cell's witnesses and excess of lost detail, the share at its corners, and the result."""

    witnesses: np.ndarray
    excess: np.ndarray
    corners: np.ndarray
    static: np.ndarray
    fade: np.ndarray


def held_pixels(*args: Tensor) -> tuple[Tensor, Tensor]:
    *frames, static, forward, backward, picture, scales, gaps, block = args
    lumas = tuple(map(pixels, frames))
    (count, _, height, width), box = lumas[0].shape, boxes(picture, lumas[0])
    around = (background_motion(fixed_point(forward, 4), int(block), lumas[0], box) + 2) >> 2
    fields = fixed_point(forward, 2), fixed_point(backward, 2)
    shifts = int(block).bit_length() - 1, (TILE * reduction(height, width)).bit_length() - 1
    inputs = Inputs(lumas, box, fields, around, shifts, scales.numpy() > 0, numbers(gaps) > 0)

    rows, columns, shape = -(-height // CELL), -(-width // CELL), lumas[0].shape
    known = pixels(static).view(np.uint8)
    found = Found(
        np.empty((count, rows, columns), np.int32),
        np.empty((count, rows, columns), np.int32),
        np.zeros((count, rows + 1, columns + 1), np.uint8),
        np.empty(shape, np.uint8),
        np.empty(shape, np.uint8),
    )
    parts, alone = bands(count, rows // 8), found.fade.size < SMALL // 8
    run(_survey, count * parts, inputs, parts, found, scratch=REGION_BYTES + 64, alone=alone)
    run(_spread_text, count, found, alone=alone)
    run(_mark, count * parts, inputs, known, parts, found, scratch=REGION_BYTES, alone=alone)
    return torch.from_numpy(found.static.view(np.bool_)), torch.from_numpy(found.fade)


@Kernel
def _survey(
    queue: np.ndarray, scratch: np.ndarray, inputs: Inputs, parts: int, found: Found
) -> None:
    rows = found.excess.shape[1]
    for task in claim(queue):
        n, (first, end) = task // parts, share(task % parts, parts, rows)
        scene = scene_of(inputs, n, address(scratch))
        for j in range(first, end):
            witnesses, excess = address(found.witnesses, n, j), address(found.excess, n, j)
            survey_row(witnesses, excess, scene, CELL * j, address(scratch, REGION_BYTES))


@inline
def _ramp(evidence: int, ends: tuple[int, int]) -> int:
    return (clamp(evidence, ends[0], ends[1]) - ends[0]) * FULL_FADE // (ends[1] - ends[0])


@routine
def _spread_cell(excess: np.ndarray, corners: np.ndarray, j: int, i: int) -> None:
    """Raise the corners around cell (j, i) to its share."""
    (rows, columns), total = excess.shape, 0
    for v in range(max(j - TEXT_REACH, 0), min(j + TEXT_REACH + 1, rows)):
        for u in range(max(i - TEXT_REACH, 0), min(i + TEXT_REACH + 1, columns)):
            total += excess[v, u]
    own = _ramp(total, LOST)
    for v in range(max(j + 1 - TEXT_REACH, 0), min(j + TEXT_REACH, rows) + 1 if own else 0):
        for u in range(max(i + 1 - TEXT_REACH, 0), min(i + TEXT_REACH, columns) + 1):
            corners[v, u] = max(corners[v, u], own)


@Kernel
def _spread_text(queue: np.ndarray, _: np.ndarray, found: Found) -> None:
    for n in claim(queue):
        for j in range(found.excess.shape[1]):
            row = address(found.excess, n, j)
            for i in range(found.excess.shape[2]):
                if row[i] > 0:
                    _spread_cell(found.excess[n], found.corners[n], j, i)


@routine
def _fill(row: Pointer, first: int, end: int, value: int) -> None:
    for x in range(first, end):
        row[x] = value


@inline
def _mark_bars(row: Pointer, width: int, y: int, box: Pointer) -> None:
    left, right = (box[0], box[2] + 1) if box[1] <= y <= box[3] else (0, 0)
    _fill(row, 0, left, 1)
    _fill(row, right, width, 1)


@routine
def _mark_cell(found: Found, scene: Scene, n: int, j: int, i: int, overlay: int) -> None:
    """Write a cell in which an overlay has this share."""
    (height, width), top, left = found.fade.shape[2:], CELL * j, CELL * i
    counts = overlay == FULL_FADE or (overlay > 0 and (scene.moving[0] or scene.moving[1]))
    flags = stays(scene, left, top) if counts else 0
    upper, lower = address(found.corners, n, j, i), address(found.corners, n, j + 1, i)
    for y in range(min(CELL, height - top)):
        static = address(found.static, n, 0, top + y, left)
        fade = address(found.fade, n, 0, top + y, left)
        first = upper[0] * (2 * (CELL - y) - 1) + lower[0] * (2 * y + 1)
        last = upper[1] * (2 * (CELL - y) - 1) + lower[1] * (2 * y + 1)
        for x in range(min(CELL, width - left)):
            own = overlay * (flags >> (CELL * y + x) & 1)
            static[x] |= own == FULL_FADE
            fade[x] = max(
                own, (first * (2 * (CELL - x) - 1) + last * (2 * x + 1)) // (2 * CELL) ** 2
            )


@Kernel
def _mark(
    queue: np.ndarray,
    scratch: np.ndarray,
    inputs: Inputs,
    known: np.ndarray,
    parts: int,
    found: Found,
) -> None:
    (_, rows, columns), (height, width) = found.excess.shape, found.fade.shape[2:]
    for task in claim(queue):
        n, (first, end) = task // parts, share(task % parts, parts, rows)
        scene = scene_of(inputs, n, address(scratch))
        for y in range(CELL * first, min(CELL * end, height)):
            static = address(found.static, n, 0, y)
            _fill(address(found.fade, n, 0, y), 0, width, 0)
            if known.shape[1]:
                copy_row(static, address(known, n, 0, y), width)
            else:
                _fill(static, 0, width, 0)
            _mark_bars(static, width, y, address(inputs.box, n))
        for j in range(first, end):
            above = address(found.witnesses, n, max(j - 1, 0))
            level = address(found.witnesses, n, j)
            below = address(found.witnesses, n, min(j + 1, rows - 1))
            upper, lower = address(found.corners, n, j), address(found.corners, n, j + 1)
            here = ahead = above[0] + level[0] + below[0]
            for i in range(columns):
                k = min(i + 1, columns - 1)
                behind, here, ahead = here, ahead, above[k] + level[k] + below[k]
                nearby = behind + here + ahead
                if nearby > WITNESSES[0] or upper[i] | upper[i + 1] | lower[i] | lower[i + 1]:
                    _mark_cell(found, scene, n, j, i, _ramp(nearby, WITNESSES))
