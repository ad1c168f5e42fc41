"""Twin of `ops.pyramid.obmc.painting`.

A task is a band of one frame. Its tiles are summed a strip at a time, and then each row of the
strip is finished. No tile depends on another, so the result is the same however it is cut.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.obmc.inputs import (
    FADE,
    STATIC,
    Masks,
    Motion,
    Sources,
    blocks_of,
    prepare,
    scene_of,
    sources_of,
)
from torchfruc.kernels.cpu.pyramid.obmc.merging import ends_of, merge_paths
from torchfruc.kernels.cpu.pyramid.obmc.sampling import (
    PITCH,
    STRIP,
    add_constant,
    add_samples,
    add_side_by_side,
    subsampled,
)
from torchfruc.kernels.cpu.pyramid.obmc.weights import (
    AREA,
    WORKSPACE_BYTES,
    Size,
    Workspace,
    spread,
    weigh,
    workspace,
)
from torchfruc.kernels.cpu.pyramid.regions import fetch_rows, plane_of
from torchfruc.kernels.cpu.runtime.arrays import frames_like
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import copy_rows, settle, settle_row, share
from torchfruc.kernels.cpu.runtime.simd import (
    Pointer,
    address,
    bitmask,
    join,
    load,
    retype,
    splat,
    store,
)
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run
from torchfruc.tuning.rendering import FULL_FADE, TILE

_ONE = np.float32(1)
_PLANE = TILE * PITCH  # floats in one channel's sums
_AHEAD = 8  # rows below a tile that its paths have mostly read already
_TASKS = 8  # for each thread, since some bands have more paths than others


class Canvas(NamedTuple):
    """A group of planes of one size: where they come from, and where they go."""

    sources: Sources
    out: np.ndarray


def obmc_tiles(frame0: Tensor, *rest: Any, out: Tensor | None = None) -> Tensor:
    out = frames_like(frame0) if out is None else out
    sources, motion, masks = prepare(frame0, *rest)
    paint(Canvas(sources, out.numpy()), motion, masks)
    return out.to(frame0.dtype)


def obmc_planes(chroma: tuple[Tensor, Tensor], steps: Size, *args: Any) -> tuple[Tensor, Tensor]:
    """`obmc_tiles(*args)`, and the same for `chroma`. The paths are merged and weighed once."""
    outs, (picture, relit) = (frames_like(args[0]), frames_like(chroma[0])), args[7:9]
    sources, motion, masks = prepare(*args)
    second = Canvas(sources_of(*chroma, picture, relit, steps), outs[1].numpy())
    paint(Canvas(sources, outs[0].numpy()), motion, masks, second)
    return outs[0].to(args[0].dtype), outs[1].to(chroma[0].dtype)


def paint(first: Canvas, motion: Motion, masks: Masks, second: Canvas | None = None) -> None:
    """Write the frames."""
    second = second or first._replace(out=first.out[:, :0])
    count, threads = len(first.out), torch.get_num_threads()
    rows = -(-motion.luma0.shape[2] // TILE)
    parts = min(-(-_TASKS * threads // count), rows) if threads > 1 else 1
    room = WORKSPACE_BYTES + 4 * (first.out.shape[1] + second.out.shape[1]) * _PLANE
    run(_obmc_tiles, count * parts, (first, second), motion, masks, parts, scratch=room)


@inline
def in_picture(box: Pointer, j: int, i: int) -> bool:
    """Whether any of tile (j, i) is."""
    return box[0] // TILE <= i <= box[2] // TILE and box[1] // TILE <= j <= box[3] // TILE


@inline
def _clear(sums: Pointer, channels: int, rows: int) -> None:
    for c in range(channels):
        for y in range(rows):
            store(sums + (c * _PLANE + y * PITCH), splat(np.float32(0), 16))


@inline
def _paint_tile(
    sums: Pointer, sources: Sources, n: int, t: float, count: int, work: Workspace
) -> None:
    """Sum the weighed paths in `work`, in each channel."""
    steps, box, channels = sources.steps, address(sources.box, n), sources.frame0.shape[1]
    size = TILE // steps[0], TILE // steps[1]
    _clear(sums, channels, size[0])
    for k in range(count):
        spread(work, k, address(sources.spreading), steps)
        for side in range(2):
            frames = sources.frame1 if side else sources.frame0
            place = subsampled(ends_of(work.paths, k)[side], steps)
            weights = work.pixels + side * AREA
            for c in range(channels):
                plane, change = plane_of(frames, n, c, box), sources.change[n, c]
                add_samples(sums + c * _PLANE, weights, plane, place, size, work.spare)
                if change != 0:  # bring this end to the light of time t
                    add_constant(
                        sums + c * _PLANE, weights, change * (t - np.float32(side)), size[0]
                    )


@inline
def _is_chroma(sources: Sources, n: int) -> bool:
    """Whether `_paint_chroma` applies: two planes of bytes at half the width, in steady light."""
    if sources.frame0.itemsize > 1 or sources.frame0.shape[1] != 2 or sources.steps[1] != 2:
        return False
    return sources.change[n, 0] == 0 and sources.change[n, 1] == 0


@inline
def _paint_chroma(sums: Pointer, sources: Sources, n: int, count: int, work: Workspace) -> None:
    """`_paint_tile`, with U and V side by side in one vector."""
    box, rows = address(sources.box, n), TILE // sources.steps[0]
    _clear(sums, 1, rows)
    for k in range(count):
        spread(work, k, address(sources.spreading), sources.steps)
        for side in range(2):
            frames, weights = sources.frame1 if side else sources.frame0, work.pixels + side * AREA
            for y in range(rows):
                half = load(weights + 16 * y, 8)
                store(weights + 16 * y, join(half, half))
            planes = plane_of(frames, n, 0, box), plane_of(frames, n, 1, box)
            place = subsampled(ends_of(work.paths, k)[side], sources.steps)
            add_side_by_side(sums, weights, planes, place, rows, work.spare)
    for y in range(rows):
        store(sums + (_PLANE + y * PITCH), load(sums + (y * PITCH + 8), 8))


@inline
def _any(row: Pointer, count: int) -> bool:
    found, whole = 0, count & -64
    for x in range(0, whole, 64):
        found |= bitmask(load(row + x, 64) > 0)
    for x in range(whole, count):
        found |= row[x]
    return found != 0


@inline
def find_fades(out: Pointer, masks: Masks, sources: Sources, n: int, y: int, span: Size) -> bool:
    """Write the cross-fade's share of row y, from `span[0]`. False if it has none."""
    (left, right), (down, across), box = span, sources.steps, address(sources.box, n)
    first, end = (box[0], box[2] + 1) if box[1] <= y <= box[3] else (right, right)
    static = address(masks.static, n, 0, y * down, left * across)
    fade = address(masks.fade, n, 0, y * down, left * across)
    length = min((right - left) * across, masks.static.shape[3] - left * across)
    partly = masks.used[n] & FADE != 0 and _any(fade, length)
    if not (
        partly or first > left or end < right or (masks.used[n] & STATIC and _any(static, length))
    ):
        return False
    for x in range(right - left):
        whole = (static[x * across] != 0) | (x + left < first) | (x + left >= end)
        out[x] = _ONE if whole else np.float32(fade[x * across] * partly) / np.float32(FULL_FADE)
    return True


