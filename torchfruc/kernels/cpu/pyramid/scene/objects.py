"""Twin of `ops.pyramid.scene.objects`. A seed's window is one vector of bytes."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.regions import boxes
from torchfruc.kernels.cpu.pyramid.scene.cells import cell
from torchfruc.kernels.cpu.pyramid.scene.marks import (
    MARGIN,
    SEARCH_BYTES,
    Sheet,
    mark,
    reduce,
    search,
)
from torchfruc.kernels.cpu.pyramid.scene.masks import NO_SEED, SEED_BITS, claim_blocks, mask_block
from torchfruc.kernels.cpu.pyramid.scene.surroundings import surroundings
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
from torchfruc.tuning.scene import (
    BEATS_RIVALS,
    LEAST_SEED,
    MASK_REACH,
    MOST_UNEXPLAINED,
    OBJECT_REACH,
    OBJECT_SCORE,
    RIVAL_DISTANCE,
    SEED,
    SLOWEST_OBJECT,
    TILE,
)

_REDUCE, _MARK, _SOW, _JUDGE, _MASK = range(5)
_WEAK = -1  # in place of what a seed's own vector leaves unexplained; 0 if that is little

_RIVALS = np.array(tuning.RIVALS)

Pair = tuple[np.ndarray, np.ndarray]
Seed = tuple[int, int, int, int]  # its window's corner, and its vector in half pixels


def find_objects(
    luma0: Tensor, luma1: Tensor, forward: Tensor, backward: Tensor, picture: Tensor, block: int
) -> tuple[Tensor, Tensor, Tensor]:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    (count, height, width), scale = a.shape, tuning.reduction(*a.shape[1:])
    cells = -(-height // (SEED * scale)) * -(-width // (SEED * scale))
    seeds, found = np.zeros((count, 4, cells), np.int32), np.zeros((count, cells), np.bool_)
    masks = (np.zeros if min(height, width) < 16 else np.empty)((count, 2, height, width), np.bool_)
    if min(height, width) >= 16:
        around = surroundings(fixed_point(forward, 4), block, a, boxes(picture, a))
        box = boxes(picture, a[:, : height // scale, : width // scale], scale, scale)
        pitch = pitch_for(width // scale + 2 * MARGIN)
        area, size = pitch * (height // scale + 2 * MARGIN), height * width
        motion = (
            fixed_point(forward, 1),
            fixed_point(backward, 1),
            block,
            around,
            np.empty_like(around[:, 0]),
        )
        sizes = (pitch, area, scale), tuning.searched_seeds(cells), np.empty_like(found, np.int32)
        args = a, b, box, *motion, *sizes, seeds, found, masks.view(np.uint8)
        work = size >> 13, size >> 13, cells >> 4, cells >> 2, size >> 14
        spare = SEARCH_BYTES + 4 * (height // 8 + 1) * (width // 8 + 1)
        run_steps(_find_objects, count, work, *args, memory=4 * area, scratch=spare + -spare % 64)
    return torch.from_numpy(seeds), torch.from_numpy(found), torch.from_numpy(masks)


@inline
def _sum(values: Lanes) -> int:
    return total(pair_sums(values))


@routine
def _marks(sheet: Sheet, side: int, x: int, y: int) -> Lanes:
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
    marks = (_marks(sheet, 0, x, y) + _marks(sheet, 1, u, v)) << 2
    gaps = _gaps(
        _samples(lumas[0], x * scale, y * scale, scale, spare), lumas[1], seed, scale, spare
    )
    return _sum(min(marks, min(gaps, 85) * 3)), _sum(marks)


@routine
def _sow(sheet: Sheet, j: int, i: int) -> tuple[int, int, bool]:
    """A cell's window, and whether it holds enough marks."""
    marked, lane = _marks(sheet, 0, SEED * i, SEED * j) > 0, iota(np.uint8, 64)
    count = _sum(where(marked, splat(np.uint8(1), 64), 0))
    if count < 4:
        return 0, 0, False
    x = SEED * i + (2 * _sum(where(marked, lane & 7, 0)) + count) // (2 * count) - SEED // 2
    y = SEED * j + (2 * _sum(where(marked, lane >> 3, 0)) + count) // (2 * count) - SEED // 2
    return x, y, _sum(_marks(sheet, 0, x, y)) >= LEAST_SEED


