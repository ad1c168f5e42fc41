"""Overlapped motion compensation in which well-matched paths outweigh the others."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc.ops.blocks import constant, corners, overlap_add, slice_size
from torchfruc.ops.checks import Time, as_times, check_out, check_pair
from torchfruc.ops.derivatives import Recomputed
from torchfruc.ops.field import fixed_point, subsampling
from torchfruc.ops.frames import as_float, empty_frame, mix, settle, value_range
from torchfruc.ops.pyramid.checks import as_picture, as_relit, check_tensor
from torchfruc.ops.pyramid.scene.bars import bounds, outside
from torchfruc.ops.pyramid.scene.objects import Objects, masks_of
from torchfruc.ops.pyramid.trajectories import Trajectories, check_paths
from torchfruc.ops.pyramid.weights import Box, boxed_patches, merge_paths, weigh
from torchfruc.ops.tracking import clamped
from torchfruc.ops.twins import twin
from torchfruc.private import HAS_AUTOGRAD
from torchfruc.tuning.rendering import LANCZOS, LEAD, LIGHT_ROWS, PATCH, TAPS
from torchfruc.tuning.units import PHASES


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
    out: Tensor | None = None,
) -> Tensor:
    """The frame at time t: each path paints a 32x32 patch, and the patches are averaged.

    A patch is both frames sampled along the path by a Lanczos filter and mixed by time. Its weight
    is the product of a sine window, the path's own weight, and (5 + texture) / (4 + error)^2,
    with the error being the luma difference between the path's ends. Both are means over 4x4
    pixels, and the weight is linear between those. This is the paper's adaptive fusion, made
    continuous.

    Where one end of a path is outside the picture, on a static pixel or on an object, only the
    other is used, in the light of time t. A path with both ends on an object covers the others.

    Args:
        frame0, frame1: Full-size frames, or planes of them subsampled by 2 or 4. (N, C, H, W)
        paths: Traced for the same t.
        t: A time in [0, 1], or one per sample.
        luma: The full-size uint8 luma of both frames, from `match_light`. 2 x (N, 1, H, W)
        static: True for pixels that are only cross-faded. (N, 1, H, W)
        picture, relit, objects: From `find_picture`, `match_light` and `find_objects`.
        out: Where to write the result. It must not overlap the frames.

    Returns:
        The finished frame, in the dtype and value range of its sources. (N, C, H, W)
    """
    check_pair(frame0, frame1)
    check_out(out, frame0)
    check_paths(paths)
    steps = subsampling(paths.offsets, paths.frame_size, frame0)
    full, device = (frame0.shape[0], 1, *paths.frame_size), frame0.device
    check_tensor("luma[0]", luma[0], full, torch.uint8, device)
    check_tensor("luma[1]", luma[1], full, torch.uint8, device)
    static = torch.zeros_like(luma[0], dtype=torch.bool) if static is None else static
    check_tensor("static", static, full, torch.bool, device)
    known = static, masks_of(objects, static), as_picture(picture, static), as_relit(relit, static)
    motion = paths.offsets.detach(), paths.weights.detach(), as_times(t, frame0)
    return paint_paths(frame0, frame1, *luma, *known, *motion, paths.block_size, *steps, out=out)


@twin(fake=empty_frame, renders=True)
def paint_paths(
    frame0: Tensor,
    frame1: Tensor,
    luma0: Tensor,
    luma1: Tensor,
    static: Tensor,
    objects: Tensor,
    picture: Tensor,
    relit: Tensor,
    offsets: Tensor,
    weights: Tensor,
    t: Tensor,
    block: int,
    down: int,
    across: int,
) -> Tensor:
    """`weighted_obmc`, unchecked. `objects` has two masks or none."""
    a, b = as_float(frame0), as_float(frame1)
    bars = outside(corners(a, (1, 1))[None], bounds(picture, a, down, across))
    change = _mean_change(a, b, ~bars & relit.view(-1, 1, 1, 1))[..., None, None]

    # From here on, frame0's samples and then frame1's make one batch of 2N.
    frames, guides, boxes = torch.cat([a, b]), torch.cat([luma0, luma1]), picture.repeat(2, 1)
    covers = static.byte().repeat(2, 1, 1, 1)
    if objects.shape[1]:
        covers = covers + 2 * torch.cat(objects.byte().split(1, dim=1))
    box, own_box = bounds(boxes, guides), bounds(boxes, a, down, across)

    def paint(places: Tensor, trust: Tensor, frames: Tensor, change: Tensor) -> Tensor:
        weight, late = weigh(guides, covers, box, places, trust, t.to(a.dtype), (down, across))
        first, second = _sample(frames, places, own_box, down, across).chunk(2)
        values = first * (1 - late) + second * late + change * (t.view(-1, *[1] * 5) - late)
        return torch.cat([torch.where(weight > 0, values * weight, 0), weight], dim=1)

    offsets, size = fixed_point(offsets, PHASES), (*a.shape[2:], down, across)
    layer = functools.partial(_layer, paint, (frames, change), size)
    if block == 8:
        weights, joined, trust = merge_paths(offsets, weights)
        sums = layer(offsets, weights, 8) + layer(joined, trust, 16)
    else:
        sums = layer(offsets, weights, 16)

    frame = torch.where(
        bars | static[..., ::down, ::across], mix(a, b, t), sums[:, :-1] / sums[:, -1:]
    )
    frame = clamped(frame, *value_range(frame0, frame1))  # the filter overshoots at sharp edges
    return settle(frame, frame0, frame1, t)


def _mean_change(a: Tensor, b: Tensor, counted: Tensor) -> Tensor:
    """From a to b in each channel, over some rows of the counted pixels. (N, C, 1, 1)"""
    change, counted = (b - a)[:, :, ::LIGHT_ROWS], counted[:, :, ::LIGHT_ROWS]
    total = torch.where(counted & change.isfinite(), change, 0).sum((2, 3), keepdim=True)
    return total / counted.sum((2, 3), keepdim=True).clamp(min=1)


def _layer(
    paint: Callable[..., Tensor],
    sources: tuple[Tensor, ...],
    size: tuple[int, ...],
    offsets: Tensor,
    weights: Tensor,
    block: int,
) -> Tensor:
    """The sum of one grid's weighted patches, with that of their weights as a last channel."""
    height, width, down, across = size
    reach = (PATCH - block) // 2
    places = (corners(weights, (block, block)) - reach) * PHASES + torch.cat(
        offsets.split(2, dim=1)
    )

    def add_up(rows: slice, *sources: Tensor) -> Tensor:
        pieces = paint(places[:, :, rows], weights[:, rows], *sources)
        return overlap_add(pieces, (block // down, block // across))

    # The bands depend on the frame's size alone, so a sample's sums do not depend on its batch.
    # With a gradient, the backward pass paints each again, so that only one is held at a time.
    (rows, columns), recorded = weights.shape[1:], sources[0].requires_grad and HAS_AUTOGRAD
    band = max(slice_size(weights.device) // ((16 if recorded else 8) * PATCH * PATCH * columns), 1)
    overhang = (PATCH - block) // down
    finished, carried = [], None
    for top in range(0, rows, band):
        part = functools.partial(add_up, slice(top, top + band))
        sums = Recomputed.apply(part, *sources) if recorded else part(*sources)
        if carried is not None:
            sums = sums + F.pad(carried, (0, 0, 0, sums.shape[2] - overhang))
        finished.append(sums[:, :, :-overhang])
        carried = sums[:, :, -overhang:]
    sums = torch.cat([*finished, sums[:, :, -overhang:]], dim=2)
    return sums.narrow(2, reach // down, height).narrow(3, reach // across, width)


def _sample(frames: Tensor, places: Tensor, box: Box, down: int, across: int) -> Tensor:
    """The patches whose corners are at full-size `places`. (2N, C, height, width, h, w)"""
    steps = constant([across, down], frames.device).view(2, 1, 1)
    places = (places + steps // 2) // steps
    size = PATCH // down + TAPS - 1, PATCH // across + TAPS - 1
    samples = boxed_patches(frames, places // PHASES - LEAD, *size, box)
    filters = constant(LANCZOS, frames.device, frames.dtype).T[:, places % PHASES]
    return _filter(_filter(samples, filters[:, :, 0], 3), filters[:, :, 1], 2)


def _filter(samples: Tensor, taps: Tensor, dim: int) -> Tensor:
    """Convolve each patch along `dim` with its own (TAPS, N, h, w) filter."""
    size, each = samples.shape[dim] - TAPS + 1, taps[:, :, None, None, None].unbind()
    total = samples.narrow(dim, 0, size) * each[0]
    for k in range(1, TAPS):
        total += samples.narrow(dim, k, size) * each[k]
    return total
