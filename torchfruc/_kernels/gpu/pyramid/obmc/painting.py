"""The pyramid method's finished frame, and in the same kernel most of its gradients.

A warp takes one tile. It merges and weighs the paths that the tile has, keeps them in registers,
and then paints each channel. Tensors are (layers, tiles, lanes), as in `runtime.warps`.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.arguments import Arguments
from torchfruc._kernels.gpu.pyramid.neighbours import Neighbour
from torchfruc._kernels.gpu.pyramid.obmc.blending import Channel, Tile, finished, pull_back, under
from torchfruc._kernels.gpu.pyramid.obmc.merging import TILE, Blocks, window_table
from torchfruc._kernels.gpu.pyramid.obmc.sampling import HALF, Pixels, Plane, filters_for
from torchfruc._kernels.gpu.pyramid.obmc.statistics import STATISTICS, plane_statistics
from torchfruc._kernels.gpu.pyramid.obmc.weights import Evidence, weigh
from torchfruc._kernels.gpu.pyramid.positions import Grid, side_bits
from torchfruc._kernels.gpu.pyramid.scene.bars import bounds
from torchfruc._kernels.gpu.runtime import gradients
from torchfruc._kernels.gpu.runtime.integers import blocks
from torchfruc._kernels.gpu.runtime.launching import (
    by_sample,
    cells,
    dense,
    fixed,
    kernel,
    launch_over,
    strided,
)
from torchfruc._kernels.gpu.runtime.planes import inside
from torchfruc._kernels.gpu.runtime.warps import lanes, layers
from torchfruc._tuning import rendering as tuning
from torchfruc._utils.tables import resident

FULL_FADE = fixed(tuning.FULL_FADE)
_NO_SUMS = None, None, None, None, None, 0  # what the forward pass has for the backward one's


def obmc_tiles(*args: Any) -> Tensor:
    """Return the finished frames. The arguments are those of the op."""
    given = Arguments(*args)
    out = given.frame0.new_empty(given.frame0.shape)
    paint(out, given)
    return out


def paint(out: Tensor, given: Arguments, sums: tuple[Any, ...] = _NO_SUMS) -> Tensor:
    """Render `out`, or pull the gradient `out` back to `sums`. Returns the planes' statistics."""
    frames = given.frame0, given.frame1
    picture = given.picture.contiguous()
    statistics = plane_statistics(*frames, picture, given.relit, given.down, given.across)
    rows, columns = cells(given.luma0, tuning.TILE)
    launch_over(
        _paint,
        len(out) * rows * columns,
        2 if torch.version.hip else 1,  # AMD's wavefront has the lanes of two warps
        *(*strided(frames[0]), *strided(frames[1]), *strided(out), *out.shape[1:], given.across),
        *(*_full_size_planes(given), picture, *_motion(given)),
        *(statistics, filters_for(given.frame0), tuning.TAPS, *sums),
        DOWN=given.down,
        num_warps=1,
        enable_fp_fusion=True,
        maxnreg=255 if given.down > 1 else None,
    )
    return statistics


def _full_size_planes(given: Arguments) -> tuple[Any, ...]:
    """Return the luma and the masks. A plane that is never read stands in for a missing one."""
    luma0, luma1, static = dense(given.luma0, given.luma1, given.static)
    fade, objects = dense(given.fade, given.objects)
    fades = (fade, 1) if fade.shape[1] else (luma0, 0)
    masks = (objects, 2) if objects.shape[1] else (static, 0)
    return luma0, luma1, static, *fades, *masks, *luma0.shape[2:]


def _motion(given: Arguments) -> tuple[Any, ...]:
    """Return the paths, the neighbours and the times, as the kernel takes them."""
    windows = resident(window_table(given.block), given.offsets.device, torch.int32)
    grid = *given.weights.shape[1:], side_bits(given.block)
    own = *dense(given.offsets, given.weights), *grid, windows
    neighbours = *by_sample(given.earlier), *by_sample(given.later), *by_sample(given.scales)
    return *own, *neighbours, given.t.contiguous()


@triton.jit
def _tiles(count: tl.tensor, height: int, width: int, LANES: tl.constexpr) -> tl.tuple:
    """The sample, top and left of this program's tiles, and which are not repeats. (LANES, 1)"""
    index, n, row, column = blocks(count, tl.cdiv(height, TILE), tl.cdiv(width, TILE), LANES)
    own = index == tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    return n[:, None], row[:, None] * TILE, column[:, None] * TILE, own[:, None]


