"""The local motion of the background, as a wide median of the forward field.

Overlays and small objects are both found as pixels that this motion fails to explain. The median
spans far more than they do, so their own vectors do not affect it.
"""

import torch
from torch import Tensor

from torchfruc._tuning.scene import TILE, TILE_SPREAD, reduction
from torchfruc.ops.blocks import corners, pick
from torchfruc.ops.field import fixed_point, grid_size
from torchfruc.ops.pyramid.scene.bars import Box


def background_motion(forward: Tensor, block: int, luma: Tensor, box: Box) -> Tensor:
    """Take the median x and y of 5x5 vectors spread around each tile of the frame.

    Args:
        forward: The forward vectors, in pixels. (N, 2, h, w)
        block: Their block size.
        luma: A frame, of which only the size is read.
        box: The picture between the bars. No vector is read outside it.

    Returns:
        Vectors in quarter pixels. int64 (N, 2, rows of tiles, columns of tiles)
    """
    scale = reduction(*luma.shape[2:])
    side = TILE * scale
    tiles = luma.new_empty(grid_size(luma.shape[2:], (side, side)))
    centres = corners(tiles, (side, side))[:, None] + side // 2
    steps = corners(luma.new_empty(5, 5), (1, 1)).view(2, 25, 1, 1) - 2  # from -2 to 2
    first, last = box
    positions = centres + steps * TILE_SPREAD * scale
    positions = torch.minimum(torch.maximum(positions, first[:, :, None]), last[:, :, None])
    samples = pick(fixed_point(forward, 4), *(positions // block).unbind(1))
    return samples.sort(2).values[:, :, 12]  # the middle one of 25
