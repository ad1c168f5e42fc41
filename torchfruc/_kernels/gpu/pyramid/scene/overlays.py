"""Overlays and changed text: each cell's evidence, the windows of text, and the two masks."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.scene.background import TILE, background_motion
from torchfruc._kernels.gpu.pyramid.scene.bars import bounds
from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, some
from torchfruc._kernels.gpu.runtime.launching import cells, dense, fixed, kernel, launch_over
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

CELL, DETAIL, REACH = fixed(tuning.CELL), fixed(tuning.DETAIL), fixed(tuning.TEXT_REACH)
CODING_NOISE, TOLERANCE_BITS = fixed(tuning.CODING_NOISE), fixed(tuning.TOLERANCE_BITS)
STANDS_OUT, PER_DRIFT = fixed(tuning.STANDS_OUT), fixed(tuning.PER_DRIFT)
HELD, REPLACED, SHARP = fixed(tuning.HELD), fixed(tuning.REPLACED), fixed(tuning.SHARP)
FEW, MANY = map(fixed, tuning.WITNESSES)
LITTLE, MUCH = map(fixed, tuning.LOST)
LOST_SHARE, FULL_FADE = fixed(tuning.LOST_SHARE), fixed(rendering.FULL_FADE)


def held_pixels(*args: Tensor) -> tuple[Tensor, Tensor]:
    *frames, known, forward, backward, picture, scales, gaps, block = args
    like, (count, _, height, width) = frames[0], frames[0].shape
    forward, backward, picture, scales = dense(forward, backward, picture, scales)
    around = background_motion(forward, int(block), like, picture)
    grid = count, *cells(like, tuning.CELL)
    witnesses, shares, any_text = like.new_empty(grid), like.new_empty(grid), like.new_empty(count)
    excess, stays = like.new_empty(grid, dtype=torch.int16), like.new_empty(grid, dtype=torch.int64)
    static, fade = like.new_empty(like.shape, dtype=torch.bool), like.new_empty(like.shape)

    motion = forward, backward, block, around, scene.reduction(height, width)
    inputs = *dense(*frames, gaps), scales, count, *motion, picture, height, width
    launch_over(_survey, stays.numel(), 16, *inputs, witnesses, stays, excess, any_text)
    launch_over(_text_shares, stays.numel(), 128, excess, *grid[1:], shares, any_text)
    given = known.contiguous() if known.shape[1] else static, known.shape[1]
    found = witnesses, stays, shares, any_text, scales, *given, picture, height, width
    launch_over(_mark, stays.numel(), 16, *found, static, fade)
    return static, fade


@triton.jit
def _detail(plane: tl.tuple, here: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    across = (read(plane, y, x - DETAIL) + read(plane, y, x + DETAIL) + 1) >> 1
    down = (read(plane, y - DETAIL, x) + read(plane, y + DETAIL, x) + 1) >> 1
    return here - ((across + down + 1) >> 1)


@triton.jit
def _errors(
    here: tl.tensor, other: tl.tuple, y: tl.tensor, x: tl.tensor, halves: tl.tuple, around: tl.tuple
) -> tl.tuple:
    """What a frame's own vectors leave of its pixels, and what all motion nearby does."""
    low = read(other, y + (halves[0] >> 1), x + (halves[1] >> 1))
    high = read(other, y + ((halves[0] + 1) >> 1), x + ((halves[1] + 1) >> 1))
    residual = tl.abs(here - clamp(here, tl.minimum(low, high), tl.maximum(low, high)))
    miss = tl.abs(here - read(other, y + around[0], x + around[1]))
    moves = tl.maximum(tl.abs(halves[0]), tl.abs(halves[1])) > 1
    return residual, tl.where(moves, tl.minimum(miss, residual), miss)


@triton.jit
def _leaves(
    box: tl.tuple, top: tl.tensor, left: tl.tensor, dy: tl.tensor, dx: tl.tensor
) -> tl.tensor:
    """Whether a vector takes any of a cell's part of the picture out of it."""
    bottom, right = clamp(top + CELL - 1, box[0], box[2]), clamp(left + CELL - 1, box[1], box[3])
    top, left = clamp(top, box[0], box[2]), clamp(left, box[1], box[3])
    return ~(inside(box, top + dy, left + dx) & inside(box, bottom + dy, right + dx))


