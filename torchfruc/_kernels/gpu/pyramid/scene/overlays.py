"""Overlays and changed text: each cell's evidence, the windows of text, and the two masks."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.scene.background import TILE, background_motion
from torchfruc._kernels.gpu.pyramid.scene.bars import bounds
from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, some
from torchfruc._kernels.gpu.runtime.launching import (
    by_sample,
    cells,
    dense,
    fixed,
    kernel,
    launch_over,
)
from torchfruc._kernels.gpu.runtime.planes import (
    field_of,
    inside,
    plane_of,
    read,
    squares,
    total,
    vector_at,
)
from torchfruc._tuning import overlays as tuning
from torchfruc._tuning import rendering, scene

CELL = fixed(tuning.CELL)
DETAIL = fixed(tuning.DETAIL)
CODING_NOISE = fixed(tuning.CODING_NOISE)
TOLERANCE_BITS = fixed(tuning.TOLERANCE_BITS)
STANDS_OUT = fixed(tuning.STANDS_OUT)
PER_DRIFT = fixed(tuning.PER_DRIFT)
FEW_WITNESSES, MANY_WITNESSES = map(fixed, tuning.WITNESSES)
HELD = fixed(tuning.HELD)
REPLACED = fixed(tuning.REPLACED)
SHARP = fixed(tuning.SHARP)
LOST_SHARE = fixed(tuning.LOST_SHARE)
LITTLE_LOST, MUCH_LOST = map(fixed, tuning.LOST)
TEXT_REACH = fixed(tuning.TEXT_REACH)
FULL_FADE = fixed(rendering.FULL_FADE)


def held_pixels(
    luma0: Tensor, luma1: Tensor, before0: Tensor, before1: Tensor, after0: Tensor, after1: Tensor,
    known_static: Tensor, forward: Tensor, backward: Tensor, picture: Tensor, scales: Tensor,
    gaps: Tensor, block: int,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    count, _, height, width = luma0.shape
    forward, backward, picture = dense(forward, backward, picture)
    background = background_motion(forward, block, luma0, picture)

    grid = count, *cells(luma0, tuning.CELL)
    witnesses = luma0.new_empty(grid)  # how many pixels of a cell prove an overlay
    steady = luma0.new_empty(
        grid, dtype=torch.int64
    )  # a bit for each pixel that may be part of one
    excess = luma0.new_empty(grid, dtype=torch.int16)  # lost detail, beyond what occlusions explain
    any_text = luma0.new_empty(count)
    launch_over(
        _survey, steady.numel(), 16,
        *dense(luma0, luma1, before0, before1, after0, after1),
        *by_sample(gaps), *by_sample(scales), count,
        forward, backward, block, background, scene.reduction(height, width),
        picture, height, width, witnesses, steady, excess, any_text,
    )  # fmt: skip

    text_shares = luma0.new_empty(grid)
    launch_over(_text_shares, steady.numel(), 128, excess, *grid[1:], text_shares, any_text)

    static = luma0.new_empty(luma0.shape, dtype=torch.bool)
    fade = luma0.new_empty(luma0.shape)
    has_known = known_static.shape[1]  # if not, any tensor of its dtype stands in and goes unread
    launch_over(
        _mark, steady.numel(), 16, witnesses, steady, text_shares, any_text, *by_sample(scales),
        known_static.contiguous() if has_known else static, has_known,
        picture, height, width, static, fade,
    )  # fmt: skip
    return static, fade


@triton.jit
def _detail(plane: tl.tuple, here: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """Each pixel, less the mean of the four that are `DETAIL` away."""
    across = (read(plane, y, x - DETAIL) + read(plane, y, x + DETAIL) + 1) >> 1
    down = (read(plane, y - DETAIL, x) + read(plane, y + DETAIL, x) + 1) >> 1
    return here - ((across + down + 1) >> 1)


@triton.jit
def _errors(
    here: tl.tensor, other: tl.tuple, y: tl.tensor, x: tl.tensor, own_motion: tl.tuple,
    background: tl.tuple,
) -> tl.tuple:  # fmt: skip
    """The error of a frame's pixels along their own vectors, and the least along any motion nearby.

    `own_motion` is a (y, x) in half pixels, and `background` one in whole pixels.
    """
    low = read(other, y + (own_motion[0] >> 1), x + (own_motion[1] >> 1))
    high = read(other, y + ((own_motion[0] + 1) >> 1), x + ((own_motion[1] + 1) >> 1))
    residual = tl.abs(here - clamp(here, tl.minimum(low, high), tl.maximum(low, high)))
    miss = tl.abs(here - read(other, y + background[0], x + background[1]))
    moves = tl.maximum(tl.abs(own_motion[0]), tl.abs(own_motion[1])) > 1
    return residual, tl.where(moves, tl.minimum(miss, residual), miss)


@triton.jit
def _leaves(
    box: tl.tuple, top: tl.tensor, left: tl.tensor, dy: tl.tensor, dx: tl.tensor
) -> tl.tensor:
    """Whether a vector takes any of a cell's part of the picture out of it."""
    bottom = clamp(top + CELL - 1, box[0], box[2])
    right = clamp(left + CELL - 1, box[1], box[3])
    top = clamp(top, box[0], box[2])
    left = clamp(left, box[1], box[3])
    return ~(inside(box, top + dy, left + dx) & inside(box, bottom + dy, right + dx))


