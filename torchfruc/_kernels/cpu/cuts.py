"""Twins of `ops.cuts`. Each test is run only on the pairs that the cheaper ones leave in doubt."""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.frames import each_frame
from torchfruc._kernels.cpu.paper.search import match_blocks
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, Size, clamp, fill, nearest
from torchfruc._kernels.cpu.runtime.simd import Pointer, address
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning import cuts as tuning
from torchfruc._tuning.cuts import NO_CUT, SKETCH_LIMIT, SURE, SUSPECT, THUMBNAIL_BLOCK

_NEAR = 5  # a search this short, at a fifth of the cost, explains enough of most motion

Two = tuple[np.ndarray, np.ndarray]


def detect_cuts(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    return cut_evidence(luma0, luma1, threshold)[:, 0] != NO_CUT


def cut_evidence(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    small, large = tuning.THUMBNAIL_SIZES
    first, second = each_frame(lambda frames: _thumbnails(frames, small), a, b)
    evidence = np.empty((len(a), 3), np.int32)
    run(_compare, (len(a), 1), first, second, evidence, alone=True)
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
    return as_tensor(evidence)


def confirm_cuts(own: Tensor, before: Tensor, after: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
    cuts, links = np.empty(len(own), np.bool_), np.empty(gaps.shape, np.float32)
    args = as_array(own), (as_array(before), as_array(after)), as_array(gaps), (cuts, links)
    run(_confirm, (len(own), 1), *args, alone=True)
    return as_tensor(cuts), as_tensor(links)


@kernel
def _confirm(band: Band, own: np.ndarray, others: Two, gaps: np.ndarray, out: Two) -> None:
    n, (cuts, links) = band.n, out
    verdict, change, shift = own[n, 0], own[n, 1], own[n, 2]
    over_both, over_one, undone = change > 0, False, False
    over = tuning.OVER_BOTH if gaps[n, 0] > 0 and gaps[n, 1] > 0 else tuning.OVER_LONE
    for side in range(2):
        other = others[side]
        its_verdict, its_change, its_shift = other[n, 0], other[n, 1], other[n, 2]
        links[n, side] = gaps[n, side] * (gaps[n, side] > 0 and verdict == its_verdict == NO_CUT)
        if gaps[n, side] > 0:
            over_both &= 2 * change > over * its_change
            over_one |= 2 * change > tuning.OVER_EITHER * its_change
            back = tuning.FLASH_DECAY * its_shift * shift < -shift * shift
            undone |= back and tuning.FLASH_RETURN * abs(its_shift) >= its_change
    flash = undone and tuning.FLASH_PURITY * (change - abs(shift)) <= change
    cuts[n] = not flash and (verdict == SURE or (verdict == SUSPECT and (over_both or over_one)))


def _thumbnails(frames: np.ndarray, size: int) -> np.ndarray:
    count, height, width = frames.shape
    tall, wide = tuning.thumbnail_cell(height, width, size)
    out = np.empty((count, height // tall, width // wide), np.int32)
    args = frames, (tall, wide), out
    run(_shrink, out.shape[:2], *args, scratch=2 * width, alone=frames.size < 2 * SMALL)
    return out


def _score(
    first: np.ndarray, second: np.ndarray, limit: np.float32
) -> tuple[np.ndarray, np.ndarray]:
    """`ops.cuts._score`, exact above `limit`, and its blank pairs. The thumbnails are used up."""
    count = len(first)
    sketches, flat = np.empty((2, *first.shape), np.uint8), np.empty(count, np.bool_)
    args = (first, second), sketches, flat
    run(_sketch, (count, 1), *args, scratch=8 * first[0].size, alone=count < 64)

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


@kernel
def _shrink(band: Band, luma: np.ndarray, cell: Size, out: np.ndarray) -> None:
    (tall, wide), columns = cell, out.shape[2]
    sums, share = band.scratch.bitcast(np.uint16), 16 / (tall * wide)  # tall is up to 256
    for j in range(band.top, band.bottom):
        fill(sums, 0, columns * wide, 0)
        for y in range(j * tall, (j + 1) * tall):
            row = address(luma, band.n, y)
            for x in range(columns * wide):
                sums[x] += row[x]
        for i in range(columns):
            total = 0
            for x in range(i * wide, (i + 1) * wide):
                total += sums[x]
            out[band.n, j, i] = int(total * share + 1e-9)  # exact, and quicker than dividing


@routine
def _between_bars(a: Pointer, b: Pointer, lines: int, step: int, length: int, along: int) -> Size:
    """The first and last of the rows, or columns, that lie well between the bars."""
    first, last = lines, -1
    for line in range(lines):
        lowest = highest = a[line * step]
        for k in range(length):
            at = line * step + k * along
            lowest, highest = min(lowest, a[at], b[at]), max(highest, a[at], b[at])
            if highest - lowest > tuning.BAR_SPREAD:
                first, last = min(first, line), line
                break
    return first + 1, last - 1


@inline
def _picture(a: Pointer, b: Pointer, rows: int, columns: int) -> Box:
    top, bottom = _between_bars(a, b, rows, columns, columns, 1)
    left, right = _between_bars(a, b, columns, 1, rows, columns)
    return Box(left, top, right, bottom)


@inline
def _area(box: Box) -> int:
    return max(box.bottom + 1 - box.top, 0) * max(box.right + 1 - box.left, 0)


@routine
def _mean_size(a: Pointer, b: Pointer, columns: int, box: Box, p: int, q: int, r: int) -> int:
    """The mean of |p a + q b + r| within `box`."""
    size = 0
    for j in range(box.top, box.bottom + 1):
        for k in range(j * columns + box.left, j * columns + box.right + 1):
            size += int(abs(np.int32(p * a[k] + q * b[k] + r)))
    return size // max(_area(box), 1)


@inline
def _rearranged(a: Pointer, b: Pointer, columns: int, box: Box, shift: int) -> bool:
    pair = a, b, columns, box
    mean0, mean1 = _mean_size(*pair, 1, 0, 0), _mean_size(*pair, 0, 1, 0)
    spread0, spread1 = _mean_size(*pair, 1, 0, -mean0), _mean_size(*pair, 0, 1, -mean1)
    scaled = _mean_size(*pair, spread1, -spread0, mean1 * spread0 - mean0 * spread1)
    noise = tuning.LEAST_CHANGE + min(abs(shift), tuning.FADE_NOISE) // 2
    moved = tuning.REARRANGED_PART * scaled >= spread0 * spread1
    return moved and _mean_size(*pair, 1, -1, mean1 - mean0) >= noise


@kernel
def _compare(band: Band, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """Whether a pair is rearranged, its change and its shift."""
    n, (_, rows, columns) = band.n, first.shape
    a, b, change, shift = address(first, n), address(second, n), 0, 0
    for k in range(rows * columns):
        change += abs(b[k] - a[k])
        shift += b[k] - a[k]
    out[n, 1], out[n, 2] = change // (rows * columns), shift // (rows * columns)
    out[n, 0] = _rearranged(a, b, columns, _picture(a, b, rows, columns), out[n, 2])


@routine
def _band_pass(detail: Pointer, columns: int, box: Box, spare: Pointer) -> int:
    """Replace the pixels of a thumbnail within `box` by their detail; return its summed size."""
    left, top, right, bottom = box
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


@kernel
def _sketch(band: Band, thumbnails: Two, sketches: np.ndarray, flat: np.ndarray) -> None:
    n, (_, _, rows, columns) = band.n, sketches.shape
    box = _picture(address(thumbnails[0], n), address(thumbnails[1], n), rows, columns)
    flat[n] = False
    for side in range(2):
        detail, out = address(thumbnails[side], n), address(sketches, side, n)
        energy = _band_pass(detail, columns, box, band.scratch.bitcast(np.int32))
        flat[n] |= energy <= tuning.FLAT_DETAIL * _area(box)
        gain = np.float32(tuning.SKETCH_GAIN * _area(box)) / np.float32(max(energy, 1))
        fill(out, 0, rows * columns, 128)
        for j in range(box.top, box.bottom + 1):
            for k in range(j * columns + box.left, j * columns + box.right + 1):
                value = nearest(np.float32(detail[k]) * gain)
                out[k] = 128 + clamp(value, -SKETCH_LIMIT, SKETCH_LIMIT)