@triton.jit
def _outer_change(
    own: tl.tuple,
    outer: tl.tuple,
    inner: tl.tensor,
    step: int,
    y: tl.tensor,
    x: tl.tensor,
    used: tl.tensor,
) -> tl.tensor:
    """That of the pair `step` pixels on in the batch, or of the `outer` one. It is 255 unused."""
    first = tl.where(inner, own[0][0] + step, outer[0]), own[0][1], own[0][2]
    second = tl.where(inner, own[1][0] + step, outer[1]), own[0][1], own[0][2]
    return tl.where(used, tl.abs(read(first, y, x, used) - read(second, y, x, used)), 255)


@triton.jit
def _lost(change: tl.tensor, outer: tl.tensor, detail: tl.tensor, residual: tl.tensor) -> tl.tensor:
    lost = (outer <= HELD) & (change > REPLACED) & (2 * residual > change)
    return tl.where(lost, clamp(tl.abs(detail) - SHARP, 0, change), 0)


@kernel
def _survey(
    luma0: tl.tensor, luma1: tl.tensor, before0: tl.tensor, before1: tl.tensor, after0: tl.tensor,
    after1: tl.tensor, gaps: tl.tensor, scales: tl.tensor, pairs: int, forward: tl.tensor,
    backward: tl.tensor, block: int, around: tl.tensor, scale: int, pictures: tl.tensor,
    height: int, width: int, witnesses: tl.tensor, stays: tl.tensor, excess: tl.tensor,
    any_text: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """`stays` gets a bit for each pixel."""
    index, n, top, left, down, across = squares(count, height, width, CELL, LANES)
    box = bounds(pictures, n, height, width, 1, 1)
    area = height * width
    y = top + down
    x = left + across
    own = (luma0 + n * area, width, box), (luma1 + n * area, width, box)
    a, b = read(own[0], y, x), read(own[1], y, x)
    change, detail0, detail1 = tl.abs(a - b), _detail(own[0], a, y, x), _detail(own[1], b, y, x)
    dy, dx = vector_at(field_of(around, n, height, width, scale * TILE), top, left, 1)
    dy, dx = (dy + 2) >> 2, (dx + 2) >> 2
    halves = vector_at(field_of(forward, n, height, width, block), top, left, 2)
    residual0, miss0 = _errors(a, own[1], y, x, halves, (dy, dx))
    halves = vector_at(field_of(backward, n, height, width, block), top, left, 2)
    residual1, miss1 = _errors(b, own[0], y, x, halves, (-dy, -dx))

    moving0, moving1 = tl.load(scales + 2 * n) > 0, tl.load(scales + 2 * n + 1) > 0
    known0, known1 = tl.load(gaps + 2 * n) > 0, tl.load(gaps + 2 * n + 1) > 0
    earlier = _outer_change(own, (before0, before1), n > 0, -area, y, x, moving0 | known0)
    later = _outer_change(own, (after0, after1), n < pairs - 1, area, y, x, moving1 | known1)
    lost = tl.where(known0, _lost(change, earlier, detail0, residual0), 0)
    lost += tl.where(known1, _lost(change, later, detail1, residual1), 0)
    tl.store(excess + index, (total(lost) - (total(change) * LOST_SHARE >> 8)).to(tl.int16))
    tl.store(any_text + n, tl.zeros(n.shape, tl.uint8))

    drift = tl.minimum(tl.where(moving0, earlier, 255), tl.where(moving1, later, 255))
    drift = tl.where(moving0 | moving1 | (change > 0), tl.maximum(drift, change), 0)
    edge = tl.maximum(tl.maximum(tl.minimum(detail0, detail1), -tl.maximum(detail0, detail1)), 0)
    gone0, gone1 = _leaves(box, top, left, dy, dx), _leaves(box, top, left, -dy, -dx)
    miss, quiet = (miss0 + miss1 + 1) >> 1, drift <= CODING_NOISE
    proven = tl.where(gone0, tl.where(gone1, 0, miss1), tl.where(gone1, miss0, miss))
    witness = quiet & (tl.minimum(edge, proven) > drift * PER_DRIFT + STANDS_OUT)
    tl.store(witnesses + index, total(witness.to(tl.int32)).to(tl.uint8))
    quiet &= drift <= (edge >> TOLERANCE_BITS) + (miss >> TOLERANCE_BITS)
    tl.store(stays + index, total(quiet.to(tl.int64) << (down * CELL + across)))


@triton.jit
def _ramp(evidence: tl.tensor, NONE: tl.constexpr, FULL: tl.constexpr) -> tl.tensor:
    return (clamp(evidence, NONE, FULL) - NONE) * FULL_FADE // (FULL - NONE)


@kernel
def _text_shares(
    excess: tl.tensor, rows: int, columns: int, shares: tl.tensor, any_text: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, row, column = blocks(count, rows, columns, LANES)
    plane, own = plane_of(excess, n, rows, columns), tl.load(excess + index) > 0
    sums = tl.zeros((LANES,), tl.int32)
    if some(own):
        for k in range((2 * REACH + 1) * (2 * REACH + 1)):
            y, x = row + k // (2 * REACH + 1) - REACH, column + k % (2 * REACH + 1) - REACH
            sums += tl.where(own & inside(plane[2], y, x), read(plane, y, x, own), 0)
    share = _ramp(sums, LITTLE, MUCH).to(tl.uint8)
    tl.store(shares + index, share)
    tl.store(any_text + n, tl.full((LANES,), 1, tl.uint8), share > 0)


@triton.jit
def _corner(shares: tl.tuple, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    """The largest share around a corner. The window has the shape of a cell, as the tile does."""
    return tl.max(tl.max(read(shares, row - REACH, column - REACH), 0), 1, keep_dims=True)


@kernel
def _mark(
    witnesses: tl.tensor, stays: tl.tensor, shares: tl.tensor, any_text: tl.tensor,
    scales: tl.tensor, known: tl.tensor, given: int, pictures: tl.tensor, height: int, width: int,
    static: tl.tensor, fade: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, top, left, down, across = squares(count, height, width, CELL, LANES)
    rows = tl.cdiv(height, CELL)
    columns = tl.cdiv(width, CELL)
    row = top // CELL
    column = left // CELL
    grid, beside = plane_of(witnesses, n, rows, columns), column + across - 1
    near = read(grid, row - 1, beside) + read(grid, row, beside) + read(grid, row + 1, beside)
    share = _ramp(tl.sum(tl.where(across < 3, near, 0), 1, keep_dims=True), FEW, MANY)
    linked = (tl.load(scales + 2 * n) > 0) | (tl.load(scales + 2 * n + 1) > 0)
    share = tl.where(linked | (share == FULL_FADE), share, 0)
    overlay = tl.where((tl.load(stays + index) >> (down * CELL + across)) & 1 == 1, share, 0)

    text = tl.zeros_like(overlay)
    if some(tl.load(any_text + n) > 0):
        grid, j, i = plane_of(shares, n, rows, columns), row + down, column + across
        right, lower = 2 * across + 1, 2 * down + 1
        first = _corner(grid, j, i) * (-right + 2 * CELL) + _corner(grid, j, i + 1) * right
        last = _corner(grid, j + 1, i) * (-right + 2 * CELL) + _corner(grid, j + 1, i + 1) * right
        text = (first * (-lower + 2 * CELL) + last * lower) // (4 * CELL * CELL)

    y, x = top + down, left + across
    at, real = n * height * width + (y * width + x), (y < height) & (x < width)
    held = (overlay == FULL_FADE) | ~inside(bounds(pictures, n, height, width, 1, 1), y, x)
    tl.store(static + at, held | tl.load(known + at, real & (given > 0), False), real)
    tl.store(fade + at, tl.maximum(overlay, text).to(tl.uint8), real)
