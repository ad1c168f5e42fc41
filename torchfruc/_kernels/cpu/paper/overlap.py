"""Twin of `ops.paper.overlap`: the bilateral layer by itself. `strips` does the work."""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper.layers import bilateral_layer
from torchfruc._kernels.cpu.paper.strips import render_layer
from torchfruc._kernels.cpu.runtime.arrays import fixed_point, numbers


def obmc(
    frame0: Tensor, frame1: Tensor, vectors: Tensor, t: Tensor, block: list[int], overlap: int
) -> Tensor:
    """Return the bilateral frame, as unrounded floats. (N, C, H, W)"""
    count, _, height, width = frame0.shape
    layer = bilateral_layer(fixed_point(vectors, 2), numbers(t), block, overlap)
    no_holes = np.empty((count, 0, height, width), np.bool_)
    return render_layer(frame0, frame1, layer, no_holes)
