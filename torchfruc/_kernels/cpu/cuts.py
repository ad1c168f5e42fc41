"""Twins of `ops.cuts`.

The torch op runs every test on every pair. Here the tests go from the cheapest to the dearest, and
a pair leaves as soon as one shows that it is no cut. Most pairs need only their small thumbnails.

A thumbnail is int32 and contiguous, in sixteenths of a level. A sketch is its band-passed detail at
a fixed contrast, as bytes around `_GREY`.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper import scan
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_clip, as_tensor, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import (
    ArrayPair,
    Box,
    Size,
    as_int,
    clamp,
    fill,
    nearest,
    pitch_for,
)
from torchfruc._kernels.cpu.runtime.simd import REGISTER, Pointer, address, store
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning import cuts as tuning
from torchfruc._tuning.cuts import NO_CUT, SKETCH_LIMIT, SURE, SUSPECT, THUMBNAIL_BLOCK

_VERDICT, _CHANGE, _SHIFT = range(3)  # the columns of the evidence
_SHORT_RANGE = 5  # a search this short, at a fifth of the cost, explains enough of most motion
_GREY = 128

# The scratch memory of `_score`: two sketches with margins for the search, a row of grey, the
# search's keys, and two int32 planes for `_band_pass`.
_LONGEST = max(tuning.THUMBNAIL_SIZES)
_MARGIN = THUMBNAIL_BLOCK + scan.TILE
_PITCH = pitch_for(_LONGEST + 2 * _MARGIN)
_SKETCH_BYTES = _PITCH * (_LONGEST + 2 * _MARGIN)
_GREY_AT = 2 * _SKETCH_BYTES
_KEYS_AT = _GREY_AT + THUMBNAIL_BLOCK * _PITCH
_SUMS_AT = _KEYS_AT + REGISTER
_SCORE_BYTES = _SUMS_AT + 2 * 4 * _LONGEST**2


class Thumbnails(NamedTuple):
    """The thumbnails of a pair's two frames."""

    first: Pointer
    second: Pointer
    rows: int
    columns: int


