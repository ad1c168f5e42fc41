"""The gradients of the pyramid method's rendering, for its two frames.

Painting scatters most of them. What reaches a plane's black, white and mean change is then shared
out between the pixels that those were taken from.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc.kernels.gpu.pyramid.scene.bars import bounds
from torchfruc.kernels.gpu.pyramid.tones import LIGHT_ROWS, sampled
from torchfruc.kernels.gpu.pyramid.weighted import paint
from torchfruc.kernels.gpu.runtime import gradients
from torchfruc.kernels.gpu.runtime.launching import dense, kernel, launch, strided
from torchfruc.kernels.gpu.runtime.pixels import HUGE, finite, locate, tile, tiling
from torchfruc.kernels.gpu.runtime.planes import inside


def paint_paths(
    grad: Tensor, frame0: Tensor, frame1: Tensor, *motion: Any
) -> tuple[Tensor, Tensor]:
    sums = gradients.Sums(grad)
    tone_sums, ties = grad.new_zeros(2, *grad.shape[:2], 3, dtype=torch.int64)
    tones = paint(grad, (*sums.frames, tone_sums, *sums.scale), frame0, frame1, *motion)
    programs, shape = tiling(grad, 256)
    inputs = *strided(frame0), *strided(frame1), *grad.shape[1:], tones, tone_sums, ties
    launch(_count_ties, programs, *inputs, **shape, maxnreg=128)
    scene = *dense(*motion[4:6]), *motion[-2:]  # the picture, if it is relit, and the subsampling
    launch(_share_out, programs, *inputs, *scene, *sums.frames, **shape)
    return sums.finish(frame0.dtype)


@triton.jit
def _extremes(a: tl.tensor, b: tl.tensor, tones: tl.tensor, tone_sums: tl.tensor) -> tl.tuple:
    """Where the pair is as dark as a black that has a gradient, and as bright as such a white."""
    darkest = (tl.minimum(finite(a), finite(b)) == tl.load(tones)) & (tl.load(tone_sums) != 0)
    brightest = tl.maximum(finite(a), finite(b)) == tl.load(tones + 1)
    return darkest, brightest & (tl.load(tone_sums + 1) != 0)


@kernel
def _count_ties(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    channels: int, height: int, width: int, tones: tl.tensor, tone_sums: tl.tensor,
    ties: tl.tensor, DEPTH: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    n, c, y, x, live = tile(channels, height, width, DEPTH, LANES)
    a = tl.load(locate((frame0 + n * n0 + c * c0, y0, x0, height, width), y, x))
    b = tl.load(locate((frame1 + n * n1 + c * c1, y1, x1, height, width), y, x))
    tone = 3 * (n * channels + c)
    found = _extremes(a, b, tones + tone, tone_sums + tone)
    for k in tl.static_range(2):
        number = tl.sum((found[k] & live).to(tl.int32), 1, keep_dims=True)
        gradients.add(ties + tone + k, number, number > 0)


@triton.jit
def _share(own: tl.tensor, other: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """One frame's part of the gradients of the lesser and the greater of two pixels."""
    lead = finite(own) - finite(other)
    part = tl.where(lead < 0, low, tl.where(lead > 0, high, (low + high) * 0.5))
    return tl.where(tl.abs(own) < HUGE, part, 0.0)


@kernel
def _share_out(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    channels: int, height: int, width: int, tones: tl.tensor, tone_sums: tl.tensor,
    ties: tl.tensor, pictures: tl.tensor, relit: tl.tensor, down: int, across: int,
    sums0: tl.tensor, sums1: tl.tensor, DEPTH: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    n, c, y, x, live = tile(channels, height, width, DEPTH, LANES)
    a = tl.load(locate((frame0 + n * n0 + c * c0, y0, x0, height, width), y, x)).to(tl.float32)
    b = tl.load(locate((frame1 + n * n1 + c * c1, y1, x1, height, width), y, x)).to(tl.float32)
    tone, box = 3 * (n * channels + c), bounds(pictures, n, height, width, down, across)
    darkest, brightest = _extremes(a, b, tones + tone, tone_sums + tone)
    low = tl.load(tone_sums + tone).to(tl.float32) / tl.maximum(tl.load(ties + tone), 1)
    high = tl.load(tone_sums + tone + 1).to(tl.float32) / tl.maximum(tl.load(ties + tone + 1), 1)
    low, high = tl.where(darkest, low, 0.0), tl.where(brightest, high, 0.0)
    change = tl.load(tone_sums + tone + 2, tl.load(relit + n), 0).to(tl.float32)
    counted = inside(box, y, x) & (y % LIGHT_ROWS == 0) & (tl.abs(b - a) < float("inf"))
    change = tl.where(counted, change / tl.maximum(sampled(box)[1], 1), 0.0)
    at = ((n * channels + c) * height + y) * width + x
    gradients.add(sums0 + at, _share(a, b, low, high) - change, live)
    gradients.add(sums1 + at, _share(b, a, low, high) + change, live)
