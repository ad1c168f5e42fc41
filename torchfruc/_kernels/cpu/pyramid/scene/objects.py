"""Twin of `ops.pyramid.scene.objects`. A seed's window is one vector of bytes."""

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
from torchfruc._kernels.cpu.runtime.planes import Box, as_int, clamp, fill, pitch_for
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, store, where
from torchfruc._kernels.cpu.runtime.steps import Job, run_steps, turns
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, share
from torchfruc._tuning import scene as tuning
from torchfruc._tuning.scene import ERROR_WEIGHT, OBJECT_REACH, SEED, TILE

_REDUCE, _MARK, _SOW, _JUDGE, _MASK, _STEPS = range(6)
_WEAK = -1  # in place of what a seed's own vector leaves unexplained; 0 if that is little
_RIVALS = np.array(tuning.RIVALS)
_SPARE = max(residuals.SEARCH_BYTES, 4 * REGION_BYTES)

Pair = tuple[np.ndarray, np.ndarray]
Seed = tuple[int, int, int, int]  # its window's corner, and its vector in half pixels


class Scene(NamedTuple):
    """One pair's frames and fields, its sheet, and scratch memory."""

    lumas: Pair
    fields: Pair
    bits: int
    sheet: Sheet
    spare: Pointer


class Found(NamedTuple):
    """Each tile's background x, y and level, what each seed's vector leaves, and the results."""

    tiles: np.ndarray
    doubts: np.ndarray
    seeds: np.ndarray
    found: np.ndarray
    masks: np.ndarray


class Inputs(NamedTuple):
    """The frames and fields, the full-size and the reduced pictures, and the sizes of the work."""

    lumas: Pair
    fields: Pair
    boxes: Pair
    bits: int
    searched: int
    sheet: tuple[int, int, int]


