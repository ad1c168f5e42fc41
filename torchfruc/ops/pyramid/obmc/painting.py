"""Overlapped block motion compensation, in which well-matched paths outweigh the others."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfruc._dispatch.backend import cpu_shortcut
from torchfruc._dispatch.copying import slice_size
from torchfruc._dispatch.derivatives import Recomputed
from torchfruc._dispatch.tracking import clamped
from torchfruc._dispatch.twins import twin
from torchfruc._tuning import rendering as tuning
from torchfruc._tuning.rendering import LEAD, SAFE_SCALE, TAPS, TILE
from torchfruc._tuning.units import PHASES
from torchfruc.ops.blocks import constant, corners
from torchfruc.ops.checks import Time, as_times, check_pair
from torchfruc.ops.field import grid_size, subsampling
from torchfruc.ops.frames import Planes, as_float, empty_frame, mix, round_to_source, value_range
from torchfruc.ops.pyramid.checks import as_picture, as_relit, check_tensor
from torchfruc.ops.pyramid.neighbours import Neighbours, neighbours_of, outer_motion
from torchfruc.ops.pyramid.obmc.merging import merge_paths
from torchfruc.ops.pyramid.obmc.weights import Evidence, boxed_patches, covers_of, weigh
from torchfruc.ops.pyramid.scene.bars import Box, bounds, outside
from torchfruc.ops.pyramid.scene.objects import Objects, masks_of
from torchfruc.ops.pyramid.trajectories import Trajectories, check_paths


class SceneInfo(NamedTuple):
    """What is known of a pair's scene: the keyword arguments of `weighted_obmc`."""

    luma: tuple[Tensor, Tensor]
    static: Tensor | None
    picture: Tensor | None
    relit: Tensor | None
    objects: Objects | None
    fade: Tensor | None
    neighbours: Neighbours | None


def weighted_obmc(
    frame0: Tensor,
    frame1: Tensor,
    paths: Trajectories,
    t: Time = 0.5,
    *,
    luma: tuple[Tensor, Tensor],
    static: Tensor | None = None,
    picture: Tensor | None = None,
    relit: Tensor | None = None,
    objects: Objects | None = None,
    fade: Tensor | None = None,
    neighbours: Neighbours | None = None,
) -> Tensor:
    """Paint the frame at time t, as a weighted mean of the paths of the blocks around each pixel.

    The frame is painted in tiles of 16x16 pixels. The paths of a tile that agree are merged, which
    leaves about three, and each samples both frames with a Lanczos filter. A path's weight is found
    every 4 pixels, and is linear in between. It grows with the trust and the nearness of its
    blocks, and with `(5 + texture) / (4 + error)^2`, where the error is the luma difference between
    its ends. This is the paper's adaptive fusion, made continuous. Where two tiles meet, both weigh
    the same blocks by the same evidence, so their edges do not show.

    The two ends are mixed by time, and by how well the `neighbours` continue the path from each.
    Where one end is outside the picture, on a static pixel or on an object, only the other is used,
    with its brightness adjusted to time t. A path with both ends on an object outweighs the others.

    Args:
        frame0: The earlier frames, or planes of them that are subsampled by 2 or 4. (N, C, H, W)
        frame1: The later frames, likewise.
        paths: From `trace`, for the same t.
        t: A time in [0, 1], or one for each sample.
        luma: The full-size uint8 luma of both frames, from `match_light`. 2 x (N, 1, H, W)
        static: True for pixels that are only cross-faded. (N, 1, H, W)
        picture: The box between the black bars, from `find_picture`. (N, 4)
        relit: Whether the light changes, from `match_light`. (N,)
        objects: From `find_objects`.
        fade: The cross-fade's share of the pixels that are not static, up to 255.
            uint8 (N, 1, H, W)
        neighbours: From `neighbouring_motion`.

    Returns:
        The finished frames, in the dtype and value range of their sources. (N, C, H, W)

    Example:
        >>> from torchfruc.ops import pyramid_search, trace
        >>> a = torch.randint(256, (1, 1, 64, 64), dtype=torch.uint8)
        >>> b = a.roll(4, dims=-1)
        >>> frame = weighted_obmc(a, b, trace(*pyramid_search(a, b)), luma=(a, b))
        >>> frame[..., 24:40].equal(a[..., 22:38])
        True
    """
    check_pair(frame0, frame1)
    scene = SceneInfo(luma, static, picture, relit, objects, fade, neighbours)
    return obmc_tiles(*_arguments(frame0, frame1, paths, t, scene))


