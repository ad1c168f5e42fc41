"""Fusion of the bilateral and the unilateral frame by an adaptive threshold (eq. 7).

A bilateral block is *reliable* if its SAD is below the mean SAD of all blocks before it in raster
order. The bilateral frame gets more weight in reliable blocks than in the others.
"""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._utils.limits import check_share
from torchfruc.ops.blocks import per_pixel
from torchfruc.ops.checks import check_pair
from torchfruc.ops.field import MotionField, refuse_motion_derivative
from torchfruc.ops.frames import as_float


def reliable_blocks(costs: Tensor) -> Tensor:
    """Mark the (N, h, w) costs that are below the mean of those before them in raster order.

    Example:
        >>> reliable_blocks(torch.tensor([[[4, 2, 3, 1]]]))
        tensor([[[False,  True, False,  True]]])
    """
    flat = costs.flatten(1).long()
    count_before = torch.arange(flat.shape[1], device=flat.device)
    sum_before = flat.cumsum(1) - flat
    # Multiplying out the mean keeps this exact, and makes the first block unreliable.
    return (flat * count_before < sum_before).view(costs.shape)


def bilateral_weights(costs: Tensor, reliable_weight: float, unreliable_weight: float) -> Tensor:
    """Return the bilateral frame's weight in each block, as float32 (N, h, w)."""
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
    """Mix the two candidate frames, favouring the bilateral one where its blocks matched well.

    :class:`~torchfruc.stages.AdaptiveFusion` gives the equation.

    Args:
        bilateral: The frame from `obmc`. (N, C, H, W)
        unilateral: The frame from `fill_holes`. (N, C, H, W)
        field: The bilateral field, whose costs are the paper's BlockSAD.
        reliable_weight: The bilateral frame's weight in a block whose cost is below the mean of the
            blocks before it, from 0 to 1.
        unreliable_weight: Its weight in any other block.

    Returns:
        The fused frame, as unrounded floats on the scale of the inputs. (N, C, H, W)
    """
    check_pair(bilateral, unilateral)
    weights = bilateral_weights(field.costs, reliable_weight, unreliable_weight)
    return fuse(bilateral, unilateral, weights, list(field.fitted(bilateral).block_size))


def fuse(bilateral: Tensor, unilateral: Tensor, weights: Tensor, block: list[int]) -> Tensor:
    """Mix two frames, given the bilateral one's (N, h, w) weight in each block."""
    bilateral = as_float(bilateral)
    unilateral = as_float(unilateral)
    weight = per_pixel(weights[:, None].to(bilateral.dtype), block, bilateral)
    return bilateral * weight + unilateral * (1 - weight)
