"""Twin of `ops.paper.projection`."""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper.layers import projected
from torchfruc._kernels.cpu.paper.strips import render_layer
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, new_result, numbers


def project(
    source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    holes = new_result((len(source), 1, *source.shape[2:]), np.bool_)
    frame = render_layer(source, target, projected(vectors, numbers(t), block), holes)
    return frame, as_tensor(holes)
