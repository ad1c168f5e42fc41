"""Twin of `ops.paper.projection`."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.paper.layers import projected
from torchfruc.kernels.cpu.paper.strips import render_layer
from torchfruc.kernels.cpu.runtime.arrays import numbers


def project(
    source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    holes = np.empty((len(source), 1, *source.shape[2:]), np.bool_)
    frame = render_layer(source, target, projected(vectors, numbers(t), block), holes)
    return frame, torch.from_numpy(holes)
