"""Twin of `ops.pyramid.scene.overlays`: one pass counts each cell's evidence, and one marks it."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid.regions import CACHED, box_at, boxes, fetch_rows, plane_of
from torchfruc._kernels.cpu.pyramid.scene import evidence
from torchfruc._kernels.cpu.pyramid.scene.background import background_motion
from torchfruc._kernels.cpu.pyramid.scene.evidence import WIDTH, Pair, Scene, patch_at
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import (
    as_array,
    as_tensor,
    dense,
    new_result,
    numbers,
    pixels,
)
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, clamp, fill
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, store
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning.overlays import CELL, LOST, TEXT_REACH, WITNESSES
from torchfruc._tuning.rendering import FULL_FADE
from torchfruc._tuning.scene import TILE, reduction


class Inputs(NamedTuple):
    """The arguments of `held_pixels`."""

    lumas: tuple[np.ndarray, ...]
    static: np.ndarray
    boxes: np.ndarray
    fields: tuple[np.ndarray, np.ndarray]
    bits: int
    scale: int
    scales: np.ndarray
    gaps: np.ndarray


class Found(NamedTuple):
    """Each tile's background motion, each cell's evidence, the text at its corners, the result."""

    around: np.ndarray
    witnesses: np.ndarray
    excess: np.ndarray
    corners: np.ndarray
    static: np.ndarray
    fade: np.ndarray


def held_pixels(*args: Any) -> tuple[Tensor, Tensor]:
    *frames, static, forward, backward, picture, scales, gaps, block = args
    lumas, shape = tuple(map(pixels, frames)), frames[0].shape
    (count, _, height, width), scale = shape, reduction(*shape[2:])
    known, pictures = pixels(static).view(np.uint8), boxes(picture, lumas[0])
    fields, bits = (dense(forward), dense(backward)), block.bit_length() - 1
    inputs = Inputs(lumas, known, pictures, fields, bits, scale, as_array(scales), numbers(gaps))
    rows, columns, side = -(-height // CELL), -(-width // CELL), TILE * scale
    around = np.empty((count, -(-height // side), -(-width // side), 2), np.int64)
    cells = np.zeros((2, count, rows, columns + 3), np.int32)[..., :columns]  # in whole patches
    corners = np.zeros((count, rows + 1, columns + 1), np.uint8)
    held = new_result(shape, np.bool_)
    fade = new_result(shape, np.uint8)
    found = Found(around, cells[0], cells[1], corners, held.view(np.uint8), fade)
    alone, room = found.fade.size < SMALL // 8, evidence.SPARE_BYTES
    run(_survey, around.shape[:2], inputs, found, scratch=room, alone=alone)
    if inputs.gaps.any():
        run(_spread_text, (count, 1), found.excess, corners, alone=alone)
    run(_mark, (count, rows), inputs, found, scratch=room, alone=alone)
    return as_tensor(held), as_tensor(fade)


@inline
def _pair(inputs: Inputs, first: int, n: int, picture: Box) -> Pair:
    lumas = inputs.lumas
    return plane_of(lumas[first][n, 0], picture), plane_of(lumas[first + 1][n, 0], picture)


@inline
def _scene_of(inputs: Inputs, n: int, spare: Pointer) -> Scene:
    box, scales, gaps = box_at(inputs.boxes, n), inputs.scales[n], inputs.gaps[n]
    before = _pair(inputs, 0, n - 1, box) if n > 0 else _pair(inputs, 2, 0, box)
    after = _pair(inputs, 0, n + 1, box) if n + 1 < len(inputs.boxes) else _pair(inputs, 4, 0, box)
    fields = inputs.fields[0][n], inputs.fields[1][n]
    sides = (scales[0] > 0, scales[1] > 0), (gaps[0] > 0, gaps[1] > 0)
    return Scene(_pair(inputs, 0, n, box), (before, after), fields, inputs.bits, *sides, spare)


@inline
def _survey_row(found: Found, scene: Scene, n: int, j: int, around: np.ndarray, bits: int) -> None:
    """Count the evidence in a row of cells, whose tiles are 2**`bits` pixels wide."""
    for x in range(0, found.fade.shape[3], WIDTH):
        if scene.own[0].size > CACHED and x % 64 == 0:
            for plane in (*scene.own, scene.outer[0][0], scene.outer[1][1]):
                fetch_rows(plane, x, CELL * (j + 1), CELL)
        patch = patch_at(scene, x, CELL * j, around[x >> bits])
        store(address(found.witnesses, n, j, x // CELL), evidence.witnesses(scene, patch))
        if scene.known[0] or scene.known[1]:
            store(address(found.excess, n, j, x // CELL), evidence.lost_detail(scene, patch))


@kernel
def _survey(band: Band, inputs: Inputs, found: Found) -> None:
    n, scale, scene = band.n, inputs.scale, _scene_of(inputs, band.n, band.scratch)
    cells, motion = TILE * scale // CELL, (scene.fields[0], scene.bits, scale, scene.own[0].picture)
    for v in range(band.top, band.bottom):
        around = found.around[n, v]
        for u in range(len(around)):
            dx, dy = background_motion(*motion, (v, u), band.scratch)
            around[u, 0], around[u, 1] = (dx + 2) >> 2, (dy + 2) >> 2
        for j in range(v * cells, min((v + 1) * cells, found.excess.shape[1])):
            _survey_row(found, scene, n, j, around, simd.lowest_bit(TILE * scale))


@inline
def _ramp(amount: int, ends: tuple[int, int]) -> int:
    return (clamp(amount, ends[0], ends[1]) - ends[0]) * FULL_FADE // (ends[1] - ends[0])


@routine
def _spread_cell(excess: np.ndarray, corners: np.ndarray, j: int, i: int) -> None:
    """Raise the corners around cell (j, i) to its share."""
    (rows, columns), total = excess.shape, 0
    for v in range(max(j - TEXT_REACH, 0), min(j + TEXT_REACH + 1, rows)):
        for u in range(max(i - TEXT_REACH, 0), min(i + TEXT_REACH + 1, columns)):
            total += excess[v, u]
    own = _ramp(total, LOST)
    if own:
        for v in range(max(j + 1 - TEXT_REACH, 0), min(j + TEXT_REACH, rows) + 1):
            for u in range(max(i + 1 - TEXT_REACH, 0), min(i + TEXT_REACH, columns) + 1):
                corners[v, u] = max(corners[v, u], own)


@kernel
def _spread_text(band: Band, excess: np.ndarray, corners: np.ndarray) -> None:
    for j in range(excess.shape[1]):
        row = address(excess, band.n, j)
        for i in range(excess.shape[2]):
            if row[i] > 0:
                _spread_cell(excess[band.n], corners[band.n], j, i)


@inline
def _start_row(found: Found, inputs: Inputs, n: int, y: int) -> None:
    """Write a row with nothing new in it: the bars, and what was known to be static."""
    static = address(found.static, n, 0, y)
    width = found.fade.shape[3]
    box = box_at(inputs.boxes, n)
    fill(address(found.fade, n, 0, y), 0, width, 0)
    if inputs.static.shape[1]:
        simd.copy_row(static, address(inputs.static, n, 0, y), width)
    else:
        fill(static, 0, width, 0)
    left, right = (box.left, box.right + 1) if box.top <= y <= box.bottom else (0, 0)
    fill(static, 0, left, 1)
    fill(static, right, width, 1)


@routine
def _mark_cell(found: Found, n: int, j: int, i: int, overlay: int, stays: Pointer) -> None:
    """Write a cell in which the pixels that stay have an `overlay` share."""
    (height, width), top, left = found.fade.shape[2:], CELL * j, CELL * i
    upper, lower = address(found.corners, n, j, i), address(found.corners, n, j + 1, i)
    for y in range(min(CELL, height - top)):
        static = address(found.static, n, 0, top + y, left)
        fade = address(found.fade, n, 0, top + y, left)
        first = upper[0] * (2 * (CELL - y) - 1) + lower[0] * (2 * y + 1)
        last = upper[1] * (2 * (CELL - y) - 1) + lower[1] * (2 * y + 1)
        for x in range(min(CELL, width - left)):
            own = overlay * stays[y * WIDTH + x]
            text = (first * (2 * (CELL - x) - 1) + last * (2 * x + 1)) // (2 * CELL) ** 2
            static[x], fade[x] = static[x] | (own == FULL_FADE), max(own, text)


@inline
def _mark_cells(found: Found, scene: Scene, n: int, j: int, side: int) -> None:
    """Write those cells of a row that hold an overlay or text. A tile has this `side`."""
    (_, rows, columns), level = found.witnesses.shape, address(found.witnesses, n, j)
    above = address(found.witnesses, n, max(j - 1, 0))
    below = address(found.witnesses, n, min(j + 1, rows - 1))
    upper, lower = address(found.corners, n, j), address(found.corners, n, j + 1)
    evident = 0
    for i in range(columns):
        evident |= above[i] | level[i] | below[i] | upper[i] | lower[i]
    if not evident | upper[columns] | lower[columns]:
        return
    fewest = WITNESSES[0] + 1 if scene.moving[0] or scene.moving[1] else WITNESSES[1]
    here = ahead = above[0] + level[0] + below[0]
    stays, judged = scene.spare, -1
    for i in range(columns):
        k, x = min(i + 1, columns - 1), CELL * i & -WIDTH
        behind, here, ahead = here, ahead, above[k] + level[k] + below[k]
        overlay = _ramp(behind + here + ahead, WITNESSES) if behind + here + ahead >= fewest else 0
        if overlay and x != judged:
            patch = patch_at(scene, x, CELL * j, found.around[n, CELL * j // side, x // side])
            stays, judged = evidence.stays(scene, patch), x
        if overlay or upper[i] | upper[i + 1] | lower[i] | lower[i + 1]:
            _mark_cell(found, n, j, i, overlay, stays + (CELL * i - x))


@kernel
def _mark(band: Band, inputs: Inputs, found: Found) -> None:
    scene = _scene_of(inputs, band.n, band.scratch)
    for j in range(band.top, band.bottom):
        for y in range(CELL * j, min(CELL * (j + 1), found.fade.shape[2])):
            _start_row(found, inputs, band.n, y)
        _mark_cells(found, scene, band.n, j, TILE * inputs.scale)
