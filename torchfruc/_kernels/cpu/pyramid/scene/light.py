"""Twins of `ops.pyramid.scene.light`.

The torch op keeps fixed shapes, so it always works on `THUMBNAIL` x `THUMBNAIL` cells and masks out
those beyond the picture. Here only the picture's whole cells are made, and `size` counts them.

Every plane of cells has the same pitch, and a margin in which its edge can repeat.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid.regions import box_at, boxes
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import (
    ArrayPair,
    Box,
    Size,
    ceil_div,
    clamp,
    fill,
    quotient,
)
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning import scene as tuning
from torchfruc._tuning.scene import LIGHT_LENGTH_COST, LIGHT_REACH, THUMBNAIL, UNIT_GAIN, light_cell

_MARGIN = 16
_PITCH = THUMBNAIL + 2 * _MARGIN
_PLANE = _PITCH * _PITCH
_SHIFTS = 2 * LIGHT_REACH + 1  # along each axis

# Scratch memory is eight planes of int32, and then a line for `_thumbnail`. These are where the
# planes start. Some are used twice, and so have two names.
_THUMBNAILS = 0  # one for each frame
_DETAILS = 2 * _PLANE  # one for each frame
_SKETCHES = 6 * _PLANE  # one for each frame, in bytes
_KEYS = 7 * _PLANE
_LINE = 8 * _PLANE
_PLAIN_CHANGE = 2 * _PLANE  # from frame0 to frame1 along the motion, in sixteenths of a level
_SCALED_CHANGE = 3 * _PLANE  # the same at equal contrast
_TRUSTED_CHANGE = 4 * _PLANE  # that times the trust in the motion
_TRUST = 5 * _PLANE
_NEARBY_CHANGE = 0  # `_TRUSTED_CHANGE`, summed around each cell
_NEARBY_TRUST = _PLANE
_HALF_CHANGE = 0  # half their quotient, which each frame moves by

Both = tuple[int, int]  # one number for each frame


class Light(NamedTuple):
    """Each frame's gain (N, 2), and its offset in each cell of 2**`cell_bits` pixels a side."""

    gains: np.ndarray
    offsets: np.ndarray
    cell_bits: int


