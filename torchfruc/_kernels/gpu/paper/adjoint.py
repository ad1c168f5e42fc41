"""The gradients of the paper's rendering ops, for their two frames."""

from typing import Any

from torch import Tensor

from torchfruc._kernels.gpu.paper.rendering import render
from torchfruc._kernels.gpu.paper.triple import render_all
from torchfruc._kernels.gpu.runtime.gradients import Sums


def obmc(
    grad: Tensor,
    frame0: Tensor,
    frame1: Tensor,
    vectors: Tensor,
    t: Tensor,
    block: list[int],
    overlap: int,
) -> tuple[Tensor, Tensor]:
    sums = Sums(grad)
    render(sums, grad, t, bilateral=vectors, bilateral_block=block, overlap=overlap)
    return sums.finish(frame0.dtype)


def project(
    grad: Tensor, source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    sums = Sums(grad)
    render(sums, grad, t, unilateral=[vectors], unilateral_block=block)
    return sums.finish(source.dtype)


def triple_render(
    grad: Tensor, frame0: Tensor, frame1: Tensor, *motion: Any
) -> tuple[Tensor, Tensor]:
    sums = Sums(grad)
    render_all(sums, grad, *motion)
    return sums.finish(frame0.dtype)
