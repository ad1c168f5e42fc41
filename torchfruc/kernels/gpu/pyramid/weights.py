"""Each patch's place in both frames, and the weights of its cells. A thread takes one cell."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc.kernels.gpu.pyramid.scene.bars import bounds
from torchfruc.kernels.gpu.runtime.integers import blocks, fixed_point, some
from torchfruc.kernels.gpu.runtime.launching import cells, dense, fixed, kernel, launch_over
from torchfruc.kernels.gpu.runtime.planes import pointers, read, read_along
from torchfruc.tuning import rendering as tuning
from torchfruc.tuning import units

PHASES, PHASE_BITS = fixed(units.PHASES), fixed(units.PHASES.bit_length() - 1)
PATCH, CELL, CELLS = map(fixed, (tuning.PATCH, tuning.CELL, tuning.PATCH // tuning.CELL))
NOISE, FLATNESS, UNKNOWN = map(fixed, (tuning.NOISE, tuning.FLATNESS, tuning.UNKNOWN))
UNKNOWN_PIXELS = fixed(tuning.UNKNOWN_PIXELS)
SAME_PATH, JOINED = fixed(tuning.SAME_PATH), fixed(16)


def weigh(
    luma0: Tensor, luma1: Tensor, scene: tuple[Any, ...], offsets: Tensor, trust: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    """The patches of each block, and if those are small, then of each 2x2 of them.

    Args:
        scene: The arguments of `covers`, but for the sample.

    Returns:
        The y and x of each one's corner in frame0 and in frame1, and whether it counts. (N, P, 5)
        The weights of the cells of those that count. (N, P, 8, 8)
    """
    rows, columns = cells(luma0, int(JOINED))
    count = trust[0].numel() + (rows * columns if block < int(JOINED) else 0)
    places = trust.new_empty(len(trust), count, 5, dtype=torch.int32)
    weights = trust.new_empty(len(trust), count, int(CELLS), int(CELLS))
    inputs = *dense(luma0, luma1), *scene, *dense(offsets, trust), block
    launch_over(_weigh, len(trust) * count, 2, *inputs, places, weights, count)
    return places, weights


@triton.jit
def covers(scene: tl.tuple, n: tl.tensor) -> tl.tuple:
    """What may hide a sample's pixels: its static plane, and its objects' masks if it has any."""
    static, objects, masks, pictures, height, width = scene
    plane = static + n * height * width, width, bounds(pictures, n, height, width, 1, 1)
    return plane, objects + masks * n * height * width, height * width, masks


@triton.jit
def hidden(cover: tl.tuple, side: tl.constexpr, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    """At places in one frame: 1 if covered or 2 if outside the picture; and if on an object."""
    static, objects, area, masks = cover
    box, row, column = static[2], (y + PHASES // 2) >> PHASE_BITS, (x + PHASES // 2) >> PHASE_BITS
    mask = objects + side * area, static[1], box
    front = tl.load(pointers(mask, row, column), side < masks, 0).to(tl.int32)
    gone = (y <= (box[0] - 1) * PHASES) | (y >= (box[2] + 1) * PHASES)
    gone |= (x <= (box[1] - 1) * PHASES) | (x >= (box[3] + 1) * PHASES)
    return tl.where(gone, 2, read(static, row, column) | front), ~gone & (front > 0)


@triton.jit
def _luma(plane: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    y, x = (y + PHASES // 4) >> (PHASE_BITS - 1), (x + PHASES // 4) >> (PHASE_BITS - 1)
    return read_along(plane, 0, 0, y, x)


@triton.jit
def _compare(pair: tl.tuple, corners: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    """At some pixels of a patch: the error and mean of its ends, and 1 if only one shows them."""
    first, second, cover = pair
    y0, x0 = corners[0] + y * PHASES, corners[1] + x * PHASES
    y1, x1 = corners[2] + y * PHASES, corners[3] + x * PHASES
    a, b = _luma(first, y0, x0), _luma(second, y1, x1)
    hidden0, hidden1 = hidden(cover, 0, y0, x0)[0], hidden(cover, 1, y1, x1)[0]
    alone = (hidden0 != hidden1) | (hidden0 == 2)
    return tl.where(alone, 0, tl.abs(a - b)), (a + b + 1) >> 1, alone.to(tl.int32)


@triton.jit
def _path(
    offsets: tl.tensor, trusts: tl.tensor, n: tl.tensor, patch: tl.tensor, height: int, width: int,
    block: int,
) -> tl.tuple:  # fmt: skip
    """A patch's corners and its trust, after `merge_paths`."""
    rows, columns = tl.cdiv(height, block), tl.cdiv(width, block)
    joined, area = patch >= rows * columns, rows * columns
    per_row, cell = tl.where(joined, (columns + 1) // 2, columns), patch % area
    row, column, k = cell // per_row, cell % per_row, tl.arange(0, 4)[:, None, None]
    member = tl.minimum(tl.where(joined, 2 * row, row & -2) + k // 2, rows - 1) * columns
    member += tl.minimum(tl.where(joined, 2 * column, column & -2) + k % 2, columns - 1)
    at, own = offsets + 4 * n * area + member, joined | (k == row % 2 * 2 + column % 2)
    x0, y0 = fixed_point(at, PHASES), fixed_point(at + area, PHASES)
    x1, y1 = fixed_point(at + 2 * area, PHASES), fixed_point(at + 3 * area, PHASES)
    apart = tl.abs(x1 - x0 - tl.sum(tl.where(k == 0, x1 - x0, 0), 0))
    apart += tl.abs(y1 - y0 - tl.sum(tl.where(k == 0, y1 - y0, 0), 0))
    agree = tl.max(apart, 0) <= tl.where(block < JOINED, SAME_PATH, -1)
    trust = tl.sum(tl.load(trusts + n * area + member, own, 0), 0) * (agree == joined).to(
        tl.float32
    )

    side, times = tl.where(joined, JOINED, block), tl.where(own, tl.where(joined, 1, 4), 0)
    top = (row * side - (PATCH - side) // 2) * PHASES
    left = (column * side - (PATCH - side) // 2) * PHASES
    corners = (
        top + ((tl.sum(y0 * times, 0) + 2) >> 2), left + ((tl.sum(x0 * times, 0) + 2) >> 2),
        top + ((tl.sum(y1 * times, 0) + 2) >> 2), left + ((tl.sum(x1 * times, 0) + 2) >> 2),
    )  # fmt: skip
    return corners, trust


@kernel
def _weigh(
    luma0: tl.tensor, luma1: tl.tensor, static: tl.tensor, objects: tl.tensor, masks: int,
    pictures: tl.tensor, height: int, width: int, offsets: tl.tensor, trusts: tl.tensor,
    block: int, places: tl.tensor, weights: tl.tensor, patches: int, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, n, _, patch = blocks(count, 1, patches, LANES)
    index, n = index[:, None], n[:, None]
    corners, trust = _path(offsets, trusts, n, patch[:, None], height, width, block)
    for k in tl.static_range(4):
        tl.store(places + 5 * index + k, corners[k])
    tl.store(places + 5 * index + 4, (trust != 0).to(tl.int32))

    if some(trust != 0):
        cover = covers((static, objects, masks, pictures, height, width), n)
        first = n * height * width
        pair = (luma0 + first, width, cover[0][2]), (luma1 + first, width, cover[0][2]), cover
        cell = tl.arange(0, CELLS * CELLS)[None, :]
        pixel = tl.arange(0, CELL * CELL // 2)[:, None, None]  # of the cell's upper half
        y, x = cell // CELLS * CELL + pixel // CELL, cell % CELLS * CELL + pixel % CELL
        error0, mean0, alone0 = _compare(pair, corners, y, x)
        error1, mean1, alone1 = _compare(pair, corners, y ^ 2, x ^ 2)
        errors, texture = tl.sum(error0 + error1, 0), 2 * tl.sum(tl.abs(mean0 - mean1), 0)
        unknown = tl.sum(alone0 + alone1, 0)
        known = PATCH * PATCH + UNKNOWN_PIXELS - tl.sum(unknown, 1, keep_dims=True)
        usual = (tl.sum(errors, 1, keep_dims=True) + UNKNOWN * UNKNOWN_PIXELS) // known
        errors += unknown * (usual + 1)
        errors = (errors + (tl.sum(errors, 1, keep_dims=True) >> 8) + NOISE).to(tl.float32)
        weight = tl.div_rn(trust * (texture + FLATNESS), errors * errors)
        tl.store(weights + index * (CELLS * CELLS) + cell, weight)
