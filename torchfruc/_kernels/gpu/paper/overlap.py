"""The bilateral frame."""

import torch
from torch import Tensor

from torchfruc._kernels.gpu.paper.rendering import render


def obmc(
    frame0: Tensor, frame1: Tensor, vectors: Tensor, t: Tensor, block: list[int], overlap: int
) -> Tensor:
    out = frame0.new_empty(frame0.shape, dtype=torch.float32)
    render((frame0, frame1), out, t, bilateral=vectors, bilateral_block=block, overlap=overlap)
    return out
