"""The motion of a place's surroundings. What moves otherwise is in front of them."""

import torch
from torch import Tensor

from torchfruc.ops.blocks import corners, pick
from torchfruc.ops.field import MotionField, fixed_point, grid_size, subsampling
from torchfruc.ops.pyramid.trajectories import common_block
from torchfruc.tuning.scene import TILE, TILE_SPREAD, reduction


def check_fields(luma: Tensor, forward: MotionField, backward: MotionField) -> int:
    """The block size of two fields, if they are those of a pair with this luma."""
    block = common_block(forward, backward)
    if subsampling(forward.vectors, forward.frame_size, luma) != (1, 1):
        raise ValueError(f"The frames must be {forward.frame_size}, got {tuple(luma.shape[2:])}.")
    return block


def surroundings(forward: Tensor, block: int, luma: Tensor, box: tuple[Tensor, Tensor]) -> Tensor:
    """For each tile, the median x and y of 5x5 vectors around it, in quarter pixels."""
    scale = reduction(*luma.shape[2:])
    side = TILE * scale
    centres = corners(luma.new_empty(grid_size(luma.shape[2:], (side, side))), (side, side))
    steps = (corners(luma.new_empty(5, 5), (1, 1)).view(2, 25, 1, 1) - 2) * TILE_SPREAD * scale
    places = torch.maximum(centres[:, None] + side // 2 + steps, box[0][:, :, None])
    places = torch.minimum(places, box[1][:, :, None])
    return pick(fixed_point(forward, 4), *(places // block).unbind(1)).sort(2).values[:, :, 12]
