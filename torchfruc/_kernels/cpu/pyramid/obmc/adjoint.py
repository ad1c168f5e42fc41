"""The backward pass of `painting`.

The frame is painted once more, to learn where it was clipped. Then a task takes a band of rows of
both gradients, and each tile that was read from there goes back through its filters. A pixel sees
the same additions in the same order in any band, so the result does not depend on the threads.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.arguments import Arguments
from torchfruc._kernels.cpu.pyramid.obmc import clipping, inputs, scattering
from torchfruc._kernels.cpu.pyramid.obmc.covers import find_fades
from torchfruc._kernels.cpu.pyramid.obmc.finishing import Canvas
from torchfruc._kernels.cpu.pyramid.obmc.inputs import Motion, Sources
from torchfruc._kernels.cpu.pyramid.obmc.merging import ends_of, merge_paths
from torchfruc._kernels.cpu.pyramid.obmc.painting import in_picture, paint
from torchfruc._kernels.cpu.pyramid.obmc.sampling import subsampled, tile_size
from torchfruc._kernels.cpu.pyramid.obmc.scattering import BUFFER, Rows, TileGradient, reaches
from torchfruc._kernels.cpu.pyramid.obmc.spreading import spread
from torchfruc._kernels.cpu.pyramid.obmc.weights import weigh
from torchfruc._kernels.cpu.pyramid.obmc.workspace import (
    AREA,
    WORKSPACE_BYTES,
    Workspace,
    workspace,
)
from torchfruc._kernels.cpu.pyramid.regions import box_at, plane_of
from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import fill
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, splat, store
from torchfruc._kernels.cpu.runtime.tasks import Band, bands, kernel, run
from torchfruc._tuning.rendering import TILE

_ZERO = np.float32(0)
_ONE = np.float32(1)

TimedTile = tuple[int, int, int, float]  # its sample, row, column and time


class Backward(NamedTuple):
    """What the two kernels fill in.

    Attributes:
        painted: The unclipped frames, and later the gradient of their tiles. Zeros pad it.
        frames: The result: the gradients of both frames.
        clipped: What `unclip` took from each row, for black and for white. (N, C, 2, H)
        light: The gradient of the change of light, for each row of tiles. (N, C, h)
        relit: Whether there is such a change. (N,)
    """

    painted: np.ndarray
    frames: clipping.Gradients
    clipped: np.ndarray
    light: np.ndarray
    relit: np.ndarray


def obmc_tiles(grad: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
    """Return the gradients of both frames, given that of the op's result and its arguments."""
    given = Arguments(*args)
    sources = inputs.sources_of(given)
    motion = inputs.motion_of(given)
    incoming = pixels(grad)
    count, channels, height, width = incoming.shape
    tile_rows = motion.masks.tiles.shape[1]

    # Tiles are read whole, also where they reach past the frame.
    padded = np.empty((count, channels, height + TILE, width + TILE), np.float32)
    padded[:, :, height:] = 0
    padded[:, :, :, width:] = 0
    state = Backward(
        painted=padded[:, :, :height, :width],
        frames=(new_result(incoming.shape, np.float32), new_result(incoming.shape, np.float32)),
        clipped=np.zeros((count, channels, 2, height), np.float32),
        light=np.zeros((count, channels, tile_rows), np.float32),
        relit=as_array(given.relit),
    )

    unbounded = np.full_like(sources.bounds, (-np.inf, np.inf))
    paint(motion, Canvas(sources._replace(bounds=unbounded), state.painted))
    three_rows = 3 * 4 * width
    run(_unfinish, (count, height), incoming, sources, motion, state, scratch=three_rows)
    # Every band merges the paths of all the tiles, so there is only one band for each thread.
    parts = bands(count, tile_rows // 4, 1)
    room = WORKSPACE_BYTES + 4 * BUFFER
    run(_unpaint, (count, tile_rows), sources, motion, state, scratch=room, parts=parts)
    _through_light(state, sources)
    clipping.through_range(state.frames, state.clipped.sum(3), sources)
    return as_tensor(state.frames[0]), as_tensor(state.frames[1])


def _through_light(state: Backward, sources: Sources) -> None:
    """Share the gradient of the change of light evenly among the pixels that it is the mean of."""
    for n in state.relit.nonzero()[0].tolist():
        rows = inputs.lit_rows(sources.boxes, n)
        light = state.light[n].sum(1)
        with np.errstate(all="ignore"):
            counted = np.isfinite(sources.frames[1][rows] - sources.frames[0][rows])
            each = counted * (light[:, None, None] / max(counted[0].size, 1))
            state.frames[0][rows] -= each
            state.frames[1][rows] += each


@routine
def _through_fade(out: Pointer, grad: Pointer, shares: Pointer, gain: float, width: int) -> None:
    """Write the gradient that a row of one frame gets from the cross-fade."""
    for x in range(width):
        out[x] = grad[x] * shares[x] * gain if shares[x] > 0 else _ZERO


@kernel
def _unfinish(
    band: Band, grad: np.ndarray, sources: Sources, motion: Motion, state: Backward
) -> None:
    """Divide the gradient between the bounds that clip, the cross-fade, and the tiles."""
    n = band.n
    t = motion.times[n]
    _, channels, _, width = grad.shape
    picture = box_at(sources.boxes, n)
    shares = band.scratch.bitcast(np.float32)
    kept = shares + width
    is_copy = t == 0 or t == 1  # of a source frame, which is a cross-fade that nothing clips
    fill(shares, 0, width, _ONE)
    for y in range(band.top, band.bottom):
        if not is_copy:
            find_fades(shares, motion.masks, n, picture, sources.steps, y, (0, width))
        for c in range(channels):
            row = address(state.painted, n, c, y)
            simd.copy_row(kept, address(grad, n, c, y), width)
            if not is_copy:
                bounds = address(sources.bounds, n, c)
                state.clipped[n, c, 0, y] = clipping.unclip(kept, row, bounds, 0, width)
                state.clipped[n, c, 1, y] = clipping.unclip(kept, row, bounds, 1, width)
            _through_fade(address(state.frames[0], n, c, y), kept, shares, _ONE - t, width)
            _through_fade(address(state.frames[1], n, c, y), kept, shares, t, width)
            for x in range(width):
                row[x] = kept[x] * (_ONE - shares[x]) if shares[x] < 1 else _ZERO


@routine
def _weighted_sum(gradient: TileGradient, spare: Pointer) -> float:
    sums = splat(_ZERO, TILE)
    for y in range(gradient.size[0]):
        sums += scattering.weighted_row(gradient, y)
    store(spare, sums)
    return clipping.ordered_sum(spare, TILE)


@inline
def _any_reaches(work: Workspace, count: int, sources: Sources, n: int, rows: Rows) -> bool:
    """Return whether any path of the tile in hand is sampled from these rows."""
    height, _ = tile_size(sources.steps)
    box = box_at(sources.boxes, n)
    for k in range(count):
        for end in ends_of(work.paths, k):
            if reaches(subsampled(end, sources.steps), height, rows, box):
                return True
    return False


@inline
def _unpaint_path(
    state: Backward,
    sources: Sources,
    tile: TimedTile,
    rows: Rows,
    k: int,
    work: Workspace,
    buffer: Pointer,
) -> None:
    """Scatter the gradient of the kth path of a tile, as far as it falls on these rows."""
    n, j, i, t = tile
    size = tile_size(sources.steps)
    box = box_at(sources.boxes, n)
    pitch = state.painted.strides[2] // state.painted.itemsize
    spread(work.pixels, work, k, address(sources.spreading), sources.steps)
    for side in range(2):
        place = subsampled(ends_of(work.paths, k)[side], sources.steps)
        for c in range(state.painted.shape[1]):
            corner = address(state.painted, n, c, j * size[0], i * size[1])
            gradient = TileGradient(corner, pitch, work.pixels + side * AREA, size)
            if reaches(place, size[0], rows, box):
                plane = plane_of(state.frames[side][n, c], box)
                scattering.scatter(plane, rows, gradient, place, buffer)
            # Several bands may visit a tile. Only the one that holds it counts its light.
            if state.relit[n] and rows[0] <= j * size[0] < rows[1]:
                total = _weighted_sum(gradient, work.spare.bitcast(np.float32))
                state.light[n, c, j] += total * (t - np.float32(side))


@kernel
def _unpaint(band: Band, sources: Sources, motion: Motion, state: Backward) -> None:
    """Add the gradients of all the tiles to a band of both frames."""
    n = band.n
    t = motion.times[n]
    if t == 0 or t == 1:
        return
    _, height, width = motion.guides[0].shape
    work = workspace(band.scratch)
    buffer = (band.scratch + WORKSPACE_BYTES).bitcast(np.float32)
    fill(buffer, 0, BUFFER, _ZERO)
    blocks = inputs.blocks_of(motion, n)
    evidence = inputs.evidence_of(motion, n)
    rows = band.top * TILE // sources.steps[0], band.bottom * TILE // sources.steps[0]
    for j in range(-(-height // TILE)):
        for i in range(-(-width // TILE)):
            if not in_picture(box_at(motion.boxes, n), j, i):
                continue
            count = merge_paths(work.paths, work.nodes, blocks, j, i, work.spare)
            if band.top <= j < band.bottom or _any_reaches(work, count, sources, n, rows):
                weigh(evidence, (j, i), count, work)
                for k in range(count):
                    _unpaint_path(state, sources, (n, j, i, t), rows, k, work, buffer)
