"""Twin of `ops.cuts`. Only pairs that look like cuts in the small thumbnail get the large one."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.paper.search import match_blocks
from torchfruc.kernels.cpu.runtime.arrays import SMALL, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, routine
from torchfruc.kernels.cpu.runtime.planes import clamp, nearest
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, retype
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run
from torchfruc.tuning import cuts as tuning
from torchfruc.tuning.cuts import (
    BAR_SPREAD,
    FLAT_DETAIL,
    SKETCH_GAIN,
    SKETCH_LIMIT,
    THUMBNAIL_BLOCK,
)


def detect_cuts(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    small, large = tuning.THUMBNAIL_SIZES
    cuts = _score(a, b, small) > np.float32(threshold)
    if cuts.any():
        cuts[cuts] = _score(a[cuts], b[cuts], large) > np.float32(threshold)
    return torch.from_numpy(cuts)


def _score(a: np.ndarray, b: np.ndarray, size: int) -> np.ndarray:
    count, height, width = a.shape
    tall, wide = tuning.thumbnail_cell(height, width, size)
    sketches = np.empty((2, count, height // tall, width // wide), np.uint8)
    change, flat = np.empty(count, np.int64), np.empty(count, np.bool_)
    scratch = 4 * (width + 5 * (size + 6) ** 2)
    args = a, b, tall, wide, sketches, change, flat
    run(_sketch, count, *args, scratch=scratch, alone=a.size < SMALL)

    source, target = np.concatenate(sketches), np.concatenate(sketches[::-1])
    left = match_blocks(source, target, THUMBNAIL_BLOCK, THUMBNAIL_BLOCK, False)[1]
    whole = match_blocks(source, np.full_like(source, 128), THUMBNAIL_BLOCK, 0, False)[1]
    left, whole = (c.reshape(2, count, -1).sum((0, 2)) for c in (np.minimum(left, whole), whole))
    unexplained = left.astype(np.float32) / np.maximum(whole, 1).astype(np.float32)
    return np.where(flat, change >= tuning.FLAT_JUMP, unexplained * (change >= tuning.LEAST_CHANGE))


@routine
def _thumbnail(out: Pointer, luma: np.ndarray, tall: int, wide: int, sums: Pointer) -> None:
    rows, columns = luma.shape[0] // tall, luma.shape[1] // wide
    for j in range(rows):
        for x in range(columns * wide):
            sums[x] = 0
        for y in range(j * tall, (j + 1) * tall):
            row = address(luma, y)
            for x in range(columns * wide):
                sums[x] += row[x]
        for i in range(columns):
            cell = 0
            for x in range(i * wide, (i + 1) * wide):
                cell += sums[x]
            out[j * columns + i] = int(16 * cell / (tall * wide))


@routine
def _picture(
    a: Pointer, b: Pointer, lines: int, step: int, length: int, along: int
) -> tuple[int, int]:
    """The first and last of the rows, or columns, that lie well between the bars."""
    first, last = lines, -1
    for line in range(lines):
        lowest = highest = a[line * step]
        for k in range(length):
            at = line * step + k * along
            lowest, highest = min(lowest, a[at], b[at]), max(highest, a[at], b[at])
            if highest - lowest > BAR_SPREAD:
                first, last = min(first, line), line
                break
    return first + 1, last - 1


@routine
def _band_pass(
    detail: Pointer, columns: int, box: tuple[int, int, int, int], spare: Pointer
) -> int:
    """Replace the pixels of a thumbnail within `box` by their detail; return its summed size."""
    top, bottom, left, right = box
    narrow, wide = spare, spare + (bottom + 1) * columns
    for j in range(top, bottom + 1):
        row = detail + j * columns
        for i in range(left, right + 1):
            near = row[max(i - 1, left)] + row[i] + row[min(i + 1, right)]
            far = row[max(i - 3, left)] + row[max(i - 2, left)]
            far += row[min(i + 2, right)] + row[min(i + 3, right)]
            narrow[j * columns + i], wide[j * columns + i] = 49 * near, 9 * (near + far)
    energy = 0
    for j in range(top, bottom + 1):
        for i in range(left, right + 1):
            value = 0
            for down in range(-3, 4):
                at = clamp(j + down, top, bottom) * columns + i
                value += (narrow[at] if abs(down) <= 1 else 0) - wide[at]
            detail[j * columns + i] = value
            energy += abs(value)
    return energy


@Kernel
def _sketch(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    tall: int,
    wide: int,
    sketches: np.ndarray,
    change: np.ndarray,
    flat: np.ndarray,
) -> None:
    _, _, rows, columns = sketches.shape
    size = rows * columns
    a = retype(address(scratch), np.int32)
    b, spare = a + size, a + 2 * size
    for n in claim(queue):
        _thumbnail(a, luma0[n], tall, wide, spare)
        _thumbnail(b, luma1[n], tall, wide, spare)
        moved = 0
        for k in range(size):
            moved += abs(a[k] - b[k])
        change[n], flat[n] = moved // size, False

        top, bottom = _picture(a, b, rows, columns, columns, 1)
        left, right = _picture(a, b, columns, 1, rows, columns)
        area = max(bottom + 1 - top, 0) * max(right + 1 - left, 0)
        for side in range(2):
            detail, out = a + side * size, address(sketches, side, n)
            energy = _band_pass(detail, columns, (top, bottom, left, right), spare)
            flat[n] |= energy <= FLAT_DETAIL * area
            gain = np.float32(SKETCH_GAIN * area) / np.float32(max(energy, 1))
            for k in range(size):
                out[k] = 128
            for j in range(top, bottom + 1):
                for k in range(j * columns + left, j * columns + right + 1):
                    value = nearest(np.float32(detail[k]) * gain)
                    out[k] = 128 + clamp(value, -SKETCH_LIMIT, SKETCH_LIMIT)
