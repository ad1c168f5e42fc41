"""Twins of `ops.pyramid.scene.light`.

A thumbnail is int32, with margins that repeat its edge. Its `size` counts its whole cells.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid.regions import box_at, boxes
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, Size, clamp, fill, quotient
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, splat, store, where
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning import scene as tuning
from torchfruc._tuning.scene import LIGHT_LENGTH_COST, LIGHT_REACH, THUMBNAIL, UNIT_GAIN, light_cell

_MARGIN = 16
_PITCH = THUMBNAIL + 2 * _MARGIN
_PLANE = _PITCH * _PITCH
_SPAN = 2 * LIGHT_REACH + 1

Pair = tuple[np.ndarray, np.ndarray]
Both = tuple[int, int]  # one number for each frame


class Light(NamedTuple):
    """Each frame's gain, and its offset in each cell. A cell's side is 2**`bits` pixels."""

    gains: np.ndarray
    offsets: np.ndarray
    bits: int


def measure_light(luma0: Tensor, luma1: Tensor, picture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    lumas, (count, _, height, width) = (pixels(luma0)[:, 0], pixels(luma1)[:, 0]), luma0.shape
    gains, changed = np.full((count, 2), UNIT_GAIN, np.int32), np.zeros(count, np.bool_)
    offsets = np.zeros((count, 2, THUMBNAIL, THUMBNAIL), np.int32)
    args = (
        lumas,
        boxes(picture, lumas[0]),
        Light(gains, offsets, light_cell(height, width)),
        changed,
    )
    run(_measure_light, (count, 1), *args, scratch=4 * (8 * _PLANE + width + 512))
    return as_tensor(gains), as_tensor(offsets), as_tensor(changed)


def relight(
    luma0: Tensor, luma1: Tensor, picture: Tensor, gains: Tensor, offsets: Tensor
) -> tuple[Tensor, Tensor]:
    lumas, (count, _, height, width) = (pixels(luma0)[:, 0], pixels(luma1)[:, 0]), luma0.shape
    outs = new_result(luma0.shape, np.uint8), new_result(luma0.shape, np.uint8)
    light = Light(as_array(gains), as_array(offsets), light_cell(height, width))
    args = lumas, boxes(picture, lumas[0]), light, outs
    room = width + (THUMBNAIL + 2 << light.bits)
    run(_relight, (count, height), *args, scratch=8 * room + 256, alone=lumas[0].size < SMALL // 4)
    return as_tensor(outs[0]), as_tensor(outs[1])


@routine
def _surround(plane: Pointer, size: Size) -> None:
    """Repeat a plane's edge, as far as a window can move."""
    rows, columns = size
    for y in range(rows):
        row = plane + y * _PITCH
        store(row - _MARGIN, splat(row[0], _MARGIN))
        store(row + columns, splat(row[columns - 1], _MARGIN))
    for y in range(1, LIGHT_REACH + 7):
        first, last = plane - _MARGIN, plane + ((rows - 1) * _PITCH - _MARGIN)
        simd.copy_row(first - y * _PITCH, first, _PITCH)
        simd.copy_row(last + y * _PITCH, last, _PITCH)


@routine
def _box(out: Pointer, plane: Pointer, size: Size, reach: int) -> None:
    """The sums of the squares round each cell."""
    for y in range(size[0]):
        for x in range(-16, size[1] + reach, 16):
            sums = splat(np.int32(0), 16)
            for k in range(y - reach, y + reach + 1):
                sums += load(plane + (k * _PITCH + x), 16)
            store(out + (x - 2 * _PITCH), sums)
        for x in range(0, size[1], 16):
            sums = splat(np.int32(0), 16)
            for k in range(x - reach, x + reach + 1):
                sums += load(out + (k - 2 * _PITCH), 16)
            store(out + (y * _PITCH + x), sums)


@routine
def _thumbnail(
    out: Pointer, luma: np.ndarray, box: Box, bits: int, size: Size, line: Pointer
) -> None:
    row_bits, width = min(bits, 2), size[1] << bits
    real = min(width, box.right + 1 - box.left)
    for j in range(size[0]):
        fill(line, 0, real, 0)
        for k in range(1 << row_bits):
            y = min(box.top + (j << bits) + (k << bits >> row_bits), box.bottom)
            row = address(luma, y, box.left)
            for x in range(real):
                line[x] += row[x]
        fill(line, real, width, line[real - 1])
        for level in range(bits):
            halved = line + (width + 16) if level % 2 == 0 else line
            whole = line if level % 2 == 0 else line + (width + 16)
            for x in range(width >> (level + 1)):
                halved[x] = whole[2 * x] + whole[2 * x + 1]
        sums = line + bits % 2 * (width + 16)
        for i in range(size[1]):
            out[j * _PITCH + i] = (sums[i] + (1 << (bits + row_bits) >> 1)) >> (bits + row_bits)
    _surround(out, size)


