"""Twin of `ops.pyramid.weighted`.

A task is a tile of one frame. Its patches are painted in raster order, 16 rows at a time, into sums
that are 40 rows tall; the rows that no later patch reaches are finished, and the rest move up. A
pixel therefore sees the same additions in the same order however the frame is cut into tiles.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.frames import value_range
from torchfruc.kernels.cpu.pyramid.patch import add_weights, paint
from torchfruc.kernels.cpu.pyramid.paths import (
    GROUP,
    PATHS_BYTES,
    REACH,
    group_paths,
    path_at,
    subsampled,
)
from torchfruc.kernels.cpu.pyramid.regions import boxes, plane_of
from torchfruc.kernels.cpu.pyramid.scene.masks import covers
from torchfruc.kernels.cpu.pyramid.weights import (
    AREA,
    SPARE_BYTES,
    WEIGHTS,
    Size,
    blend_table,
    scene_of,
    weigh,
)
from torchfruc.kernels.cpu.runtime.arrays import fixed_point, frames_like, numbers, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, routine
from torchfruc.kernels.cpu.runtime.planes import copy_rows, pitch_for, settle_row, share
from torchfruc.kernels.cpu.runtime.simd import (
    Pointer,
    address,
    copy_row,
    load,
    retype,
    splat,
    store,
)
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning.rendering import LIGHT_ROWS, PATCH
from torchfruc.tuning.units import PHASES

_ONE = np.float32(1)
_ROWS = GROUP + 2 * REACH
_CACHED = 1 << 19  # bytes of sums that stay in a core's cache
_PATHS = SPARE_BYTES
_SUMS = _PATHS + PATHS_BYTES


class Job(NamedTuple):
    """The op's arguments, as this kernel and its adjoint take them."""

    frame0: np.ndarray
    frame1: np.ndarray
    bounds: np.ndarray
    change: np.ndarray
    own_box: np.ndarray
    luma0: np.ndarray
    luma1: np.ndarray
    static: np.ndarray
    objects: np.ndarray
    used: np.ndarray
    box: np.ndarray
    offsets: np.ndarray
    trust: np.ndarray
    times: np.ndarray
    block: int
    table: np.ndarray
    steps: tuple[int, int]


def paint_paths(frame0: Tensor, *rest: Any, out: Tensor | None = None) -> Tensor:
    out = frames_like(frame0) if out is None else out
    paint_job(prepare(frame0, *rest), out.numpy(), np.empty((0, 0, 0), np.float32))
    return out.to(frame0.dtype)


def prepare(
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
) -> Job:
    a, b, guides = pixels(frame0), pixels(frame1), (pixels(luma0), pixels(luma1))
    box, own_box = boxes(picture, guides[0]), boxes(picture, a, down, across)
    frames = a, b, value_range(a, b), _mean_change(a, b, own_box, relit), own_box
    scene = *guides, *covers(static, objects), box
    motion = fixed_point(offsets, PHASES), numbers(weights), numbers(t), block
    return Job(*frames, *scene, *motion, blend_table(down, across), (down, across))


