"""The few paths that a tile paints, from those of the blocks around it."""

import torch
from torch import Tensor

from torchfruc._tuning import rendering as tuning
from torchfruc._tuning.rendering import CANDIDATES, TILE, TRUST_LEVELS
from torchfruc._tuning.units import PHASES
from torchfruc.ops.blocks import constant, corners, pick
from torchfruc.ops.field import fixed_point


def merge_paths(
    offsets: Tensor, weights: Tensor, tiles: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    """Group the paths that agree. The heaviest one left starts each group.

    Args:
        offsets, weights: As in `Trajectories`.
        tiles: The (x, y) of the corners of M tiles. (2, M)
        block: A block's side.

    Returns:
        The mean offsets of K groups, in `PHASES` steps a pixel. (N, 4, K, M)
        Their support at each node: the sum of their blocks' trust, each under its window. It is
        zero throughout for a group with no blocks. (N, 5, 5, K, M)
    """
    square = corners(tiles.new_empty(CANDIDATES, CANDIDATES), (1, 1)).flatten(1)
    x, y = (tiles[:, None] // TILE * (TILE // block) - 1 + square[..., None])[:, None]
    paths = fixed_point(pick(offsets, x, y), PHASES).int()  # (N, 4, 16, M)
    trust = fixed_point(pick(weights[:, None], x, y), TRUST_LEVELS).clamp(1, TRUST_LEVELS).int()
    trust = trust * ((x >= 0) & (x < weights.shape[2]) & (y >= 0) & (y < weights.shape[1]))
    window = constant(tuning.window(block), tiles.device, torch.int32)
    mass = trust * window.sum(1, dtype=torch.int32)[square].prod(0, dtype=torch.int32)[:, None]

    left, leaders, groups = mass, [], []
    for _ in range(tuning.MOST_PATHS[block]):
        leader = paths.gather(2, left.argmax(2, keepdim=True).expand(-1, 4, -1, -1))
        members = left * ((paths - leader).abs().sum(1, keepdim=True) <= tuning.SAME_PATH)
        left = left - members
        leaders.append(leader)
        groups.append(members)
    first, masses = torch.stack(leaders, 3), torch.stack(groups, 3)  # (N, 4 or 1, 1 or 16, K, M)
    total = masses.sum(2)
    drift = (masses * (paths[:, :, :, None] - first)).sum(2)
    means = first[:, :, 0] + (drift + total // 2) // total.clamp(min=1)

    support = (trust[:, :, :, None] * (masses > 0)).unflatten(2, (CANDIDATES, CANDIDATES))[:, 0]
    for _ in range(2):  # from blocks to nodes: down, and then across
        support = (support[:, :, :, None] * window.view(CANDIDATES, 1, -1, 1, 1)).sum(1)
    # An empty group repeats the first, so that it reads no pixel that the others do not.
    return torch.where(total > 0, means, means[:, :, :1]), support + (total > 0)[:, None]
