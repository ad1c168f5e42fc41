"""Twin of `ops.pyramid.scene.objects`, which explains the terms.

A seed's window of 8x8 bytes is one SIMD vector. The torch op judges every seed; here the weak and
the slow ones are dropped as early as they are known.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES, box_at, boxes, plane_of
from torchfruc._kernels.cpu.pyramid.scene import residuals
from torchfruc._kernels.cpu.pyramid.scene.background import background_motion, vector_at
from torchfruc._kernels.cpu.pyramid.scene.masks import NO_SEED, SEED_BITS, claim_blocks, mask_block
from torchfruc._kernels.cpu.pyramid.scene.residuals import MARGIN, Sheet
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, dense, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, as_int, ceil_div, clamp, fill, pitch_for
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, store, where
from torchfruc._kernels.cpu.runtime.steps import Job, run_steps, turns
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, share
from torchfruc._tuning import scene as tuning
from torchfruc._tuning.scene import ERROR_WEIGHT, OBJECT_REACH, SEED, TILE

_REDUCE, _MARK, _PLACE, _JUDGE, _MASK, _STEPS = range(6)
_WEAK = -1  # in `Results.needs`, for a seed with too few residuals
_RIVALS = np.array(tuning.RIVALS)
_SCRATCH_BYTES = max(residuals.SEARCH_BYTES, 4 * REGION_BYTES)  # the masks' keys come after these

Both = tuple[np.ndarray, np.ndarray]  # for frame0 and frame1
Seed = tuple[int, int, int, int]  # its window's corner, and its vector in half pixels


class Inputs(NamedTuple):
    """What the kernel reads, for all pairs.

    Attributes:
        boxes: The pictures between the bars, at full and at reduced size.
        block_bits: The logarithm of the fields' block size.
        searched: How many seeds of a pair may get a wide search.
        sheet: The pitch, area and scale of a `Sheet`.
    """

    lumas: Both
    fields: Both
    boxes: tuple[np.ndarray, np.ndarray]
    block_bits: int
    searched: int
    sheet: tuple[int, int, int]


class Pair(NamedTuple):
    """One pair's part of the `Inputs`, with its sheet and the thread's scratch memory."""

    lumas: Both
    fields: Both
    block_bits: int
    sheet: Sheet
    scratch: Pointer


class Results(NamedTuple):
    """What the kernel writes, for all pairs or for one.

    Attributes:
        tiles: The background's x and y motion in quarter pixels, and its level. (rows, columns, 3)
        needs: What each seed's block's vector leaves unexplained, or 0 if that is little.
        seeds, found, masks: As in `Objects`.
    """

    tiles: np.ndarray
    needs: np.ndarray
    seeds: np.ndarray
    found: np.ndarray
    masks: np.ndarray


def find_objects(
    luma0: Tensor, luma1: Tensor, forward: Tensor, backward: Tensor, picture: Tensor, block: int
) -> tuple[Tensor, Tensor, Tensor]:
    a = pixels(luma0)[:, 0]
    b = pixels(luma1)[:, 0]
    count, height, width = a.shape
    scale = tuning.reduction(height, width)
    cells = ceil_div(height, SEED * scale) * ceil_div(width, SEED * scale)
    seeds = np.zeros((count, 4, cells), np.int32)
    found = np.zeros((count, cells), np.bool_)
    masks = new_result((count, 2, height, width), np.bool_)
    if min(height, width) < tuning.SMALLEST_FRAME:
        masks.fill(False)
        return as_tensor(seeds), as_tensor(found), as_tensor(masks)

    tiles = np.empty((count, ceil_div(height, TILE * scale), ceil_div(width, TILE * scale), 3), int)
    results = Results(tiles, np.empty_like(found, np.int32), seeds, found, masks.view(np.uint8))
    reduced = a[:, : height // scale, : width // scale]  # only its size is read
    pitch = pitch_for(width // scale + 2 * MARGIN)
    area = pitch * (height // scale + 2 * MARGIN)
    inputs = Inputs(
        lumas=(a, b),
        fields=(dense(forward), dense(backward)),
        boxes=(boxes(picture, a), boxes(picture, reduced, scale, scale)),
        block_bits=block.bit_length() - 1,
        searched=tuning.searched_seeds(cells),
        sheet=(pitch, area, scale),
    )
    size = height * width
    microseconds = size >> 13, size >> 13, cells >> 4, cells >> 2, size >> 14
    key_bytes = 4 * (height // 8 + 1) * (width // 8 + 1)
    scratch = ceil_div(_SCRATCH_BYTES + key_bytes, 64) * 64
    args = inputs, results, scratch
    run_steps(_find_objects, count, microseconds, *args, memory=4 * area, scratch=scratch)
    return as_tensor(seeds), as_tensor(found), as_tensor(masks)


@inline
def _sum(values: Lanes) -> int:
    return simd.pair_sums(values).sum()


@inline
def _left_by(errors: Lanes, amounts: Lanes) -> int:
    """Return how much of some residuals these errors leave unexplained."""
    return _sum(min(amounts, min(errors, 255 // ERROR_WEIGHT) * ERROR_WEIGHT))


@inline
def _residuals_in(sheet: Sheet, side: int, x: int, y: int) -> Lanes:
    """Load one frame's residuals in the window whose corner is (x, y)."""
    corner = sheet.corner + ((2 + side) * sheet.area + y * sheet.pitch + x)
    return simd.load_rows(corner, sheet.pitch, SEED, SEED)


