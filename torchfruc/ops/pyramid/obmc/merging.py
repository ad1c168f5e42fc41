"""Merging the paths of the blocks around a tile, so that those that agree are painted once."""

import torch
from torch import Tensor

from torchfruc._tuning import rendering as tuning
from torchfruc._tuning.rendering import CANDIDATES, TRUST_LEVELS
from torchfruc._tuning.units import PHASES
from torchfruc.ops.blocks import constant, corners, pick
from torchfruc.ops.field import fixed_point


def merge_paths(
    offsets: Tensor, weights: Tensor, tiles: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    """Group the paths of the 16 blocks around each tile.

    A block's mass is its trust times the sum of its window over the tile. The heaviest block that
    is left leads a new group, which takes every other whose path is near the leader's.

    Args:
        offsets: As in `Trajectories`. (N, 4, h, w)
        weights: As in `Trajectories`. (N, h, w)
        tiles: The (x, y) of the corners of M tiles. (2, M)
        block: A block's side.

    Returns:
        The mean offsets of K groups, in `PHASES` steps a pixel (N, 4, K, M), and their support at
        each node (N, 5, 5, K, M). That is the sum of their blocks' trust, each times its window.
        Most groups are empty, and have no support anywhere.
    """
    candidates = corners(tiles.new_empty(CANDIDATES, CANDIDATES), (1, 1)).flatten(1)  # (2, 16)
    first_blocks = tiles // block - 1
    # Past the grid its edge repeats, so every node has some support.
    x, y = (first_blocks[:, None] + candidates[..., None])[:, None]
    paths = fixed_point(pick(offsets, x, y), PHASES).int()  # (N, 4, 16, M)
    trust = fixed_point(pick(weights[:, None], x, y), TRUST_LEVELS).clamp(1, TRUST_LEVELS).int()
    window = constant(tuning.window(block), tiles.device, torch.int32)
    window_sums = window.sum(1, dtype=torch.int32)[candidates].prod(0, dtype=torch.int32)

    leaders, masses = _groups(paths, trust * window_sums[:, None], tuning.MOST_PATHS[block])
    total = masses.sum(2)
    drift = (masses * (paths[:, :, :, None] - leaders)).sum(2)
    means = leaders[:, :, 0] + (drift + total // 2) // total.clamp(min=1)
    # An empty group repeats the first, so that it reads no pixel that the others do not.
    means = torch.where(total > 0, means, means[:, :, :1])

    support = (trust[:, :, :, None] * (masses > 0)).unflatten(2, (CANDIDATES, CANDIDATES))[:, 0]
    for _ in range(2):  # from blocks to nodes: down, and then across
        support = (support[:, :, :, None] * window.view(CANDIDATES, 1, -1, 1, 1)).sum(1)
    return means, support


def _groups(paths: Tensor, masses: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return each group's leading path (N, 4, 1, K, M) and its members' masses (N, 1, 16, K, M)."""
    unmerged = masses
    leaders = []
    groups = []
    for _ in range(count):
        leader = paths.gather(2, unmerged.argmax(2, keepdim=True).expand(-1, 4, -1, -1))
        members = unmerged * ((paths - leader).abs().sum(1, keepdim=True) <= tuning.SAME_PATH)
        unmerged = unmerged - members
        leaders.append(leader)
        groups.append(members)
    return torch.stack(leaders, 3), torch.stack(groups, 3)
