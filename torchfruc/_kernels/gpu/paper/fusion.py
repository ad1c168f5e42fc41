"""The adaptive threshold. One program runs through the costs of one frame."""

import torch
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch

_RUN = fixed(512)  # costs that are taken at once


def bilateral_weights(costs: Tensor, high: float, low: float) -> Tensor:
    weights = costs.new_empty(costs.shape, dtype=torch.float32)
    launch(_bilateral_weights, len(costs), costs.contiguous(), weights, costs[0].numel(), high, low)
    return weights


@kernel
def _bilateral_weights(
    costs: tl.tensor, weights: tl.tensor, cells: int, high: float, low: float
) -> None:
    first = tl.program_id(0).to(tl.int64) * cells
    carried = tl.full((), 0, tl.int64)  # the sum of the costs in earlier runs
    for start in range(0, cells, _RUN):
        k = start + tl.arange(0, _RUN)
        cost = tl.load(costs + first + k, k < cells, 0).to(tl.int64)
        # A block is reliable if it costs less than the mean of the k blocks before it.
        reliable = cost * k < carried + tl.cumsum(cost, 0) - cost
        tl.store(weights + first + k, tl.where(reliable, high, low), k < cells)
        carried += tl.sum(cost, 0)