@routine
def _match(keys: Pointer, first: Pointer, second: Pointer, size: Size) -> None:
    """For each window, the least of its costs times 256 plus the shift's number.

    Eight windows that touch are one vector, and the eight between those are another.
    """
    rows, none = (size[0] + 3) // 4, splat(np.uint32(1 << 30), 16)
    for group in range(2):
        corner, best = 4 * group - 2 - 2 * _PITCH, keys + 16 * group
        for j in range(rows):
            store(best + 32 * j, none)
        for shift in range(_SPAN * _SPAN):
            dx, dy = shift % _SPAN - LIGHT_REACH, shift // _SPAN - LIGHT_REACH
            a, b = first + corner, second + (corner + dy * _PITCH + dx)
            extra = (LIGHT_LENGTH_COST * (abs(dx) + abs(dy)) << 8) + shift
            upper = splat(np.uint16(0), 32)
            for j in range(-1, rows):
                lower = splat(np.uint16(0), 32)
                for y in range(4):
                    lower += simd.sad(load(a + y * _PITCH, 64), load(b + y * _PITCH, 64))
                if j >= 0:
                    key = (simd.by_eights(upper + lower) << 8) + extra
                    store(best + 32 * j, min(load(best + 32 * j, 16), key))
                upper, a, b = lower, a + 4 * _PITCH, b + 4 * _PITCH


