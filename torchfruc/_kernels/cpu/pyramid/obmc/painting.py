"""Twin of `ops.pyramid.obmc.painting`.

A task is a band of one frame. Its tiles are summed a strip at a time, and then each row of the
strip is finished. No tile depends on another, so the result is the same however it is cut.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.arguments import Arguments
from torchfruc._kernels.cpu.pyramid.obmc import covers, inputs, sampling, weights
from torchfruc._kernels.cpu.pyramid.obmc.inputs import Motion, Sources
from torchfruc._kernels.cpu.pyramid.obmc.merging import ends_of, merge_paths
from torchfruc._kernels.cpu.pyramid.obmc.sampling import PITCH, STRIP, subsampled, tile_size
from torchfruc._kernels.cpu.pyramid.obmc.weights import AREA, WORKSPACE_BYTES, Workspace, spread
from torchfruc._kernels.cpu.pyramid.regions import box_at, fetch_rows, plane_of
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import as_array, frames_like
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, Size, copy_box, settle, settle_row
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, load, splat, store
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run
from torchfruc._tuning.rendering import TILE

_ONE = np.float32(1)
_PLANE = TILE * PITCH  # floats in one channel's sums
_AHEAD = 8  # rows below a tile that its paths have mostly read already


class Canvas(NamedTuple):
    """A group of planes of one size: where they come from, and where they go."""

    sources: Sources
    out: np.ndarray


class Strip(NamedTuple):
    """Some tiles of a row: their sample and time, and their full-size top, left and right."""

    n: int
    t: float
    top: int
    left: int
    right: int


def obmc_tiles(*args: Any) -> Tensor:
    given = Arguments(*args)
    out = frames_like(given.frame0)
    paint(inputs.motion_of(given), Canvas(inputs.sources_of(given), as_array(out)))
    return out.to(given.frame0.dtype)


def obmc_planes(chroma: tuple[Tensor, Tensor], steps: Size, *args: Any) -> tuple[Tensor, ...]:
    """`obmc_tiles(*args)`, and the same for `chroma`. The paths are merged and weighed once."""
    luma = Arguments(*args)
    both = luma, luma._replace(frame0=chroma[0], frame1=chroma[1], down=steps[0], across=steps[1])
    outs = [frames_like(given.frame0) for given in both]
    canvases = (
        Canvas(inputs.sources_of(x), as_array(out)) for x, out in zip(both, outs, strict=True)
    )
    paint(inputs.motion_of(luma), *canvases)
    return tuple(out.to(luma.frame0.dtype) for out in outs)


def paint(motion: Motion, first: Canvas, second: Canvas | None = None) -> None:
    """Write the frames."""
    second = second or first._replace(out=first.out[:, :0])
    room = WORKSPACE_BYTES + 4 * (first.out.shape[1] + second.out.shape[1]) * _PLANE
    run(_obmc_tiles, motion.masks.tiles.shape[:2], (first, second), motion, scratch=room)


@inline
def in_picture(box: Box, j: int, i: int) -> bool:
    """Whether any of tile (j, i) is."""
    return box.left // TILE <= i <= box.right // TILE and box.top // TILE <= j <= box.bottom // TILE


@inline
def _clear(sums: Pointer, channels: int, rows: int) -> None:
    for c in range(channels):
        for y in range(rows):
            store(sums + (c * _PLANE + y * PITCH), splat(np.float32(0), 16))


@inline
def _paint_tile(sums: Pointer, sources: Sources, strip: Strip, count: int, work: Workspace) -> None:
    """Sum the weighed paths in `work`, in each channel."""
    n, steps, channels = strip.n, sources.steps, sources.change.shape[1]
    size, box = tile_size(steps), box_at(sources.boxes, n)
    _clear(sums, channels, size[0])
    for k in range(count):
        spread(work, k, address(sources.spreading), steps)
        for side in range(2):
            place = subsampled(ends_of(work.paths, k)[side], steps)
            shares = work.pixels + side * AREA
            frames = sources.frames[1] if side else sources.frames[0]
            for c in range(channels):
                own, plane = sums + c * _PLANE, plane_of(frames[n, c], box)
                sampling.add_samples(own, shares, plane, place, size, work.spare)
                if sources.change[n, c]:  # bring this end to the light of time t
                    change = sources.change[n, c] * (strip.t - np.float32(side))
                    sampling.add_constant(own, shares, change, size[0])


@inline
def _is_chroma(sources: Sources, n: int) -> bool:
    """Whether `_paint_chroma` applies: two planes of bytes at half the width, in steady light."""
    if sources.frames[0].itemsize > 1 or sources.change.shape[1] != 2 or sources.steps[1] != 2:
        return False
    return sources.change[n, 0] == 0 and sources.change[n, 1] == 0


@inline
def _paint_chroma(sums: Pointer, sources: Sources, n: int, count: int, work: Workspace) -> None:
    """`_paint_tile`, with U and V side by side in one vector."""
    box, (rows, _) = box_at(sources.boxes, n), tile_size(sources.steps)
    _clear(sums, 1, rows)
    for k in range(count):
        spread(work, k, address(sources.spreading), sources.steps)
        for side in range(2):
            frames = sources.frames[1] if side else sources.frames[0]
            shares = work.pixels + side * AREA
            for y in range(rows):
                store(shares + 16 * y, simd.load_rows(shares + 16 * y, 0, 2, 8))
            planes = plane_of(frames[n, 0], box), plane_of(frames[n, 1], box)
            place = subsampled(ends_of(work.paths, k)[side], sources.steps)
            sampling.add_side_by_side(sums, shares, planes, place, rows, work.spare)
    for y in range(rows):
        store(sums + (_PLANE + y * PITCH), load(sums + (y * PITCH + 8), 8))


@routine
def _fade_row(sums: Pointer, a: Pointer, b: Pointer, t: float, shares: Pointer, width: int) -> None:
    for x in range(width):
        mixed, own = np.float32(a[x]) * (_ONE - t) + np.float32(b[x]) * t, sums[x]
        partly = own + (mixed - own) * shares[x] if shares[x] > 0 else own
        sums[x] = mixed if shares[x] == 1 else partly


@inline
def _column(canvas: Canvas, x: int) -> int:
    """A full-size column, in the canvas's own planes."""
    return x >> (canvas.sources.steps[1] >> 1)


