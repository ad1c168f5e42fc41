"""Twin of `ops.paper.fusion`. There are so few blocks that NumPy is quick enough."""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor


def bilateral_weights(costs: Tensor, high: float, low: float) -> Tensor:
    """Return `high` for each block that costs less than the mean before it, and else `low`."""
    flat = as_array(costs.flatten(1).long())
    blocks_before = np.arange(flat.shape[1])
    cost_before = flat.cumsum(1) - flat
    reliable = flat * blocks_before < cost_before
    weights = np.where(reliable, np.float32(high), np.float32(low))
    return as_tensor(weights.reshape(costs.shape))