def find_objects(
    luma0: Tensor, luma1: Tensor, forward: Tensor, backward: Tensor, picture: Tensor, block: int
) -> tuple[Tensor, Tensor, Tensor]:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    (count, height, width), scale = a.shape, tuning.reduction(*a.shape[1:])
    cells = -(-height // (SEED * scale)) * -(-width // (SEED * scale))
    seeds, found = np.zeros((count, 4, cells), np.int32), np.zeros((count, cells), np.bool_)
    masks = new_result((count, 2, height, width), np.bool_)
    if min(height, width) < tuning.SMALLEST_FRAME:
        masks.fill(False)
    else:
        tiles = np.empty((count, -(-height // (TILE * scale)), -(-width // (TILE * scale)), 3), int)
        results = Found(tiles, np.empty_like(found, np.int32), seeds, found, masks.view(np.uint8))
        reduced, size = a[:, : height // scale, : width // scale], height * width
        pictures = boxes(picture, a), boxes(picture, reduced, scale, scale)
        pitch = pitch_for(width // scale + 2 * MARGIN)
        sheet = pitch, pitch * (height // scale + 2 * MARGIN), scale
        sizes = block.bit_length() - 1, tuning.searched_seeds(cells), sheet
        inputs = Inputs((a, b), (dense(forward), dense(backward)), pictures, *sizes)
        work = size >> 13, size >> 13, cells >> 4, cells >> 2, size >> 14
        room = _SPARE + 4 * (height // 8 + 1) * (width // 8 + 1) + 63 & -64
        run_steps(
            _find_objects, count, work, inputs, results, room, memory=4 * sheet[1], scratch=room
        )
    return as_tensor(seeds), as_tensor(found), as_tensor(masks)


@inline
def _sum(values: Lanes) -> int:
    return simd.pair_sums(values).sum()


@inline
def _left_by(gaps: Lanes, amounts: Lanes) -> int:
    """How much of some residuals these differences leave unexplained."""
    return _sum(min(amounts, min(gaps, 255 // ERROR_WEIGHT) * ERROR_WEIGHT))


@inline
def _window(sheet: Sheet, side: int, x: int, y: int) -> Lanes:
    """The residuals of one frame from (x, y)."""
    corner = sheet.corner + ((2 + side) * sheet.area + y * sheet.pitch + x)
    return simd.load_rows(corner, sheet.pitch, SEED, SEED)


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
            store(spare + SEED * v, load(row + left, 16).bitcast(np.uint16).to(np.uint8))
        else:
            store(spare + SEED * v, load(row + left, 32).bitcast(np.uint32).to(np.uint8))
    return load(spare, 64)


@inline
def _along(scene: Scene, side: int, seed: Seed) -> Lanes:
    """The samples of one frame where a seed's vector takes its window."""
    (x, y, dx, dy), luma, scale = seed, scene.lumas[side], scene.sheet.scale
    left, top = x * scale + (dx >> 1), y * scale + (dy >> 1)
    low = _samples(luma, left, top, scale, scene.spare)
    if (dx | dy) & 1:
        return simd.average(
            low, _samples(luma, left + (dx & 1), top + (dy & 1), scale, scene.spare)
        )
    return low


@inline
def _end(seed: Seed, scale: int) -> tuple[int, int]:
    """The window that a seed's vector leads to."""
    x, y, dx, dy = seed
    return x + ((dx >> 1) + scale // 2) // scale, y + ((dy >> 1) + scale // 2) // scale


@routine
def _unexplained(scene: Scene, seed: Seed) -> tuple[int, int]:
    """How much of the residuals at both ends a seed's vector leaves, and how much there is."""
    (x, y, _, _), sheet = seed, scene.sheet
    both = (_window(sheet, 0, x, y) + _window(sheet, 1, *_end(seed, sheet.scale))) << 2
    gaps = simd.distance(_along(scene, 0, (x, y, 0, 0)), _along(scene, 1, seed))
    return _left_by(gaps, both), _sum(both)


@routine
def _rival(scene: Scene, side: int, x: int, y: int, dx: int, dy: int) -> int:
    """Residual left by the best competing vector (zero or a neighbour's), in percent."""
    own, here = _window(scene.sheet, side, x, y) << 2, _along(scene, side, (x, y, 0, 0))
    scale, least = scene.sheet.scale, 100
    for k in range(len(_RIVALS) + 1):
        u = v = 0
        if k < len(_RIVALS):
            across, down = x + SEED // 2 + _RIVALS[k, 0], y + SEED // 2 + _RIVALS[k, 1]
            u, v = vector_at(scene.fields[side], scene.bits, across * scale, down * scale, 1)
        if abs(u - dx) + abs(v - dy) > tuning.RIVAL_DISTANCE:
            gaps = simd.distance(here, _along(scene, 1 - side, (x, y, 2 * u, 2 * v)))
            least = min(least, 100 * _left_by(gaps, own) // max(_sum(own), 1))
    return least


@routine
def _refine(scene: Scene, seed: Seed, reach: int, step: int) -> Seed:
    (x, y, dx, dy), best = seed, 1 << 30
    marked, here = _window(scene.sheet, 0, x, y) > 0, _along(scene, 0, (x, y, 0, 0))
    for v in range(-reach, reach + 1):
        for u in range(-reach, reach + 1):
            option = x, y, dx + step * u, dy + step * v
            gaps = where(marked, simd.distance(here, _along(scene, 1, option)), 0)
            cost = 4 * _sum(gaps) + (u != 0) + (v != 0)
            if cost < best:
                best, seed = cost, option
    return seed


@inline
def _shared(sheet: Sheet, x: int, y: int, u: int, v: int) -> int:
    """The percentage of the residuals in and around a window that both its ends have."""
    both = either = 0
    for k in range(4):
        across, down = k % 2 * SEED - SEED // 2, k // 2 * SEED - SEED // 2
        start = _window(sheet, 0, x + across, y + down)
        end = _window(sheet, 1, u + across, v + down)
        both, either = both + _sum(min(start, end)), either + _sum(start + end)
    return 200 * both // max(either, 1)


@routine
def _judge(scene: Scene, seed: Seed, usual: tuple[int, int]) -> tuple[Seed, bool]:
    """Refine a seed's vector, and say whether it is an object's."""
    (x, y, dx, dy), scale = seed, scene.sheet.scale
    if abs(dx // 2 - usual[0]) + abs(dy // 2 - usual[1]) + scale + 2 < tuning.SLOWEST_OBJECT:
        return seed, False
    seed = _refine(scene, _refine(scene, seed, scale // 2, 2), 1, 1)
    (left, whole), (u, v) = _unexplained(scene, seed), _end(seed, scale)
    dx, dy = seed[2] >> 1, seed[3] >> 1
    missed, speed = 100 * left // max(whole, 1), abs(dx - usual[0]) + abs(dy - usual[1])
    score = _shared(scene.sheet, x, y, u, v) - missed - speed // (tuning.SPEED_PER_POINT * scale)
    fits = score >= tuning.OBJECT_SCORE and missed <= tuning.MOST_UNEXPLAINED
    if not fits or speed < tuning.SLOWEST_OBJECT:
        return seed, False
    rival = min(_rival(scene, 0, x, y, dx, dy), _rival(scene, 1, u, v, -dx, -dy))
    return seed, score + rival >= tuning.BEATS_RIVALS


@inline
def _background(own: Found, k: int, scale: int) -> tuple[int, int, int]:
    """Its motion around the kth seed, in pixels, and its level."""
    tile = own.tiles[own.seeds[1, k] // (TILE * scale), own.seeds[0, k] // (TILE * scale)]
    return (tile[0] + 2) >> 2, (tile[1] + 2) >> 2, tile[2]


@inline
def _place_seed(scene: Scene, own: Found, k: int) -> None:
    """Centre the kth seed on its residuals, and note what its block's vector leaves of them."""
    sheet, scale, lane = scene.sheet, scene.sheet.scale, simd.iota(np.uint8, 64)
    j, i = divmod(k, -(-own.masks.shape[2] // (SEED * scale)))
    marked, own.doubts[k] = _window(sheet, 0, SEED * i, SEED * j) > 0, _WEAK
    count = simd.count_bits(simd.bitmask(marked))
    if count < tuning.LEAST_MARKED:
        return
    x = SEED * i + (2 * _sum(where(marked, lane & 7, 0)) + count) // (2 * count) - SEED // 2
    y = SEED * j + (2 * _sum(where(marked, lane >> 3, 0)) + count) // (2 * count) - SEED // 2
    if _sum(_window(sheet, 0, x, y)) >= tuning.LEAST_SEED:
        seed, reach = own.seeds[:, k], OBJECT_REACH * scale
        seed[0], seed[1] = (x + SEED // 2) * scale, (y + SEED // 2) * scale
        dx, dy = vector_at(scene.fields[0], scene.bits, seed[0], seed[1], 1)
        dx, dy = clamp(dx, -reach, reach - scale), clamp(dy, -reach, reach - scale)
        left, whole = _unexplained(scene, (x, y, 2 * dx, 2 * dy))
        seed[2], seed[3], own.doubts[k] = dx, dy, left * (tuning.LOST_PART * left >= whole)


@inline
def _settle_seed(scene: Scene, own: Found, k: int, searched: int) -> None:
    """Search for the kth seed if few need that more, and keep it if it is an object's."""
    sheet, seed, doubts, rank = scene.sheet, own.seeds[:, k], address(own.doubts), 0
    x, y = seed[0] // sheet.scale - SEED // 2, seed[1] // sheet.scale - SEED // 2
    usual, dx, dy = _background(own, k, sheet.scale)[:2], as_int(seed[2]), as_int(seed[3])
    if doubts[k]:
        for other in range(len(own.doubts)):
            rank += doubts[other] + (other < k) > doubts[k]
    if rank < searched:
        if doubts[k]:
            dx, dy = residuals.search(
                sheet, x, y, usual, _sum(_window(sheet, 0, x, y)), scene.spare
            )
        (_, _, seed[2], seed[3]), own.found[k] = _judge(scene, (x, y, 2 * dx, 2 * dy), usual)
    if not own.found[k]:
        seed[0] = seed[1] = seed[2] = seed[3] = 0


@inline
def _mask_rows(scene: Scene, own: Found, side: int, top: int, bottom: int) -> None:
    """Flag the objects of one frame in some rows of blocks."""
    seeds, keys, sign = own.seeds, (scene.spare + _SPARE).bitcast(np.int32), 1 - 2 * side
    (_, height, width), scale = own.masks.shape, scene.sheet.scale
    columns, whole = -(-width // 8), Box(0, 0, width - 1, height - 1)
    frames = plane_of(scene.lumas[side], whole), plane_of(scene.lumas[1 - side], whole)
    fill(address(own.masks, side), 8 * top * width, min(8 * bottom, height) * width, 0)
    fill(keys, top * columns, bottom * columns, NO_SEED)
    for k in range(len(own.found)):
        if own.found[k]:
            place = seeds[0, k] + side * (seeds[2, k] >> 1), seeds[1, k] + side * (seeds[3, k] >> 1)
            claim_blocks(keys, (top, bottom, columns, 8), place, tuning.MASK_REACH * scale, k)
    for at in range(top * columns, bottom * columns):
        if keys[at] != NO_SEED:
            k, corner = keys[at] & ((1 << SEED_BITS) - 1), (at % columns * 8, at // columns * 8)
            dx, dy, level = _background(own, k, scale)
            motion = sign * seeds[2, k], sign * seeds[3, k], sign * dx, sign * dy
            mask_block(own.masks[side], frames, corner, motion, level, scene.spare)


@inline
def _mark_tiles(scene: Scene, own: Found, pictures: tuple[Box, Box], first: int, end: int) -> None:
    """Find the background and the residuals of some tiles."""
    motion = scene.fields[0], scene.bits, scene.sheet.scale, pictures[0]
    for k in range(first, end):
        j, i = divmod(k, own.tiles.shape[1])
        dx, dy = background_motion(*motion, (j, i), scene.spare)
        level = residuals.mark(scene.sheet, j, i, dx, dy, pictures[1])
        own.tiles[j, i, 0], own.tiles[j, i, 1], own.tiles[j, i, 2] = dx, dy, level


@inline
def _take_step(
    scene: Scene, own: Found, inputs: Inputs, n: int, step: int, part: int, parts: int
) -> None:
    sheet = scene.sheet
    if step == _REDUCE:
        rows = share(part, parts, sheet.area // sheet.pitch)
        for side in range(2):
            residuals.reduce(sheet, side, scene.lumas[side], rows, scene.spare)
    elif step == _MARK:
        pictures = box_at(inputs.boxes[0], n), box_at(inputs.boxes[1], n)
        _mark_tiles(scene, own, pictures, *share(part, parts, own.tiles.size // 3))
    elif step == _MASK:
        for side in range(2):
            _mask_rows(scene, own, side, *share(part, parts, -(-own.masks.shape[1] // 8)))
    else:
        for k in range(part, len(own.found), parts):
            if step == _SOW:
                _place_seed(scene, own, k)
            elif own.doubts[k] != _WEAK:
                _settle_seed(scene, own, k, inputs.searched)


@kernel
def _find_objects(
    band: Band, shared: np.ndarray, job: Job, inputs: Inputs, out: Found, room: int
) -> None:
    """`room` is the bytes of scratch memory that come before the sheet, if that is not `shared`."""
    memory = address(shared) if len(shared) else band.scratch + room
    sheet = Sheet(memory + MARGIN * (inputs.sheet[0] + 1), *inputs.sheet)
    first, end = turns(job, band, _STEPS)
    for turn in range(first, end):
        (n, step), lumas, fields = divmod(turn, _STEPS), inputs.lumas, inputs.fields
        pair = (lumas[0][n], lumas[1][n]), (fields[0][n], fields[1][n])
        own = Found(out.tiles[n], out.doubts[n], out.seeds[n], out.found[n], out.masks[n])
        scene = Scene(*pair, inputs.bits, sheet, band.scratch)
        _take_step(scene, own, inputs, n, step, band.top, job.parts)
