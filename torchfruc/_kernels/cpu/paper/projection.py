"""Twin of `ops.paper.projection`: one projected layer by itself. `strips` does the work."""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper.layers import projected_layer
from torchfruc._kernels.cpu.paper.strips import render_layer
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, fixed_point, new_result, numbers


def project(
    source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    """Return the projected frame as unrounded floats (N, C, H, W), and its holes (N, 1, H, W)."""
    count, _, height, width = source.shape
    layer = projected_layer(fixed_point(vectors, 1), numbers(t), block)
    holes = new_result((count, 1, height, width), np.bool_)
    frame = render_layer(source, target, layer, holes)
    return frame, as_tensor(holes)
