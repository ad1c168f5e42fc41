"""The gradients of the pyramid method's rendering, for its two frames.

Painting scatters most of them. The gradients of a plane's black, white and mean change, its
`pulls`, are then shared out between the pixels that those were taken from.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.arguments import Arguments
from torchfruc._kernels.gpu.pyramid.obmc.painting import paint
from torchfruc._kernels.gpu.pyramid.obmc.statistics import (
    BLACK,
    CHANGE,
    LIGHT_ROWS,
    STATISTICS,
    WHITE,
    sampled,
)
from torchfruc._kernels.gpu.pyramid.scene.bars import bounds
from torchfruc._kernels.gpu.runtime import gradients
from torchfruc._kernels.gpu.runtime.launching import dense, kernel, launch, strided
from torchfruc._kernels.gpu.runtime.pixels import finite, locate, tile, tiling
from torchfruc._kernels.gpu.runtime.planes import inside


def obmc_tiles(grad: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
    """Return the gradients of both frames, given that of the op's result and its arguments."""
    given = Arguments(*args)
    sums = gradients.Sums(grad)
    picture, relit = dense(given.picture, given.relit)
    # `ties` counts the pixels that lie on a plane's black, and on its white.
    pulls, ties = grad.new_zeros(2, *grad.shape[:2], int(STATISTICS), dtype=torch.int64)
    statistics = paint(grad, given, (*sums.frames, pulls, relit, *sums.scale))

    programs, shape = tiling(grad, 256)
    frames = *strided(given.frame0), *strided(given.frame1), *grad.shape[1:]
    inputs = *frames, statistics, pulls, ties
    launch(_count_ties, programs, *inputs, **shape, maxnreg=128)
    launch(_share_out, programs, *inputs, picture, given.down, given.across, *sums.frames, **shape)
    return sums.finish(given.frame0.dtype)


@triton.jit
def _finite(value: tl.tensor) -> tl.tensor:
    return finite(value, float("inf"))


@triton.jit
def _extremes(a: tl.tensor, b: tl.tensor, statistics: tl.tensor, pulls: tl.tensor) -> tl.tuple:
    """Where the pair is as dark as a black that has a gradient, and as bright as such a white."""
    darkest = tl.minimum(_finite(a), _finite(b)) == tl.load(statistics + BLACK)
    brightest = tl.maximum(_finite(a), _finite(b)) == tl.load(statistics + WHITE)
    return darkest & (tl.load(pulls + BLACK) != 0), brightest & (tl.load(pulls + WHITE) != 0)


@kernel
def _count_ties(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    channels: int, height: int, width: int, statistics: tl.tensor, pulls: tl.tensor,
    ties: tl.tensor, DEPTH: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Count the pixels that share the gradient of each plane's black and white."""
    n, c, y, x, live = tile(channels, height, width, DEPTH, LANES)
    a = tl.load(locate((frame0 + n * n0 + c * c0, y0, x0, height, width), y, x))
    b = tl.load(locate((frame1 + n * n1 + c * c1, y1, x1, height, width), y, x))
    first = (n * channels + c) * STATISTICS
    darkest, brightest = _extremes(a, b, statistics + first, pulls + first)
    gradients.add(ties + first + BLACK, tl.sum((darkest & live).to(tl.int32), 1)[:, None], True)
    gradients.add(ties + first + WHITE, tl.sum((brightest & live).to(tl.int32), 1)[:, None], True)


@triton.jit
def _each(pull: tl.tensor, pixels: tl.tensor) -> tl.tensor:
    """One pixel's part of the gradient of a statistic that so many share."""
    return tl.load(pull).to(tl.float32) / tl.maximum(pixels, 1)


@triton.jit
def _share(own: tl.tensor, other: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """One frame's part of the gradients of the lesser and the greater of two pixels."""
    lead = _finite(own) - _finite(other)
    part = tl.where(lead < 0, low, tl.where(lead > 0, high, (low + high) * 0.5))
    return tl.where(tl.abs(own) < float("inf"), part, 0.0)


@kernel
def _share_out(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    channels: int, height: int, width: int, statistics: tl.tensor, pulls: tl.tensor,
    ties: tl.tensor, pictures: tl.tensor, down: int, across: int,
    sums0: tl.tensor, sums1: tl.tensor, DEPTH: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Add each pixel's part of the gradients of its plane's statistics."""
    n, c, y, x, live = tile(channels, height, width, DEPTH, LANES)
    a = tl.load(locate((frame0 + n * n0 + c * c0, y0, x0, height, width), y, x)).to(tl.float32)
    b = tl.load(locate((frame1 + n * n1 + c * c1, y1, x1, height, width), y, x)).to(tl.float32)
    first = (n * channels + c) * STATISTICS
    darkest, brightest = _extremes(a, b, statistics + first, pulls + first)
    low = tl.where(darkest, _each(pulls + first + BLACK, tl.load(ties + first + BLACK)), 0.0)
    high = tl.where(brightest, _each(pulls + first + WHITE, tl.load(ties + first + WHITE)), 0.0)

    box = bounds(pictures, n, height, width, down, across)
    counted = inside(box, y, x) & (y % LIGHT_ROWS == 0) & (tl.abs(b - a) < float("inf"))
    change = tl.where(counted, _each(pulls + first + CHANGE, sampled(box)[1]), 0.0)
    at = ((n * channels + c) * height + y) * width + x
    gradients.add(sums0 + at, _share(a, b, low, high) - change, live)
    gradients.add(sums1 + at, _share(b, a, low, high) + change, live)
