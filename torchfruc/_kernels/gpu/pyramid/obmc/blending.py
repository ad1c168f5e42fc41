"""One channel of a tile: the blend of its paths and the cross-fade, and the gradients of that."""

from typing import NamedTuple

import triton
import triton.language as tl

from torchfruc._kernels.gpu.pyramid.obmc.sampling import (
    SAFE_SCALE,
    Pixels,
    Plane,
    places_of,
    sample,
    scatter,
    weights_of,
)
from torchfruc._kernels.gpu.pyramid.obmc.statistics import BLACK, CHANGE, WHITE
from torchfruc._kernels.gpu.pyramid.obmc.weights import Paths
from torchfruc._kernels.gpu.runtime import gradients
from torchfruc._kernels.gpu.runtime.pixels import ROUNDING, round_to_source
from torchfruc._kernels.gpu.runtime.warps import layer


class Tile(NamedTuple):
    """What all channels of a tile share.

    Attributes:
        paths: From `weigh`.
        pixels: Those that each lane takes.
        y, x: Each lane's first pixel in the planes.
        fade: The cross-fade's share of each pixel.
        still: The pixels whose paths do not count at all.
        t: The time of the new frame.
    """

    paths: Paths
    pixels: Pixels
    y: tl.tensor
    x: tl.tensor
    fade: tl.tensor
    still: tl.tensor
    t: tl.tensor


class Channel(NamedTuple):
    """One channel of both frames, or of the sums of their gradients.

    Attributes:
        plane0, plane1: The channel in each frame.
        statistics: A pointer to its own, or to the sums of their gradients.
        live: Which of the tile's pixels exist.
    """

    plane0: Plane
    plane1: Plane
    statistics: tl.tensor
    live: tl.tensor


@triton.jit
def under(plane: Plane, tile: Tile) -> tl.tensor:
    """Pointers to the tile's own pixels."""
    first = tile.y.to(tl.int64) * plane.y_stride + tile.x.to(tl.int64) * plane.x_stride
    return plane.first + first + tile.pixels.row.to(tl.int64) * plane.y_stride


@triton.jit
def _weighted(samples: tl.tensor, weights: tl.tensor, paths: Paths, k: tl.tensor) -> tl.tensor:
    """Among several tiles, one that lacks path k adds nothing, even where it reads infinity."""
    if samples.shape[1] > 1:
        exists = tl.max(layer(paths.early + paths.late, k), 1, keep_dims=True) > 0
        samples = tl.where(exists, samples, 0.0)
    return samples * weights


@triton.jit
def _compensated(tile: Tile, channel: Channel) -> tl.tensor:
    """The weighted mean of all the paths' ends in the light of time t, times `SAFE_SCALE`."""
    change = tl.load(channel.statistics + CHANGE) * SAFE_SCALE
    total = tl.zeros_like(tile.fade)
    for k in tl.range(tile.paths.count, disable_licm=True):  # hoisting spills on sm_75
        start, end = places_of(tile.paths, k, tile.pixels)
        first = sample(channel.plane0, start, tile.pixels) + change * tile.t
        second = sample(channel.plane1, end, tile.pixels) - change * (1 - tile.t)
        early, late = weights_of(tile.paths, k, tile.pixels)  # last, to save registers
        total += _weighted(first, early, tile.paths, k)
        total += _weighted(second, late, tile.paths, k)
    return total


@triton.jit
def blend(tile: Tile, channel: Channel) -> tl.tuple:
    """The new pixels before they are clipped, and those of both frames under them."""
    moved = _compensated(tile, channel)
    a = tl.load(under(channel.plane0, tile), channel.live, 0)
    b = tl.load(under(channel.plane1, tile), channel.live, 0)
    faded = a.to(tl.float32) * (SAFE_SCALE * (1 - tile.t))
    faded += b.to(tl.float32) * (SAFE_SCALE * tile.t)
    moved = tl.where(tile.fade > 0, moved + (faded - moved) * tile.fade, moved)
    return tl.where(tile.still, faded, moved) * (1 / SAFE_SCALE), a, b


@triton.jit
def finished(tile: Tile, channel: Channel) -> tl.tensor:
    """The new pixels, in the dtype of the frames."""
    frame, a, b = blend(tile, channel)
    black = tl.load(channel.statistics + BLACK)
    white = tl.load(channel.statistics + WHITE)
    # Unlike `minimum` and `maximum`, comparisons keep a NaN.
    frame = tl.where(frame < black, black, tl.where(frame > white, white, frame))
    return round_to_source(frame, a, b, tile.t)


@triton.jit
def _pull(statistic: tl.tensor, grad: tl.tensor, wanted: tl.tensor) -> None:
    """Add to the gradient of one of a plane's statistics, once for each lane."""
    gradients.add(statistic, tl.sum(tl.where(wanted, grad, 0.0), 0), True)


@triton.jit
def _unclipped(
    tile: Tile, channel: Channel, sums: Channel, frame: tl.tensor, grad: tl.tensor
) -> tl.tensor:
    """Hand the gradient of clipped pixels to black or white, and return that of the others."""
    black = tl.load(channel.statistics + BLACK)
    white = tl.load(channel.statistics + WHITE)
    is_new = (tile.t != 0) & (tile.t != 1)  # a copy of a source frame is never clipped
    slack = white * ROUNDING - black * ROUNDING
    below = is_new & (frame < black - slack)
    above = is_new & (frame > white + slack)
    # A bound of 0 or 1 is the default, which no pixel has set.
    _pull(sums.statistics + BLACK, grad, below & (black < 0))
    _pull(sums.statistics + WHITE, grad, above & (white > 1))
    return tl.where(below | above, 0.0, grad)


@triton.jit
def pull_back(
    tile: Tile, channel: Channel, sums: Channel, frame: tl.tensor, grad: tl.tensor, relit: tl.tensor
) -> None:
    """Add what the gradient of `finished` gives both frames and their statistics to `sums`.

    `frame` holds the new pixels from `blend`, which tell where clipping has stopped the gradient.
    """
    grad = _unclipped(tile, channel, sums, frame, grad)
    t = tile.t
    faded = tl.where(tile.still | (t == 0) | (t == 1), grad, grad * tile.fade)
    gradients.add(under(sums.plane0, tile), faded * (1 - t), sums.live)
    gradients.add(under(sums.plane1, tile), faded * t, sums.live)

    moved = grad - faded
    of_change = tl.zeros_like(tl.sum(grad, 0))  # summed at once, which saves registers
    for k in tl.range(tile.paths.count, disable_licm=True):  # hoisting spills on sm_75
        start, end = places_of(tile.paths, k, tile.pixels)
        early, late = weights_of(tile.paths, k, tile.pixels)
        of_change += tl.sum(moved * (early * t - late * (1 - t)), 0)
        scatter(sums.plane0, start, tile.pixels, moved * early)
        scatter(sums.plane1, end, tile.pixels, moved * late)
    gradients.add(sums.statistics + CHANGE, tl.where(relit, of_change, 0.0), True)