def paint_job(job: Job, out: np.ndarray, scales: np.ndarray) -> None:
    """Write the frames, and unless `scales` is empty, one over each pixel's weights. (N, H, W)"""
    (count, channels), (down, across) = out.shape[:2], job.steps
    rows, columns = (-(-side // GROUP) for side in job.luma0.shape[2:])
    size = 4 * (channels + 1) * _ROWS // down
    wide = -(-columns // max(_CACHED * across // (size * GROUP), 8))
    tall = bands(count * wide, rows // 4)
    if count * wide * tall < 2 * torch.get_num_threads():  # some tiles have more patches
        tall = max(min(2 * tall, rows // 16), tall) if torch.get_num_threads() > 1 else 1
    pitch = pitch_for(4 * (GROUP * (-(-columns // wide) + 5) // across + 16)) // 4
    args = *job, (tall, wide), pitch, out, scales
    run(_paint_paths, count * tall * wide, *args, scratch=_SUMS + size * pitch)


def lit_rows(box: np.ndarray, n: int) -> tuple[Any, ...]:
    """The index of the pixels of sample n that the change of light is measured on."""
    left, top, right, bottom = box[n]
    return np.s_[n, :, top + -top % LIGHT_ROWS : bottom + 1 : LIGHT_ROWS, left : right + 1]


def _mean_change(a: np.ndarray, b: np.ndarray, box: np.ndarray, relit: Tensor) -> np.ndarray:
    change = np.zeros(a.shape[:2], np.float32)
    for n in relit.numpy().nonzero()[0].tolist():
        rows = lit_rows(box, n)
        with np.errstate(all="ignore"):
            each = np.subtract(b[rows], a[rows], dtype=np.float32)
            change[n] = np.where(np.isfinite(each), each, 0).sum((1, 2)) / max(each[0].size, 1)
    return change


@routine
def _share_out(
    corner: Pointer,
    plane: int,
    pitch: int,
    patch: Size,
    weights: Pointer,
    change: np.ndarray,
    t: float,
) -> None:
    """Bring what only one frame shows to the light of time t, and leave frame0 its weights."""
    for c in range(len(change)):
        if change[c] != 0:
            add_weights((corner + c * plane, pitch, patch), weights, t * change[c])
            add_weights((corner + c * plane, pitch, patch), weights + AREA, -change[c])
    for x in range(0, AREA, 16):
        store(weights + x, load(weights + x, 16) - load(weights + (AREA + x), 16))


@routine
def find_faded(
    out: Pointer, static: Pointer, any_static: int, step: int, box: Pointer, y: int, span: Size
) -> bool:
    """Flag the pixels of row y that are only mixed, from `span[0]`. False if there are none."""
    (left, right), found = span, np.uint8(0)
    first, end = (box[0], box[2] + 1) if box[1] <= y <= box[3] else (right, right)
    for x in range((right - 1 - left) * step + 1 if any_static else 0):
        found |= static[left * step + x]
    fades = found != 0 or first > left or end < right
    for x in range(left, right if fades else left):
        out[x - left] = static[x * step] | (x < first) | (x >= end)
    return fades


@routine
def _move_up(sums: Pointer, finished: int, size: int) -> None:
    for x in range(0, size - finished, 16):
        store(sums + x, load(sums + (x + finished), 16))
    for x in range(size - finished, size, 16):
        store(sums + x, splat(np.float32(0), 16))


@routine
def _finish_row(
    out: Pointer,
    line: tuple[Pointer, Pointer, int],
    sources: tuple[Pointer, Pointer],
    bounds: Pointer,
    t: float,
    faded: Pointer,
    fades: bool,
) -> None:
    """Turn a row of sums into pixels. If `fades`, those flagged in `faded` are only mixed."""
    (sums, scales, width), (a, b) = line, sources
    for x in range(0, width, 16):
        mean = load(sums + x, 16) * load(scales + x, 16)
        store(sums + x, min(splat(bounds[1], 16), max(splat(bounds[0], 16), mean)))
    for x in range(width if fades else 0):
        mixed = np.float32(a[x]) * (_ONE - t) + np.float32(b[x]) * t
        sums[x] = min(bounds[1], max(bounds[0], mixed)) if faded[x] else sums[x]
    settle_row(out, sums, a, b, width)


@Kernel
def _paint_paths(
    queue: np.ndarray,
    scratch: np.ndarray,
    frame0: np.ndarray,
    frame1: np.ndarray,
    bounds: np.ndarray,
    change: np.ndarray,
    own_box: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    static: np.ndarray,
    objects: np.ndarray,
    used: np.ndarray,
    box: np.ndarray,
    offsets: np.ndarray,
    trust: np.ndarray,
    times: np.ndarray,
    block: int,
    table: np.ndarray,
    steps: tuple[int, int],
    tiles: tuple[int, int],
    pitch: int,
    out: np.ndarray,
    kept_scales: np.ndarray,
) -> None:
    _, channels, height, width = out.shape
    (down, across), spare = steps, address(scratch)
    patch, tall, plane = (PATCH // down, PATCH // across), GROUP // down, _ROWS // down * pitch
    early, paths = retype(spare + WEIGHTS, np.float32), retype(spare + _PATHS, np.int32)
    late, sums = early + AREA, retype(spare + _SUMS, np.float32)
    rows, columns = -(-luma0.shape[2] // GROUP), -(-luma0.shape[3] // GROUP)
    for task in claim(queue):
        n = task // (tiles[0] * tiles[1])
        j0, j1 = share(task // tiles[1] % tiles[0], tiles[0], rows)
        i0, i1 = share(task % tiles[1], tiles[1], columns)
        top, bottom = j0 * tall, min(j1 * tall, height)
        left, right = i0 * GROUP // across, min(i1 * GROUP // across, width)
        t, own, origin = times[n], address(own_box, n), (GROUP * i0 - 40) // across
        if t == 0 or t == 1:
            source = frame0 if t == 0 else frame1
            copy_rows(out[n, :, :, left:right], source[n, :, :, left:right], top, bottom)
            continue

        scene = scene_of(luma0, luma1, static, objects, n, address(box, n), used[n], spare)
        for x in range(0, (channels + 1) * plane, 16):
            store(sums + x, splat(np.float32(0), 16))
        for j in range(max(j0 - 1, 0), j1 + 1):
            upper = (GROUP * j - REACH) // down
            for i in range(max(i0 - 1, 0), min(i1 + 1, columns) if j < rows else 0):
                for k in range(group_paths(paths, offsets, trust, n, j, i, block)):
                    (x, y), ends, weight = path_at(paths, k)
                    x, y = x // across, y // down
                    if max(x, left, own[0]) >= min(x + patch[1], right, own[2] + 1):
                        continue
                    if max(y, top, own[1]) >= min(y + patch[0], bottom, own[3] + 1):
                        continue
                    seen = own[0] - x, own[1] - y, own[2] - x, own[3] - y
                    sided = weigh(scene, ends, weight, t, address(table), patch, seen, spare)
                    corner = sums + ((y - upper) * pitch + x - origin)
                    add_weights((corner + channels * plane, pitch, patch), early, _ONE)
                    if sided:
                        _share_out(corner, plane, pitch, patch, early, change[n], t)
                    weights = early, late if sided else early
                    shares = (_ONE, _ONE) if sided else (_ONE - t, t)
                    ends = subsampled(ends[0], steps), subsampled(ends[1], steps)
                    for c in range(channels):
                        planes = plane_of(frame0, n, c, own), plane_of(frame1, n, c, own)
                        target = corner + c * plane, pitch, patch
                        paint(target, weights, shares, planes, ends, sided, spare)

            for y in range(max(upper, top), min(upper + tall, bottom)):
                row, span = sums + ((y - upper) * pitch + left - origin), (left, right)
                scales, flags = row + channels * plane, address(static, n, 0, y * down)
                for x in range(0, right - left, 16):
                    store(scales + x, splat(_ONE, 16) / load(scales + x, 16))
                if len(kept_scales):
                    copy_row(address(kept_scales, n, y, left), scales, right - left)
                fades = find_faded(spare, flags, used[n] & 1, across, own, y, span)
                for c in range(channels):
                    sources = address(frame0, n, c, y, left), address(frame1, n, c, y, left)
                    target, limits = address(out, n, c, y, left), address(bounds, n, c)
                    line = row + c * plane, scales, right - left
                    _finish_row(target, line, sources, limits, t, spare, fades)
            for c in range(channels + 1):
                _move_up(sums + c * plane, tall * pitch, plane)