@routine
def _shift(keys: Pointer, j: int, i: int) -> tuple[int, int, int]:
    """The best shift of window (j, i), and its SAD."""
    key = keys.bitcast(np.int32)[32 * j + i % 2 * 16 + i // 2 * 2]
    dx, dy = (key & 255) % _SPAN - LIGHT_REACH, (key & 255) // _SPAN - LIGHT_REACH
    return dx, dy, (key >> 8) - LIGHT_LENGTH_COST * (abs(dx) + abs(dy))


@inline
def _real(plane: Pointer, size: Size, y: int, x: int) -> Lanes:
    """Sixteen cells, with zeros past the last whole one."""
    return where(simd.iota(np.int32, 16) < size[1] - x, load(plane + (y * _PITCH + x), 16), 0)


@routine
def _detail(out: Pointer, small: Pointer, size: Size) -> tuple[int, int]:
    """Write a thumbnail less its local mean, times 25. Returns its mean and its contrast."""
    _box(out, small, size, 2)
    mean = contrast = splat(np.int32(0), 16)
    for y in range(size[0]):
        for x in range(0, size[1], 16):
            own = _real(small, size, y, x)
            fine = own * 25 - _real(out, size, y, x)
            store(out + (y * _PITCH + x), fine)
            mean, contrast = mean + own, contrast + abs(fine)
    area = size[0] * size[1]
    return mean.sum() // area, 4 * contrast.sum() // area + tuning.LEAST_CONTRAST


@routine
def _sketch(out: Pointer, detail: Pointer, size: Size, contrast: int, both: int) -> int:
    """Write the detail as bytes, at the pair's mean contrast. Returns the gain that this takes."""
    alike = tuning.SAME_CONTRAST * abs(both - 2 * contrast) <= both
    gain = UNIT_GAIN if alike else min(UNIT_GAIN // 2 * both // contrast, tuning.MAX_GAIN)
    for y in range(0, size[0] * _PITCH, _PITCH):
        for x in range(y, y + size[1], 16):
            # Dividing by 25 * 256, as a product that is exact for what is not clipped.
            scaled = clamp((load(detail + x, 16) * gain >> 8) + 25 * 128, 25, 25 * 255)
            store(out + x, (scaled * 5243 >> 17).to(np.uint8))
    _surround(out, size)
    return gain


@routine
def _compare(small: Pointer, keys: Pointer, size: Size, gains: Both, pivots: Both) -> None:
    """Fill four more planes: the plain and the scaled change, that times the trust, the trust."""
    for j in range((size[0] + 3) // 4):
        for i in range((size[1] + 3) // 4):
            (dx, dy, mismatch), fair = _shift(keys, j, i), tuning.FAIR_MATCH**2
            trust = 1 + int((tuning.FULL_TRUST - 1) * fair / (fair + mismatch * mismatch))
            for y in range(4 * j, 4 * j + 4):
                at = small + (y * _PITCH + 4 * i)
                a, b = load(at, 4), load(at + (_PLANE + dy * _PITCH + dx), 4)
                change = (b * gains[1] >> 4) - (a * gains[0] >> 4) + (pivots[1] - pivots[0])
                store(at + 2 * _PLANE, (b - a) * 16)
                store(at + 3 * _PLANE, change)
                store(at + 4 * _PLANE, change * trust)
                store(at + 5 * _PLANE, splat(np.int32(trust), 4))


@routine
def _propose(small: Pointer, size: Size) -> bool:
    """Replace the first thumbnail by half the smoothed change. Returns whether that is worth it."""
    sums = trusts = relief = splat(np.int32(0), 16)
    for y in range(size[0]):
        for x in range(0, size[1], 16):
            sums += _real(small + 4 * _PLANE, size, y, x)
            trusts += _real(small + 5 * _PLANE, size, y, x)
    overall = tuning.GLOBAL_TRUST * int(sums.to(np.int64).sum() / trusts.sum())
    for k in (0, _PLANE):
        _surround(small + (4 * _PLANE + k), size)
        _box(small + k, small + (4 * _PLANE + k), size, tuning.LIGHT_BLUR // 2)
    for y in range(size[0]):
        for x in range(0, size[1], 16):
            at = small + (y * _PITCH + x)
            trust = _real(small + _PLANE, size, y, x) + tuning.GLOBAL_TRUST
            half = quotient(load(at, 16) + overall, trust * 2)
            before = min(abs(load(at + 2 * _PLANE, 16)), tuning.MOST_DIFFERENCE)
            after = min(abs(load(at + 3 * _PLANE, 16) - half * 2), tuning.MOST_DIFFERENCE)
            relief += where(simd.iota(np.int32, 16) < size[1] - x, before - after, 0)
            store(at, half)
    return relief.sum() >= tuning.LEAST_RELIEF * size[0] * size[1]


@kernel
def _measure_light(
    band: Band, lumas: Pair, boxes: np.ndarray, light: Light, changed: np.ndarray
) -> None:
    memory, corner = band.scratch.bitcast(np.int32), _MARGIN * (_PITCH + 1)
    small, detail = memory + corner, memory + (2 * _PLANE + corner)
    sketch = (memory + 6 * _PLANE).bitcast(np.uint8) + corner
    keys, line = (memory + 7 * _PLANE).bitcast(np.uint32), (memory + 8 * _PLANE).bitcast(np.uint16)
    n, box, bits = band.n, box_at(boxes, band.n), light.bits
    size = max((box.bottom + 1 - box.top) >> bits, 1), max((box.right + 1 - box.left) >> bits, 1)
    for side in range(2):
        _thumbnail(small + side * _PLANE, lumas[side][n], box, bits, size, line)
    mean0, contrast0 = _detail(detail, small, size)
    mean1, contrast1 = _detail(detail + _PLANE, small + _PLANE, size)
    gain0 = _sketch(sketch, detail, size, contrast0, contrast0 + contrast1)
    gain1 = _sketch(sketch + _PLANE, detail + _PLANE, size, contrast1, contrast0 + contrast1)
    _match(keys, sketch, sketch + _PLANE, size)
    pivots = 16 * mean0 - (mean0 * gain0 >> 4), 16 * mean1 - (mean1 * gain1 >> 4)
    _compare(small, keys, size, (gain0, gain1), pivots)
    if _propose(small, size):
        changed[n] = True
        light.gains[n, 0], light.gains[n, 1] = gain0, gain1
        offsets = light.offsets
        for y in range(THUMBNAIL):
            for x in range(THUMBNAIL):
                half = small[min(y, size[0] - 1) * _PITCH + min(x, size[1] - 1)]
                offsets[n, 0, y, x], offsets[n, 1, y, x] = pivots[0] + half, pivots[1] - half


@inline
def _spread_offsets(
    line: Pointer, cells: np.ndarray, bits: int, left: int, y: int, width: int
) -> None:
    """Write the offsets of row y of a picture that starts at `left`: linear between the cells."""
    side = 1 << bits
    j, part = divmod(clamp(2 * y + 1 - side, 0, (THUMBNAIL - 1) * 2 * side), 2 * side)
    upper, lower = address(cells, j), address(cells, min(j + 1, THUMBNAIL - 1))
    before, x = upper[0] + ((lower[0] - upper[0]) * part >> (bits + 1)), left + side // 2
    fill(line, 0, x, before)
    steps = simd.iota(np.int32, 16) * 2 + min(bits, 1)
    for cell in range(1, -((x - width) // side) + 1):
        i = min(cell, THUMBNAIL - 1)
        after = upper[i] + ((lower[i] - upper[i]) * part >> (bits + 1))
        for k in range(0, side, 16):
            store(line + (x + k), ((steps + 2 * k) * (after - before) >> (bits + 1)) + before)
        before, x = after, x + side


@kernel
def _relight(band: Band, lumas: Pair, boxes: np.ndarray, light: Light, outs: Pair) -> None:
    n, box, width = band.n, box_at(boxes, band.n), outs[0].shape[3]
    line = band.scratch.bitcast(np.int32)
    for side in range(2):
        gain, offsets = light.gains[n, side], light.offsets[n, side]
        for y in range(band.top, band.bottom):
            _spread_offsets(line, offsets, light.bits, box.left, y - box.top, width)
            source, target = address(lumas[side], n, y), address(outs[side], n, 0, y)
            for x in range(width):
                level = np.int32((np.int32(source[x] * gain) >> 4) + line[x] + 8) >> 4
                target[x] = clamp(level, 0, 255)