def detect_cuts(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    """Return whether each pair looks like a cut by itself. (N,)"""
    return cut_evidence(luma0, luma1, threshold)[:, _VERDICT] != NO_CUT


def cut_evidence(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    """Return each pair's verdict, and the mean size and the mean of its change. int32 (N, 3)"""
    first = pixels(luma0)[:, 0]
    second = pixels(luma1)[:, 0]
    small, large = tuning.THUMBNAIL_SIZES
    thumbnails = _thumbnails(first, second, small)
    evidence = new_result((len(first), 3), np.int32)
    rearranged = np.empty(len(first), np.bool_)
    run(_compare, (len(first), 1), thumbnails, evidence, rearranged, alone=True)
    jumps = evidence[:, _CHANGE] >= tuning.FLAT_JUMP
    (pairs,) = (rearranged | jumps).nonzero()
    if len(pairs) == 0:
        return as_tensor(evidence)

    limit = np.float32(threshold)
    scores, blank = _score_pairs((thumbnails[0][pairs], thumbnails[1][pairs]), limit)
    scores = np.where(blank, jumps[pairs], scores * rearranged[pairs])
    in_doubt = (scores > limit) & ~blank
    if in_doubt.any():
        thumbnails = _thumbnails(first[pairs[in_doubt]], second[pairs[in_doubt]], large)
        finer_scores, _ = _score_pairs(thumbnails, limit)
        scores[in_doubt] = np.minimum(scores[in_doubt], finer_scores)
    change = evidence[pairs, _CHANGE].astype(np.float32)
    sure = ~blank & ((scores - tuning.SURE_SCORE) * change > tuning.SURE_CHANGE)
    evidence[pairs, _VERDICT] = np.where(scores > limit, np.where(sure, SURE, SUSPECT), NO_CUT)
    return as_tensor(evidence)


def confirm_cuts(own: Tensor, before: Tensor, after: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
    """Return which pairs are cuts, and `gaps` with 0 where a neighbour may be in another shot."""
    cuts = new_result(own.shape[:1], np.bool_)
    links = new_result(gaps.shape, np.float32)
    args = as_array(own), (as_array(before), as_array(after)), as_array(gaps), cuts, links
    run(_confirm, (len(cuts), 1), *args, alone=True)
    return as_tensor(cuts), as_tensor(links)


@kernel
def _confirm(
    band: Band,
    own: np.ndarray,
    neighbours: ArrayPair,
    gaps: np.ndarray,
    cuts: np.ndarray,
    links: np.ndarray,
) -> None:
    n = band.n
    verdict = own[n, _VERDICT]
    change = own[n, _CHANGE]
    shift = own[n, _SHIFT]
    ratio = tuning.OVER_BOTH if gaps[n, 0] > 0 and gaps[n, 1] > 0 else tuning.OVER_LONE
    exceeds_all = change > 0
    far_exceeds_one = False
    undone = False  # whether a neighbour reverses the pair's change of brightness
    for side in range(2):
        present = gaps[n, side] > 0
        other = neighbours[side][n]
        links[n, side] = gaps[n, side] * (present and verdict == other[_VERDICT] == NO_CUT)
        if present:
            exceeds_all &= 2 * change > ratio * other[_CHANGE]
            far_exceeds_one |= 2 * change > tuning.OVER_EITHER * other[_CHANGE]
            turns_back = tuning.FLASH_DECAY * other[_SHIFT] * shift < -shift * shift
            undone |= turns_back and tuning.FLASH_RETURN * abs(other[_SHIFT]) >= other[_CHANGE]
    flash = undone and tuning.FLASH_PURITY * (change - abs(shift)) <= change
    stands_out = exceeds_all or far_exceeds_one
    cuts[n] = not flash and (verdict == SURE or (verdict == SUSPECT and stands_out))


# Thumbnails


def _thumbnails(first: np.ndarray, second: np.ndarray, size: int) -> ArrayPair:
    """Return thumbnails of two (N, H, W) batches, with a longer side of at most `size`."""
    count, height, width = first.shape
    cell_height, cell_width = cell = tuning.thumbnail_cell(height, width, size)
    clip = as_clip(first, second)
    outs = []
    for frames in (first, second) if clip is None else (clip,):
        out = np.empty((len(frames), height // cell_height, width // cell_width), np.int32)
        alone = frames.size < 2 * SMALL
        run(_shrink, out.shape[:2], frames, cell, out, scratch=2 * width, alone=alone)
        outs.append(out)
    return outs[0][:count], outs[-1][-count:]


@kernel
def _shrink(band: Band, luma: np.ndarray, cell: Size, out: np.ndarray) -> None:
    """Write 16 times the mean of each cell, rounded down."""
    cell_height, cell_width = cell
    columns = out.shape[2]
    column_sums = band.scratch.bitcast(np.uint16)  # enough, as a cell is at most 256 rows tall
    # With the 1e-9 below, a product gives the same as an integer division, and is quicker.
    factor = 16 / (cell_height * cell_width)
    for j in range(band.top, band.bottom):
        fill(column_sums, 0, columns * cell_width, 0)
        for y in range(j * cell_height, (j + 1) * cell_height):
            row = address(luma, band.n, y)
            for x in range(columns * cell_width):
                column_sums[x] += row[x]
        means = address(out, band.n, j)
        for i in range(columns):
            total = 0
            for x in range(i * cell_width, (i + 1) * cell_width):
                total += column_sums[x]
            means[i] = int(total * factor + 1e-9)


@inline
def _thumbnails_of(thumbnails: ArrayPair, n: int) -> Thumbnails:
    first, second = thumbnails
    _, rows, columns = first.shape
    return Thumbnails(address(first, n), address(second, n), rows, columns)


@routine
def _between_bars(
    pair: Thumbnails, lines: int, line_step: int, length: int, pixel_step: int
) -> tuple[int, int]:
    """Return the first and last of the rows, or the columns, that lie between the bars.

    The outermost lines of the picture are left out, since they may be part bar.
    """
    first = lines
    last = -1
    for line in range(lines):
        lowest = highest = pair.first[line * line_step]
        for k in range(length):
            at = line * line_step + k * pixel_step
            lowest = min(lowest, pair.first[at], pair.second[at])
            highest = max(highest, pair.first[at], pair.second[at])
            if highest - lowest > tuning.BAR_SPREAD:
                first = min(first, line)
                last = line
                break
    return first + 1, last - 1


@inline
def _find_picture(pair: Thumbnails) -> Box:
    top, bottom = _between_bars(pair, pair.rows, pair.columns, pair.columns, 1)
    left, right = _between_bars(pair, pair.columns, 1, pair.rows, pair.columns)
    return Box(left, top, right, bottom)


@inline
def _area(picture: Box) -> int:
    return max(picture.bottom + 1 - picture.top, 0) * max(picture.right + 1 - picture.left, 0)


# The first test: whether light and dark areas have moved


@routine
def _mean_abs(pair: Thumbnails, picture: Box, weight0: int, weight1: int, offset: int) -> int:
    """Return the mean of `abs(weight0 * first + weight1 * second + offset)` over the picture."""
    total = 0
    for y in range(picture.top, picture.bottom + 1):
        for k in range(y * pair.columns + picture.left, y * pair.columns + picture.right + 1):
            total += int(abs(np.int32(weight0 * pair.first[k] + weight1 * pair.second[k] + offset)))
    return total // max(_area(picture), 1)


@inline
def _is_rearranged(pair: Thumbnails, shift: int) -> bool:
    """Return whether the frames differ by more than brightness, contrast and noise."""
    picture = _find_picture(pair)
    mean0 = _mean_abs(pair, picture, 1, 0, 0)
    mean1 = _mean_abs(pair, picture, 0, 1, 0)
    contrast0 = _mean_abs(pair, picture, 1, 0, -mean0)
    contrast1 = _mean_abs(pair, picture, 0, 1, -mean1)
    # Each frame, less its mean, is multiplied by the other's contrast. That makes them equal in it.
    offset = mean1 * contrast0 - mean0 * contrast1
    difference = _mean_abs(pair, picture, contrast1, -contrast0, offset)
    if tuning.REARRANGED_PART * difference < contrast0 * contrast1:
        return False
    noise = tuning.LEAST_CHANGE + min(abs(shift), tuning.FADE_NOISE) // 2
    return _mean_abs(pair, picture, 1, -1, mean1 - mean0) >= noise


@kernel
def _compare(
    band: Band, thumbnails: ArrayPair, evidence: np.ndarray, rearranged: np.ndarray
) -> None:
    """Write a pair's evidence, with the verdict `NO_CUT` for now, and whether it is rearranged."""
    n = band.n
    pair = _thumbnails_of(thumbnails, n)
    area = pair.rows * pair.columns
    change = shift = 0
    for k in range(area):
        change += abs(pair.second[k] - pair.first[k])
        shift += pair.second[k] - pair.first[k]
    evidence[n, _VERDICT] = NO_CUT
    evidence[n, _CHANGE] = change // area
    evidence[n, _SHIFT] = shift // area
    rearranged[n] = _is_rearranged(pair, shift // area)


# The second test: how much detail block matching leaves unexplained


def _score_pairs(thumbnails: ArrayPair, limit: np.float32) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's share of unexplained detail, and whether either frame is blank.

    A share of `limit` or less may be too high, but it is never put above `limit` by that.
    The thumbnails are overwritten.
    """
    count = len(thumbnails[0])
    scores = np.empty(count, np.float32)
    blank = np.empty(count, np.bool_)
    searches = scan.candidates(_SHORT_RANGE, 0).ranks, scan.candidates(THUMBNAIL_BLOCK, 0).ranks
    args = thumbnails, searches, limit, scores, blank
    run(_score, (count, 1), *args, scratch=_SCORE_BYTES, alone=count < 4)
    return scores, blank


@routine
def _band_pass(thumbnail: Pointer, columns: int, picture: Box, scratch: Pointer) -> int:
    """Replace the picture by its detail, and return the sum of the detail's absolute values.

    The detail is the mean of 3x3 pixels less that of 7x7, times 9 * 49 to keep it whole.
    """
    left, top, right, bottom = picture
    narrow_sums = scratch
    wide_sums = scratch + (bottom + 1) * columns
    for y in range(top, bottom + 1):
        row = thumbnail + y * columns
        for x in range(left, right + 1):
            near = row[max(x - 1, left)] + row[x] + row[min(x + 1, right)]
            far = row[max(x - 3, left)] + row[max(x - 2, left)]
            far += row[min(x + 2, right)] + row[min(x + 3, right)]
            narrow_sums[y * columns + x] = 49 * near
            wide_sums[y * columns + x] = 9 * (near + far)
    energy = 0
    for y in range(top, bottom + 1):
        for x in range(left, right + 1):
            detail = 0
            for dy in range(-3, 4):
                at = clamp(y + dy, top, bottom) * columns + x
                detail += (narrow_sums[at] if abs(dy) <= 1 else 0) - wide_sums[at]
            thumbnail[y * columns + x] = detail
            energy += abs(detail)
    return energy


@routine
def _draw_sketch(
    sketch: Pointer, thumbnail: Pointer, columns: int, picture: Box, scratch: Pointer
) -> bool:
    """Write the picture's part of a sketch, and return whether it is blank."""
    energy = _band_pass(thumbnail, columns, picture, scratch)
    gain = np.float32(tuning.SKETCH_GAIN * _area(picture)) / np.float32(max(energy, 1))
    for y in range(picture.top, picture.bottom + 1):
        for x in range(picture.left, picture.right + 1):
            value = nearest(np.float32(thumbnail[y * columns + x]) * gain)
            sketch[y * _PITCH + x] = _GREY + clamp(value, -SKETCH_LIMIT, SKETCH_LIMIT)
    return energy <= tuning.FLAT_DETAIL * _area(picture)


@routine
def _match_sketch(
    source: Pointer, target: Pointer, size: Size, ranks: np.ndarray, scratch: Pointer
) -> tuple[int, int]:
    """Return how much of the source's detail a full search leaves unexplained, and all of it."""
    rows, columns = size
    keys = (scratch + _KEYS_AT).bitcast(np.uint32)
    unexplained = total = 0
    for y in range(0, rows, THUMBNAIL_BLOCK):
        for left in range(0, columns, REGISTER):
            at = y * _PITCH + left
            corners = scan.Corners(source + at, target + at, _PITCH)
            store(keys, scan.scan_register(corners, THUMBNAIL_BLOCK, 0, ranks, 0))
            for x in range(0, min(REGISTER, columns - left), THUMBNAIL_BLOCK):
                sad = as_int(keys[x // 4]) >> scan.RANK_BITS
                block = source + (at + x)
                detail = scan.block_sad(block, scratch + _GREY_AT, _PITCH, THUMBNAIL_BLOCK)
                unexplained += min(sad, detail)
                total += detail
    return unexplained, total


@kernel
def _score(
    band: Band,
    thumbnails: ArrayPair,
    searches: tuple[np.ndarray, np.ndarray],
    limit: float,
    scores: np.ndarray,
    blank: np.ndarray,
) -> None:
    n = band.n
    pair = _thumbnails_of(thumbnails, n)
    picture = _find_picture(pair)
    # The picture never reaches a sketch's edge, so grey margins are the same as repeated edges.
    fill(band.scratch, 0, _KEYS_AT, _GREY)
    sketch0 = band.scratch + _MARGIN * (_PITCH + 1)
    sketch1 = sketch0 + _SKETCH_BYTES
    sums = (band.scratch + _SUMS_AT).bitcast(np.int32)
    blank0 = _draw_sketch(sketch0, pair.first, pair.columns, picture, sums)
    blank1 = _draw_sketch(sketch1, pair.second, pair.columns, picture, sums)
    blank[n] = blank0 or blank1

    size = pair.rows, pair.columns
    for ranks in searches:  # a longer search can only lower the score
        unexplained0, total0 = _match_sketch(sketch0, sketch1, size, ranks, band.scratch)
        unexplained1, total1 = _match_sketch(sketch1, sketch0, size, ranks, band.scratch)
        scores[n] = np.float32(unexplained0 + unexplained1) / np.float32(max(total0 + total1, 1))
        if scores[n] <= limit:
            break
