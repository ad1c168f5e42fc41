"""The pan: one launch finds it, on a few probes of each image, and one offers it to all blocks."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.matching import BLOCKS, GROUP, chosen, sads, step_table, vector
from torchfruc._kernels.gpu.pyramid.planes import view
from torchfruc._kernels.gpu.runtime.integers import blocks, some
from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch_over
from torchfruc._tuning import search as tuning

PROBES, SPOTS = fixed(tuning.PROBES), fixed(tuning.PROBES**2)
LENGTH_COST, ALIKE = fixed(tuning.PAN_LENGTH_COST), fixed(tuning.PAN_ALIKE)
MARGIN, SLACK_BITS = fixed(tuning.PAN_MARGIN), fixed(tuning.PAN_SLACK_BITS)

# The first steps only hold the places of the probes' own vectors.
_ROUNDS = ((0, 0),) * tuning.PROBES**2 + tuning.PAN_STEPS, *tuning.PAN_RINGS


def follow_pan(level: tuple[Any, ...], field: tuple[Any, ...], grid: tuple[int, ...]) -> Tensor:
    """The vectors of `field` on the finest `level`, with the pan where it suits. (2N, 2, h, w)"""
    like, images = field[0], len(field[0])
    steps, pans = step_table(_ROUNDS, like.device), like.new_empty(images, 2, dtype=torch.int32)
    inputs = *level, *field, *grid, steps, len(steps)
    launch_over(_find, images, 1, *inputs, pans)
    vectors = like.new_empty(images, 2, *grid[:2])
    launch_over(
        _offer, vectors.numel() // 2, BLOCKS, *level, *field, *grid, pans, vectors, num_warps=1
    )
    return vectors


@triton.jit
def _spot(number: tl.tensor, rows: int, columns: int) -> tl.tuple:
    row, column = 2 * (number // PROBES) + 1, 2 * (number % PROBES) + 1
    return row * rows // (2 * PROBES), column * columns // (2 * PROBES)


@kernel
def _find(
    words: tl.tensor, pictures: tl.tensor, pairs: int, height: int,
    width: int, depth: int, previous: tl.tensor, stride: int, its_rows: int, its_columns: int,
    gain: int, rows: int, columns: int, block: int, steps: tl.tensor, step_count: int,
    pans: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    lane, k = tl.arange(0, LANES * SPOTS)[:, None, None], tl.arange(0, GROUP)[None, :, None]
    image = tl.minimum(tl.program_id(0).to(tl.int64) * LANES + lane // SPOTS, count - 1)
    images = view((words, pictures, pairs, height, width, depth), image)
    field, grid = (previous, stride, its_rows, its_columns, gain), (rows, columns, block)
    row, column = _spot(lane % SPOTS, rows, columns)
    least, pan_y = tl.full(lane.shape, 1 << 28, tl.int32), tl.zeros(lane.shape, tl.int32)
    pan_x, y, x = pan_y, pan_y, pan_y
    for start in range(0, step_count, GROUP):
        opens, step = tl.load(steps + 3 * start + 2) == 0, steps + 3 * (start + k)
        y, x = tl.where(opens, pan_y, y), tl.where(opens, pan_x, x)
        spot = _spot(start + k, rows, columns)
        dy, dx = vector(field, grid, image, spot[0], spot[1])
        dy = tl.where(start + k < SPOTS, dy, y + tl.load(step + 1))
        dx = tl.where(start + k < SPOTS, dx, x + tl.load(step))
        errors = tl.reshape(sads(images, block, row, column, dy, dx), (LANES, SPOTS, GROUP))
        errors = tl.broadcast_to(tl.sum(errors, 1, keep_dims=True), (LANES, SPOTS, GROUP))
        costs = tl.reshape(errors, dy.shape) + (tl.abs(dy) + tl.abs(dx)) * LENGTH_COST
        key = tl.min(costs * GROUP + k, 1, keep_dims=True)
        pan_y = tl.where(key // GROUP < least, chosen(k == key % GROUP, dy), pan_y)
        pan_x = tl.where(key // GROUP < least, chosen(k == key % GROUP, dx), pan_x)
        least = tl.minimum(key // GROUP, least)
    tl.store(pans + 2 * image, pan_x)
    tl.store(pans + 2 * image + 1, pan_y)


@kernel
def _offer(
    words: tl.tensor, pictures: tl.tensor, pairs: int, height: int,
    width: int, depth: int, previous: tl.tensor, stride: int, its_rows: int, its_columns: int,
    gain: int, rows: int, columns: int, block: int, pans: tl.tensor, vectors: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, image, row, column = blocks(count, rows, columns, LANES)
    index, image = index[:, None, None], image[:, None, None]
    row, column = row[:, None, None], column[:, None, None]
    field, grid = (previous, stride, its_rows, its_columns, gain), (rows, columns, block)
    y, x = vector(field, grid, image, row, column)
    pan_y, pan_x = tl.load(pans + 2 * image + 1), tl.load(pans + 2 * image)
    differs = tl.abs(y - pan_y) + tl.abs(x - pan_x) > ALIKE
    if some(differs):
        images = view((words, pictures, pairs, height, width, depth), image)
        k = tl.arange(0, GROUP)[None, :, None]
        dy, dx = tl.where(k == 0, y, pan_y), tl.where(k == 0, x, pan_x)
        errors = sads(images, block, row, column, dy, dx)
        before, after = chosen(k == 0, errors), chosen(k == 1, errors)
        suits = differs & (after <= before + (before >> SLACK_BITS) + MARGIN)
        y, x = tl.where(suits, pan_y, y), tl.where(suits, pan_x, x)
    at = vectors + index + image * rows * columns
    tl.store(at, x.to(tl.float32) * 0.25)
    tl.store(at + rows * columns, y.to(tl.float32) * 0.25)