@routine
def _fade_row(sums: Pointer, a: Pointer, b: Pointer, t: float, shares: Pointer, width: int) -> None:
    for x in range(width):
        mixed, own = np.float32(a[x]) * (_ONE - t) + np.float32(b[x]) * t, sums[x]
        partly = own + (mixed - own) * shares[x] if shares[x] > 0 else own
        sums[x] = mixed if shares[x] == 1 else partly


@inline
def _finish_row(
    out: Pointer, sums: Pointer, ends: tuple[Pointer, Pointer], bounds: Pointer, width: int
) -> None:
    """Clip the sums to the sources' range, and write them in their dtype."""
    black, white, whole = splat(bounds[0], 16), splat(bounds[1], 16), width & -16
    for x in range(0, whole, 16):
        settle(out + x, min(white, max(black, load(sums + x, 16))), ends[0] + x, ends[1] + x)
    if whole < width:
        store(sums, min(white, max(black, load(sums + whole, 16))))
        settle_row(out + whole, sums, ends[0] + whole, ends[1] + whole, width - whole)


@inline
def _finish_strip(
    canvas: Canvas,
    sums: Pointer,
    masks: Masks,
    place: tuple[int, int, int],
    t: float,
    shares: Pointer,
) -> None:
    """Turn the sums of the strip from (sample, full-size top, left) into pixels."""
    sources, out = canvas
    (n, top, left), (down, across) = place, sources.steps
    top, right, left = top // down, min((left + STRIP) // across, out.shape[3]), left // across
    for y in range(top, min(top + TILE // down, out.shape[2])):
        fades = find_fades(shares, masks, sources, n, y, (left, right))
        for c in range(out.shape[1]):
            row, bounds = sums + (c * _PLANE + (y - top) * PITCH), address(sources.bounds, n, c)
            a, b = address(sources.frame0, n, c, y, left), address(sources.frame1, n, c, y, left)
            if fades:
                _fade_row(row, a, b, t, shares, right - left)
            _finish_row(address(out, n, c, y, left), row, (a, b), bounds, right - left)


@inline
def _copy_band(canvas: Canvas, n: int, t: float, first: int, end: int) -> None:
    """For t = 0 and t = 1: these rows of tiles, from the source frame."""
    (sources, out), rows = canvas, TILE // canvas.sources.steps[0]
    source = sources.frame0 if t == 0 else sources.frame1
    copy_rows(out[n], source[n], first * rows, min(end * rows, out.shape[2]))


@inline
def _paint_strip(
    canvases: tuple[Canvas, Canvas],
    motion: Motion,
    masks: Masks,
    place: tuple[int, int, int],
    work: Workspace,
    sums: tuple[Pointer, Pointer],
) -> None:
    """Paint and finish the strip from (sample, top, left)."""
    (n, top, left), groups = place, 2 if canvases[1].out.shape[1] else 1
    t, blocks, scene = motion.times[n], blocks_of(motion, n), scene_of(motion, masks, n)
    for x in range(left, min(left + STRIP, motion.luma0.shape[3]), TILE):
        if not in_picture(address(motion.box, n), top // TILE, x // TILE):
            continue
        # Four tiles share a cache line of each row, so each asks for four of the rows below.
        for guide in scene.guides:
            fetch_rows(guide, x, top + TILE + _AHEAD + (x >> 2 & 12), 4)
        count = merge_paths(work.paths, work.nodes, blocks, top // TILE, x // TILE, work.spare)
        weigh(scene, count, work)
        for g in range(groups):
            sources = canvases[g].sources
            own = sums[g] + ((x - left) >> (sources.steps[1] >> 1))
            if _is_chroma(sources, n):
                _paint_chroma(own, sources, n, count, work)
            else:
                _paint_tile(own, sources, n, t, count, work)
    for g in range(groups):
        _finish_strip(canvases[g], sums[g], masks, place, t, work.pixels)


@Kernel
def _obmc_tiles(
    queue: np.ndarray,
    scratch: np.ndarray,
    canvases: tuple[Canvas, Canvas],
    motion: Motion,
    masks: Masks,
    parts: int,
) -> None:
    work, start = workspace(address(scratch)), retype(address(scratch, WORKSPACE_BYTES), np.float32)
    sums = start, start + canvases[0].out.shape[1] * _PLANE
    _, _, height, width = motion.luma0.shape
    for task in claim(queue):
        n, (first, end) = task // parts, share(task % parts, parts, -(-height // TILE))
        if motion.times[n] == 0 or motion.times[n] == 1:
            for canvas in canvases:
                _copy_band(canvas, n, motion.times[n], first, end)
            continue
        for top in range(first * TILE, end * TILE, TILE):
            for left in range(0, width, STRIP):
                _paint_strip(canvases, motion, masks, (n, top, left), work, sums)
