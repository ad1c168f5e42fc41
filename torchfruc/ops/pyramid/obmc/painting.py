"""Overlapped motion compensation in which well-matched paths outweigh the others."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfruc._dispatch.backend import cpu_shortcut
from torchfruc._dispatch.copying import slice_size
from torchfruc._dispatch.derivatives import Recomputed
from torchfruc._dispatch.tracking import clamped
from torchfruc._dispatch.twins import twin
from torchfruc._tuning.rendering import FULL_FADE, LANCZOS, LEAD, LIGHT_ROWS, MOST_PATHS, TAPS, TILE
from torchfruc._tuning.units import PHASES
from torchfruc.ops.blocks import constant, corners
from torchfruc.ops.checks import Time, as_times, check_pair
from torchfruc.ops.field import grid_size, subsampling
from torchfruc.ops.frames import Planes, as_float, empty_frame, mix, settle, value_range
from torchfruc.ops.pyramid.checks import as_picture, as_relit, check_tensor
from torchfruc.ops.pyramid.neighbours import Neighbours, neighbours_of, outer_motion
from torchfruc.ops.pyramid.obmc.merging import merge_paths
from torchfruc.ops.pyramid.obmc.weights import Scene, boxed_patches, covers_of, weigh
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
    """The frame at time t: each 16x16 tile is a weighted mean of the paths of the blocks around it.

    Paths that agree are merged, which leaves about three. Each samples both frames with a Lanczos
    filter. Its weight is found every 4 pixels, and is linear in between. It grows with the trust
    and the nearness of its blocks, and with (5 + texture) / (4 + error)^2, where the error is the
    luma difference between its ends. This is the paper's adaptive fusion, made continuous.

    The ends are mixed by time, and by how well the `neighbours` continue the path from each. Where
    one end is outside the picture, on a static pixel or on an object, only the other is used, in
    the light of time t. A path with both ends on an object outweighs the others.

    Args:
        frame0, frame1: Full-size frames, or planes of them subsampled by 2 or 4. (N, C, H, W)
        paths: Traced for the same t.
        t: A time in [0, 1], or one per sample.
        luma: The full-size uint8 luma of both frames, from `match_light`. 2 x (N, 1, H, W)
        static: True for pixels that are only cross-faded. (N, 1, H, W)
        picture, relit, objects: From `find_picture`, `match_light` and `find_objects`.
        fade: The cross-fade's share of the other pixels, up to 255. uint8 (N, 1, H, W)
        neighbours: From `neighbouring_motion`.

    Returns:
        The finished frame, in the dtype and value range of its sources. (N, C, H, W)
    """
    check_pair(frame0, frame1)
    scene = SceneInfo(luma, static, picture, relit, objects, fade, neighbours)
    return obmc_tiles(*_arguments(frame0, frame1, paths, t, scene))


def obmc_planes(
    starts: Planes, ends: Planes, paths: Trajectories, t: Time, scene: SceneInfo
) -> Planes:
    """`weighted_obmc` of each group of planes. The CPU's kernel weighs once for luma and chroma."""
    for a, b in zip(starts, ends, strict=True):
        check_pair(a, b)
    done = ()
    if len(starts) > 1 and starts[0].dtype == starts[1].dtype != torch.float64 and len(starts[0]):
        chroma = (starts[1], ends[1]), subsampling(paths.offsets, paths.frame_size, starts[1])
        given = *chroma, *_arguments(starts[0], ends[0], paths, t, scene)
        done = cpu_shortcut("pyramid.obmc.painting", "obmc_planes", (*starts, *ends), *given) or ()
    rest = zip(starts[len(done) :], ends[len(done) :], strict=True)
    return *done, *(obmc_tiles(*_arguments(a, b, paths, t, scene)) for a, b in rest)


