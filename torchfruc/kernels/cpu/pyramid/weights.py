"""Twin of `ops.pyramid.weights`: one patch's weights, in strips 16 floats wide."""

import functools

import numpy as np

from torchfruc.kernels.cpu.pyramid.regions import REGION_BYTES, Plane, plane_of, region
from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    average,
    bitmask,
    convert,
    distance,
    fma,
    iota,
    join,
    load,
    pair_sums,
    reinterpret,
    retype,
    splat,
    store,
    total,
    where,
)
from torchfruc.tuning import rendering as tuning
from torchfruc.tuning.rendering import (
    CELL,
    FLATNESS,
    IN_FRONT,
    NOISE,
    PATCH,
    UNKNOWN,
    UNKNOWN_PIXELS,
)
from torchfruc.tuning.units import PHASES

_CELLS = PATCH // CELL
AREA = PATCH * PATCH

# Scratch memory: two regions, three squares of bytes, the cells twice, and two sets of weights.
_CODES = 2 * REGION_BYTES
_CELL_WEIGHTS = _CODES + 3 * AREA
WEIGHTS = _CELL_WEIGHTS + 8 * _CELLS * _CELLS
SPARE_BYTES = WEIGHTS + 4 * 2 * AREA

# What an end of a path shows at a pixel, and from two of those, what the path does there.
_COVERED, _OBJECT, _GONE = 1, 2, 4
_LATE_ONLY, _EARLY_ONLY, _ALONE, _FRONT = 1, 2, 4, 8

Place = tuple[int, int]  # (x, y) of a patch's corner, in `PHASES` steps a pixel
Guide = tuple[Pointer, Pointer, int]  # two regions whose mean is a patch's luma, and their pitch
Ends = tuple[Place, Place]
Size = tuple[int, int]  # (height, width)
# Both lumas. The static pixels and each frame's objects, and a bit for each that is not empty.
Scene = tuple[tuple[Plane, Plane], tuple[Plane, Plane, Plane], int]


@functools.cache
def blend_table(down: int, across: int) -> np.ndarray:
    """Each cell's share of each column, and then each row's shares of two cells."""
    columns = np.zeros((_CELLS, PATCH), np.float32)
    for x, (cell, *shares) in enumerate(tuning.blend(across)):
        columns[cell : cell + 2, x] = shares
    return np.concatenate(
        [columns.ravel(), np.array(tuning.blend(down))[:, 1:].ravel()], dtype=np.float32
    )


@inline
def _leaves(place: Place, box: Pointer) -> bool:
    before = (place[0] <= PHASES * (box[0] - 1)) | (place[1] <= PHASES * (box[1] - 1))
    after = (place[0] >= PHASES * (box[2] + 2 - PATCH)) | (
        place[1] >= PHASES * (box[3] + 2 - PATCH)
    )
    return before | after