def obmc_planes(
    starts: Planes, ends: Planes, paths: Trajectories, t: Time, scene: SceneInfo
) -> Planes:
    """Return `weighted_obmc` of each group of planes, such as a video file's Y and UV."""
    for a, b in zip(starts, ends, strict=True):
        check_pair(a, b)
    done = ()
    # The CPU has a kernel that paints the first two groups together, and weighs their paths once.
    if len(starts) > 1 and starts[0].dtype == starts[1].dtype != torch.float64 and len(starts[0]):
        chroma = starts[1], ends[1]
        steps = subsampling(paths.offsets, paths.frame_size, starts[1])
        given = chroma, steps, *_arguments(starts[0], ends[0], paths, t, scene)
        done = cpu_shortcut("pyramid.obmc.painting", "obmc_planes", (*starts, *ends), *given) or ()
    rest = zip(starts[len(done) :], ends[len(done) :], strict=True)
    return *done, *(obmc_tiles(*_arguments(a, b, paths, t, scene)) for a, b in rest)


def _arguments(
    frame0: Tensor, frame1: Tensor, paths: Trajectories, t: Time, scene: SceneInfo
) -> tuple[Any, ...]:
    """Check the inputs, and return the arguments of `obmc_tiles`."""
    check_paths(paths)
    steps = subsampling(paths.offsets, paths.frame_size, frame0)
    full_size = frame0.shape[0], 1, *paths.frame_size
    device = frame0.device
    luma0 = check_tensor("luma[0]", scene.luma[0], full_size, torch.uint8, device)
    luma1 = check_tensor("luma[1]", scene.luma[1], full_size, torch.uint8, device)
    if scene.static is None:
        static = torch.zeros_like(luma0, dtype=torch.bool)
    else:
        static = check_tensor("static", scene.static, full_size, torch.bool, device)
    if scene.fade is None:
        fade = luma0[:, :0]
    else:
        fade = check_tensor("fade", scene.fade, full_size, torch.uint8, device)
    offsets = paths.offsets.detach()
    return (
        frame0,
        frame1,
        luma0,
        luma1,
        static,
        fade,
        masks_of(scene.objects, static),
        as_picture(scene.picture, static),
        as_relit(scene.relit, static),
        offsets,
        paths.weights.detach(),
        *neighbours_of(scene.neighbours, offsets),
        as_times(t, frame0),
        paths.block_size,
        *steps,
    )


@twin(fake=empty_frame, renders=True)
def obmc_tiles(
    frame0: Tensor,
    frame1: Tensor,
    luma0: Tensor,
    luma1: Tensor,
    static: Tensor,
    fade: Tensor,
    objects: Tensor,
    picture: Tensor,
    relit: Tensor,
    offsets: Tensor,
    weights: Tensor,
    earlier: Tensor,
    later: Tensor,
    scales: Tensor,
    t: Tensor,
    block: int,
    down: int,
    across: int,
) -> Tensor:
    """`weighted_obmc`, unchecked. Where they are missing, `fade` and `objects` have no channels."""
    a = as_float(frame0)
    b = as_float(frame1)
    bars = outside(corners(a, (1, 1))[None], bounds(picture, a, down, across))
    change = _mean_change(a, b, ~bars & relit.view(-1, 1, 1, 1))[..., None, None] * SAFE_SCALE

    # From here on, frame0's samples and then frame1's make one batch of 2N.
    frames = torch.cat([a, b]) * SAFE_SCALE
    pictures = picture.repeat(2, 1)
    evidence = Evidence(
        torch.cat([luma0, luma1]),
        covers_of(static, objects),
        bounds(pictures, luma0),
        *outer_motion(earlier, later, scales),
        block,
    )
    box = bounds(pictures, a, down, across)
    times = t.to(a.dtype).view(-1, 1, 1, 1, 1, 1)

    def paint(tiles: Tensor, frames: Tensor, change: Tensor) -> Tensor:
        ends, support = merge_paths(offsets, weights, tiles, block)
        places = tiles[:, None] * PHASES + torch.cat(ends.split(2, dim=1))
        early, late = weigh(evidence, tiles, places, support, times, (down, across))
        first, second = _sample(frames, places, box, down, across).chunk(2)
        values = first * early + second * late + change * (times * early - (1 - times) * late)
        # An empty group has no weight, but zero times an infinite pixel would still be NaN.
        empty = support.amax((1, 2), keepdim=True)[:, None] == 0
        return values.masked_fill(empty, 0).sum(4) / (early + late).sum(4)

    grid = grid_size(luma0.shape[2:], (TILE, TILE))
    frame = _by_parts(paint, frames, change, grid, block)[:, :, : a.shape[2], : a.shape[3]]

    faded = mix(frames[: len(a)], frames[len(a) :], t)
    if fade.shape[1]:
        share = fade[..., ::down, ::across].to(a.dtype) / tuning.FULL_FADE
        frame = torch.where(share > 0, frame + (faded - frame) * share, frame)
    frame = torch.where(bars | static[..., ::down, ::across], faded, frame)

    # The filter overshoots at sharp edges.
    black, white = value_range(frame0, frame1, limit=math.inf)
    frame = clamped(frame, black * SAFE_SCALE, white * SAFE_SCALE) / SAFE_SCALE
    return round_to_source(frame, frame0, frame1, t)


