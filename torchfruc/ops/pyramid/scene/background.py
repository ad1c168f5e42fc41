"""The motion of a place's background. What moves otherwise is in front of it."""

import torch
from torch import Tensor

from torchfruc._tuning.scene import TILE, TILE_SPREAD, reduction
from torchfruc.ops.blocks import corners, pick
from torchfruc.ops.field import fixed_point, grid_size
from torchfruc.ops.pyramid.scene.bars import Box


def background_motion(forward: Tensor, block: int, luma: Tensor, box: Box) -> Tensor:
    """For each tile, the median x and y of 5x5 vectors around it, in quarter pixels."""
    scale = reduction(*luma.shape[2:])
    side = TILE * scale
    centres = corners(luma.new_empty(grid_size(luma.shape[2:], (side, side))), (side, side))
    steps = (corners(luma.new_empty(5, 5), (1, 1)).view(2, 25, 1, 1) - 2) * TILE_SPREAD * scale
    places = torch.maximum(centres[:, None] + side // 2 + steps, box[0][:, :, None])
    places = torch.minimum(places, box[1][:, :, None])
    return pick(fixed_point(forward, 4), *(places // block).unbind(1)).sort(2).values[:, :, 12]
