"""Twins of `ops.pyramid.scene.light`. A thumbnail is int32, with margins that repeat its edge."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.regions import boxes
from torchfruc.kernels.cpu.runtime.arrays import SMALL, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, routine
from torchfruc.kernels.cpu.runtime.planes import clamp, share
from torchfruc.kernels.cpu.runtime.simd import (
    Pointer,
    address,
    by_eights,
    convert,
    copy_row,
    iota,
    load,
    retype,
    sad,
    splat,
    store,
    total,
)
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning.scene import (
    CHANGED_SHARE,
    FAIR_MATCH,
    GLOBAL_TRUST,
    LIGHT_BLUR,
    LIGHT_LENGTH_COST,
    LIGHT_REACH,
    MAX_GAIN,
    MIXED_SHARE,
    SAME_CONTRAST,
    THUMBNAIL,
    UNIT_GAIN,
    light_cell,
)

_MARGIN = 16
_PITCH = THUMBNAIL + 2 * _MARGIN
_PLANE = _PITCH * _PITCH
_SPAN = 2 * LIGHT_REACH + 1

Size = tuple[int, int]  # rows and columns of whole cells


def measure_light(luma0: Tensor, luma1: Tensor, picture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    gains, changed = np.full((len(a), 2), UNIT_GAIN, np.int32), np.zeros(len(a), np.bool_)
    offsets = np.zeros((len(a), 2, THUMBNAIL, THUMBNAIL), np.int32)
    args = a, b, boxes(picture, a), light_cell(*a.shape[1:]), gains, offsets, changed
    run(_measure_light, len(a), *args, scratch=4 * (7 * _PLANE + a.shape[2] + 512))
    return torch.from_numpy(gains), torch.from_numpy(offsets), torch.from_numpy(changed)


@routine
def _surround(plane: Pointer, size: Size) -> None:
    """Repeat a plane's edge, as far as a window can move."""
    rows, columns = size
    for y in range(rows):
        row = plane + y * _PITCH
        store(row + -_MARGIN, splat(row[0], _MARGIN))
        store(row + columns, splat(row[columns - 1], _MARGIN))
    for y in range(1, LIGHT_REACH + 7):
        first, last = plane + -_MARGIN, plane + ((rows - 1) * _PITCH - _MARGIN)
        copy_row(first + -y * _PITCH, first, _PITCH)
        copy_row(last + y * _PITCH, last, _PITCH)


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
    out: Pointer, luma: Pointer, pitch: int, box: Pointer, bits: int, size: Size, line: Pointer
) -> None:
    row_bits, width = min(bits, 2), size[1] << bits
    real = min(width, box[2] + 1 - box[0])
    for j in range(size[0]):
        for x in range(real):
            line[x] = 0
        for k in range(1 << row_bits):
            row = luma + (
                min(box[1] + (j << bits) + (k << bits >> row_bits), box[3]) * pitch + box[0]
            )
            for x in range(real):
                line[x] += row[x]
        for x in range(real, width):
            line[x] = line[real - 1]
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

    Four windows that touch are one vector, and the four between those are another.
    """
    rows, none = (size[0] + 3) // 4, splat(np.uint32(1 << 30), 8)
    for group in range(2 if size[1] <= 32 else 4):
        corner, best = group // 2 * 32 + group % 2 * 4 - 2 - 2 * _PITCH, keys + 8 * group
        for j in range(rows):
            store(best + 32 * j, none)
        for shift in range(_SPAN * _SPAN):
            dx, dy = shift % _SPAN - LIGHT_REACH, shift // _SPAN - LIGHT_REACH
            a, b = first + corner, second + (corner + dy * _PITCH + dx)
            extra = (LIGHT_LENGTH_COST * (abs(dx) + abs(dy)) << 8) + shift
            upper = splat(np.uint16(0), 16)
            for j in range(-1, rows):
                lower = splat(np.uint16(0), 16)
                for y in range(4):
                    lower += sad(load(a + y * _PITCH, 32), load(b + y * _PITCH, 32))
                if j >= 0:
                    key = (by_eights(upper + lower) << 8) + extra
                    store(best + 32 * j, min(load(best + 32 * j, 8), key))
                upper, a, b = lower, a + 4 * _PITCH, b + 4 * _PITCH


@routine
def _shift(keys: Pointer, j: int, i: int) -> tuple[int, int, int]:
    """The best shift of window (j, i), and its SAD."""
    key = retype(keys, np.int32)[32 * j + i // 8 * 16 + i % 2 * 8 + i % 8 // 2 * 2]
    dx, dy = (key & 255) % _SPAN - LIGHT_REACH, (key & 255) // _SPAN - LIGHT_REACH
    return dx, dy, (key >> 8) - LIGHT_LENGTH_COST * (abs(dx) + abs(dy))


@Kernel
def _measure_light(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    boxes: np.ndarray,
    bits: int,
    gains: np.ndarray,
    offsets: np.ndarray,
    changed: np.ndarray,
) -> None:
    memory = retype(address(scratch), np.int32)
    small, detail = memory + _MARGIN * (_PITCH + 1), memory + (2 * _PLANE + _MARGIN * (_PITCH + 1))
    sketch = retype(memory + 4 * _PLANE, np.uint8) + _MARGIN * (_PITCH + 1)
    keys, facts = retype(memory + 5 * _PLANE, np.uint32), memory + (6 * _PLANE - 8)
    means, contrasts, gain = facts, facts + 2, facts + 4
    for n in claim(queue):
        box = address(boxes, n)
        size = max((box[3] + 1 - box[1]) >> bits, 1), max((box[2] + 1 - box[0]) >> bits, 1)
        for side in range(2):
            luma, own, fine = (
                luma1 if side else luma0,
                small + side * _PLANE,
                detail + side * _PLANE,
            )
            line = retype(memory + 6 * _PLANE, np.uint16)
            _thumbnail(own, address(luma, n), luma.strides[1], box, bits, size, line)
            _box(fine, own, size, 2)
            mean = contrast = 0
            for y in range(0, size[0] * _PITCH, _PITCH):
                for x in range(y, y + size[1]):
                    fine[x] = 25 * own[x] - fine[x]
                    mean, contrast = mean + own[x], contrast + abs(fine[x])
            means[side] = mean // (size[0] * size[1])
            contrasts[side] = 4 * contrast // (size[0] * size[1]) + 8
        both = contrasts[0] + contrasts[1]
        for side in range(2):
            alike = SAME_CONTRAST * abs(contrasts[0] - contrasts[1]) <= both
            gain[side] = (
                UNIT_GAIN if alike else min(UNIT_GAIN // 2 * both // contrasts[side], MAX_GAIN)
            )
            fine, own = detail + side * _PLANE, sketch + side * _PLANE
            for y in range(0, size[0] * _PITCH, _PITCH):
                for x in range(y, y + size[1], 16):
                    # Dividing by 25 * 256, as a product that is exact for what is not clipped.
                    scaled = clamp((load(fine + x, 16) * gain[side] >> 8) + 25 * 128, 25, 25 * 255)
                    store(own + x, convert(scaled * 5243 >> 17, np.uint8))
            _surround(own, size)
        _match(keys, sketch, sketch + _PLANE, size)

        rows, columns, differing, votes = (size[0] + 3) // 4, (size[1] + 3) // 4, 0, 0
        for j in range(rows):
            for i in range(columns):
                dx, dy, mismatch = _shift(keys, j, i)
                at, sums = small + ((4 * j - 2) * _PITCH + 4 * i - 2), splat(np.int32(255 * 8), 8)
                for y in range(8):
                    there = load(at + (_PLANE + (y + dy) * _PITCH + dx), 8)
                    sums += there - load(at + y * _PITCH, 8)
                brighter = total(sums) - 255 * 64
                if abs(brighter) > 64 + 2 * mismatch:
                    vote = 3 if abs(brighter) > 48 + 4 * mismatch else 1
                    differing, votes = differing + 1, votes + (vote if brighter > 0 else -vote)
        if max(CHANGED_SHARE * abs(votes), MIXED_SHARE * differing) > rows * columns:
            changed[n], gains[n, 0], gains[n, 1] = True, gain[0], gain[1]
            _spread_change(address(offsets, n), small, keys, size, means, gain)


@routine
def _spread_change(
    out: Pointer, small: Pointer, keys: Pointer, size: Size, means: Pointer, gain: Pointer
) -> None:
    """Write both frames' offsets. This uses the thumbnails' memory, and the two planes after it."""
    change, trust, sum_of_changes, sum_of_trust = small + 2 * _PLANE, small + 3 * _PLANE, 0, 0
    pivots = 16 * means[0] - (means[0] * gain[0] >> 4), 16 * means[1] - (means[1] * gain[1] >> 4)
    for y in range(size[0]):
        for x in range(size[1]):
            at, (dx, dy, mismatch) = y * _PITCH + x, _shift(keys, y >> 2, x >> 2)
            later = (small[_PLANE + at + dy * _PITCH + dx] * gain[1] >> 4) + pivots[1]
            trust[at] = 1 + 63 * FAIR_MATCH**2 // (FAIR_MATCH**2 + mismatch * mismatch)
            change[at] = (later - (small[at] * gain[0] >> 4) - pivots[0]) * trust[at]
            sum_of_changes, sum_of_trust = sum_of_changes + change[at], sum_of_trust + trust[at]
    for at in (0, _PLANE):
        _surround(change + at, size)
        _box(small + at, change + at, size, LIGHT_BLUR // 2)
    overall = GLOBAL_TRUST * (sum_of_changes // sum_of_trust)
    for k in range(THUMBNAIL**2):
        at = min(k // THUMBNAIL, size[0] - 1) * _PITCH + min(k % THUMBNAIL, size[1] - 1)
        half = (small[at] + overall) // (2 * (small[_PLANE + at] + GLOBAL_TRUST))
        out[k], out[THUMBNAIL**2 + k] = pivots[0] + half, pivots[1] - half


def relight(
    luma0: Tensor, luma1: Tensor, picture: Tensor, gains: Tensor, offsets: Tensor
) -> tuple[Tensor, Tensor]:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    first, second = np.empty(luma0.shape, np.uint8), np.empty(luma0.shape, np.uint8)
    parts, bits = bands(len(a), a.shape[1] // 16), light_cell(*a.shape[1:])
    light = boxes(picture, a), bits, gains.numpy(), offsets.numpy()
    size = 4 * (2 * a.shape[2] + (THUMBNAIL + 2 << bits) + 64)
    run(
        _relight,
        len(a) * parts,
        a,
        b,
        *light,
        parts,
        first,
        second,
        scratch=size,
        alone=a.size < SMALL,
    )
    return torch.from_numpy(first), torch.from_numpy(second)


@Kernel
def _relight(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    boxes: np.ndarray,
    bits: int,
    gains: np.ndarray,
    offsets: np.ndarray,
    parts: int,
    first: np.ndarray,
    second: np.ndarray,
) -> None:
    (_, height, width), side, line = luma0.shape, 1 << bits, retype(address(scratch), np.int32)
    for task in claim(queue):
        n, (top, bottom) = task // parts, share(task % parts, parts, height)
        for k in range(2 * top, 2 * bottom):
            y, luma, out = k >> 1, luma1 if k & 1 else luma0, second if k & 1 else first
            at = clamp(2 * (y - boxes[n, 1]) + 1 - side, 0, (THUMBNAIL - 1) * 2 * side)
            upper = address(offsets, n, k & 1, at >> (bits + 1))
            lower = address(offsets, n, k & 1, min((at >> (bits + 1)) + 1, THUMBNAIL - 1))
            part, x = at & (2 * side - 1), boxes[n, 0] + side // 2
            before = upper[0] + ((lower[0] - upper[0]) * part >> (bits + 1))
            for i in range(x):
                line[i] = before
            steps = iota(np.int32, 16) * 2 + min(bits, 1)
            for cell in range(1, -((x - width) // side) + 1):
                i = min(cell, THUMBNAIL - 1)
                after = upper[i] + ((lower[i] - upper[i]) * part >> (bits + 1))
                for i in range(0, side, 16):
                    store(
                        line + (x + i), ((steps + 2 * i) * (after - before) >> (bits + 1)) + before
                    )
                before, x = after, x + side
            source, target, gain = address(luma, n, y), address(out, n, 0, y), gains[n, k & 1]
            for x in range(width):
                target[x] = clamp(
                    np.int32((np.int32(source[x] * gain) >> 4) + line[x] + 8) >> 4, 0, 255
                )
