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
from torchfruc._kernels.gpu.pyramid.obmc.weights import Source, weigh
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
_NO_SUMS = None, None, None, None, None, 0


def obmc_tiles(*args: Any) -> Tensor:
    given = Arguments(*args)
    out = given.frame0.new_empty(given.frame0.shape)
    paint(out, given)
    return out


def paint(out: Tensor, given: Arguments, sums: tuple[Any, ...] = _NO_SUMS) -> Tensor:
    """Render `out`, or pull the gradient `out` back to `sums`. Returns the planes' statistics."""
    frames, picture = (given.frame0, given.frame1), given.picture.contiguous()
    statistics = plane_statistics(*frames, picture, given.relit, given.down, given.across)
    rows, columns = cells(given.luma0, tuning.TILE)
    launch_over(
        _paint,
        len(out) * rows * columns,
        2 if torch.version.hip else 1,  # AMD's wavefront has the lanes of two warps
        *(*strided(frames[0]), *strided(frames[1]), *strided(out), *out.shape[1:], given.across),
        *(*_scene(given), picture, *_motion(given)),
        *(statistics, filters_for(given.frame0), tuning.TAPS, *sums),
        DOWN=given.down,
        num_warps=1,
        enable_fp_fusion=True,
        maxnreg=255 if given.down > 1 else None,
    )
    return statistics


def _scene(given: Arguments) -> tuple[Any, ...]:
    """The full-size planes. Another of the same dtype stands in for a missing one, unread."""
    luma0, luma1, static = dense(given.luma0, given.luma1, given.static)
    fade, objects = dense(given.fade, given.objects)
    fades = (fade, 1) if fade.shape[1] else (luma0, 0)
    masks = (objects, 2) if objects.shape[1] else (static, 0)
    return luma0, luma1, static, *fades, *masks, *luma0.shape[2:]


def _motion(given: Arguments) -> tuple[Any, ...]:
    """The paths, the neighbours and the times."""
    windows = resident(window_table(given.block), given.offsets.device, torch.int32)
    grid = *given.weights.shape[1:], side_bits(given.block)
    own = *dense(given.offsets, given.weights), *grid, windows, tuning.MOST_PATHS[given.block]
    neighbours = *by_sample(given.earlier), *by_sample(given.later), *by_sample(given.scales)
    return *own, *neighbours, given.t.contiguous()


@triton.jit
def _tiles(count: tl.tensor, height: int, width: int, LANES: tl.constexpr) -> tl.tuple:
    """The sample, top and left of this program's tiles, and which are not repeats. (LANES, 1)"""
    index, n, row, column = blocks(count, tl.cdiv(height, TILE), tl.cdiv(width, TILE), LANES)
    own = index == tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    return n[:, None], row[:, None] * TILE, column[:, None] * TILE, own[:, None]


@triton.jit
def _sources(scene: tl.tuple, neighbours: tl.tuple, n: tl.tensor) -> tl.tuple:
    """Both `Source`s of a sample."""
    luma0, luma1, static, objects, masks, pictures, height, width = scene
    box, first = bounds(pictures, n, height, width, 1, 1), n * height * width
    still, objects = (static + first, width, box), objects + masks * first
    front0, front1 = (objects, width, box), (objects + height * width, width, box)
    return (
        Source((luma0 + first, width, box), still, front0, masks > 0, neighbours[0]),
        Source((luma1 + first, width, box), still, front1, masks > 0, neighbours[1]),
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
    windows: tl.tensor, most: int,
    earlier: tl.tensor, n3: tl.int64, later: tl.tensor, n4: tl.int64,
    scales: tl.tensor, n5: tl.int64, times: tl.tensor,
    statistics: tl.tensor, filters: tl.tensor, taps: int,
    sums0: tl.tensor, sums1: tl.tensor, pulls: tl.tensor, relit: tl.tensor, peaks: tl.tensor,
    steps: float, count: tl.int64, DOWN: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """The frames' planes are `height` by `width`, and the full-size ones `tall` by `wide`."""
    n, top, left, own = _tiles(count, tall, wide, LANES)
    t, block = tl.load(times + n).to(tl.float32), n * rows * columns
    before = Neighbour(earlier + n * n3, tl.load(scales + n * n5), -1)
    after = Neighbour(later + n * n4, tl.load(scales + n * n5 + 1), 1)
    scene = luma0, luma1, static, objects, masks, pictures, tall, wide
    traced = Blocks(offsets + 4 * block, weights + block, Grid(rows, columns, bits), windows, most)
    paths = weigh(traced, _sources(scene, (before, after), n), top, left, t)

    box, side = bounds(pictures, n, height, width, DOWN, across), TILE // across
    half, row = lanes() // TILE * (HALF // DOWN), layers(HALF // DOWN)
    pixels = Pixels(half, row, lanes() % side, DOWN, across, box, filters, taps)
    y, x = top // DOWN + half, left // across + pixels.column
    real = own & (y + row < height) & (x < width)
    at = n * tall * wide + ((y + row) * DOWN * wide + x * across)
    share = tl.load(fade + at, real & (fades > 0), 0).to(tl.float32) * (1 / FULL_FADE)
    still = tl.load(static + at, real, 0) | ~inside(box, y + row, x)
    tile = Tile(paths, pixels, y, x, share, still, t)

    for first in range(0, channels, across):
        c = lanes() % TILE // side + first
        live, c = real & (c < channels), tl.minimum(c, channels - 1).to(tl.int64)
        a, b = _plane((frame0, n0, c0, y0, x0), n, c), _plane((frame1, n1, c1, y1, x1), n, c)
        result, plane = under(_plane((out, n2, c2, y2, x2), n, c), tile), n * channels + c
        channel = Channel(a, b, statistics + plane * STATISTICS, live)
        if peaks is None:
            tl.store(result, finished(tile, channel), live)
        else:
            grad = gradients.in_units(tl.load(result, live, 0), tl.load(peaks + plane), steps)
            start = plane * height * width
            to_a, to_b = Plane(sums0 + start, width, 1), Plane(sums1 + start, width, 1)
            sums = Channel(to_a, to_b, pulls + plane * STATISTICS, live)
            pull_back(tile, channel, sums, grad, tl.load(relit + n))