@routine
def _add_cover(out: Pointer, mask: Plane, place: Place, code: int, spare: Pointer) -> bool:
    """Add `code` to the pixels of a patch that are on a mask. Returns whether there are any."""
    x, y = (place[0] + PHASES // 2) // PHASES, (place[1] + PHASES // 2) // PHASES
    corner, pitch = region(mask, x, y, PATCH, PATCH, spare)
    found = load(corner, PATCH)
    for y in range(1, PATCH):
        found = found | load(corner + y * pitch, PATCH)
    if bitmask(found > 0) == 0:
        return False
    for y in range(PATCH):
        row = load(out + y * PATCH, PATCH)
        store(out + y * PATCH, where(load(corner + y * pitch, PATCH) > 0, row | code, row))
    return True


@inline
def _shown(cover: Pointer, place: Place, y: int, box: Pointer) -> Lanes:
    """A row of what one end shows. It clears that row of `cover` for the next patch."""
    row, nothing = load(cover + y * PATCH, PATCH), splat(np.uint8(0), PATCH)
    store(cover + y * PATCH, nothing)
    first, last = box[0] - 1 - (place[0] + PHASES - 1) // PHASES, box[2] - place[0] // PHASES
    if not PHASES * (box[1] - 1) < place[1] + PHASES * y < PHASES * (box[3] + 1):
        last = first
    x = iota(np.int8, PATCH)
    return where((x > min(max(first, -1), PATCH)) & (x <= min(max(last, -1), PATCH)), row, _GONE)


@routine
def _classify(
    codes: Pointer, masks: tuple[Plane, Plane, Plane], used: int, ends: Ends, spare: Pointer
) -> bool:
    """Write what a path does at each pixel, unless both ends show all. Returns whether it wrote.

    After `codes` come two more squares of bytes, which are zero between calls.
    """
    box = masks[0][4]
    special = _leaves(ends[0], box) | _leaves(ends[1], box)
    for k in range(4 if used else 0):
        side, mask = k & 1, max(k - 1, 0)
        if used >> mask & 1:
            cover, code = codes + (1 + side) * AREA, _COVERED | _OBJECT if mask else _COVERED
            special |= _add_cover(cover, masks[mask], ends[side], code, spare)
    for y in range(PATCH if special else 0):
        a, b = _shown(codes + AREA, ends[0], y, box), _shown(codes + 2 * AREA, ends[1], y, box)
        hidden0, hidden1 = a & (_COVERED | _GONE), b & (_COVERED | _GONE)
        code = (a & b & _GONE) | (a & b & _OBJECT) << 2
        code = where(hidden0 > hidden1, code | (_LATE_ONLY | _ALONE), code)
        store(codes + y * PATCH, where(hidden0 < hidden1, code | (_EARLY_ONLY | _ALONE), code))
    return special


@inline
def _guide(luma: Plane, place: Place, spare: Pointer) -> Guide:
    """The luma at `place`, to half a pixel."""
    x, y = (place[0] + PHASES // 4) // (PHASES // 2), (place[1] + PHASES // 4) // (PHASES // 2)
    corner, pitch = region(luma, x >> 1, y >> 1, PATCH + (y & 1), PATCH + (x & 1), spare)
    return corner, corner + ((y & 1) * pitch + (x & 1)), pitch


@inline
def _rows_apart(guide: Guide, y: int) -> Lanes:
    """A row, and the same row of the next cell down."""
    below, above, pitch = guide
    upper, lower = y * pitch, (y + CELL) * pitch
    first = join(load(below + upper, PATCH), load(below + lower, PATCH))
    return average(first, join(load(above + upper, PATCH), load(above + lower, PATCH)))


@inline
def _compare(
    first: Guide, second: Guide, y: int, codes: Pointer, coded: bool
) -> tuple[Lanes, Lanes]:
    """In `_rows_apart`, the errors of two pixels each, and the mean."""
    a, b, row = _rows_apart(first, y), _rows_apart(second, y), codes + y * PATCH
    errors = distance(a, b)
    if coded:
        known = (join(load(row, PATCH), load(row + CELL * PATCH, PATCH)) & _ALONE) == 0
        errors = where(known, errors, 0)
    return pair_sums(errors), average(a, b)


@routine
def _guess_errors(sums: Pointer, codes: Pointer, known: int) -> int:
    """Give the pixels that only one frame shows the patch's usual error. Returns their total."""
    counts, alone = sums + _CELLS * _CELLS, splat(np.uint32(0), _CELLS)
    for j in range(_CELLS):
        flags = load(codes + j * CELL * PATCH, PATCH) & _ALONE
        for y in range(j * CELL + 1, j * CELL + CELL):
            flags += load(codes + y * PATCH, PATCH) & _ALONE
        row = pair_sums(pair_sums(flags)) >> 2
        store(counts + j * _CELLS, row)
        alone += row
    usual = 1 + (known + UNKNOWN * UNKNOWN_PIXELS) // (AREA - total(alone) + UNKNOWN_PIXELS)
    for k in range(0, _CELLS * _CELLS, 16):
        store(sums + k, load(sums + k, 16) + load(counts + k, 16) * usual)
    return total(alone) * usual


@routine
def _weigh_cells(
    out: Pointer,
    lumas: tuple[Plane, Plane],
    ends: Ends,
    trust: float,
    codes: Pointer,
    coded: bool,
    spare: Pointer,
) -> None:
    """Write the weight of each of the 8x8 cells of a patch."""
    a, b = _guide(lumas[0], ends[0], spare), _guide(lumas[1], ends[1], spare + REGION_BYTES)
    sums, overall = retype(out, np.uint32), splat(np.uint32(0), 16)
    for j in range(0, _CELLS, 2):
        errors = texture = splat(np.uint16(0), PATCH)
        for y in range(j * CELL, j * CELL + 2):
            upper, here = _compare(a, b, y, codes, coded)
            lower, there = _compare(a, b, y + 2, codes, coded)
            fours = reinterpret(there, np.uint32)
            texture += pair_sums(distance(here, reinterpret(fours << 16 | fours >> 16, np.uint8)))
            errors += upper + lower
        overall += pair_sums(errors)
        store(sums + j * _CELLS, pair_sums(errors) | (pair_sums(texture) << 17))
    known = total(overall)
    floor = ((known + (_guess_errors(sums, codes, known) if coded else 0)) >> 8) + NOISE
    for k in range(0, _CELLS * _CELLS, 16):
        both = reinterpret(load(sums + k, 16), np.int32)
        error = convert((both & 0xFFFF) + floor, np.float32)
        store(out + k, convert((both >> 16) + FLATNESS, np.float32) * trust / (error * error))


@routine
def _spread(out: Pointer, cells: Pointer, table: Pointer, patch: Size) -> None:
    """From the weights of the cells to those of the pixels. `table` is from `blend_table`."""
    shares, tall = table + _CELLS * PATCH, patch[0] // _CELLS
    for x in range(0, patch[1], 16):
        first, y = 3 if x else 0, 0  # a strip of a full-size patch reaches five cells
        upper = lower = load(table, 16)
        for j in range(_CELLS):
            row, columns = cells + (j * _CELLS + first), table + (first * PATCH + x)
            upper, lower = lower, load(columns, 16) * row[0]
            for i in range(1, 5):
                lower = fma(load(columns + i * PATCH, 16), row[i], lower)
            for i in range(5, _CELLS if patch[1] < PATCH else 5):
                lower = fma(load(columns + i * PATCH, 16), row[i], lower)
            end = 0 if j == 0 else patch[0] if j == _CELLS - 1 else j * tall + tall // 2
            while y < end:
                weight = fma(upper, shares[2 * y], lower * shares[2 * y + 1])
                store(out + (x * PATCH + 16 * y), weight)
                y += 1


@routine
def _split(
    weights: Pointer, late: Pointer, codes: Pointer, t: float, patch: Size, seen: tuple[int, ...]
) -> bool:
    """Raise the `weights` of what is in front, and write frame1's part of them to `late`.

    Returns whether that part is other than t anywhere in `seen`: the first and last (x, y) that
    are in the picture, counted from the patch's corner.
    """
    down, across, sided = PATCH // patch[0], PATCH // patch[1], 0
    for x in range(0, patch[1], 16):
        lane = iota(np.int32, 16) + x
        visible = bitmask((lane > seen[0] - 1) & (lane <= min(seen[2], patch[1] - 1)))
        for y in range(patch[0]):
            row, at = codes + (y * down * PATCH + x), x * PATCH + 16 * y
            if across == 1:
                code = convert(load(row, 16), np.uint32)
            elif across == 2:
                code = convert(reinterpret(load(row, 32), np.uint16), np.uint32)
            else:
                code = reinterpret(load(row, 64), np.uint32)
            weight = load(weights + at, 16)
            weight = where((code & _FRONT) > 0, weight * IN_FRONT, weight)
            part = where((code & _LATE_ONLY) > 0, weight, weight * t)
            store(weights + at, weight)
            store(late + at, where((code & _EARLY_ONLY) == 0, part, 0))
            if seen[1] <= y <= seen[3]:
                sided |= visible & bitmask((code & (_LATE_ONLY | _EARLY_ONLY)) > 0)
    return sided != 0


@inline
def scene_of(
    luma0: np.ndarray,
    luma1: np.ndarray,
    static: np.ndarray,
    objects: np.ndarray,
    n: int,
    box: Pointer,
    used: int,
    spare: Pointer,
) -> Scene:
    """What `weigh` needs of sample n. This also makes `spare` ready for it."""
    for x in range(_CODES, _CELL_WEIGHTS):
        spare[x] = 0
    fronts = plane_of(objects, n, 0, box), plane_of(objects, n, 1, box)
    lumas = plane_of(luma0, n, 0, box), plane_of(luma1, n, 0, box)
    return lumas, (plane_of(static, n, 0, box), fronts[0], fronts[1]), used


@inline
def weigh(
    scene: Scene,
    ends: Ends,
    trust: float,
    t: float,
    table: Pointer,
    patch: Size,
    seen: tuple[int, ...],
    spare: Pointer,
) -> bool:
    """Write a patch's weights to `spare + WEIGHTS`. If this returns True, frame1's part follows."""
    codes, cells = spare + _CODES, retype(spare + _CELL_WEIGHTS, np.float32)
    weights = retype(spare + WEIGHTS, np.float32)
    coded = _classify(codes, scene[1], scene[2], ends, spare)
    _weigh_cells(cells, scene[0], ends, trust, codes, coded, spare)
    _spread(weights, cells, table, patch)
    return coded and _split(weights, weights + AREA, codes, t, patch, seen)