@routine
def _rival(
    sheet: Sheet, lumas: Pair, side: int, end: Seed, field: np.ndarray, block: int, spare: Pointer
) -> int:
    """`end` has its vector in whole pixels."""
    (x, y, dx, dy), scale, least = end, sheet[3], 100
    marks, here = (
        _marks(sheet, side, x, y) << 2,
        _samples(lumas[side], x * scale, y * scale, scale, spare),
    )
    for k in range(len(_RIVALS) + 1):
        u = v = 0
        if k < len(_RIVALS):
            i = clamp((x + SEED // 2 + _RIVALS[k, 0]) * scale // block, 0, field.shape[2] - 1)
            j = clamp((y + SEED // 2 + _RIVALS[k, 1]) * scale // block, 0, field.shape[1] - 1)
            u, v = field[0, j, i], field[1, j, i]
        if abs(u - dx) + abs(v - dy) > RIVAL_DISTANCE:
            gaps = _gaps(here, lumas[1 - side], (x, y, 2 * u, 2 * v), scale, spare)
            least = min(least, 100 * _sum(min(marks, min(gaps, 85) * 3)) // max(_sum(marks), 1))
    return least


@routine
def _refine(sheet: Sheet, lumas: Pair, seed: Seed, reach: int, step: int, spare: Pointer) -> Seed:
    (x, y, dx, dy), scale, best = seed, sheet[3], 1 << 30
    marked, here = (
        _marks(sheet, 0, x, y) > 0,
        _samples(lumas[0], x * scale, y * scale, scale, spare),
    )
    for v in range(-reach, reach + 1):
        for u in range(-reach, reach + 1):
            option = x, y, dx + step * u, dy + step * v
            cost = 4 * _sum(where(marked, _gaps(here, lumas[1], option, scale, spare), 0))
            if cost + (u != 0) + (v != 0) < best:
                best, seed = cost + (u != 0) + (v != 0), option
    return seed


@routine
def _judge(
    sheet: Sheet,
    lumas: Pair,
    fields: Pair,
    block: int,
    seed: Seed,
    usual: tuple[int, int],
    spare: Pointer,
) -> tuple[int, int, bool]:
    """Refine a seed's vector, and say whether it is an object's."""
    (x, y, dx, dy), scale = seed, sheet[3]
    if abs(dx // 2 - usual[0]) + abs(dy // 2 - usual[1]) + scale + 2 < SLOWEST_OBJECT:
        return 0, 0, False
    seed = _refine(sheet, lumas, _refine(sheet, lumas, seed, scale // 2, 2, spare), 1, 1, spare)
    (left, marks), (u, v) = _unexplained(sheet, lumas, seed, spare), _end(seed, scale)
    dx, dy = seed[2] >> 1, seed[3] >> 1
    missed, speed = 100 * left // max(marks, 1), abs(dx - usual[0]) + abs(dy - usual[1])
    both = either = 0
    for k in range(4):
        across, down = k % 2 * SEED - SEED // 2, k // 2 * SEED - SEED // 2
        start, end = _marks(sheet, 0, x + across, y + down), _marks(sheet, 1, u + across, v + down)
        both, either = both + _sum(min(start, end)), either + _sum(start + end)
    score = 200 * both // max(either, 1) - missed - speed // (4 * scale)
    found = (score >= OBJECT_SCORE) & (missed <= MOST_UNEXPLAINED) & (speed >= SLOWEST_OBJECT)
    for side in range(2 if found else 0):
        own = (u, v, -dx, -dy) if side else (x, y, dx, dy)
        found &= score + _rival(sheet, lumas, side, own, fields[side], block, spare) >= BEATS_RIVALS
    return seed[2], seed[3], found


@Kernel
def _find_objects(
    queue: np.ndarray,
    scratch: np.ndarray,
    shared: np.ndarray,
    job: Job,
    luma0: np.ndarray,
    luma1: np.ndarray,
    box: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    block: int,
    around: np.ndarray,
    levels: np.ndarray,
    sizes: tuple[int, int, int],
    searched: int,
    doubts: np.ndarray,
    seeds: np.ndarray,
    found: np.ndarray,
    masks: np.ndarray,
) -> None:
    (_, height, width), (pitch, area, scale), parts = luma0.shape, sizes, job[5]
    rows, columns, cells = -(-height // 8), -(-width // 8), found.shape[1]
    spare, keys = address(scratch), retype(address(scratch, SEARCH_BYTES), np.int32)
    own = spare + (SEARCH_BYTES + 4 * (height // 8 + 1) * (width // 8 + 1) + 63 & -64)
    sheet = (address(shared) if len(shared) else own) + MARGIN * (pitch + 1), pitch, area, scale
    for task in claim(queue):
        (first, end), part = turns(job, task, 5), task % parts
        for turn in range(first, end):
            n, step = turn // 5, turn % 5
            lumas, doubt = (luma0[n], luma1[n]), address(doubts, n)
            xs, ys, dxs, dys = (
                address(seeds, n),
                address(seeds, n, 1),
                address(seeds, n, 2),
                address(seeds, n, 3),
            )
            for side in range(2 if step == _REDUCE else 0):
                reduce(sheet, side, lumas[side], share(part, parts, area // pitch), spare)

            start, stop = share(part, parts, levels.shape[1] * levels.shape[2])
            for k in range(start, stop if step == _MARK else 0):
                j, i = k // levels.shape[2], k % levels.shape[2]
                dx, dy = np.int64(around[n, 0, j, i]), np.int64(around[n, 1, j, i])
                levels[n, j, i] = mark(sheet, j, i, dx, dy, address(box, n))

            across = -(-width // (SEED * scale))
            for k in range(part, cells if step == _SOW else 0, parts):
                (x, y, strong), doubt[k] = _sow(sheet, k // across, k % across), _WEAK
                if strong:
                    xs[k], ys[k] = (x + SEED // 2) * scale, (y + SEED // 2) * scale
                    j, i, reach = ys[k] // block, xs[k] // block, OBJECT_REACH * scale
                    dx = clamp(np.int64(forward[n, 0, j, i]), -reach, reach - scale)
                    dy = clamp(np.int64(forward[n, 1, j, i]), -reach, reach - scale)
                    left, marks = _unexplained(sheet, lumas, (x, y, 2 * dx, 2 * dy), spare)
                    dxs[k], dys[k], doubt[k] = dx, dy, left if 2 * left >= marks else 0

            for k in range(part, cells if step == _JUDGE else 0, parts):
                if doubt[k] == _WEAK:
                    continue
                x, y, rank = xs[k] // scale - SEED // 2, ys[k] // scale - SEED // 2, 0
                j, i = ys[k] // (TILE * scale), xs[k] // (TILE * scale)
                usual = (around[n, 0, j, i] + 2) >> 2, (around[n, 1, j, i] + 2) >> 2
                dx, dy = np.int64(dxs[k]), np.int64(dys[k])
                for other in range(cells if doubt[k] else 0):
                    rank += doubt[other] + (other < k) > doubt[k]
                if doubt[k] and rank < searched:
                    best = search(
                        sheet, x, y, usual[0], usual[1], _sum(_marks(sheet, 0, x, y)), spare
                    )
                    dx = (best % (2 * OBJECT_REACH) - OBJECT_REACH) * scale
                    dy = (best // (2 * OBJECT_REACH) - OBJECT_REACH) * scale
                if rank < searched:
                    fields, seed = (forward[n], backward[n]), (x, y, 2 * dx, 2 * dy)
                    verdict = _judge(sheet, lumas, fields, block, seed, usual, spare)
                    dxs[k], dys[k], found[n, k] = verdict
                if not found[n, k]:
                    xs[k] = ys[k] = dxs[k] = dys[k] = 0

            top, bottom = share(part, parts, rows)
            for side in range(2 if step == _MASK else 0):
                sign, out = 1 - 2 * side, address(masks, n, side)
                for at in range(8 * top * width, min(8 * bottom, height) * width):
                    out[at] = 0
                for at in range(top * columns, bottom * columns):
                    keys[at] = NO_SEED
                for k in range(cells):
                    if found[n, k]:
                        place = xs[k] + side * (dxs[k] >> 1), ys[k] + side * (dys[k] >> 1)
                        claim_blocks(keys, (top, bottom, columns, 8), place, MASK_REACH * scale, k)
                for at in range(top * columns, bottom * columns):
                    if keys[at] != NO_SEED:
                        k = keys[at] & ((1 << SEED_BITS) - 1)
                        j, i = ys[k] // (TILE * scale), xs[k] // (TILE * scale)
                        ground = (around[n, 0, j, i] + 2) >> 2, (around[n, 1, j, i] + 2) >> 2
                        motion = sign * dxs[k], sign * dys[k], sign * ground[0], sign * ground[1]
                        corner, level = (at % columns * 8, at // columns * 8), levels[n, j, i]
                        mask_block(out, lumas[side], lumas[1 - side], corner, motion, level, spare)
