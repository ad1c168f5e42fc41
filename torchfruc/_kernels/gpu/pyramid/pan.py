"""The pan: one launch finds it, on a few probes of each image, and one offers it to all blocks."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.matching import (
    BLOCKS,
    GROUP,
    chosen,
    sads,
    step_table,
    vector,
    warp_blocks,
)
from torchfruc._kernels.gpu.pyramid.planes import view
from torchfruc._kernels.gpu.runtime.integers import some
from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch_over
from torchfruc._tuning import search as tuning

PROBES_A_SIDE = fixed(tuning.PROBES)
PROBES = fixed(tuning.PROBES**2)
LENGTH_COST = fixed(tuning.PAN_LENGTH_COST)
ALIKE = fixed(tuning.PAN_ALIKE)
MARGIN = fixed(tuning.PAN_MARGIN)
SLACK_BITS = fixed(tuning.PAN_SLACK_BITS)

# The first candidates are the probes' own vectors. Zeros hold their places in the table of steps.
_RINGS = ((0, 0),) * tuning.PROBES**2 + tuning.PAN_STEPS, *tuning.PAN_RINGS


def follow_pan(level: tuple[Any, ...], field: tuple[Any, ...], grid: tuple[int, ...]) -> Tensor:
    """Return the vectors of `field` on the finest `level`, with the pan wherever that suits.

    Args:
        level: From `build_levels`.
        field: From `as_field`.
        grid: The rows and columns of this level's blocks, and their side.

    Returns:
        The vectors in pixels. (2N, 2, h, w)
    """
    previous = field[0]
    images = len(previous)
    steps = step_table(_RINGS, previous.device)
    pans = previous.new_empty(images, 2, dtype=torch.int32)
    launch_over(_find, images, 1, *level, *field, *grid, steps, len(steps), pans)

    vectors = previous.new_empty(images, 2, *grid[:2])
    count = vectors.numel() // 2
    launch_over(_offer, count, BLOCKS, *level, *field, *grid, pans, vectors, num_warps=1)
    return vectors


@triton.jit
def _probe(number: tl.tensor, rows: int, columns: int) -> tl.tuple:
    """The row and column of a probe, which is the block in the middle of its part of the grid."""
    row = 2 * (number // PROBES_A_SIDE) + 1
    column = 2 * (number % PROBES_A_SIDE) + 1
    return row * rows // (2 * PROBES_A_SIDE), column * columns // (2 * PROBES_A_SIDE)


@kernel
def _find(
    words: tl.tensor, pictures: tl.tensor, pairs: int, height: int, width: int, depth: int,
    previous: tl.tensor, stride: int, previous_rows: int, previous_columns: int, gain: int,
    rows: int, columns: int, block: int, steps: tl.tensor, step_count: int, pans: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Find the vector whose SAD, summed over an image's probes, is least."""
    lane = tl.arange(0, LANES * PROBES)[:, None, None]
    k = tl.arange(0, GROUP)[None, :, None]
    image = tl.minimum(tl.program_id(0).to(tl.int64) * LANES + lane // PROBES, count - 1)
    images = view((words, pictures, pairs, height, width, depth), image)
    field = previous, stride, previous_rows, previous_columns, gain
    grid = rows, columns, block
    row, column = _probe(lane % PROBES, rows, columns)

    least = tl.full(lane.shape, 1 << 28, tl.int32)
    pan_y = tl.zeros(lane.shape, tl.int32)
    pan_x = pan_y
    centre_y = pan_y  # of the ring, which is the best vector when the ring starts
    centre_x = pan_y
    for start in range(0, step_count, GROUP):
        ring_starts = tl.load(steps + 3 * start + 2) == 0
        step = steps + 3 * (start + k)
        centre_y = tl.where(ring_starts, pan_y, centre_y)
        centre_x = tl.where(ring_starts, pan_x, centre_x)
        probe_row, probe_column = _probe(start + k, rows, columns)
        dy, dx = vector(field, grid, image, probe_row, probe_column)
        dy = tl.where(start + k < PROBES, dy, centre_y + tl.load(step + 1))
        dx = tl.where(start + k < PROBES, dx, centre_x + tl.load(step))

        errors = tl.reshape(sads(images, block, row, column, dy, dx), (LANES, PROBES, GROUP))
        errors = tl.broadcast_to(tl.sum(errors, 1, keep_dims=True), (LANES, PROBES, GROUP))
        costs = tl.reshape(errors, dy.shape) + (tl.abs(dy) + tl.abs(dx)) * LENGTH_COST
        key = tl.min(costs * GROUP + k, 1, keep_dims=True)  # so the first of equal costs wins
        cheaper = key // GROUP < least
        pan_y = tl.where(cheaper, chosen(k == key % GROUP, dy), pan_y)
        pan_x = tl.where(cheaper, chosen(k == key % GROUP, dx), pan_x)
        least = tl.minimum(key // GROUP, least)
    tl.store(pans + 2 * image, pan_x)
    tl.store(pans + 2 * image + 1, pan_y)


@kernel
def _offer(
    words: tl.tensor, pictures: tl.tensor, pairs: int, height: int, width: int, depth: int,
    previous: tl.tensor, stride: int, previous_rows: int, previous_columns: int, gain: int,
    rows: int, columns: int, block: int, pans: tl.tensor, vectors: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Give the pan to each block that it matches nearly as well as the block's own vector does."""
    index, image, row, column = warp_blocks(count, rows, columns, LANES)
    field = previous, stride, previous_rows, previous_columns, gain
    y, x = vector(field, (rows, columns, block), image, row, column)
    pan_y = tl.load(pans + 2 * image + 1)
    pan_x = tl.load(pans + 2 * image)
    differs = tl.abs(y - pan_y) + tl.abs(x - pan_x) > ALIKE
    if some(differs):
        images = view((words, pictures, pairs, height, width, depth), image)
        k = tl.arange(0, GROUP)[None, :, None]
        dy = tl.where(k == 0, y, pan_y)
        dx = tl.where(k == 0, x, pan_x)
        errors = sads(images, block, row, column, dy, dx)
        own_sad = chosen(k == 0, errors)
        pan_sad = chosen(k == 1, errors)
        suits = differs & (pan_sad <= own_sad + (own_sad >> SLACK_BITS) + MARGIN)
        y = tl.where(suits, pan_y, y)
        x = tl.where(suits, pan_x, x)
    at = vectors + index + image * rows * columns
    tl.store(at, x.to(tl.float32) * 0.25)
    tl.store(at + rows * columns, y.to(tl.float32) * 0.25)