@triton.jit
def _neighbour_change(
    own: tl.tuple, outer: tl.tuple, in_batch: tl.tensor, step: int, y: tl.tensor, x: tl.tensor,
    used: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """How much pixels change in a neighbouring pair, or 255 where that is not `used`.

    If it is `in_batch`, it lies `step` pixels from the `own` planes. If not, it is `outer`.
    """
    first = tl.where(in_batch, own[0][0] + step, outer[0]), own[0][1], own[0][2]
    second = tl.where(in_batch, own[1][0] + step, outer[1]), own[0][1], own[0][2]
    return tl.where(used, tl.abs(read(first, y, x, used) - read(second, y, x, used)), 255)


@triton.jit
def _lost_detail(
    change: tl.tensor, neighbour_change: tl.tensor, detail: tl.tensor, residual: tl.tensor
) -> tl.tensor:
    """Sharp detail that stands still in the neighbouring pair, and that no vector carries here."""
    lost = (neighbour_change <= HELD) & (change > REPLACED) & (2 * residual > change)
    return tl.where(lost, clamp(tl.abs(detail) - SHARP, 0, change), 0)


@kernel
def _survey(
    luma0: tl.tensor, luma1: tl.tensor, before0: tl.tensor, before1: tl.tensor,
    after0: tl.tensor, after1: tl.tensor,
    gaps: tl.tensor, gaps_stride: int, scales: tl.tensor, scales_stride: int, pairs: int,
    forward: tl.tensor, backward: tl.tensor, block: int, background: tl.tensor, reduction: int,
    pictures: tl.tensor, height: int, width: int,
    witnesses: tl.tensor, steady: tl.tensor, excess: tl.tensor, any_text: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Gather each cell's evidence for overlays and for changed text, in one pass."""
    index, n, top, left, down, across = squares(count, height, width, CELL, LANES)
    box = bounds(pictures, n, height, width, 1, 1)
    area = height * width
    y = top + down
    x = left + across
    own = (luma0 + n * area, width, box), (luma1 + n * area, width, box)
    a = read(own[0], y, x)
    b = read(own[1], y, x)
    change = tl.abs(a - b)
    detail0 = _detail(own[0], a, y, x)
    detail1 = _detail(own[1], b, y, x)

    dy, dx = vector_at(field_of(background, n, height, width, reduction * TILE), top, left, 1)
    dy = (dy + 2) >> 2  # from quarter pixels to whole ones
    dx = (dx + 2) >> 2
    ahead = vector_at(field_of(forward, n, height, width, block), top, left, 2)
    residual0, miss0 = _errors(a, own[1], y, x, ahead, (dy, dx))
    back = vector_at(field_of(backward, n, height, width, block), top, left, 2)
    residual1, miss1 = _errors(b, own[0], y, x, back, (-dy, -dx))

    # Overlays need a neighbour that moves. For text, any in the same shot will do.
    moving0 = tl.load(scales + n * scales_stride) > 0
    moving1 = tl.load(scales + n * scales_stride + 1) > 0
    present0 = tl.load(gaps + n * gaps_stride) > 0
    present1 = tl.load(gaps + n * gaps_stride + 1) > 0
    earlier = _neighbour_change(own, (before0, before1), n > 0, -area, y, x, moving0 | present0)
    later = _neighbour_change(own, (after0, after1), n < pairs - 1, area, y, x, moving1 | present1)

    lost = tl.where(present0, _lost_detail(change, earlier, detail0, residual0), 0)
    lost += tl.where(present1, _lost_detail(change, later, detail1, residual1), 0)
    tl.store(excess + index, (total(lost) - (total(change) * LOST_SHARE >> 8)).to(tl.int16))
    tl.store(any_text + n, tl.zeros(n.shape, tl.uint8))  # which saves a launch to clear it

    drift = tl.minimum(tl.where(moving0, earlier, 255), tl.where(moving1, later, 255))
    drift = tl.where(moving0 | moving1 | (change > 0), tl.maximum(drift, change), 0)
    quiet = drift <= CODING_NOISE
    edge = tl.maximum(tl.maximum(tl.minimum(detail0, detail1), -tl.maximum(detail0, detail1)), 0)

    # If one direction's vector leaves the picture, only the other's error proves anything.
    leaves0 = _leaves(box, top, left, dy, dx)
    leaves1 = _leaves(box, top, left, -dy, -dx)
    miss = (miss0 + miss1 + 1) >> 1
    proven = tl.where(leaves0, tl.where(leaves1, 0, miss1), tl.where(leaves1, miss0, miss))
    witness = quiet & (tl.minimum(edge, proven) > drift * PER_DRIFT + STANDS_OUT)
    tl.store(witnesses + index, total(witness.to(tl.int32)).to(tl.uint8))

    stays = quiet & (drift <= (edge >> TOLERANCE_BITS) + (miss >> TOLERANCE_BITS))
    tl.store(steady + index, total(stays.to(tl.int64) << (down * CELL + across)))


@triton.jit
def _ramp(evidence: tl.tensor, NONE: tl.constexpr, FULL: tl.constexpr) -> tl.tensor:
    """The share of the cross-fade, which rises from 0 at `NONE` to `FULL_FADE` at `FULL`."""
    return (clamp(evidence, NONE, FULL) - NONE) * FULL_FADE // (FULL - NONE)


@kernel
def _text_shares(
    excess: tl.tensor, rows: int, columns: int, shares: tl.tensor, any_text: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Sum the lost detail in a window around each cell that has some. Most have none."""
    index, n, row, column = blocks(count, rows, columns, LANES)
    plane = plane_of(excess, n, rows, columns)
    has_lost = tl.load(excess + index) > 0
    side: tl.constexpr = 2 * TEXT_REACH + 1
    sums = tl.zeros((LANES,), tl.int32)
    if some(has_lost):
        for k in range(side * side):
            y = row + k // side - TEXT_REACH
            x = column + k % side - TEXT_REACH
            sums += tl.where(has_lost & inside(plane[2], y, x), read(plane, y, x, has_lost), 0)
    share = _ramp(sums, LITTLE_LOST, MUCH_LOST).to(tl.uint8)
    tl.store(shares + index, share)
    tl.store(any_text + n, tl.full((LANES,), 1, tl.uint8), share > 0)


@triton.jit
def _corner(shares: tl.tuple, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    """The largest share around a corner. The window has the shape of a cell, as the tile does."""
    window = read(shares, row - TEXT_REACH, column - TEXT_REACH)
    return tl.max(tl.max(window, 0), 1, keep_dims=True)


@kernel
def _mark(
    witnesses: tl.tensor, steady: tl.tensor, text_shares: tl.tensor, any_text: tl.tensor,
    scales: tl.tensor, scales_stride: int, known_static: tl.tensor, has_known: int,
    pictures: tl.tensor, height: int, width: int, static: tl.tensor, fade: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Turn the evidence of the cells into the two masks of pixels."""
    index, n, top, left, down, across = squares(count, height, width, CELL, LANES)
    rows = tl.cdiv(height, CELL)
    columns = tl.cdiv(width, CELL)
    row = top // CELL
    column = left // CELL

    # The first three threads of a cell each sum one column of the 3x3 cells around it.
    counts = plane_of(witnesses, n, rows, columns)
    beside = column + across - 1
    near = read(counts, row - 1, beside) + read(counts, row, beside) + read(counts, row + 1, beside)
    nearby = tl.sum(tl.where(across < 3, near, 0), 1, keep_dims=True)
    share = _ramp(nearby, FEW_WITNESSES, MANY_WITNESSES)
    scale = scales + n * scales_stride
    linked = (tl.load(scale) > 0) | (tl.load(scale + 1) > 0)
    share = tl.where(linked | (share == FULL_FADE), share, 0)  # a lone pair gets all or nothing
    overlay = tl.where((tl.load(steady + index) >> (down * CELL + across)) & 1 == 1, share, 0)

    text = tl.zeros_like(overlay)
    if some(tl.load(any_text + n) > 0):  # bilinear between the cell's corners, in half pixels
        shares = plane_of(text_shares, n, rows, columns)
        j = row + down
        i = column + across
        right_weight = 2 * across + 1
        left_weight = -right_weight + 2 * CELL
        lower_weight = 2 * down + 1
        upper_weight = -lower_weight + 2 * CELL
        upper = _corner(shares, j, i) * left_weight + _corner(shares, j, i + 1) * right_weight
        lower = _corner(shares, j + 1, i) * left_weight
        lower += _corner(shares, j + 1, i + 1) * right_weight
        text = (upper * upper_weight + lower * lower_weight) // (4 * CELL * CELL)

    y = top + down
    x = left + across
    pixel = n * height * width + (y * width + x)
    in_frame = (y < height) & (x < width)
    held = (overlay == FULL_FADE) | ~inside(bounds(pictures, n, height, width, 1, 1), y, x)
    held |= tl.load(known_static + pixel, in_frame & (has_known > 0), False)
    tl.store(static + pixel, held, in_frame)
    tl.store(fade + pixel, tl.maximum(overlay, text).to(tl.uint8), in_frame)
