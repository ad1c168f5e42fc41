"""The adaptive threshold. There are so few blocks that NumPy is enough."""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor


def bilateral_weights(costs: Tensor, high: float, low: float) -> Tensor:
    flat = as_array(costs.flatten(1).long())
    reliable = flat * np.arange(flat.shape[1]) < flat.cumsum(1) - flat
    weights = np.where(reliable, np.float32(high), np.float32(low))
    return as_tensor(weights.reshape(costs.shape))
