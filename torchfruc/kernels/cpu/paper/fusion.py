"""The adaptive threshold. There are so few blocks that NumPy is enough."""

import numpy as np
import torch
from torch import Tensor


def bilateral_weights(costs: Tensor, high: float, low: float) -> Tensor:
    flat = costs.flatten(1).long().numpy()
    reliable = flat * np.arange(flat.shape[1]) < flat.cumsum(1) - flat
    weights = np.where(reliable, np.float32(high), np.float32(low))
    return torch.from_numpy(np.ascontiguousarray(weights).reshape(costs.shape))
