"""Fixed-point geometry on a grid of blocks.

Positions and vectors here are int64 tensors shaped (N, 2, ...), in quarter pixels with x first.
Times are in ticks, of which there are `TICKS` from frame0 to frame1.
"""

import torch
from torch import Tensor

from torchfruc._tuning.trajectories import FASTEST
from torchfruc._tuning.units import TICK_BITS, TICKS
from torchfruc.ops.blocks import corners, neighbours, pick
from torchfruc.ops.field import fixed_point


def quarter_pixels(vectors: Tensor) -> Tensor:
    """Convert float vectors in pixels to integers in quarter pixels."""
    return fixed_point(vectors, 4).clamp(-FASTEST, FASTEST)


def to_ticks(t: Tensor) -> Tensor:
    """Convert float times from 0 to 1 to integers from 0 to `TICKS`."""
    return (t.float() * TICKS).round().long()


def scale_by_ticks(vectors: Tensor, ticks: Tensor | int) -> Tensor:
    """Return `vectors * ticks / TICKS`, rounded. That is how far they move in so many ticks."""
    return (vectors * ticks + TICKS // 2) >> TICK_BITS


def l1_norm(vectors: Tensor) -> Tensor:
    """Return abs(x) + abs(y), as (N, 1, ...)."""
    return vectors.abs().sum(1, keepdim=True)


def block_centres(field: Tensor, block: int) -> Tensor:
    """Return the position of the centre of each block of a (..., h, w) grid, as (2, h, w)."""
    return 4 * corners(field, (block, block)) + 2 * block


def value_at(grid: Tensor, positions: Tensor, block: int) -> Tensor:
    """Read an (N, C, h, w) grid at the blocks that contain these positions."""
    return pick(grid, *(positions // (4 * block)).unbind(1))


def motion_at_time(forward: Tensor, backward: Tensor, ticks: Tensor | int, block: int) -> Tensor:
    """Return the motion from frame0 to frame1 of what passes through each block at a given time.

    Blocks draw on the forward and the backward field alternately, as on a chessboard. Rendering
    blends neighbouring blocks, so every pixel gets a candidate from both fields.
    """
    uses_forward = corners(forward, (1, 1)).sum(0) % 2 == 0
    from_forward = _nearest_landing(forward, backward, ticks, block)
    from_backward = _nearest_landing(backward, forward, TICKS - ticks, block)
    return torch.where(uses_forward, from_forward, -from_backward)


def _nearest_landing(field: Tensor, opposite: Tensor, ticks: Tensor | int, block: int) -> Tensor:
    """For each block, find the vector of `field` that lands nearest to its centre after `ticks`.

    This is a gather with 18 candidates, since scattering every vector would leave holes. Each of
    the two fields gives a guess of where the right vector starts, and the 3x3 blocks around both
    guesses are tried.
    """
    centres = block_centres(field, block)
    travelled = scale_by_ticks(field, ticks)
    # For each block, the vector and the landing place of its 9 neighbours, as (N, 4 * 9, h, w).
    table = neighbours(torch.cat([field, centres + travelled], dim=1)).movedim(4, 2).flatten(1, 2)
    guesses = centres - travelled, centres + scale_by_ticks(opposite, ticks)
    candidates = [value_at(table, guess, block).unflatten(1, (4, 9)) for guess in guesses]
    vectors, landings = torch.cat(candidates, dim=2).split(2, dim=1)  # each (N, 2, 18, h, w)
    winner = l1_norm(landings - centres[:, None]).argmin(2, keepdim=True)
    return vectors.take_along_dim(winner, dim=2)[:, :, 0]