@inline
def _area(canvas: Canvas, top: int, left: int, right: int) -> Box:
    """Some full-size columns of a row of tiles, in the canvas's own planes."""
    (down, across), height = canvas.sources.steps, canvas.out.shape[2]
    return Box(left // across, top // down, -(-right // across), min((top + TILE) // down, height))


@routine
def _fade_span(
    canvas: Canvas, sums: Pointer, masks: covers.Masks, span: Strip, shares: Pointer
) -> None:
    """Mix the cross-fade into the sums of some tiles."""
    (n, t, _, _, _), (first, second), steps = span, canvas.sources.frames, canvas.sources.steps
    (left, top, right, bottom), picture = _area(canvas, *span[2:]), box_at(canvas.sources.boxes, n)
    for y in range(top, bottom):
        covers.find_fades(shares, masks, n, picture, steps, y, (left, right))
        for c in range(canvas.out.shape[1]):
            a, b = address(first, n, c, y, left), address(second, n, c, y, left)
            _fade_row(sums + (c * _PLANE + (y - top) * PITCH), a, b, t, shares, right - left)


@inline
def _fade_strip(
    canvas: Canvas, sums: Pointer, motion: Motion, strip: Strip, shares: Pointer
) -> None:
    (n, t, top, left, right), picture = strip, box_at(motion.boxes, strip.n)
    first, end = covers.faded_span(motion.masks, picture, n, top, left, right)
    while first < end:
        own = sums + _column(canvas, first - left)
        _fade_span(canvas, own, motion.masks, Strip(n, t, top, first, end), shares)
        first, end = covers.faded_span(motion.masks, picture, n, top, end, right)


@routine
def _finish_strip(canvas: Canvas, sums: Pointer, strip: Strip) -> None:
    """Clip the sums to the sources' range, and write them in their dtype."""
    (left, top, right, bottom), n = _area(canvas, *strip[2:]), strip.n
    first, second = canvas.sources.frames
    bounds = canvas.sources.bounds
    whole = right - left & -16
    for c in range(canvas.out.shape[1]):
        black, white = splat(bounds[n, c, 0], 16), splat(bounds[n, c, 1], 16)
        for y in range(top, bottom):
            row, out = sums + (c * _PLANE + (y - top) * PITCH), address(canvas.out, n, c, y, left)
            a, b = address(first, n, c, y, left), address(second, n, c, y, left)
            for x in range(0, whole, 16):
                settle(out + x, min(white, max(black, load(row + x, 16))), a + x, b + x)
            if whole < right - left:
                store(row, min(white, max(black, load(row + whole, 16))))
                settle_row(out + whole, row, a + whole, b + whole, right - left - whole)


@inline
def _sum_strip(
    canvases: tuple[Canvas, Canvas], motion: Motion, strip: Strip, work: Workspace, sums: Pointer
) -> None:
    """Merge, weigh and sample each tile's paths. The second canvas's sums follow the first's."""
    n, j, picture = strip.n, strip.top // TILE, box_at(motion.boxes, strip.n)
    blocks, scene = inputs.blocks_of(motion, n), inputs.scene_of(motion, n)
    for x in range(strip.left, strip.right, TILE):
        if not in_picture(picture, j, x // TILE):
            continue
        # Four tiles share a cache line of each row, so each asks for four of the rows below.
        for guide in scene.guides:
            fetch_rows(guide, x, strip.top + TILE + _AHEAD + (x >> 2 & 12), 4)
        count = merge_paths(work.paths, work.nodes, blocks, j, x // TILE, work.spare)
        weights.weigh(scene, count, work)
        own = sums + _column(canvases[0], x - strip.left)
        _paint_tile(own, canvases[0].sources, strip, count, work)
        if canvases[1].out.shape[1]:
            own = sums + (canvases[0].out.shape[1] * _PLANE + _column(canvases[1], x - strip.left))
            if _is_chroma(canvases[1].sources, n):
                _paint_chroma(own, canvases[1].sources, n, count, work)
            else:
                _paint_tile(own, canvases[1].sources, strip, count, work)


@kernel
def _obmc_tiles(band: Band, canvases: tuple[Canvas, Canvas], motion: Motion) -> None:
    work = weights.workspace(band.scratch)
    sums = (band.scratch + WORKSPACE_BYTES).bitcast(np.float32)
    n, t, width = band.n, motion.times[band.n], motion.guides[0].shape[2]
    for top in range(band.top * TILE, band.bottom * TILE, TILE):
        if t == 0 or t == 1:
            for canvas in canvases:
                source = canvas.sources.frames[int(t)]
                copy_box(canvas.out[n], source[n], _area(canvas, top, 0, width))
            continue
        for left in range(0, width, STRIP):
            strip, own = Strip(n, t, top, left, min(left + STRIP, width)), sums
            _sum_strip(canvases, motion, strip, work, sums)
            for canvas in canvases:
                if canvas.out.shape[1]:
                    _fade_strip(canvas, own, motion, strip, work.pixels)
                    _finish_strip(canvas, own, strip)
                    own = own + canvas.out.shape[1] * _PLANE
