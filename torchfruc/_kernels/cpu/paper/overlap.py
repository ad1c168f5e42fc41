"""Twin of `ops.paper.overlap`."""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper.layers import overlapped
from torchfruc._kernels.cpu.paper.strips import render_layer
from torchfruc._kernels.cpu.runtime.arrays import numbers


def obmc(
    frame0: Tensor, frame1: Tensor, vectors: Tensor, t: Tensor, block: list[int], overlap: int
) -> Tensor:
    no_holes = np.empty((len(frame0), 0, *frame0.shape[2:]), np.bool_)
    return render_layer(frame0, frame1, overlapped(vectors, numbers(t), block, overlap), no_holes)