def _by_parts(
    paint: Callable[[Tensor, Tensor, Tensor], Tensor],
    frames: Tensor,
    change: Tensor,
    grid: tuple[int, ...],
    block: int,
) -> Tensor:
    """Paint a `grid` of tiles a few at a time, which bounds the memory, and lay them out."""
    # The parts depend on the frame's size alone, so a sample's sums do not depend on its batch.
    copies = 16 if frames.requires_grad else 8  # of each path's pixels that are held at once
    at_once = slice_size(frames.device) // (copies * TILE**2 * tuning.MOST_PATHS[block])
    parts = []
    for tiles in corners(frames.new_empty(grid), (TILE, TILE)).flatten(1).split(at_once, dim=1):
        if frames.requires_grad:  # the backward pass paints each part again, and keeps only one
            parts.append(Recomputed.apply(functools.partial(paint, tiles), frames, change))
        else:
            parts.append(paint(tiles, frames, change))
    painted = torch.cat(parts, dim=4).unflatten(4, grid)  # (N, C, y, x, rows, columns)
    return painted.permute(0, 1, 4, 2, 5, 3).flatten(4).flatten(2, 3)


def _mean_change(a: Tensor, b: Tensor, counted: Tensor) -> Tensor:
    """Return the mean of b - a over some rows of the `counted` pixels. (N, C, 1, 1)"""
    change = (b - a)[:, :, :: tuning.LIGHT_ROWS]
    counted = counted[:, :, :: tuning.LIGHT_ROWS]
    count = counted.sum((2, 3), keepdim=True).clamp(min=1)
    # Dividing first keeps the sum from overflowing.
    return (torch.where(counted & change.isfinite(), change, 0) / count).sum((2, 3), keepdim=True)


def _sample(frames: Tensor, places: Tensor, box: Box, down: int, across: int) -> Tensor:
    """Return the tiles whose corners are at full-size `places`. (2N, C, height, width, K, M)"""
    steps = constant([across, down], frames.device).view(2, 1, 1)
    places = (places + steps // 2) // steps
    size = TILE // down + TAPS - 1, TILE // across + TAPS - 1
    samples = boxed_patches(frames, places // PHASES - LEAD, *size, box)
    filters = constant(tuning.LANCZOS, frames.device, frames.dtype).T[:, places % PHASES]
    return _filter(_filter(samples, filters[:, :, 0], 3), filters[:, :, 1], 2)


def _filter(samples: Tensor, filters: Tensor, dim: int) -> Tensor:
    """Convolve each tile along `dim` with its own filter, from (TAPS, N, K, M) `filters`."""
    size = samples.shape[dim] - TAPS + 1
    taps = filters[:, :, None, None, None].unbind()
    total = samples.narrow(dim, 0, size) * taps[0]
    for k in range(1, TAPS):
        total += samples.narrow(dim, k, size) * taps[k]
    return total
