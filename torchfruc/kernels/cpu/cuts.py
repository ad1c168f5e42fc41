"""Twins of `ops.cuts`. Each test is run only on the pairs that the cheaper ones leave in doubt."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.frames import each_frame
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
    FADE_NOISE,
    FLASH_DECAY,
    FLAT_DETAIL,
    LEAST_CHANGE,
    NO_CUT,
    OVER_BOTH,
    OVER_EITHER,
    OVER_LONE,
    SKETCH_GAIN,
    SKETCH_LIMIT,
    SURE,
    SUSPECT,
    THUMBNAIL_BLOCK,
)

_NEAR = 5  # a search this short, at a fifth of the cost, explains enough of most motion


def detect_cuts(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    return cut_evidence(luma0, luma1, threshold)[:, 0] != NO_CUT


def cut_evidence(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    small, large = tuning.THUMBNAIL_SIZES
    first, second = each_frame(lambda frames: _thumbnails(frames, small), a, b)
    evidence = np.empty((len(a), 3), np.int32)
    run(_compare, len(a), first, second, evidence, alone=True)
    rearranged, change = evidence[:, 0].copy(), evidence[:, 1].astype(np.float32)
    evidence[:, 0] = NO_CUT

    pairs, limit = np.flatnonzero(rearranged | (change >= tuning.FLAT_JUMP)), np.float32(threshold)
    if len(pairs):
        score, flat = _score(first[pairs], second[pairs], limit)
        score = np.where(flat, change[pairs] >= tuning.FLAT_JUMP, score * (rearranged[pairs] > 0))
        if (doubt := (score > limit) & ~flat).any():
            first, second = (_thumbnails(frames[pairs[doubt]], large) for frames in (a, b))
            score[doubt] = np.minimum(score[doubt], _score(first, second, limit)[0])
        sure = ~flat & ((score - tuning.SURE_SCORE) * change[pairs] > tuning.SURE_CHANGE)
        evidence[pairs, 0] = (score > limit) * (1 + sure)
    return torch.from_numpy(evidence)


def confirm_cuts(own: Tensor, before: Tensor, after: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
    cuts, links = np.empty(len(own), np.bool_), np.empty(gaps.shape, np.float32)
    run(_confirm, 1, own.numpy(), before.numpy(), after.numpy(), gaps.numpy(), cuts, links)
    return torch.from_numpy(cuts), torch.from_numpy(links)


@Kernel
def _confirm(
    queue: np.ndarray,
    _: np.ndarray,
    own: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    gaps: np.ndarray,
    cuts: np.ndarray,
    links: np.ndarray,
) -> None:
    for n in range(len(own)):
        verdict, change, shift = own[n, 0], own[n, 1], own[n, 2]
        over_both, over_one, undone = change > 0, False, False
        over = OVER_BOTH if gaps[n, 0] > 0 and gaps[n, 1] > 0 else OVER_LONE
        for side in range(2):
            other = after if side else before
            smooth = gaps[n, side] > 0 and verdict == NO_CUT and other[n, 0] == NO_CUT
            links[n, side] = gaps[n, side] * smooth
            if gaps[n, side] > 0:
                over_both &= 2 * change > over * other[n, 1]
                over_one |= 2 * change > OVER_EITHER * other[n, 1]
                back = FLASH_DECAY * other[n, 2] * shift < -shift * shift
                undone |= back and 2 * abs(other[n, 2]) >= other[n, 1]
        flash = undone and 16 * abs(shift) >= 15 * change
        cuts[n] = (
            verdict == SURE or (verdict == SUSPECT and (over_both or over_one))
        ) and not flash


def _thumbnails(frames: np.ndarray, size: int) -> np.ndarray:
    count, height, width = frames.shape
    tall, wide = tuning.thumbnail_cell(height, width, size)
    out = np.empty((count, height // tall, width // wide), np.int32)
    run(_shrink, count, frames, tall, wide, out, scratch=2 * width, alone=frames.size < 4 * SMALL)
    return out


def _score(
    first: np.ndarray, second: np.ndarray, limit: np.float32
) -> tuple[np.ndarray, np.ndarray]:
    """`ops.cuts._score`, exact above `limit`, and its blank pairs. The thumbnails are used up."""
    count = len(first)
    sketches, flat = np.empty((2, *first.shape), np.uint8), np.empty(count, np.bool_)
    run(_sketch, count, first, second, sketches, flat, scratch=8 * first[0].size, alone=count < 64)

    def costs(source: np.ndarray, target: np.ndarray, reach: int) -> np.ndarray:
        a, b = (np.concatenate(sides) for sides in (source, target))
        return match_blocks(a, b, THUMBNAIL_BLOCK, reach, False)[1].reshape(2, source.shape[1], -1)

    whole = costs(sketches, np.full_like(sketches, 128), 0)
    total = np.maximum(whole.sum((0, 2)), 1).astype(np.float32)
    score, pairs = np.empty(count, np.float32), np.arange(count)
    for reach in (_NEAR, THUMBNAIL_BLOCK):
        left = np.minimum(costs(sketches[:, pairs], sketches[::-1, pairs], reach), whole[:, pairs])
        score[pairs] = left.sum((0, 2)).astype(np.float32) / total[pairs]
        if not len(pairs := np.flatnonzero(score > limit)):
            break
    return score, flat


@Kernel
def _shrink(
    queue: np.ndarray, scratch: np.ndarray, luma: np.ndarray, tall: int, wide: int, out: np.ndarray
) -> None:
    (_, rows, columns), sums = out.shape, retype(address(scratch), np.uint16)  # tall is up to 256
    share = 16 / (tall * wide)
    for n in claim(queue):
        for j in range(rows):
            for x in range(columns * wide):
                sums[x] = 0
            for y in range(j * tall, (j + 1) * tall):
                row = address(luma, n, y)
                for x in range(columns * wide):
                    sums[x] += row[x]
            for i in range(columns):
                cell = 0
                for x in range(i * wide, (i + 1) * wide):
                    cell += sums[x]
                out[n, j, i] = int(cell * share + 1e-9)  # exact, and quicker than dividing


@routine
def _box(a: Pointer, b: Pointer, rows: int, columns: int) -> tuple[int, int, int, int]:
    """The top, bottom, left and right of the picture."""
    top, bottom = _picture(a, b, rows, columns, columns, 1)
    left, right = _picture(a, b, columns, 1, rows, columns)
    return top, bottom, left, right


@routine
def _mean_size(
    a: Pointer, b: Pointer, columns: int, box: tuple[int, int, int, int], p: int, q: int, r: int
) -> int:
    """The mean of |p a + q b + r| within `box`."""
    (top, bottom, left, right), size = box, 0
    for j in range(top, bottom + 1):
        for k in range(j * columns + left, j * columns + right + 1):
            size += int(abs(np.int32(p * a[k] + q * b[k] + r)))
    return size // max(max(bottom + 1 - top, 0) * max(right + 1 - left, 0), 1)


@Kernel
def _compare(
    queue: np.ndarray, _: np.ndarray, first: np.ndarray, second: np.ndarray, out: np.ndarray
) -> None:
    """Whether each pair is `ops.cuts._rearranged`, its change and its shift."""
    _count, rows, columns = first.shape
    for n in claim(queue):
        a, b, change, shift = address(first, n), address(second, n), 0, 0
        for k in range(rows * columns):
            change += abs(b[k] - a[k])
            shift += b[k] - a[k]
        change, shift = change // (rows * columns), shift // (rows * columns)
        box = _box(a, b, rows, columns)
        mean0 = _mean_size(a, b, columns, box, 1, 0, 0)
        mean1 = _mean_size(a, b, columns, box, 0, 1, 0)
        spread0 = _mean_size(a, b, columns, box, 1, 0, -mean0)
        spread1 = _mean_size(a, b, columns, box, 0, 1, -mean1)
        offset = mean1 * spread0 - mean0 * spread1
        moved = 2 * _mean_size(a, b, columns, box, spread1, -spread0, offset) >= spread0 * spread1
        noise = LEAST_CHANGE + min(abs(shift), FADE_NOISE) // 2
        out[n, 0] = moved and _mean_size(a, b, columns, box, 1, -1, mean1 - mean0) >= noise
        out[n, 1], out[n, 2] = change, shift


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
    first: np.ndarray,
    second: np.ndarray,
    sketches: np.ndarray,
    flat: np.ndarray,
) -> None:
    _, _, rows, columns = sketches.shape
    size, spare = rows * columns, retype(address(scratch), np.int32)
    for n in claim(queue):
        a, b, flat[n] = address(first, n), address(second, n), False
        top, bottom, left, right = _box(a, b, rows, columns)
        area = max(bottom + 1 - top, 0) * max(right + 1 - left, 0)
        for side in range(2):
            detail, out = b if side else a, address(sketches, side, n)
            energy = _band_pass(detail, columns, (top, bottom, left, right), spare)
            flat[n] |= energy <= FLAT_DETAIL * area
            gain = np.float32(SKETCH_GAIN * area) / np.float32(max(energy, 1))
            for k in range(size):
                out[k] = 128
            for j in range(top, bottom + 1):
                for k in range(j * columns + left, j * columns + right + 1):
                    value = nearest(np.float32(detail[k]) * gain)
                    out[k] = 128 + clamp(value, -SKETCH_LIMIT, SKETCH_LIMIT)