def measure_light(luma0: Tensor, luma1: Tensor, picture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each frame's gain and offsets, and whether these change anything in its pair."""
    count, _, height, width = luma0.shape
    lumas = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    gains = new_result((count, 2), np.int32)
    offsets = new_result((count, 2, THUMBNAIL, THUMBNAIL), np.int32)
    changed = new_result((count,), np.bool_)
    light = Light(gains, offsets, light_cell(height, width))
    args = lumas, boxes(picture, lumas[0]), light, changed
    run(_measure_light, (count, 1), *args, scratch=4 * (_LINE + width + 512))
    return as_tensor(gains), as_tensor(offsets), as_tensor(changed)


def relight(
    luma0: Tensor, luma1: Tensor, picture: Tensor, gains: Tensor, offsets: Tensor
) -> tuple[Tensor, Tensor]:
    """Return both frames with the gains and offsets from `measure_light` applied."""
    count, _, height, width = luma0.shape
    lumas = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    outs = new_result(luma0.shape, np.uint8), new_result(luma0.shape, np.uint8)
    light = Light(as_array(gains), as_array(offsets), light_cell(height, width))
    args = lumas, boxes(picture, lumas[0]), light, outs
    line = width + ((THUMBNAIL + 2) << light.cell_bits)  # whole cells may run past the row's end
    run(_relight, (count, height), *args, scratch=8 * line + 256, alone=lumas[0].size < SMALL // 4)
    return as_tensor(outs[0]), as_tensor(outs[1])


# Planes of cells


@routine
def _repeat_edges(plane: Pointer, size: Size) -> None:
    """Fill a plane's margin, as far as a window can move."""
    rows, columns = size
    for j in range(rows):
        row = plane + j * _PITCH
        store(row - _MARGIN, splat(row[0], _MARGIN))
        store(row + columns, splat(row[columns - 1], _MARGIN))
    first_row = plane - _MARGIN
    last_row = first_row + (rows - 1) * _PITCH
    for j in range(1, LIGHT_REACH + 7):
        simd.copy_row(first_row - j * _PITCH, first_row, _PITCH)
        simd.copy_row(last_row + j * _PITCH, last_row, _PITCH)


@inline
def _window_sums(out: Pointer, plane: Pointer, size: Size, radius: int) -> None:
    """Sum the square around each cell: first down, into a row of the margin, and then across."""
    rows, columns = size
    column_sums = out - 2 * _PITCH
    for j in range(rows):
        for i in range(-16, columns + radius, 16):
            sums = splat(np.int32(0), 16)
            for k in range(2 * radius + 1):
                sums += load(plane + ((j - radius + k) * _PITCH + i), 16)
            store(column_sums + i, sums)
        for i in range(0, columns, 16):
            sums = splat(np.int32(0), 16)
            for k in range(2 * radius + 1):
                sums += load(column_sums + (i - radius + k), 16)
            store(out + (j * _PITCH + i), sums)


@inline
def _load_cells(plane: Pointer, size: Size, j: int, i: int) -> Lanes:
    """Read 16 cells, with zeros past the end of the row."""
    return where(simd.iota(np.int32, 16) < size[1] - i, load(plane + (j * _PITCH + i), 16), 0)


# From frames to sketches


@routine
def _thumbnail(
    out: Pointer, luma: np.ndarray, picture: Box, cell_bits: int, size: Size, line: Pointer
) -> None:
    """Write the mean of up to four evenly spaced rows of each cell."""
    rows, columns = size
    row_bits = min(cell_bits, 2)
    sample_bits = cell_bits + row_bits
    width = columns << cell_bits
    inside = min(width, picture.right + 1 - picture.left)  # less only if one cell is too wide
    for j in range(rows):
        fill(line, 0, inside, 0)
        for k in range(1 << row_bits):
            y = min(picture.top + (j << cell_bits) + ((k << cell_bits) >> row_bits), picture.bottom)
            row = address(luma, y, picture.left)
            for x in range(inside):
                line[x] += row[x]
        fill(line, inside, width, line[inside - 1])
        # Add neighbours until one sum is left for each cell. Two buffers take turns, since LLVM
        # vectorises a loop only if it does not write what it reads.
        sums = line
        halved = line + (width + 16)
        for halving in range(cell_bits):
            for x in range(width >> (halving + 1)):
                halved[x] = sums[2 * x] + sums[2 * x + 1]
            sums, halved = halved, sums
        for i in range(columns):
            out[j * _PITCH + i] = (sums[i] + ((1 << sample_bits) >> 1)) >> sample_bits
    _repeat_edges(out, size)


@routine
def _find_detail(out: Pointer, thumbnail: Pointer, size: Size) -> tuple[int, int]:
    """Write 25 times a thumbnail less its 5x5 mean. Returns its mean and its contrast."""
    rows, columns = size
    _window_sums(out, thumbnail, size, 2)
    total = energy = splat(np.int32(0), 16)
    for j in range(rows):
        for i in range(0, columns, 16):
            values = _load_cells(thumbnail, size, j, i)
            detail = values * 25 - _load_cells(out, size, j, i)
            store(out + (j * _PITCH + i), detail)
            total += values
            energy += abs(detail)
    area = rows * columns
    return total.sum() // area, 4 * energy.sum() // area + tuning.LEAST_CONTRAST


@inline
def _gain(contrast: int, other_contrast: int) -> int:
    """Return the gain that brings a frame to the mean contrast of its pair."""
    both = contrast + other_contrast
    if tuning.SAME_CONTRAST * abs(contrast - other_contrast) <= both:
        return UNIT_GAIN
    return min(UNIT_GAIN // 2 * both // contrast, tuning.MAX_GAIN)


@routine
def _draw_sketch(out: Pointer, detail: Pointer, size: Size, gain: int) -> None:
    """Write the detail times the gain, as bytes around 128."""
    rows, columns = size
    for row in range(0, rows * _PITCH, _PITCH):
        for at in range(row, row + columns, 16):
            scaled = clamp(((load(detail + at, 16) * gain) >> 8) + 25 * 128, 25, 25 * 255)
            store(out + at, ((scaled * 5243) >> 17).to(np.uint8))  # exactly `// 25` in this range
    _repeat_edges(out, size)


# Matching the sketches


@routine
def _match_windows(keys: Pointer, sketch0: Pointer, sketch1: Pointer, size: Size) -> None:
    """For windows of 8x8 cells, 4 apart, find the least key: 256 * cost + the shift's index.

    Eight windows that touch make a row of 64 bytes, so the even columns of windows are matched
    together, and then the odd ones. A window's lower half is the upper half of the one below it.
    """
    window_rows = ceil_div(size[0], 4)
    for parity in range(2):
        corner = 4 * parity - 2 - 2 * _PITCH
        best = keys + 16 * parity
        for j in range(window_rows):
            store(best + 32 * j, splat(np.uint32(1 << 30), 16))
        for shift in range(_SHIFTS * _SHIFTS):
            dx = shift % _SHIFTS - LIGHT_REACH
            dy = shift // _SHIFTS - LIGHT_REACH
            base_key = ((LIGHT_LENGTH_COST * (abs(dx) + abs(dy))) << 8) + shift
            source = sketch0 + corner
            target = sketch1 + (corner + dy * _PITCH + dx)
            upper = splat(np.uint16(0), 32)
            for j in range(-1, window_rows):
                lower = splat(np.uint16(0), 32)
                for y in range(4):
                    lower += simd.sad(load(source + y * _PITCH, 64), load(target + y * _PITCH, 64))
                if j >= 0:
                    key = (simd.by_eights(upper + lower) << 8) + base_key
                    store(best + 32 * j, min(load(best + 32 * j, 16), key))
                upper = lower
                source = source + 4 * _PITCH
                target = target + 4 * _PITCH


@routine
def _best_shift(keys: Pointer, j: int, i: int) -> tuple[int, int, int]:
    """Return the x and y of the best shift of window (j, i), and its SAD."""
    key = keys.bitcast(np.int32)[32 * j + 16 * (i % 2) + 2 * (i // 2)]
    dx = (key & 255) % _SHIFTS - LIGHT_REACH
    dy = (key & 255) // _SHIFTS - LIGHT_REACH
    return dx, dy, (key >> 8) - LIGHT_LENGTH_COST * (abs(dx) + abs(dy))


# From the motion to the change of light


@routine
def _measure_change(planes: Pointer, keys: Pointer, size: Size, gains: Both, pivots: Both) -> None:
    """Fill the three planes of changes and `_TRUST`. Each window serves its middle 4x4 cells."""
    fair = tuning.FAIR_MATCH**2
    for j in range(ceil_div(size[0], 4)):
        for i in range(ceil_div(size[1], 4)):
            dx, dy, sad = _best_shift(keys, j, i)
            trust = 1 + int((tuning.FULL_TRUST - 1) * fair / (fair + sad * sad))
            for row in range(4 * j, 4 * j + 4):
                at = planes + (row * _PITCH + 4 * i)
                first = load(at + _THUMBNAILS, 4)
                second = load(at + (_THUMBNAILS + _PLANE + dy * _PITCH + dx), 4)
                change = ((second * gains[1]) >> 4) - ((first * gains[0]) >> 4)
                change += pivots[1] - pivots[0]
                store(at + _PLAIN_CHANGE, (second - first) * 16)
                store(at + _SCALED_CHANGE, change)
                store(at + _TRUSTED_CHANGE, change * trust)
                store(at + _TRUST, splat(np.int32(trust), 4))


@routine
def _smooth_change(planes: Pointer, size: Size) -> bool:
    """Fill `_HALF_CHANGE`, and return whether the frames match clearly better once it is gone."""
    rows, columns = size
    total_change = total_trust = splat(np.int32(0), 16)
    for j in range(rows):
        for i in range(0, columns, 16):
            total_change += _load_cells(planes + _TRUSTED_CHANGE, size, j, i)
            total_trust += _load_cells(planes + _TRUST, size, j, i)
    # The whole picture's change counts in each cell's mean, so that it fills in where trust is low.
    overall = tuning.GLOBAL_TRUST * int(total_change.to(np.int64).sum() / total_trust.sum())
    for sums, terms in ((_NEARBY_CHANGE, _TRUSTED_CHANGE), (_NEARBY_TRUST, _TRUST)):
        _repeat_edges(planes + terms, size)
        _window_sums(planes + sums, planes + terms, size, tuning.LIGHT_BLUR // 2)

    relief = splat(np.int32(0), 16)
    for j in range(rows):
        for i in range(0, columns, 16):
            at = planes + (j * _PITCH + i)
            trust = _load_cells(planes + _NEARBY_TRUST, size, j, i) + tuning.GLOBAL_TRUST
            half = quotient(load(at + _NEARBY_CHANGE, 16) + overall, trust * 2)
            before = min(abs(load(at + _PLAIN_CHANGE, 16)), tuning.MOST_DIFFERENCE)
            after = min(abs(load(at + _SCALED_CHANGE, 16) - half * 2), tuning.MOST_DIFFERENCE)
            relief += where(simd.iota(np.int32, 16) < columns - i, before - after, 0)
            store(at + _HALF_CHANGE, half)
    return relief.sum() >= tuning.LEAST_RELIEF * rows * columns


@kernel
def _measure_light(
    band: Band, lumas: ArrayPair, pictures: np.ndarray, light: Light, changed: np.ndarray
) -> None:
    n = band.n
    picture = box_at(pictures, n)
    rows = max((picture.bottom + 1 - picture.top) >> light.cell_bits, 1)
    columns = max((picture.right + 1 - picture.left) >> light.cell_bits, 1)
    size = rows, columns

    memory = band.scratch.bitcast(np.int32)
    first_cell = _MARGIN * (_PITCH + 1)
    planes = memory + first_cell
    thumbnails = planes + _THUMBNAILS
    details = planes + _DETAILS
    sketches = (memory + _SKETCHES).bitcast(np.uint8) + first_cell
    keys = (memory + _KEYS).bitcast(np.uint32)
    line = (memory + _LINE).bitcast(np.uint16)

    for side in range(2):
        _thumbnail(thumbnails + side * _PLANE, lumas[side][n], picture, light.cell_bits, size, line)
    mean0, contrast0 = _find_detail(details, thumbnails, size)
    mean1, contrast1 = _find_detail(details + _PLANE, thumbnails + _PLANE, size)
    gains = _gain(contrast0, contrast1), _gain(contrast1, contrast0)
    for side in range(2):
        _draw_sketch(sketches + side * _PLANE, details + side * _PLANE, size, gains[side])
    _match_windows(keys, sketches, sketches + _PLANE, size)
    # A pivot is the offset that keeps a frame's mean under its gain.
    pivots = 16 * mean0 - ((mean0 * gains[0]) >> 4), 16 * mean1 - ((mean1 * gains[1]) >> 4)
    _measure_change(planes, keys, size, gains, pivots)
    changed[n] = _smooth_change(planes, size)

    for side in range(2):
        offsets = address(light.offsets, n, side)
        if not changed[n]:
            light.gains[n, side] = UNIT_GAIN
            fill(offsets, 0, THUMBNAIL * THUMBNAIL, 0)
            continue
        light.gains[n, side] = gains[side]
        for j in range(THUMBNAIL):
            halves = planes + (_HALF_CHANGE + min(j, rows - 1) * _PITCH)
            for i in range(THUMBNAIL):
                half = halves[min(i, columns - 1)]
                offsets[j * THUMBNAIL + i] = pivots[side] + (-half if side else half)


# Applying it


@inline
def _interpolate_offsets(
    line: Pointer, offsets: np.ndarray, cell_bits: int, left: int, y: int, width: int
) -> None:
    """Write the offsets of row y of a picture that starts at column `left`.

    They are linear between the cells' centres. Fractions of a cell are counted in half pixels.
    """
    cell = 1 << cell_bits
    j, fraction = divmod(clamp(2 * y + 1 - cell, 0, (THUMBNAIL - 1) * 2 * cell), 2 * cell)
    upper = address(offsets, j)
    lower = address(offsets, min(j + 1, THUMBNAIL - 1))
    x = left + cell // 2  # the first cell's centre
    before = upper[0] + (((lower[0] - upper[0]) * fraction) >> (cell_bits + 1))
    fill(line, 0, x, before)
    half_pixels = simd.iota(np.int32, 16) * 2 + min(cell_bits, 1)
    for column in range(1, ceil_div(width - x, cell) + 1):
        i = min(column, THUMBNAIL - 1)
        after = upper[i] + (((lower[i] - upper[i]) * fraction) >> (cell_bits + 1))
        for k in range(0, cell, 16):
            rise = ((half_pixels + 2 * k) * (after - before)) >> (cell_bits + 1)
            store(line + (x + k), rise + before)
        before = after
        x += cell


@kernel
def _relight(
    band: Band, lumas: ArrayPair, pictures: np.ndarray, light: Light, outs: ArrayPair
) -> None:
    n = band.n
    picture = box_at(pictures, n)
    width = outs[0].shape[3]
    line = band.scratch.bitcast(np.int32)
    for side in range(2):
        gain = light.gains[n, side]
        offsets = light.offsets[n, side]
        for y in range(band.top, band.bottom):
            _interpolate_offsets(
                line, offsets, light.cell_bits, picture.left, y - picture.top, width
            )
            source = address(lumas[side], n, y)
            target = address(outs[side], n, 0, y)
            for x in range(width):
                # Gains are in 256ths, and offsets in sixteenths of a level.
                level = np.int32((np.int32(source[x] * gain) >> 4) + line[x] + 8) >> 4
                target[x] = clamp(level, 0, 255)
