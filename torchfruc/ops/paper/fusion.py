"""Fusion by an adaptive threshold (eq. 7)."""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._utils.limits import check_share
from torchfruc.ops.blocks import per_pixel
from torchfruc.ops.checks import check_pair
from torchfruc.ops.field import MotionField, refuse_motion_derivative
from torchfruc.ops.frames import as_float


def reliable_blocks(costs: Tensor) -> Tensor:
    """Which of the (N, h, w) costs are under the mean of those before them in raster order.

    Example:
        >>> reliable_blocks(torch.tensor([[[4, 2, 3, 1]]]))
        tensor([[[False,  True, False,  True]]])
    """
    flat = costs.flatten(1).long()
    earlier = torch.arange(flat.shape[1], device=flat.device)
    return (flat * earlier < flat.cumsum(1) - flat).view(costs.shape)


def bilateral_weights(costs: Tensor, reliable_weight: float, unreliable_weight: float) -> Tensor:
    """The bilateral frame's share of each block. (N, h, w)"""
    high = check_share("reliable_weight", reliable_weight)
    low = check_share("unreliable_weight", unreliable_weight)
    refuse_motion_derivative(costs)
    return _bilateral_weights(costs.detach(), high, low)


@twin(fake=lambda costs, *_: costs.new_empty(costs.shape, dtype=torch.float32))
def _bilateral_weights(costs: Tensor, high: float, low: float) -> Tensor:
    weights = torch.full_like(costs, low, dtype=torch.float32)
    return weights.masked_fill(reliable_blocks(costs), high)


def adaptive_fusion(
    bilateral: Tensor,
    unilateral: Tensor,
    field: MotionField,
    *,
    reliable_weight: float = 2 / 3,
    unreliable_weight: float = 1 / 2,
) -> Tensor:
    """Mix the two candidate frames, leaning on the bilateral one where its blocks matched well.

    Args:
        bilateral, unilateral: (N, C, H, W)
        field: The bilateral field, whose costs are the paper's BlockSAD.
        reliable_weight: The bilateral frame's share of a block under the threshold.
        unreliable_weight: Its share of any other block.

    Returns:
        Unrounded floats on the frames' own scale. (N, C, H, W)
    """
    check_pair(bilateral, unilateral)
    weights = bilateral_weights(field.costs, reliable_weight, unreliable_weight)
    return fuse(bilateral, unilateral, weights, list(field.fitted(bilateral).block_size))


def fuse(bilateral: Tensor, unilateral: Tensor, weights: Tensor, block: list[int]) -> Tensor:
    """Mix two frames by one weight per block."""
    bilateral, unilateral = as_float(bilateral), as_float(unilateral)
    share = per_pixel(weights[:, None].to(bilateral.dtype), block, bilateral)
    return bilateral * share + unilateral * (1 - share)