@routine
def _samples(luma: np.ndarray, left: int, top: int, scale: int, scratch: Pointer) -> Lanes:
    """Load the middle of each reduced pixel of a window, given its full-size corner."""
    height, width = luma.shape
    left += scale // 2
    for v in range(SEED):
        row = address(luma, clamp(top + scale // 2 + v * scale, 0, height - 1))
        out = scratch + SEED * v
        if not 0 <= left <= width - SEED * scale:
            for u in range(SEED):
                out[u] = row[clamp(left + u * scale, 0, width - 1)]
        elif scale == 2:  # narrowing wider lanes keeps every second or fourth byte
            store(out, load(row + left, 16).bitcast(np.uint16).to(np.uint8))
        else:
            store(out, load(row + left, 32).bitcast(np.uint32).to(np.uint8))
    return load(scratch, 64)


@inline
def _samples_along(pair: Pair, side: int, seed: Seed) -> Lanes:
    """Load one frame's samples where a seed's vector takes its window."""
    x, y, dx, dy = seed
    luma = pair.lumas[side]
    scale = pair.sheet.scale
    left = x * scale + (dx >> 1)
    top = y * scale + (dy >> 1)
    floor = _samples(luma, left, top, scale, pair.scratch)
    if (dx | dy) & 1:
        ceiling = _samples(luma, left + (dx & 1), top + (dy & 1), scale, pair.scratch)
        return simd.average(floor, ceiling)
    return floor


@inline
def _far_end(seed: Seed, scale: int) -> tuple[int, int]:
    """Return the window that a seed's vector leads to."""
    x, y, dx, dy = seed
    return x + ((dx >> 1) + scale // 2) // scale, y + ((dy >> 1) + scale // 2) // scale


@routine
def _unexplained(pair: Pair, seed: Seed) -> tuple[int, int]:
    """Return how much of the residuals at both ends a seed's vector leaves, and their total."""
    x, y, _, _ = seed
    end_x, end_y = _far_end(seed, pair.sheet.scale)
    both = (_residuals_in(pair.sheet, 0, x, y) + _residuals_in(pair.sheet, 1, end_x, end_y)) << 2
    errors = simd.distance(_samples_along(pair, 0, (x, y, 0, 0)), _samples_along(pair, 1, seed))
    return _left_by(errors, both), _sum(both)


@routine
def _best_rival(pair: Pair, side: int, x: int, y: int, dx: int, dy: int) -> int:
    """Return the least percentage of one frame's residuals that a rival of (dx, dy) leaves."""
    scale = pair.sheet.scale
    amounts = _residuals_in(pair.sheet, side, x, y) << 2
    start = _samples_along(pair, side, (x, y, 0, 0))
    least = 100
    for k in range(len(_RIVALS) + 1):
        u = v = 0  # the last rival is no motion
        if k < len(_RIVALS):
            across = (x + SEED // 2 + _RIVALS[k, 0]) * scale
            down = (y + SEED // 2 + _RIVALS[k, 1]) * scale
            u, v = vector_at(pair.fields[side], pair.block_bits, across, down, 1)
        if abs(u - dx) + abs(v - dy) > tuning.RIVAL_DISTANCE:
            errors = simd.distance(start, _samples_along(pair, 1 - side, (x, y, 2 * u, 2 * v)))
            least = min(least, 100 * _left_by(errors, amounts) // max(_sum(amounts), 1))
    return least


@routine
def _refine(pair: Pair, seed: Seed, reach: int, step: int) -> Seed:
    """Find the best vector for the marked pixels, within `reach` steps of `step` half pixels."""
    x, y, dx, dy = seed
    is_marked = _residuals_in(pair.sheet, 0, x, y) > 0
    start = _samples_along(pair, 0, (x, y, 0, 0))
    least_cost = 1 << 30
    for v in range(-reach, reach + 1):
        for u in range(-reach, reach + 1):
            option = x, y, dx + step * u, dy + step * v
            errors = where(is_marked, simd.distance(start, _samples_along(pair, 1, option)), 0)
            cost = 4 * _sum(errors) + (u != 0) + (v != 0)
            if cost < least_cost:
                least_cost = cost
                seed = option
    return seed


@inline
def _shared(sheet: Sheet, x: int, y: int, end_x: int, end_y: int) -> int:
    """Return the percentage of the residuals in and around a window that both its ends have."""
    both = total = 0
    for quarter in range(4):
        across = quarter % 2 * SEED - SEED // 2
        down = quarter // 2 * SEED - SEED // 2
        start = _residuals_in(sheet, 0, x + across, y + down)
        end = _residuals_in(sheet, 1, end_x + across, end_y + down)
        both += _sum(min(start, end))
        total += _sum(start + end)
    return 200 * both // max(total, 1)


@routine
def _judge(pair: Pair, seed: Seed, background: tuple[int, int]) -> tuple[Seed, bool]:
    """Refine a seed's vector, and say whether it is an object's."""
    x, y, dx, dy = seed
    scale = pair.sheet.scale
    speed = abs(dx // 2 - background[0]) + abs(dy // 2 - background[1])
    if speed + scale + 2 < tuning.SLOWEST_OBJECT:  # refining cannot add more than this
        return seed, False

    seed = _refine(pair, _refine(pair, seed, scale // 2, 2), 1, 1)
    dx = seed[2] >> 1
    dy = seed[3] >> 1
    end_x, end_y = _far_end(seed, scale)
    left, total = _unexplained(pair, seed)
    missed = 100 * left // max(total, 1)
    speed = abs(dx - background[0]) + abs(dy - background[1])
    shared = _shared(pair.sheet, x, y, end_x, end_y)
    score = shared - missed - speed // (tuning.SPEED_PER_POINT * scale)
    matches = score >= tuning.OBJECT_SCORE and missed <= tuning.MOST_UNEXPLAINED
    if not matches or speed < tuning.SLOWEST_OBJECT:
        return seed, False

    rival = min(_best_rival(pair, 0, x, y, dx, dy), _best_rival(pair, 1, end_x, end_y, -dx, -dy))
    return seed, score + rival >= tuning.BEATS_RIVALS and rival >= tuning.RIVAL_RATIO * missed


@inline
def _background(out: Results, k: int, scale: int) -> tuple[int, int, int]:
    """Return the background's x and y motion around seed k, in whole pixels, and its level."""
    tile = out.tiles[out.seeds[1, k] // (TILE * scale), out.seeds[0, k] // (TILE * scale)]
    return (tile[0] + 2) >> 2, (tile[1] + 2) >> 2, tile[2]


@inline
def _place_seed(pair: Pair, out: Results, k: int) -> None:
    """Centre seed k on its residuals, and give it its block's vector, for now in whole pixels."""
    sheet = pair.sheet
    scale = sheet.scale
    out.needs[k] = _WEAK
    j, i = divmod(k, ceil_div(out.masks.shape[2], SEED * scale))
    is_marked = _residuals_in(sheet, 0, SEED * i, SEED * j) > 0
    count = simd.count_bits(simd.bitmask(is_marked))
    if count < tuning.LEAST_MARKED:
        return
    lane = simd.iota(np.uint8, 64)
    x = SEED * i + (2 * _sum(where(is_marked, lane & 7, 0)) + count) // (2 * count) - SEED // 2
    y = SEED * j + (2 * _sum(where(is_marked, lane >> 3, 0)) + count) // (2 * count) - SEED // 2
    if _sum(_residuals_in(sheet, 0, x, y)) < tuning.LEAST_SEED:
        return

    seed = out.seeds[:, k]
    seed[0] = (x + SEED // 2) * scale
    seed[1] = (y + SEED // 2) * scale
    dx, dy = vector_at(pair.fields[0], pair.block_bits, seed[0], seed[1], 1)
    reach = OBJECT_REACH * scale
    seed[2] = dx = clamp(dx, -reach, reach - scale)
    seed[3] = dy = clamp(dy, -reach, reach - scale)
    left, total = _unexplained(pair, (x, y, 2 * dx, 2 * dy))
    out.needs[k] = left if tuning.LOST_PART * left >= total else 0


@inline
def _judge_seed(pair: Pair, out: Results, k: int, searched: int) -> None:
    """Search for seed k if it is lost and few need that more. Keep it if it is an object's."""
    sheet = pair.sheet
    seed = out.seeds[:, k]
    needs = address(out.needs)
    rank = 0
    if needs[k]:
        for other in range(len(out.needs)):
            rank += needs[other] + (other < k) > needs[k]  # on a tie, the earlier seed comes first

    if rank < searched:
        x = seed[0] // sheet.scale - SEED // 2
        y = seed[1] // sheet.scale - SEED // 2
        background = _background(out, k, sheet.scale)[:2]
        dx = as_int(seed[2])
        dy = as_int(seed[3])
        if needs[k]:
            total = _sum(_residuals_in(sheet, 0, x, y))
            dx, dy = residuals.search(sheet, x, y, background, total, pair.scratch)
        refined, is_object = _judge(pair, (x, y, 2 * dx, 2 * dy), background)
        seed[2] = refined[2]
        seed[3] = refined[3]
        out.found[k] = is_object
    if not out.found[k]:
        seed[0] = seed[1] = seed[2] = seed[3] = 0


@inline
def _mask_rows(pair: Pair, out: Results, side: int, top: int, bottom: int) -> None:
    """Flag the objects of one frame in some rows of 8x8 blocks."""
    seeds = out.seeds
    scale = pair.sheet.scale
    _, height, width = out.masks.shape
    columns = ceil_div(width, 8)
    fill(address(out.masks, side), 8 * top * width, min(8 * bottom, height) * width, 0)
    keys = (pair.scratch + _SCRATCH_BYTES).bitcast(np.int32)
    fill(keys, top * columns, bottom * columns, NO_SEED)
    for k in range(len(out.found)):
        if out.found[k]:
            place = seeds[0, k] + side * (seeds[2, k] >> 1), seeds[1, k] + side * (seeds[3, k] >> 1)
            claim_blocks(keys, (top, bottom, columns, 8), place, tuning.MASK_REACH * scale, k)

    whole = Box(0, 0, width - 1, height - 1)
    frames = plane_of(pair.lumas[side], whole), plane_of(pair.lumas[1 - side], whole)
    sign = 1 - 2 * side  # from frame1, all motion is reversed
    for block in range(top * columns, bottom * columns):
        if keys[block] != NO_SEED:
            k = keys[block] & ((1 << SEED_BITS) - 1)
            corner = block % columns * 8, block // columns * 8
            dx, dy, level = _background(out, k, scale)
            motion = sign * seeds[2, k], sign * seeds[3, k], sign * dx, sign * dy
            mask_block(out.masks[side], frames, corner, motion, level, pair.scratch)


@inline
def _mark_tiles(pair: Pair, out: Results, pictures: tuple[Box, Box], first: int, end: int) -> None:
    """Find the background and the residuals of some tiles."""
    for k in range(first, end):
        j, i = divmod(k, out.tiles.shape[1])
        dx, dy = background_motion(
            pair.fields[0], pair.block_bits, pair.sheet.scale, pictures[0], (j, i), pair.scratch
        )
        out.tiles[j, i, 0] = dx
        out.tiles[j, i, 1] = dy
        out.tiles[j, i, 2] = residuals.mark(pair.sheet, j, i, dx, dy, pictures[1])


@inline
def _take_step(
    pair: Pair, out: Results, inputs: Inputs, n: int, step: int, part: int, parts: int
) -> None:
    sheet = pair.sheet
    if step == _REDUCE:
        rows = share(part, parts, sheet.area // sheet.pitch)
        for side in range(2):
            residuals.reduce(sheet, side, pair.lumas[side], rows, pair.scratch)
    elif step == _MARK:
        pictures = box_at(inputs.boxes[0], n), box_at(inputs.boxes[1], n)
        _mark_tiles(pair, out, pictures, *share(part, parts, out.tiles.size // 3))
    elif step == _MASK:
        for side in range(2):
            _mask_rows(pair, out, side, *share(part, parts, ceil_div(out.masks.shape[1], 8)))
    else:
        for k in range(part, len(out.found), parts):  # interleaved, since seeds come in clusters
            if step == _PLACE:
                _place_seed(pair, out, k)
            elif out.needs[k] != _WEAK:
                _judge_seed(pair, out, k, inputs.searched)


@kernel
def _find_objects(
    band: Band, shared: np.ndarray, job: Job, inputs: Inputs, results: Results, scratch_bytes: int
) -> None:
    memory = address(shared) if len(shared) else band.scratch + scratch_bytes
    pitch, area, scale = inputs.sheet
    sheet = Sheet(memory + MARGIN * (pitch + 1), pitch, area, scale)
    first, end = turns(job, band, _STEPS)
    for turn in range(first, end):
        n, step = divmod(turn, _STEPS)
        lumas = inputs.lumas[0][n], inputs.lumas[1][n]
        fields = inputs.fields[0][n], inputs.fields[1][n]
        pair = Pair(lumas, fields, inputs.block_bits, sheet, band.scratch)
        tiles, needs, seeds, found, masks = results
        out = Results(tiles[n], needs[n], seeds[n], found[n], masks[n])
        _take_step(pair, out, inputs, n, step, band.top, job.parts)
