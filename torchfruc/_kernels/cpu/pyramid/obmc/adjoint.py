"""The backward pass of `painting`.

The frame is painted once more, to learn where it was clipped. Then a task takes a band of rows of
both gradients, and each tile that was read from there goes back through its filters. A pixel sees
the same additions in the same order in any band.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.arguments import Arguments
from torchfruc._kernels.cpu.pyramid.obmc import clipping, inputs, scattering, weights
from torchfruc._kernels.cpu.pyramid.obmc.covers import find_fades
from torchfruc._kernels.cpu.pyramid.obmc.inputs import Motion, Sources
from torchfruc._kernels.cpu.pyramid.obmc.merging import ends_of, merge_paths
from torchfruc._kernels.cpu.pyramid.obmc.painting import Canvas, in_picture, paint
from torchfruc._kernels.cpu.pyramid.obmc.sampling import subsampled, tile_size
from torchfruc._kernels.cpu.pyramid.obmc.scattering import BUFFER, Rows, Source, reaches
from torchfruc._kernels.cpu.pyramid.obmc.weights import AREA, WORKSPACE_BYTES, Workspace
from torchfruc._kernels.cpu.pyramid.regions import box_at, plane_of
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import fill
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, splat, store
from torchfruc._kernels.cpu.runtime.tasks import Band, bands, kernel, run
from torchfruc._tuning.rendering import TILE

_ZERO, _ONE = np.float32(0), np.float32(1)

Tile = tuple[int, int, int, float]  # its sample, row, column and time


class Backward(NamedTuple):
    """What the two kernels fill in.

    Attributes:
        painted: The unclipped frames, and then the gradient of their tiles. Zeros pad it.
        frames: The result.
        clipped: What `unclip` took from each row. (N, C, 2, H)
        light: The gradient of the change of light, for each row of tiles. (N, C, h)
        relit: Whether there is such a change. (N,)
    """

    painted: np.ndarray
    frames: clipping.Gradients
    clipped: np.ndarray
    light: np.ndarray
    relit: np.ndarray


def obmc_tiles(grad: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
    given, values = Arguments(*args), pixels(grad)
    sources, motion = inputs.sources_of(given), inputs.motion_of(given)
    (count, channels, height, width), rows = values.shape, motion.masks.tiles.shape[1]
    padded = np.empty((count, channels, height + TILE, width + TILE), np.float32)
    padded[:, :, height:] = padded[:, :, :, width:] = 0
    found = Backward(
        padded[:, :, :height, :width],
        (new_result(values.shape, np.float32), new_result(values.shape, np.float32)),
        np.zeros((count, channels, 2, height), np.float32),
        np.zeros((count, channels, rows), np.float32),
        as_array(given.relit),
    )
    unbounded = np.full_like(sources.bounds, (-np.inf, np.inf))
    paint(motion, Canvas(sources._replace(bounds=unbounded), found.painted))
    run(_unfinish, (count, height), values, sources, motion, found, scratch=12 * width)
    parts, room = bands(count, rows // 4, 1), WORKSPACE_BYTES + 4 * BUFFER
    run(_unpaint, (count, rows), sources, motion, found, scratch=room, parts=parts)
    _through_light(found, sources)
    clipping.through_range(found.frames, found.clipped.sum(3), sources)
    return as_tensor(found.frames[0]), as_tensor(found.frames[1])


def _through_light(found: Backward, sources: Sources) -> None:
    """The change of light is a mean, so its gradient is shared evenly."""
    for n in found.relit.nonzero()[0].tolist():
        rows, light = inputs.lit_rows(sources.boxes, n), found.light[n].sum(1)
        with np.errstate(all="ignore"):
            counted = np.isfinite(sources.frames[1][rows] - sources.frames[0][rows])
            each = counted * (light[:, None, None] / max(counted[0].size, 1))
            found.frames[0][rows] -= each
            found.frames[1][rows] += each


@routine
def _share_out(out: Pointer, grad: Pointer, shares: Pointer, gain: float, width: int) -> None:
    for x in range(width):
        out[x] = grad[x] * shares[x] * gain if shares[x] > 0 else _ZERO


@kernel
def _unfinish(
    band: Band, grad: np.ndarray, sources: Sources, motion: Motion, found: Backward
) -> None:
    """Divide the gradient between the bounds that clip, the cross-fade, and the tiles."""
    n, t, (_, channels, _, width) = band.n, motion.times[band.n], grad.shape
    shares, picture = band.scratch.bitcast(np.float32), box_at(sources.boxes, n)
    kept, copied = shares + width, t == 0 or t == 1
    fill(shares, 0, width, _ONE)
    for y in range(band.top, band.bottom):
        if not copied:
            find_fades(shares, motion.masks, n, picture, sources.steps, y, (0, width))
        for c in range(channels):
            row, bounds = address(found.painted, n, c, y), address(sources.bounds, n, c)
            simd.copy_row(kept, address(grad, n, c, y), width)
            if not copied:
                found.clipped[n, c, 0, y] = clipping.unclip(kept, row, bounds, 0, width)
                found.clipped[n, c, 1, y] = clipping.unclip(kept, row, bounds, 1, width)
            _share_out(address(found.frames[0], n, c, y), kept, shares, _ONE - t, width)
            _share_out(address(found.frames[1], n, c, y), kept, shares, t, width)
            for x in range(width):
                row[x] = kept[x] * (_ONE - shares[x]) if shares[x] < 1 else _ZERO


@routine
def _weighted_sum(source: Source, spare: Pointer) -> float:
    sums = splat(_ZERO, 16)
    for y in range(source[2][0]):
        sums += scattering.weighted_row(source, y)
    store(spare, sums)
    return clipping.ordered_sum(spare, 16)


@inline
def _any_reaches(work: Workspace, count: int, sources: Sources, n: int, rows: Rows) -> bool:
    """Whether any path of the tile in hand is sampled from some rows."""
    (height, _), box = tile_size(sources.steps), box_at(sources.boxes, n)
    for k in range(count):
        for end in ends_of(work.paths, k):
            if reaches(subsampled(end, sources.steps), height, rows, box):
                return True
    return False


@inline
def _unpaint_path(
    found: Backward,
    sources: Sources,
    tile: Tile,
    rows: Rows,
    k: int,
    work: Workspace,
    buffer: Pointer,
) -> None:
    """Scatter the kth path of a tile to some rows."""
    (n, j, i, t), steps = tile, sources.steps
    size, box, pitch = tile_size(steps), box_at(sources.boxes, n), found.painted.strides[2] // 4
    weights.spread(work, k, address(sources.spreading), steps)
    for side in range(2):
        place, shares = subsampled(ends_of(work.paths, k)[side], steps), work.pixels + side * AREA
        for c in range(found.painted.shape[1]):
            source = (address(found.painted, n, c, j * size[0], i * size[1]), pitch), shares, size
            if reaches(place, size[0], rows, box):
                plane = plane_of(found.frames[side][n, c], box)
                scattering.scatter(plane, rows, source, place, buffer)
            if found.relit[n] and rows[0] <= j * size[0] < rows[1]:
                total = _weighted_sum(source, work.spare.bitcast(np.float32))
                found.light[n, c, j] += total * (t - np.float32(side))


@kernel
def _unpaint(band: Band, sources: Sources, motion: Motion, found: Backward) -> None:
    n, t, (_, height, width) = band.n, motion.times[band.n], motion.guides[0].shape
    if t == 0 or t == 1:
        return
    work = weights.workspace(band.scratch)
    buffer = (band.scratch + WORKSPACE_BYTES).bitcast(np.float32)
    fill(buffer, 0, BUFFER, _ZERO)
    blocks, scene = inputs.blocks_of(motion, n), inputs.scene_of(motion, n)
    rows = band.top * TILE // sources.steps[0], band.bottom * TILE // sources.steps[0]
    for tile in range(-(-height // TILE) * -(-width // TILE)):
        j, i = divmod(tile, -(-width // TILE))
        if not in_picture(box_at(motion.boxes, n), j, i):
            continue
        count = merge_paths(work.paths, work.nodes, blocks, j, i, work.spare)
        if band.top <= j < band.bottom or _any_reaches(work, count, sources, n, rows):
            weights.weigh(scene, count, work)
            for k in range(count):
                _unpaint_path(found, sources, (n, j, i, t), rows, k, work, buffer)
