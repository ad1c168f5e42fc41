"""Overlapped motion compensation in which well-matched paths outweigh the others."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc.ops.blocks import constant, corners, overlap_add, patches, slice_size
from torchfruc.ops.checks import Time, as_times, check_out, check_pair
from torchfruc.ops.field import fixed_point, grid_size, subsampling
from torchfruc.ops.frames import as_float, empty_frame, mix, settle, value_range
from torchfruc.ops.pyramid.trajectories import Trajectories
from torchfruc.ops.twins import twin
from torchfruc.tuning import rendering as tuning
from torchfruc.tuning.rendering import CELL, LEAD, PATCH, TAPS
from torchfruc.tuning.units import PHASES


def weighted_obmc(
    frame0: Tensor,
    frame1: Tensor,
    paths: Trajectories,
    t: Time = 0.5,
    *,
    luma: tuple[Tensor, Tensor],
    static: Tensor | None = None,
    out: Tensor | None = None,
) -> Tensor:
    """The frame at time t: each path paints a 32x32 patch, and the patches are averaged.

    A patch is both frames sampled along the path by a Lanczos filter and mixed by time; where the
    path leaves one frame, only the other is used. Its weight at a pixel is the product of a sin^1.5
    window, the path's own weight, and 1 / (4 + e), with e the mean luma difference between the
    path's two ends over 4x4 pixels. This is the paper's adaptive fusion, made continuous.

    Args:
        frame0, frame1: Full-size frames, or planes of them subsampled by 2 or 4. (N, C, H, W)
        paths: Traced for the same t.
        t: A time in [0, 1], or one per sample.
        luma: The full-size uint8 luma of both frames, from `ops.luma`. 2 x (N, 1, H, W)
        static: True for pixels that are only cross-faded. (N, 1, H, W)
        out: Where to write the result. It must not overlap the frames.

    Returns:
        The finished frame, in the dtype and value range of its sources. (N, C, H, W)
    """
    check_pair(frame0, frame1)
    check_out(out, frame0)
    steps = subsampling(paths.offsets, paths.frame_size, frame0)
    if paths.block_size not in (8, 16):
        raise ValueError(f"The paths' block_size must be 8 or 16, got {paths.block_size}.")
    count, grid = frame0.shape[0], grid_size(paths.frame_size, (paths.block_size,) * 2)
    full = count, 1, *paths.frame_size
    static = torch.zeros_like(luma[0], dtype=torch.bool) if static is None else static
    for name, value, shape, dtype in (
        ("offsets", paths.offsets, (count, 4, *grid), torch.float32),
        ("weights", paths.weights, (count, *grid), torch.float32),
        ("luma[0]", luma[0], full, torch.uint8),
        ("luma[1]", luma[1], full, torch.uint8),
        ("static", static, full, torch.bool),
    ):
        if value.shape != shape or value.dtype != dtype or value.device != frame0.device:
            raise ValueError(
                f"{name} must be {dtype} shaped {shape} on {frame0.device}, got {value.dtype} "
                f"shaped {tuple(value.shape)} on {value.device}."
            )
    motion = paths.offsets.detach(), paths.weights.detach(), as_times(t, frame0)
    return _weighted_obmc(frame0, frame1, *luma, static, *motion, paths.block_size, *steps, out=out)


@twin(fake=empty_frame, renders=True)
def _weighted_obmc(
    frame0: Tensor,
    frame1: Tensor,
    luma0: Tensor,
    luma1: Tensor,
    static: Tensor,
    offsets: Tensor,
    weights: Tensor,
    t: Tensor,
    block: int,
    down: int,
    across: int,
) -> Tensor:
    # From here on, frame0's samples and then frame1's make one batch of 2N.
    frames, guides = torch.cat([as_float(frame0), as_float(frame1)]), torch.cat([luma0, luma1])
    reach = (PATCH - block) // 2
    home = (corners(weights, (block, block)) - reach) * PHASES
    places = home + torch.cat(fixed_point(offsets, PHASES).split(2, dim=1))

    # The bands depend on the frame's size alone, so a sample's sums do not depend on its batch.
    rows, columns = weights.shape[1:]
    band = max(slice_size(frames.device) // (8 * PATCH * PATCH * columns), 1)
    tall, wide, overhang = block // down, block // across, (PATCH - block) // down
    finished, carried = [], None
    for top in range(0, rows, band):
        at, trust = places[:, :, top : top + band], weights[:, None, None, None, top : top + band]
        pieces = _paint(frames, at, trust / _disagreement(guides, at), t, down, across)
        sums = overlap_add(pieces, (tall, wide))
        if carried is not None:
            sums = sums + F.pad(carried, (0, 0, 0, sums.shape[2] - overhang))
        finished.append(sums[:, :, :-overhang])
        carried = sums[:, :, -overhang:]
    sums = torch.cat([*finished, sums[:, :, -overhang:]], dim=2)
    sums = sums.narrow(2, reach // down, frame0.shape[2])
    sums = sums.narrow(3, reach // across, frame0.shape[3])

    faded = mix(frames[: len(t)], frames[len(t) :], t)
    frame = torch.where(static[..., ::down, ::across], faded, sums[:, :-1] / sums[:, -1:])
    lowest, highest = value_range(frame0, frame1)  # the filter overshoots at sharp edges
    frame = torch.where(frame < lowest, lowest, torch.where(frame > highest, highest, frame))
    return settle(frame, frame0, frame1, t)


def _disagreement(guides: Tensor, places: Tensor) -> Tensor:
    """The SAD of each cell of each patch, to half a pixel, plus the noise floor."""
    halves = (places + PHASES // 4) // (PHASES // 2)
    below = patches(guides, halves >> 1, PATCH, PATCH).short()
    a, b = ((below + patches(guides, (halves + 1) >> 1, PATCH, PATCH) + 1) >> 1).chunk(2)
    cells = (a - b).abs().unflatten(3, (-1, CELL)).unflatten(2, (-1, CELL))
    return cells.sum((3, 5), dtype=torch.int16) + tuning.NOISE


def _paint(
    frames: Tensor, places: Tensor, cells: Tensor, t: Tensor, down: int, across: int
) -> Tensor:
    """Weighted patches, with their weights as a last channel. (N, C + 1, height, width, h, w)"""
    device, dtype = frames.device, frames.dtype
    height, width = PATCH // down, PATCH // across
    steps = constant([across, down], device).view(2, 1, 1)
    places = (places + steps // 2) // steps

    samples = patches(frames, places // PHASES - LEAD, height + TAPS - 1, width + TAPS - 1)
    filters = constant(tuning.LANCZOS, device, dtype).T[:, places % PHASES]
    samples = _filter(_filter(samples, filters[:, :, 0], 3), filters[:, :, 1], 2)

    left, top = places[:, :, None, None, None].unbind(1)
    x = left + PHASES * torch.arange(width, device=device).view(-1, 1, 1)
    y = top + PHASES * torch.arange(height, device=device).view(-1, 1, 1, 1)
    inside = (x > -PHASES) & (x < PHASES * frames.shape[3])
    inside = inside & ((y > -PHASES) & (y < PHASES * frames.shape[2]))
    in_first, in_second = inside.to(dtype).chunk(2)
    late = (t.view(-1, 1, 1, 1, 1, 1) + (in_second - in_first)).clamp(0, 1)

    window = torch.outer(*(constant(tuning.window(n), device, dtype) for n in (height, width)))
    window = window.view(PATCH // CELL, -1, PATCH // CELL, width * CELL // PATCH, 1, 1)
    weight = (cells[:, :, :, None, :, None] * window).flatten(4, 5).flatten(2, 3)
    a, b = samples.chunk(2)
    return torch.cat([a * (weight * (1 - late)) + b * (weight * late), weight], dim=1)


def _filter(samples: Tensor, taps: Tensor, dim: int) -> Tensor:
    """Convolve each patch along `dim` with its own (TAPS, N, h, w) filter."""
    size, each = samples.shape[dim] - TAPS + 1, taps[:, :, None, None, None].unbind()
    total = samples.narrow(dim, 0, size) * each[0]
    for k in range(1, TAPS):
        total += samples.narrow(dim, k, size) * each[k]
    return total
