"""The motion of each tile's background. A thread ranks one of the vectors around it."""

import torch
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.scene.bars import bounds
from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, fixed_point
from torchfruc._kernels.gpu.runtime.launching import cells, fixed, kernel, launch_over
from torchfruc._kernels.gpu.runtime.planes import plane_of, pointers
from torchfruc._tuning import scene as tuning

TILE = fixed(tuning.TILE)
TILE_SPREAD = fixed(tuning.TILE_SPREAD)


def background_motion(forward: Tensor, block: int, luma: Tensor, picture: Tensor) -> Tensor:
    """Return each tile's x and y in quarter pixels, given dense tensors. int32 (N, 2, h, w)"""
    height, width = luma.shape[2:]
    scale = tuning.reduction(height, width)
    out = forward.new_empty(len(luma), 2, *cells(luma, tuning.TILE * scale), dtype=torch.int32)
    launch_over(_medians, out.numel(), 4, forward, block, picture, height, width, scale, out)
    return out


@kernel
def _medians(
    forward: tl.tensor, block: int, pictures: tl.tensor, height: int, width: int, scale: int,
    out: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """An item is the x or the y of one tile: the median of 5x5 vectors spread around it."""
    side = scale * TILE
    index, plane, row, column = blocks(count, tl.cdiv(height, side), tl.cdiv(width, side), LANES)
    box = bounds(pictures, plane[:, None] // 2, height, width, 1, 1)
    k = tl.arange(0, 32)[None, :]
    y = row[:, None] * side + side // 2 + (k // 5 - 2) * scale * TILE_SPREAD
    y = clamp(y, box[0], box[2])
    x = column[:, None] * side + side // 2 + (k % 5 - 2) * scale * TILE_SPREAD
    x = clamp(x, box[1], box[3])
    field = plane_of(forward, plane[:, None], tl.cdiv(height, block), tl.cdiv(width, block))
    values = tl.where(k < 25, fixed_point(pointers(field, y // block, x // block), 4), 1 << 30)

    # The median is the least value that 13 of the 25 do not exceed.
    ranks = tl.sum((values[:, :, None] <= values[:, None, :]).to(tl.int32), 1)
    tl.store(out + index, tl.min(tl.where(ranks > 12, values, 1 << 30), 1))
