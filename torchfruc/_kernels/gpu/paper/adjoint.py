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
    render(sums := Sums(grad), grad, t, bilateral=vectors, large=block, overlap=overlap)
    return sums.finish(frame0.dtype)


def project(
    grad: Tensor, source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    render(sums := Sums(grad), grad, t, unilateral=[vectors], small=block)
    return sums.finish(source.dtype)


def triple_render(
    grad: Tensor, frame0: Tensor, frame1: Tensor, *motion: Any
) -> tuple[Tensor, Tensor]:
    render_all(sums := Sums(grad), grad, *motion)
    return sums.finish(frame0.dtype)