@triton.jit
def _evidence(planes: tl.tuple, neighbours: tl.tuple, n: tl.tensor) -> tl.tuple:
    """The `Evidence` of both frames of a sample."""
    luma0, luma1, static, objects, masks, pictures, height, width = planes
    box = bounds(pictures, n, height, width, 1, 1)
    first = n * height * width
    still = static + first, width, box
    objects0 = objects + masks * first, width, box
    objects1 = objects0[0] + height * width, width, box
    return (
        Evidence((luma0 + first, width, box), still, objects0, masks > 0, neighbours[0]),
        Evidence((luma1 + first, width, box), still, objects1, masks > 0, neighbours[1]),
    )


@triton.jit
def _plane(frames: tl.tuple, n: tl.tensor, c: tl.tensor) -> Plane:
    """One channel of one sample of `strided` frames."""
    return Plane(frames[0] + n * frames[1] + c * frames[2], frames[3], frames[4])


@kernel
def _paint(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    out: tl.tensor, n2: tl.int64, c2: tl.int64, y2: tl.int64, x2: tl.int64,
    channels: int, height: int, width: int, across: int,
    luma0: tl.tensor, luma1: tl.tensor, static: tl.tensor, fade: tl.tensor, fades: int,
    objects: tl.tensor, masks: int, tall: int, wide: int, pictures: tl.tensor,
    offsets: tl.tensor, weights: tl.tensor, rows: int, columns: int, bits: int,
    windows: tl.tensor,
    earlier: tl.tensor, n3: tl.int64, later: tl.tensor, n4: tl.int64,
    scales: tl.tensor, n5: tl.int64, times: tl.tensor,
    statistics: tl.tensor, filters: tl.tensor, taps: int,
    sums0: tl.tensor, sums1: tl.tensor, pulls: tl.tensor, relit: tl.tensor, peaks: tl.tensor,
    steps: float, count: tl.int64, DOWN: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Paint tiles into `out`. If there are `peaks`, `out` is a gradient to pull back instead.

    Each `strided` tensor is followed by its strides. The painted planes are `height` by `width`,
    and the full-size ones `tall` by `wide`. `fades` and `masks` count the channels of `fade` and
    `objects`. The arguments from `sums0` to `steps` are for the backward pass.
    """
    n, top, left, own = _tiles(count, tall, wide, LANES)
    t = tl.load(times + n).to(tl.float32)
    before = Neighbour(earlier + n * n3, tl.load(scales + n * n5), -1)
    after = Neighbour(later + n * n4, tl.load(scales + n * n5 + 1), 1)
    planes = luma0, luma1, static, objects, masks, pictures, tall, wide
    block = n * rows * columns
    traced = Blocks(offsets + 4 * block, weights + block, Grid(rows, columns, bits), windows)
    paths = weigh(traced, _evidence(planes, (before, after), n), top, left, t)

    # From here on, the first 16 lanes take the upper half of the tile, and the others the lower.
    box = bounds(pictures, n, height, width, DOWN, across)
    side = TILE // across
    half = lanes() // TILE * (HALF // DOWN)
    row = layers(HALF // DOWN)
    pixels = Pixels(half, row, lanes() % side, DOWN, across, box, filters, taps)
    y = top // DOWN + half
    x = left // across + pixels.column
    real = own & (y + row < height) & (x < width)
    at = n * tall * wide + ((y + row) * DOWN * wide + x * across)
    share = tl.load(fade + at, real & (fades > 0), 0).to(tl.float32) * (1 / FULL_FADE)
    still = tl.load(static + at, real, 0) | ~inside(box, y + row, x)
    tile = Tile(paths, pixels, y, x, share, still, t)

    # A tile that is subsampled across leaves lanes free, which take the next channels.
    for first in range(0, channels, across):
        c = lanes() % TILE // side + first
        live = real & (c < channels)
        c = tl.minimum(c, channels - 1).to(tl.int64)
        a = _plane((frame0, n0, c0, y0, x0), n, c)
        b = _plane((frame1, n1, c1, y1, x1), n, c)
        result = under(_plane((out, n2, c2, y2, x2), n, c), tile)
        plane = n * channels + c
        channel = Channel(a, b, statistics + plane * STATISTICS, live)
        if peaks is None:
            tl.store(result, finished(tile, channel), live)
        else:
            grad = gradients.in_units(tl.load(result, live, 0), tl.load(peaks + plane), steps)
            start = plane * height * width
            to_a = Plane(sums0 + start, width, 1)
            to_b = Plane(sums1 + start, width, 1)
            sums = Channel(to_a, to_b, pulls + plane * STATISTICS, live)
            pull_back(tile, channel, sums, grad, tl.load(relit + n))
