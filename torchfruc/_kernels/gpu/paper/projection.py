"""One unilateral frame, with its holes."""

import torch
from torch import Tensor

from torchfruc._kernels.gpu.paper.rendering import render


def project(
    source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    out = source.new_empty(source.shape, dtype=torch.float32)
    holes = source.new_empty(len(source), 1, *source.shape[2:], dtype=torch.bool)
    render((source, target), out, t, unilateral=[vectors], holes=holes, unilateral_block=block)
    return out, holes
