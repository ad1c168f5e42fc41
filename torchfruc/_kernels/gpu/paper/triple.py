"""The paper's finished frame."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchfruc._kernels.gpu.paper.rendering import render
from torchfruc._kernels.gpu.runtime.gradients import Sums


def triple_render(frame0: Tensor, frame1: Tensor, *motion: Any) -> Tensor:
    out = frame0.new_empty(frame0.shape)
    render_all((frame0, frame1), out, *motion)
    return out


def render_all(
    frames: Sequence[Tensor] | Sums,
    out: Tensor,
    bilateral: Tensor,
    forward: Tensor,
    backward: Tensor,
    weights: Tensor,
    t: Tensor,
    bilateral_block: list[int],
    unilateral_block: list[int],
    overlap: int,
) -> None:
    """Call `render` with the arguments of `triple_render`, in either pass."""
    render(
        frames,
        out,
        t,
        bilateral=bilateral,
        unilateral=[forward, backward],
        weights=weights,
        bilateral_block=bilateral_block,
        unilateral_block=unilateral_block,
        overlap=overlap,
    )
