"""Twin of `ops.pyramid.obmc.painting`.

A task is a band of one frame. Its tiles are summed a strip at a time, and then each row of the
strip is finished. No tile depends on another, so the result is the same however it is cut.
"""

from typing import Any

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
)
from torchfruc.kernels.cpu.pyramid.obmc.merging import ends_of, merge_paths
from torchfruc.kernels.cpu.pyramid.obmc.sampling import (
    PITCH,
    STRIP,
    add_constant,
    add_samples,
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
from torchfruc.kernels.cpu.pyramid.regions import plane_of
from torchfruc.kernels.cpu.runtime.arrays import frames_like
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import copy_rows, settle_row, share
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, load, retype, splat, store
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run
from torchfruc.tuning.rendering import FULL_FADE, TILE

_ONE = np.float32(1)
_PLANE = TILE * PITCH  # floats in one channel's sums
_TASKS = 8  # for each thread, since some bands have more paths than others


def obmc_tiles(frame0: Tensor, *rest: Any, out: Tensor | None = None) -> Tensor:
    out = frames_like(frame0) if out is None else out
    paint(*prepare(frame0, *rest), out.numpy())
    return out.to(frame0.dtype)


def paint(sources: Sources, motion: Motion, masks: Masks, out: np.ndarray) -> None:
    """Write the frames."""
    (count, channels), threads = out.shape[:2], torch.get_num_threads()
    rows = -(-motion.luma0.shape[2] // TILE)
    parts = min(-(-_TASKS * threads // count), rows) if threads > 1 else 1
    room = WORKSPACE_BYTES + 4 * channels * _PLANE
    run(_obmc_tiles, count * parts, sources, motion, masks, parts, out, scratch=room)


@inline
def in_picture(box: Pointer, j: int, i: int) -> bool:
    """Whether any of tile (j, i) is."""
    return box[0] // TILE <= i <= box[2] // TILE and box[1] // TILE <= j <= box[3] // TILE


@inline
def _paint_tile(
    sums: Pointer, sources: Sources, n: int, t: float, count: int, work: Workspace
) -> None:
    """Sum the weighed paths in `work`, in each channel."""
    steps, box, channels = sources.steps, address(sources.box, n), sources.frame0.shape[1]
    size = TILE // steps[0], TILE // steps[1]
    for c in range(channels):
        for y in range(size[0]):
            store(sums + (c * _PLANE + y * PITCH), splat(np.float32(0), 16))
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


@routine
def _any(row: Pointer, count: int) -> bool:
    found = np.uint8(0)
    for x in range(count):
        found |= row[x]
    return found != 0


@inline
def find_fades(out: Pointer, masks: Masks, sources: Sources, n: int, y: int, span: Size) -> bool:
    """Write the cross-fade's share of row y, from `span[0]`. False if it has none."""
    (left, right), (down, across), box = span, sources.steps, address(sources.box, n)
    first, end = (box[0], box[2] + 1) if box[1] <= y <= box[3] else (right, right)
    static = address(masks.static, n, 0, y * down, left * across)
    fade = address(masks.fade, n, 0, y * down, left * across)
    length = (right - 1 - left) * across + 1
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
def _finish_strip(
    out: np.ndarray,
    sums: Pointer,
    sources: Sources,
    masks: Masks,
    place: tuple[int, int, int],
    t: float,
    shares: Pointer,
) -> None:
    """Turn the sums of the strip from (sample, full-size top, left) into pixels."""
    (n, top, left), (down, across) = place, sources.steps
    top, right, left = top // down, min((left + STRIP) // across, out.shape[3]), left // across
    for y in range(top, min(top + TILE // down, out.shape[2])):
        fades = find_fades(shares, masks, sources, n, y, (left, right))
        for c in range(out.shape[1]):
            row, bounds = sums + (c * _PLANE + (y - top) * PITCH), address(sources.bounds, n, c)
            a, b = address(sources.frame0, n, c, y, left), address(sources.frame1, n, c, y, left)
            if fades:
                _fade_row(row, a, b, t, shares, right - left)
            black, white = splat(bounds[0], 16), splat(bounds[1], 16)
            for x in range(0, right - left, 16):
                store(row + x, min(white, max(black, load(row + x, 16))))
            settle_row(address(out, n, c, y, left), row, a, b, right - left)


@Kernel
def _obmc_tiles(
    queue: np.ndarray,
    scratch: np.ndarray,
    sources: Sources,
    motion: Motion,
    masks: Masks,
    parts: int,
    out: np.ndarray,
) -> None:
    work, sums = workspace(address(scratch)), retype(address(scratch, WORKSPACE_BYTES), np.float32)
    (down, across), (_, _, height, width) = sources.steps, motion.luma0.shape
    for task in claim(queue):
        n, (first, end) = task // parts, share(task % parts, parts, -(-height // TILE))
        t, blocks, scene = motion.times[n], blocks_of(motion, n), scene_of(motion, masks, n)
        if t == 0 or t == 1:
            source = sources.frame0 if t == 0 else sources.frame1
            copy_rows(
                out[n], source[n], first * TILE // down, min(end * TILE // down, out.shape[2])
            )
            continue
        for j in range(first, end):
            for left in range(0, width, STRIP):
                for x in range(left, min(left + STRIP, width), TILE):
                    if in_picture(address(motion.box, n), j, x // TILE):
                        count = merge_paths(
                            work.paths, work.nodes, blocks, j, x // TILE, work.spare
                        )
                        weigh(scene, count, work)
                        _paint_tile(sums + (x - left) // across, sources, n, t, count, work)
                _finish_strip(out, sums, sources, masks, (n, j * TILE, left), t, work.pixels)
