"""Twin of `ops.pyramid.obmc.painting`.

A task is a band of one frame. For each tile, the paths are merged (`merging`) and weighed at the
nodes (`weights`). Then each path's weights are spread to the pixels (`spreading`), and its samples
are added up (`sampling`). After a strip of tiles, the sums are written out (`finishing`). No tile
depends on another, so the result is the same however the frame is cut into tasks.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchfruc._kernels.arguments import Arguments
from torchfruc._kernels.cpu.pyramid.obmc import finishing, inputs, sampling
from torchfruc._kernels.cpu.pyramid.obmc.finishing import CHANNEL, Canvas, Strip, column_in
from torchfruc._kernels.cpu.pyramid.obmc.inputs import Motion, Sources
from torchfruc._kernels.cpu.pyramid.obmc.merging import ends_of, merge_paths
from torchfruc._kernels.cpu.pyramid.obmc.sampling import PITCH, STRIP, subsampled, tile_size
from torchfruc._kernels.cpu.pyramid.obmc.spreading import spread
from torchfruc._kernels.cpu.pyramid.obmc.weights import weigh
from torchfruc._kernels.cpu.pyramid.obmc.workspace import (
    AREA,
    WORKSPACE_BYTES,
    Workspace,
    workspace,
)
from torchfruc._kernels.cpu.pyramid.regions import box_at, fetch_rows, plane_of
from torchfruc._kernels.cpu.runtime.arrays import as_array, frames_like
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import Box, Size, copy_box
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, load, splat, store
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run
from torchfruc._tuning.rendering import TILE

_AHEAD = 8  # rows below a tile that its paths have mostly read already


def obmc_tiles(*args: Any) -> Tensor:
    """Return the finished frames. The arguments are those of the op."""
    given = Arguments(*args)
    out = frames_like(given.frame0)
    paint(inputs.motion_of(given), Canvas(inputs.sources_of(given), as_array(out)))
    return out.to(given.frame0.dtype)


def obmc_planes(chroma: tuple[Tensor, Tensor], steps: Size, *args: Any) -> tuple[Tensor, ...]:
    """Return `obmc_tiles(*args)`, and the same for `chroma`. The paths are weighed only once."""
    luma = Arguments(*args)
    colour = luma._replace(frame0=chroma[0], frame1=chroma[1], down=steps[0], across=steps[1])
    luma_out = frames_like(luma.frame0)
    colour_out = frames_like(colour.frame0)
    paint(
        inputs.motion_of(luma),
        Canvas(inputs.sources_of(luma), as_array(luma_out)),
        Canvas(inputs.sources_of(colour), as_array(colour_out)),
    )
    return luma_out.to(luma.frame0.dtype), colour_out.to(luma.frame0.dtype)


def paint(motion: Motion, first: Canvas, second: Canvas | None = None) -> None:
    """Write the frames of one canvas, or of two that have the same dtype."""
    if second is None:  # one with no channels stands in, so that one kernel serves both cases
        second = first._replace(out=first.out[:, :0])
    sum_type = np.empty(0, np.int16 if first.out.dtype == np.uint8 else np.float32)
    channels = first.out.shape[1] + second.out.shape[1]
    room = WORKSPACE_BYTES + sum_type.itemsize * channels * CHANNEL
    run(_obmc_tiles, motion.masks.tiles.shape[:2], (first, second), motion, sum_type, scratch=room)


@inline
def in_picture(box: Box, j: int, i: int) -> bool:
    """Return whether any pixel of tile (j, i) lies in the box."""
    return box.left // TILE <= i <= box.right // TILE and box.top // TILE <= j <= box.bottom // TILE


@inline
def _clear(sums: Pointer, channels: int, rows: int) -> None:
    zeros = splat(np.uint8(0), TILE).to(sums)
    for c in range(channels):
        for y in range(rows):
            store(sums + (c * CHANNEL + y * PITCH), zeros)


@inline
def _paint_tile(sums: Pointer, sources: Sources, strip: Strip, count: int, work: Workspace) -> None:
    """Sum the `count` weighed paths in `work`, in each channel."""
    n = strip.n
    channels = sources.change.shape[1]
    size = tile_size(sources.steps)
    box = box_at(sources.boxes, n)
    pixels = work.pixels.bitcast(sums)
    _clear(sums, channels, size[0])
    for k in range(count):
        spread(pixels, work, k, address(sources.spreading), sources.steps)
        for side in range(2):
            place = subsampled(ends_of(work.paths, k)[side], sources.steps)
            weights = pixels + side * AREA
            frames = sources.frames[1] if side else sources.frames[0]
            for c in range(channels):
                own = sums + c * CHANNEL
                plane = plane_of(frames[n, c], box)
                sampling.add_samples(own, weights, plane, place, size, work.spare)
                if sources.change[n, c]:  # bring this end to the light of time t
                    change = sources.change[n, c] * (strip.t - np.float32(side))
                    sampling.add_constant(own, weights, change, size[0])


@inline
def _is_chroma(sources: Sources, n: int) -> bool:
    """Whether `_paint_chroma` applies: two planes of bytes at half the width, in steady light."""
    if sources.frames[0].itemsize > 1 or sources.change.shape[1] != 2 or sources.steps[1] != 2:
        return False
    return sources.change[n, 0] == 0 and sources.change[n, 1] == 0


@inline
def _paint_chroma(sums: Pointer, sources: Sources, n: int, count: int, work: Workspace) -> None:
    """`_paint_tile`, with U and V side by side in the sums of U."""
    rows, columns = tile_size(sources.steps)
    box = box_at(sources.boxes, n)
    pixels = work.pixels.bitcast(sums)
    _clear(sums, 1, rows)
    for k in range(count):
        spread(pixels, work, k, address(sources.spreading), sources.steps)
        for side in range(2):
            weights = pixels + side * AREA
            for y in range(rows):  # V takes the same weights as U
                store(weights + (TILE * y + columns), load(weights + TILE * y, 8))
            frames = sources.frames[1] if side else sources.frames[0]
            planes = plane_of(frames[n, 0], box), plane_of(frames[n, 1], box)
            place = subsampled(ends_of(work.paths, k)[side], sources.steps)
            sampling.add_side_by_side(sums, weights, planes, place, rows, work.spare)
    for y in range(rows):  # move V to its own channel
        store(sums + (CHANNEL + y * PITCH), load(sums + (y * PITCH + columns), 8))


@inline
def _sum_strip(
    canvases: tuple[Canvas, Canvas], motion: Motion, strip: Strip, work: Workspace, sums: Pointer
) -> None:
    """Merge, weigh and sample each tile's paths. The second canvas's sums follow the first's."""
    first, second = canvases
    n = strip.n
    j = strip.top // TILE
    picture = box_at(motion.boxes, n)
    blocks = inputs.blocks_of(motion, n)
    evidence = inputs.evidence_of(motion, n)
    for x in range(strip.left, strip.right, TILE):
        i = x // TILE
        if not in_picture(picture, j, i):
            continue
        # Four tiles share a cache line of each row, so each prefetches four of the rows below.
        for guide in evidence.guides:
            fetch_rows(guide, x, strip.top + TILE + _AHEAD + 4 * (i % 4), 4)
        count = merge_paths(work.paths, work.nodes, blocks, j, i, work.spare)
        weigh(evidence, (j, i), count, work)
        _paint_tile(sums + column_in(first, x - strip.left), first.sources, strip, count, work)
        if second.out.shape[1]:
            own = sums + (first.out.shape[1] * CHANNEL + column_in(second, x - strip.left))
            if _is_chroma(second.sources, n):
                _paint_chroma(own, second.sources, n, count, work)
            else:
                _paint_tile(own, second.sources, strip, count, work)


@kernel
def _obmc_tiles(
    band: Band, canvases: tuple[Canvas, Canvas], motion: Motion, sum_type: np.ndarray
) -> None:
    """Paint a band of rows of tiles. `sum_type` is an empty array, which gives the sums a dtype."""
    work = workspace(band.scratch)
    sums = (band.scratch + WORKSPACE_BYTES).bitcast(sum_type)
    n = band.n
    t = motion.times[n]
    width = motion.guides[0].shape[2]
    for top in range(band.top * TILE, band.bottom * TILE, TILE):
        if t == 0 or t == 1:
            for canvas in canvases:
                area = finishing.area_in(canvas, Strip(n, t, top, 0, width))
                copy_box(canvas.out[n], canvas.sources.frames[int(t)][n], area)
            continue
        for left in range(0, width, STRIP):
            strip = Strip(n, t, top, left, min(left + STRIP, width))
            _sum_strip(canvases, motion, strip, work, sums)
            own = sums
            for canvas in canvases:
                if canvas.out.shape[1]:
                    finishing.fade_strip(canvas, own, motion, strip, work.pixels)
                    finishing.finish_strip(canvas, own, strip)
                    own = own + canvas.out.shape[1] * CHANNEL