def _arguments(
    frame0: Tensor, frame1: Tensor, paths: Trajectories, t: Time, scene: SceneInfo
) -> tuple[Any, ...]:
    """Those of `obmc_tiles`, checked."""
    check_paths(paths)
    luma, static, picture, relit, objects, fade, neighbours = scene
    steps = subsampling(paths.offsets, paths.frame_size, frame0)
    full, device = (frame0.shape[0], 1, *paths.frame_size), frame0.device
    check_tensor("luma[0]", luma[0], full, torch.uint8, device)
    check_tensor("luma[1]", luma[1], full, torch.uint8, device)
    static = torch.zeros_like(luma[0], dtype=torch.bool) if static is None else static
    check_tensor("static", static, full, torch.bool, device)
    fade = luma[0][:, :0] if fade is None else check_tensor("fade", fade, full, torch.uint8, device)
    masks = static, fade, masks_of(objects, static)
    known = *luma, *masks, as_picture(picture, static), as_relit(relit, static)
    offsets, weights = paths.offsets.detach(), paths.weights.detach()
    motion = offsets, weights, *neighbours_of(neighbours, offsets), as_times(t, frame0)
    return frame0, frame1, *known, *motion, paths.block_size, *steps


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
    a, b = as_float(frame0), as_float(frame1)
    bars = outside(corners(a, (1, 1))[None], bounds(picture, a, down, across))
    change = _mean_change(a, b, ~bars & relit.view(-1, 1, 1, 1))[..., None, None]

    # From here on, frame0's samples and then frame1's make one batch of 2N.
    frames, boxes = torch.cat([a, b]), picture.repeat(2, 1)
    masks = torch.cat([luma0, luma1]), covers_of(static, objects), bounds(boxes, luma0)
    scene = Scene(*masks, *outer_motion(earlier, later, scales), block)
    own_box, times = bounds(boxes, a, down, across), t.to(a.dtype).view(-1, 1, 1, 1, 1, 1)

    def paint(tiles: Tensor, frames: Tensor, change: Tensor) -> Tensor:
        ends, support = merge_paths(offsets, weights, tiles, block)
        places = tiles[:, None] * PHASES + torch.cat(ends.split(2, dim=1))
        early, late = weigh(scene, places, support, times, (down, across))
        first, second = _sample(frames, places, own_box, down, across).chunk(2)
        values = first * early + second * late + change * (times * early - (1 - times) * late)
        empty = support[:, None, :1, :1] == 0  # such a group has no weight, but may read infinity
        return values.masked_fill(empty, 0).sum(4) / (early + late).sum(4)

    # The parts depend on the frame's size alone, so a sample's sums do not depend on its batch.
    # With a gradient, the backward pass paints each again, so that only one is held at a time.
    grid, recorded = grid_size(luma0.shape[2:], (TILE, TILE)), frames.requires_grad
    at_once = slice_size(a.device) // ((16 if recorded else 8) * TILE**2 * MOST_PATHS[block])
    parts = corners(a.new_empty(grid), (TILE, TILE)).flatten(1).split(at_once, dim=1)
    painters = (functools.partial(paint, tiles) for tiles in parts)
    tiles = [
        Recomputed.apply(p, frames, change) if recorded else p(frames, change) for p in painters
    ]
    painted = torch.cat(tiles, dim=4).unflatten(4, grid).permute(0, 1, 4, 2, 5, 3)
    frame = painted.flatten(4).flatten(2, 3)[:, :, : a.shape[2], : a.shape[3]]

    faded = mix(a, b, t)
    if fade.shape[1]:
        share = fade[..., ::down, ::across].to(a.dtype) / FULL_FADE
        frame = torch.where(share > 0, frame + (faded - frame) * share, frame)
    frame = torch.where(bars | static[..., ::down, ::across], faded, frame)
    frame = clamped(frame, *value_range(frame0, frame1))  # the filter overshoots at sharp edges
    return settle(frame, frame0, frame1, t)


def _mean_change(a: Tensor, b: Tensor, counted: Tensor) -> Tensor:
    """From a to b in each channel, over some rows of the counted pixels. (N, C, 1, 1)"""
    change, counted = (b - a)[:, :, ::LIGHT_ROWS], counted[:, :, ::LIGHT_ROWS]
    total = torch.where(counted & change.isfinite(), change, 0).sum((2, 3), keepdim=True)
    return total / counted.sum((2, 3), keepdim=True).clamp(min=1)


def _sample(frames: Tensor, places: Tensor, box: Box, down: int, across: int) -> Tensor:
    """The tiles whose corners are at full-size `places`. (2N, C, height, width, K, M)"""
    steps = constant([across, down], frames.device).view(2, 1, 1)
    places = (places + steps // 2) // steps
    size = TILE // down + TAPS - 1, TILE // across + TAPS - 1
    samples = boxed_patches(frames, places // PHASES - LEAD, *size, box)
    filters = constant(LANCZOS, frames.device, frames.dtype).T[:, places % PHASES]
    return _filter(_filter(samples, filters[:, :, 0], 3), filters[:, :, 1], 2)


def _filter(samples: Tensor, taps: Tensor, dim: int) -> Tensor:
    """Convolve each tile along `dim` with its own (TAPS, N, K, M) filter."""
    size, each = samples.shape[dim] - TAPS + 1, taps[:, :, None, None, None].unbind()
    total = samples.narrow(dim, 0, size) * each[0]
    for k in range(1, TAPS):
        total += samples.narrow(dim, k, size) * each[k]
    return total
