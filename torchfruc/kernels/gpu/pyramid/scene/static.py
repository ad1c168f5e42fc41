"""Overlays: the motion round each tile, each cell's witnesses and still pixels, and the mask."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc.kernels.gpu.pyramid.scene.bars import bounds
from torchfruc.kernels.gpu.pyramid.scene.surroundings import TILE, surroundings
from torchfruc.kernels.gpu.runtime.integers import clamp
from torchfruc.kernels.gpu.runtime.launching import cells, dense, fixed, kernel, launch, launch_over
from torchfruc.kernels.gpu.runtime.planes import (
    field_of,
    inside,
    plane_of,
    read,
    squares,
    total,
    vector_at,
)
from torchfruc.tuning import scene as tuning

DOUBT, UNEXPLAINED = fixed(tuning.DOUBT), fixed(tuning.UNEXPLAINED)
CODING_NOISE, STANDS_OUT = fixed(tuning.CODING_NOISE), fixed(tuning.STANDS_OUT)
WITNESSES, LEAST_CONTRAST = fixed(tuning.WITNESSES), fixed(tuning.LEAST_CONTRAST)
_RUN = fixed(512)


def find_overlays(
    luma0: Tensor,
    luma1: Tensor,
    lit0: Tensor,
    lit1: Tensor,
    forward: Tensor,
    backward: Tensor,
    picture: Tensor,
    block: int,
) -> Tensor:
    count, _, height, width = luma0.shape
    forward, backward, picture = dense(forward, backward, picture)
    witnesses = luma0.new_empty(count, *cells(luma0, 8))
    stays = torch.empty_like(witnesses, dtype=torch.int64)  # one bit for each pixel
    frame = picture, height, width
    if min(height, width) < 8:
        witnesses.zero_()
    else:
        usual = surroundings(forward, block, luma0, picture)
        around, pans = torch.empty_like(usual), usual.new_empty(count)
        launch(_around, count, usual, *usual.shape[2:], around, pans)
        motion = forward, backward, block, around, pans, tuning.reduction(height, width)
        inputs = *dense(luma0, luma1, lit0, lit1), *motion
        launch_over(_survey, stays.numel(), 16, *inputs, *frame, witnesses, stays)
    static = luma0.new_empty(luma0.shape, dtype=torch.bool)
    launch_over(_mask, stays.numel(), 16, witnesses, stays, *frame, static)
    return static


@triton.jit
def _whole_pixels(planes: tl.tuple, row: tl.tensor, column: tl.tensor) -> tl.tuple:
    return (read(planes[1], row, column) + 2) >> 2, (read(planes[0], row, column) + 2) >> 2


@kernel
def _around(usual: tl.tensor, rows: int, columns: int, around: tl.tensor, pans: tl.tensor) -> None:
    """Whether most of a pair moves. If so, each tile takes the fastest motion of those round it."""
    n, tiles, moving = tl.program_id(0).to(tl.int64), rows * columns, 0
    planes = plane_of(usual, 2 * n, rows, columns), plane_of(usual, 2 * n + 1, rows, columns)
    for start in range(0, tiles, _RUN):
        tile = start + tl.arange(0, _RUN)
        dy, dx = _whole_pixels(planes, tile // columns, tile % columns)
        moving += tl.sum(((tile < tiles) & ((dy != 0) | (dx != 0))).to(tl.int32))
    reach = tl.where(2 * moving >= tiles, 1, 0)
    tl.store(pans + n, reach)
    for start in range(0, tiles, _RUN):
        tile = start + tl.arange(0, _RUN)
        speed, best_y, best_x = tl.full((_RUN,), -1, tl.int32), tile, tile
        for k in range(9):
            row = tile // columns + reach * (k // 3 - 1)
            column = tile % columns + reach * (k % 3 - 1)
            dy, dx = _whole_pixels(planes, row, column)
            faster = tl.abs(dy) + tl.abs(dx) > speed
            best_y, best_x = tl.where(faster, dy, best_y), tl.where(faster, dx, best_x)
            speed = tl.maximum(speed, tl.abs(dy) + tl.abs(dx))
        tl.store(around + 2 * n * tiles + tile, best_x, tile < tiles)
        tl.store(around + (2 * n + 1) * tiles + tile, best_y, tile < tiles)


@triton.jit
def _within(box: tl.tuple, top: tl.tensor, left: tl.tensor) -> tl.tensor:
    return inside(box, top, left) & inside(box, top + 7, left + 7)


@triton.jit
def _cells(plane: tl.tuple, top: tl.tensor, left: tl.tensor) -> tl.tensor:
    """The 8x8 pixels at the nearest place where they all exist."""
    top, left = clamp(top, 0, plane[2][2] - 7), clamp(left, 0, plane[2][3] - 7)
    at = (top + tl.arange(0, 8)[:, None, None]) * plane[1] + left + tl.arange(0, 8)
    return tl.load(plane[0] + at).to(tl.int32)


@triton.jit
def _evidence(
    own: tl.tuple,
    other: tl.tuple,
    top: tl.tensor,
    left: tl.tensor,
    usual: tl.tuple,
    local: tl.tuple,
) -> tl.tuple:
    """What the surroundings' motion leaves of a frame's cells, and what neither one explains."""
    still = _cells(own, top, left)
    miss = tl.abs(still - _cells(other, top + usual[0], left + usual[1]))
    locally = tl.minimum(miss, tl.abs(still - _cells(other, top + local[0], left + local[1])))
    return miss, tl.where((local[0] == 0) & (local[1] == 0), miss, locally)


@triton.jit
def _edges(first: tl.tuple, second: tl.tuple, top: tl.tensor, left: tl.tensor) -> tl.tuple:
    """Each pixel's change, and by how much it differs in both frames from a pixel two away."""
    a, b = _cells(first, top, left), _cells(second, top, left)
    edge = tl.zeros_like(a)
    for k in range(4):
        y, x = top + k // 2 * (k % 2 * 4 - 2), left + (1 - k // 2) * (k % 2 * 4 - 2)
        p, q = a - _cells(first, y, x), b - _cells(second, y, x)
        edge = tl.maximum(edge, tl.maximum(tl.minimum(p, q), -tl.maximum(p, q)))
    return tl.abs(a - b), edge


