"""Twin of `ops.pyramid.scene.objects`. A seed's window is one vector of bytes."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.regions import boxes
from torchfruc.kernels.cpu.pyramid.scene.background import background_motion
from torchfruc.kernels.cpu.pyramid.scene.cells import cell
from torchfruc.kernels.cpu.pyramid.scene.masks import NO_SEED, SEED_BITS, claim_blocks, mask_block
from torchfruc.kernels.cpu.pyramid.scene.residuals import (
    MARGIN,
    SEARCH_BYTES,
    Sheet,
    mark,
    reduce,
    search,
)
from torchfruc.kernels.cpu.runtime.arrays import fixed_point, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp, pitch_for, share
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    average,
    convert,
    distance,
    iota,
    load,
    pair_sums,
    reinterpret,
    retype,
    splat,
    store,
    total,
    where,
)
from torchfruc.kernels.cpu.runtime.steps import Job, run_steps, turns
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.tuning import scene as tuning
from torchfruc.tuning.scene import ERROR_WEIGHT, OBJECT_REACH, SEED, TILE

_REDUCE, _MARK, _SOW, _JUDGE, _MASK = range(5)
_WEAK = -1  # in place of what a seed's own vector leaves unexplained; 0 if that is little
_RIVALS = np.array(tuning.RIVALS)

Pair = tuple[np.ndarray, np.ndarray]
Seed = tuple[int, int, int, int]  # its window's corner, and its vector in half pixels


class Scene(NamedTuple):
    """The inputs, what is learnt of each tile and each seed on the way, and the results."""

    lumas: Pair
    fields: Pair
    block: int
    box: np.ndarray
    around: np.ndarray
    levels: np.ndarray
    doubts: np.ndarray
    searched: int
    seeds: np.ndarray
    found: np.ndarray
    masks: np.ndarray


def find_objects(
    luma0: Tensor, luma1: Tensor, forward: Tensor, backward: Tensor, picture: Tensor, block: int
) -> tuple[Tensor, Tensor, Tensor]:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    (count, height, width), scale = a.shape, tuning.reduction(*a.shape[1:])
    cells = -(-height // (SEED * scale)) * -(-width // (SEED * scale))
    seeds, found = np.zeros((count, 4, cells), np.int32), np.zeros((count, cells), np.bool_)
    masks = np.zeros((count, 2, height, width), np.bool_)
    if min(height, width) >= tuning.SMALLEST_FRAME:
        around = background_motion(fixed_point(forward, 4), block, a, boxes(picture, a))
        box = boxes(picture, a[:, : height // scale, : width // scale], scale, scale)
        inputs = (a, b), (fixed_point(forward, 1), fixed_point(backward, 1)), block, box, around
        notes = np.empty_like(around[:, 0]), np.empty_like(found, np.int32)
        scene = Scene(
            *inputs, *notes, tuning.searched_seeds(cells), seeds, found, masks.view(np.uint8)
        )
        pitch = pitch_for(width // scale + 2 * MARGIN)
        area, size = pitch * (height // scale + 2 * MARGIN), height * width
        work = size >> 13, size >> 13, cells >> 4, cells >> 2, size >> 14
        spare = SEARCH_BYTES + 4 * (height // 8 + 1) * (width // 8 + 1) + 63 & -64
        args = scene, (pitch, area, scale), spare
        run_steps(_find_objects, count, work, *args, memory=4 * area, scratch=spare)
    return torch.from_numpy(seeds), torch.from_numpy(found), torch.from_numpy(masks)


@inline
def _left_by(gaps: Lanes, residuals: Lanes) -> int:
    """How much of the residuals these differences leave unexplained."""
    return _sum(min(residuals, min(gaps, 255 // ERROR_WEIGHT) * ERROR_WEIGHT))


@inline
def _sum(values: Lanes) -> int:
    return total(pair_sums(values))


@routine
def _residuals(sheet: Sheet, side: int, x: int, y: int) -> Lanes:
    return cell(sheet[0] + ((2 + side) * sheet[2] + y * sheet[1] + x), sheet[1])


@routine
def _samples(luma: np.ndarray, left: int, top: int, scale: int, spare: Pointer) -> Lanes:
    """Every `scale`th pixel, from the middle of the reduced one whose corner is (left, top)."""
    (height, width), left = luma.shape, left + scale // 2
    for v in range(SEED):
        row = address(luma, clamp(top + scale // 2 + v * scale, 0, height - 1))
        if not 0 <= left <= width - SEED * scale:
            for u in range(SEED):
                spare[SEED * v + u] = row[clamp(left + u * scale, 0, width - 1)]
        elif scale == 2:
            store(spare + SEED * v, convert(reinterpret(load(row + left, 16), np.uint16), np.uint8))
        else:
            store(spare + SEED * v, convert(reinterpret(load(row + left, 32), np.uint32), np.uint8))
    return load(spare, 64)


@routine
def _gaps(here: Lanes, luma: np.ndarray, seed: Seed, scale: int, spare: Pointer) -> Lanes:
    """The differences between a window's samples and the other frame's, along its vector."""
    x, y, dx, dy = seed
    there = _samples(luma, x * scale + (dx >> 1), y * scale + (dy >> 1), scale, spare)
    if (dx | dy) & 1:
        left, top = x * scale + ((dx + 1) >> 1), y * scale + ((dy + 1) >> 1)
        there = average(there, _samples(luma, left, top, scale, spare))
    return distance(here, there)


@inline
def _end(seed: Seed, scale: int) -> tuple[int, int]:
    """The window that a seed's vector leads to."""
    x, y, dx, dy = seed
    return x + ((dx >> 1) + scale // 2) // scale, y + ((dy >> 1) + scale // 2) // scale


@routine
def _unexplained(sheet: Sheet, lumas: Pair, seed: Seed, spare: Pointer) -> tuple[int, int]:
    (x, y, _, _), scale = seed, sheet[3]
    u, v = _end(seed, scale)
    residuals = (_residuals(sheet, 0, x, y) + _residuals(sheet, 1, u, v)) << 2
    here = _samples(lumas[0], x * scale, y * scale, scale, spare)
    return _left_by(_gaps(here, lumas[1], seed, scale, spare), residuals), _sum(residuals)


@routine
def _sow(sheet: Sheet, j: int, i: int) -> tuple[int, int, bool]:
    """A cell's window, and whether it holds enough residuals."""
    marked, lane = _residuals(sheet, 0, SEED * i, SEED * j) > 0, iota(np.uint8, 64)
    count = _sum(where(marked, splat(np.uint8(1), 64), 0))
    if count < tuning.LEAST_MARKED:
        return 0, 0, False
    x = SEED * i + (2 * _sum(where(marked, lane & 7, 0)) + count) // (2 * count) - SEED // 2
    y = SEED * j + (2 * _sum(where(marked, lane >> 3, 0)) + count) // (2 * count) - SEED // 2
    return x, y, _sum(_residuals(sheet, 0, x, y)) >= tuning.LEAST_SEED


@routine
def _rival(
    sheet: Sheet, lumas: Pair, side: int, end: Seed, field: np.ndarray, block: int, spare: Pointer
) -> int:
    """`end` has its vector in whole pixels."""
    (x, y, dx, dy), scale, least = end, sheet[3], 100
    residuals = _residuals(sheet, side, x, y) << 2
    here = _samples(lumas[side], x * scale, y * scale, scale, spare)
    for k in range(len(_RIVALS) + 1):
        u = v = 0
        if k < len(_RIVALS):
            i = clamp((x + SEED // 2 + _RIVALS[k, 0]) * scale // block, 0, field.shape[2] - 1)
            j = clamp((y + SEED // 2 + _RIVALS[k, 1]) * scale // block, 0, field.shape[1] - 1)
            u, v = field[0, j, i], field[1, j, i]
        if abs(u - dx) + abs(v - dy) > tuning.RIVAL_DISTANCE:
            gaps = _gaps(here, lumas[1 - side], (x, y, 2 * u, 2 * v), scale, spare)
            least = min(least, 100 * _left_by(gaps, residuals) // max(_sum(residuals), 1))
    return least


@routine
def _refine(sheet: Sheet, lumas: Pair, seed: Seed, reach: int, step: int, spare: Pointer) -> Seed:
    (x, y, dx, dy), scale, best = seed, sheet[3], 1 << 30
    marked = _residuals(sheet, 0, x, y) > 0
    here = _samples(lumas[0], x * scale, y * scale, scale, spare)
    for v in range(-reach, reach + 1):
        for u in range(-reach, reach + 1):
            option = x, y, dx + step * u, dy + step * v
            cost = 4 * _sum(where(marked, _gaps(here, lumas[1], option, scale, spare), 0))
            if cost + (u != 0) + (v != 0) < best:
                best, seed = cost + (u != 0) + (v != 0), option
    return seed


@routine
def _judge(
    sheet: Sheet, scene: Scene, n: int, seed: Seed, usual: tuple[int, int], spare: Pointer
) -> tuple[int, int, bool]:
    """Refine a seed's vector, and say whether it is an object's."""
    (x, y, dx, dy), scale, lumas = seed, sheet[3], (scene.lumas[0][n], scene.lumas[1][n])
    if abs(dx // 2 - usual[0]) + abs(dy // 2 - usual[1]) + scale + 2 < tuning.SLOWEST_OBJECT:
        return 0, 0, False
    seed = _refine(sheet, lumas, _refine(sheet, lumas, seed, scale // 2, 2, spare), 1, 1, spare)
    (left, residuals), (u, v) = _unexplained(sheet, lumas, seed, spare), _end(seed, scale)
    dx, dy = seed[2] >> 1, seed[3] >> 1
    missed, speed = 100 * left // max(residuals, 1), abs(dx - usual[0]) + abs(dy - usual[1])
    both = either = 0
    for k in range(4):
        across, down = k % 2 * SEED - SEED // 2, k // 2 * SEED - SEED // 2
        start, end = (
            _residuals(sheet, 0, x + across, y + down),
            _residuals(sheet, 1, u + across, v + down),
        )
        both, either = both + _sum(min(start, end)), either + _sum(start + end)
    score = 200 * both // max(either, 1) - missed - speed // (tuning.SPEED_PER_POINT * scale)
    if (
        score < tuning.OBJECT_SCORE
        or missed > tuning.MOST_UNEXPLAINED
        or speed < tuning.SLOWEST_OBJECT
    ):
        return 0, 0, False
    ahead = _rival(sheet, lumas, 0, (x, y, dx, dy), scene.fields[0][n], scene.block, spare)
    back = _rival(sheet, lumas, 1, (u, v, -dx, -dy), scene.fields[1][n], scene.block, spare)
    return seed[2], seed[3], score + min(ahead, back) >= tuning.BEATS_RIVALS


@inline
def _usual(scene: Scene, n: int, k: int, scale: int) -> tuple[int, int, int]:
    """The background's motion around the kth seed, in pixels, and its level."""
    j, i = scene.seeds[n, 1, k] // (TILE * scale), scene.seeds[n, 0, k] // (TILE * scale)
    dx, dy = scene.around[n, 0, j, i], scene.around[n, 1, j, i]
    return (dx + 2) >> 2, (dy + 2) >> 2, scene.levels[n, j, i]


@inline
def _place_seed(sheet: Sheet, scene: Scene, n: int, k: int, spare: Pointer) -> None:
    """Give the kth seed its centre and its block's vector, and note what that leaves."""
    scale, seed, reach = sheet[3], scene.seeds[n, :, k], OBJECT_REACH * sheet[3]
    across = -(-scene.masks.shape[3] // (SEED * scale))
    (x, y, strong), scene.doubts[n, k] = _sow(sheet, k // across, k % across), _WEAK
    if strong:
        seed[0], seed[1] = (x + SEED // 2) * scale, (y + SEED // 2) * scale
        own = scene.fields[0][n, :, seed[1] // scene.block, seed[0] // scene.block]
        dx, dy = clamp(own[0], -reach, reach - scale), clamp(own[1], -reach, reach - scale)
        lumas = scene.lumas[0][n], scene.lumas[1][n]
        left, residuals = _unexplained(sheet, lumas, (x, y, 2 * dx, 2 * dy), spare)
        seed[2], seed[3], scene.doubts[n, k] = dx, dy, left * (tuning.LOST_PART * left >= residuals)


@inline
def _settle_seed(sheet: Sheet, scene: Scene, n: int, k: int, spare: Pointer) -> None:
    """Search for the kth seed if few need that more, and keep it if it is an object's."""
    scale, seed, doubts, rank = sheet[3], scene.seeds[n, :, k], address(scene.doubts, n), 0
    x = seed[0] // scale - SEED // 2
    y = seed[1] // scale - SEED // 2
    usual = _usual(scene, n, k, scale)
    dx, dy = np.int64(seed[2]), np.int64(seed[3])
    for other in range(scene.doubts.shape[1] if doubts[k] else 0):
        rank += doubts[other] + (other < k) > doubts[k]
    if rank < scene.searched:
        if doubts[k]:
            best = search(sheet, x, y, usual[0], usual[1], _sum(_residuals(sheet, 0, x, y)), spare)
            dx = (best % (2 * OBJECT_REACH) - OBJECT_REACH) * scale
            dy = (best // (2 * OBJECT_REACH) - OBJECT_REACH) * scale
        verdict = _judge(sheet, scene, n, (x, y, 2 * dx, 2 * dy), usual[:2], spare)
        seed[2], seed[3], scene.found[n, k] = verdict
    if not scene.found[n, k]:
        seed[0] = seed[1] = seed[2] = seed[3] = 0


@inline
def _mask_rows(
    scene: Scene, n: int, side: int, band: tuple[int, int], scale: int, spare: Pointer
) -> None:
    """Flag the objects of one frame in a band of blocks."""
    seeds, keys, sign = scene.seeds[n], retype(spare + SEARCH_BYTES, np.int32), 1 - 2 * side
    own = scene.lumas[side][n]
    other = scene.lumas[1 - side][n]
    columns = -(-scene.masks.shape[3] // 8)
    for at in range(band[0] * columns, band[1] * columns):
        keys[at] = NO_SEED
    for k in range(seeds.shape[1]):
        if scene.found[n, k]:
            place = seeds[0, k] + side * (seeds[2, k] >> 1), seeds[1, k] + side * (seeds[3, k] >> 1)
            claim_blocks(keys, (band[0], band[1], columns, 8), place, tuning.MASK_REACH * scale, k)
    for at in range(band[0] * columns, band[1] * columns):
        if keys[at] != NO_SEED:
            k, corner = keys[at] & ((1 << SEED_BITS) - 1), (at % columns * 8, at // columns * 8)
            dx, dy, level = _usual(scene, n, k, scale)
            motion = sign * seeds[2, k], sign * seeds[3, k], sign * dx, sign * dy
            mask_block(address(scene.masks, n, side), own, other, corner, motion, level, spare)


@inline
def _take_step(
    sheet: Sheet, scene: Scene, n: int, step: int, part: int, parts: int, spare: Pointer
) -> None:
    if step == _REDUCE:
        for side in range(2):
            reduce(
                sheet, side, scene.lumas[side][n], share(part, parts, sheet[2] // sheet[1]), spare
            )
    elif step == _MARK:
        first, end = share(part, parts, scene.levels[n].size)
        for k in range(first, end):
            j, i = divmod(k, scene.levels.shape[2])
            dx, dy = np.int64(scene.around[n, 0, j, i]), np.int64(scene.around[n, 1, j, i])
            scene.levels[n, j, i] = mark(sheet, j, i, dx, dy, address(scene.box, n))
    elif step == _MASK:
        for side in range(2):
            _mask_rows(
                scene, n, side, share(part, parts, -(-scene.masks.shape[2] // 8)), sheet[3], spare
            )
    else:
        for k in range(part, scene.found.shape[1], parts):
            if step == _SOW:
                _place_seed(sheet, scene, n, k, spare)
            elif scene.doubts[n, k] != _WEAK:
                _settle_seed(sheet, scene, n, k, spare)


@Kernel
def _find_objects(
    queue: np.ndarray,
    scratch: np.ndarray,
    shared: np.ndarray,
    job: Job,
    scene: Scene,
    sizes: tuple[int, int, int],
    room: int,
) -> None:
    """`room` is the bytes of `scratch` that come before the sheet, if that is not `shared`."""
    (pitch, area, scale), spare, parts = sizes, address(scratch), job[5]
    corner = (address(shared) if len(shared) else spare + room) + MARGIN * (pitch + 1)
    for task in claim(queue):
        first, end = turns(job, task, 5)
        for turn in range(first, end):
            _take_step(
                (corner, pitch, area, scale), scene, turn // 5, turn % 5, task % parts, parts, spare
            )
