"""Places on a grid of blocks: (N, 2, ...) integers in quarter pixels, with times in ticks."""

import torch
from torch import Tensor

from torchfruc._tuning.trajectories import FASTEST
from torchfruc._tuning.units import TICK_BITS, TICKS
from torchfruc.ops.blocks import corners, neighbours, pick
from torchfruc.ops.field import fixed_point


def quarter_pixels(vectors: Tensor) -> Tensor:
    """Vectors in pixels, as integers."""
    return fixed_point(vectors, 4).clamp(-FASTEST, FASTEST)


def part(vectors: Tensor, ticks: Tensor | int) -> Tensor:
    """How far the vectors go in so many ticks."""
    return (vectors * ticks + TICKS // 2) >> TICK_BITS


def length(vectors: Tensor) -> Tensor:
    """The distance across plus the distance down."""
    return vectors.abs().sum(1, keepdim=True)


def centres(field: Tensor, block: int) -> Tensor:
    """Those of a field's blocks. (2, h, w)"""
    return 4 * corners(field, (block, block)) + 2 * block


def at(grid: Tensor, positions: Tensor, block: int) -> Tensor:
    """What the blocks at these positions hold."""
    return pick(grid, *(positions // (4 * block)).unbind(1))


def crossing(ahead: Tensor, back: Tensor, ticks: Tensor | int, block: int) -> Tensor:
    """The motion through each block at a time, from the two fields in turn, as on a chessboard."""
    white = corners(ahead, (1, 1)).sum(0) % 2 == 0
    forward = _nearest(ahead, back, ticks, block)
    backward = _nearest(back, ahead, TICKS - ticks, block)
    return torch.where(white, forward, -backward)


def _nearest(field: Tensor, other: Tensor, ticks: Tensor | int, block: int) -> Tensor:
    """For each block, the vector that lands nearest to it.

    Each field suggests where that one starts, and the nine blocks around both places are tried.
    """
    middle, moved = centres(field, block), part(field, ticks)
    options = neighbours(torch.cat([field, middle + moved], dim=1)).movedim(4, 2).flatten(1, 2)
    origins = middle - moved, middle + part(other, ticks)
    tried = torch.cat([at(options, x, block).unflatten(1, (4, 9)) for x in origins], dim=2)
    vectors, landings = tried.split(2, dim=1)
    winner = length(landings - middle[:, None]).argmin(2, keepdim=True)
    return vectors.take_along_dim(winner, dim=2)[:, :, 0]