@triton.jit
def _bits(flags: tl.tensor, down: tl.tensor, across: tl.tensor) -> tl.tensor:
    return total(flags.to(tl.int64) << (8 * down + across))


@triton.jit
def _follows(flags: tl.tensor, down: tl.tensor, across: tl.tensor) -> tl.tensor:
    bits = _bits(flags, down, across)
    before = tl.where(across > 0, bits << 1, 0) | (bits << 8)
    return flags & ((before >> (8 * down + across)) & 1 == 1)


@kernel
def _survey(
    luma0: tl.tensor, luma1: tl.tensor, lit0: tl.tensor, lit1: tl.tensor, forward: tl.tensor,
    backward: tl.tensor, block: int, around: tl.tensor, pans: tl.tensor, scale: int,
    pictures: tl.tensor, height: int, width: int, witnesses: tl.tensor, stays: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, y, x, down, across = squares(count, height, width, 8, LANES)
    top, left = tl.minimum(y, height - 8), tl.minimum(x, width - 8)
    dy, dx = vector_at(field_of(around, n, height, width, scale * TILE), y, x, 1)
    a, b = plane_of(lit0, n, height, width), plane_of(lit1, n, height, width)
    local0 = vector_at(field_of(forward, n, height, width, block), y, x, 1)
    local1 = vector_at(field_of(backward, n, height, width, block), y, x, 1)
    miss0, doubt0 = _evidence(a, b, top, left, (dy, dx), local0)
    miss1, doubt1 = _evidence(b, a, top, left, (-dy, -dx), local1)
    box = bounds(pictures, n, height, width, 1, 1)
    seen0, seen1 = _within(box, top + dy, left + dx), _within(box, top - dy, left - dx)
    ahead, back = tl.where(seen0, doubt0, doubt1), tl.where(seen1, doubt1, doubt0)
    heard = _within(box, top, left) & (seen0 | seen1) & ((dy != 0) | (dx != 0))

    a, b = plane_of(luma0, n, height, width), plane_of(luma1, n, height, width)
    change, edge = _edges(a, b, top, left)
    exact = _follows(change == 0, down, across) & (tl.load(pans + n) > 0)
    exact &= tl.maximum(ahead, back) > UNEXPLAINED
    lossy = (change <= CODING_NOISE) & (edge > STANDS_OUT)
    lossy &= (ahead + back + 1) >> 1 > 3 * change + DOUBT
    number = total((heard & (exact | _follows(lossy, down, across))).to(tl.int32))
    tl.store(witnesses + index, number.to(tl.uint8))
    contrast = tl.maximum(doubt0, doubt1) + ((edge + tl.maximum(miss0, miss1) + 1) >> 1)
    allowed = clamp((contrast - LEAST_CONTRAST) >> 2, 0, CODING_NOISE)
    tl.store(stays + index, _bits(change <= allowed, down, across))


@kernel
def _mask(
    witnesses: tl.tensor, stays: tl.tensor, pictures: tl.tensor, height: int, width: int,
    static: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, top, left, down, across = squares(count, height, width, 8, LANES)
    grid, k = plane_of(witnesses, n, tl.cdiv(height, 8), tl.cdiv(width, 8)), tl.arange(0, 16)
    near = read(grid, top // 8 + k // 3 - 1, left // 8 + k % 3 - 1)
    overlay = tl.sum(tl.where(k < 9, near, 0), 1, keep_dims=True) >= WITNESSES
    y, x = top + down, left + across
    bit = 8 * (y - tl.minimum(top, height - 8)) + x - tl.minimum(left, width - 8)
    still = (tl.load(stays + index, overlay, 0) >> (bit & 63)) & 1 == 1
    bars = ~inside(bounds(pictures, n, height, width, 1, 1), y, x)
    tl.store(static + (n * height + y) * width + x, still | bars, (y < height) & (x < width))
