"""The backward pass of `painting`.

The frame is painted once more, to learn where it was clipped. Then a task takes a band of rows of
both gradients, and each tile that was read from there goes back through its filters. A pixel sees
the same additions in the same order in any band.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.obmc.clipping import (
    Gradients,
    ordered_sum,
    through_range,
    unclip,
)
from torchfruc.kernels.cpu.pyramid.obmc.inputs import (
    Masks,
    Motion,
    Sources,
    blocks_of,
    lit_rows,
    prepare,
    scene_of,
)
from torchfruc.kernels.cpu.pyramid.obmc.merging import ends_of, merge_paths
from torchfruc.kernels.cpu.pyramid.obmc.painting import Canvas, find_fades, in_picture, paint
from torchfruc.kernels.cpu.pyramid.obmc.sampling import subsampled
from torchfruc.kernels.cpu.pyramid.obmc.scattering import (
    BUFFER,
    Band,
    Source,
    reaches,
    scatter,
    weighted_row,
)
from torchfruc.kernels.cpu.pyramid.obmc.weights import (
    AREA,
    WORKSPACE_BYTES,
    Workspace,
    spread,
    weigh,
    workspace,
)
from torchfruc.kernels.cpu.pyramid.regions import plane_of
from torchfruc.kernels.cpu.runtime.arrays import pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import share
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, copy_row, retype, splat, store
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning.rendering import TILE

_ZERO, _ONE = np.float32(0), np.float32(1)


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
    frames: Gradients
    clipped: np.ndarray
    light: np.ndarray
    relit: np.ndarray


def obmc_tiles(grad: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
    (sources, motion, masks), values = prepare(*args), pixels(grad)
    (count, channels, height, width), rows = values.shape, -(-motion.luma0.shape[2] // TILE)
    padded = np.empty((count, channels, height + TILE, width + TILE), np.float32)
    padded[:, :, height:] = padded[:, :, :, width:] = 0
    found = Backward(
        padded[:, :, :height, :width],
        (np.empty(values.shape, np.float32), np.empty(values.shape, np.float32)),
        np.zeros((count, channels, 2, height), np.float32),
        np.zeros((count, channels, rows), np.float32),
        args[8].numpy(),
    )
    unbounded = np.full_like(sources.bounds, (-np.inf, np.inf))
    paint(Canvas(sources._replace(bounds=unbounded), found.painted), motion, masks)

    parts, known = bands(count, rows // 4), (sources, motion, masks)
    run(_unfinish, count * parts, values, *known, parts, found, scratch=12 * width)
    run(_unpaint, count * parts, *known, parts, found, scratch=WORKSPACE_BYTES + 4 * BUFFER)
    _through_light(found, sources)
    through_range(found.frames, found.clipped.sum(3), sources)
    return torch.from_numpy(found.frames[0]), torch.from_numpy(found.frames[1])


def _through_light(found: Backward, sources: Sources) -> None:
    """The change of light is a mean, so its gradient is shared evenly."""
    for n in found.relit.nonzero()[0].tolist():
        rows, light = lit_rows(sources.box, n), found.light[n].sum(1)
        with np.errstate(all="ignore"):
            counted = np.isfinite(sources.frame1[rows] - sources.frame0[rows])
            each = counted * (light[:, None, None] / max(counted[0].size, 1))
            found.frames[0][rows] -= each
            found.frames[1][rows] += each


@routine
def _share_out(out: Pointer, grad: Pointer, shares: Pointer, gain: float, width: int) -> None:
    for x in range(width):
        out[x] = grad[x] * shares[x] * gain if shares[x] > 0 else _ZERO


@Kernel
def _unfinish(
    queue: np.ndarray,
    scratch: np.ndarray,
    grad: np.ndarray,
    sources: Sources,
    motion: Motion,
    masks: Masks,
    parts: int,
    found: Backward,
) -> None:
    """Divide the gradient between the bounds that clip, the cross-fade, and the tiles."""
    (_, channels, height, width), shares = grad.shape, retype(address(scratch), np.float32)
    kept = shares + width
    for task in claim(queue):
        n, (top, bottom) = task // parts, share(task % parts, parts, height)
        t = motion.times[n]
        copied = t == 0 or t == 1
        for y in range(top, bottom):
            if copied or not find_fades(shares, masks, sources, n, y, (0, width)):
                for x in range(width):
                    shares[x] = copied
            for c in range(channels):
                row, bounds = address(found.painted, n, c, y), address(sources.bounds, n, c)
                copy_row(kept, address(grad, n, c, y), width)
                for upper in range(0 if copied else 2):
                    found.clipped[n, c, upper, y] = unclip(kept, row, bounds, upper, width)
                _share_out(address(found.frames[0], n, c, y), kept, shares, _ONE - t, width)
                _share_out(address(found.frames[1], n, c, y), kept, shares, t, width)
                for x in range(width):
                    row[x] = kept[x] * (_ONE - shares[x]) if shares[x] < 1 else _ZERO


@routine
def _weighted_sum(source: Source, spare: Pointer) -> float:
    sums = splat(_ZERO, 16)
    for y in range(source[2][0]):
        sums += weighted_row(source, y)
    store(spare, sums)
    return ordered_sum(spare, 16)


@inline
def _any_reaches(work: Workspace, count: int, sources: Sources, n: int, band: Band) -> bool:
    """Whether any path of the tile in hand is sampled from the band."""
    rows, box = TILE // sources.steps[0], address(sources.box, n)
    for k in range(count):
        for end in ends_of(work.paths, k):
            if reaches(subsampled(end, sources.steps), rows, band, box):
                return True
    return False


@inline
def _unpaint_path(
    found: Backward,
    sources: Sources,
    tile: tuple[int, int, int, float],
    band: Band,
    k: int,
    work: Workspace,
    buffer: Pointer,
) -> None:
    """Scatter the kth path of a tile, which is given by its sample, row, column and time."""
    (n, j, i, t), steps = tile, sources.steps
    size, box = (TILE // steps[0], TILE // steps[1]), address(sources.box, n)
    top, left, pitch = j * size[0], i * size[1], found.painted.strides[2] // 4
    spread(work, k, address(sources.spreading), steps)
    for side in range(2):
        place = subsampled(ends_of(work.paths, k)[side], steps)
        for c in range(found.painted.shape[1]):
            source = (
                (address(found.painted, n, c, top, left), pitch),
                work.pixels + side * AREA,
                size,
            )
            if reaches(place, size[0], band, box):
                scatter(plane_of(found.frames[side], n, c, box), band, source, place, buffer)
            if found.relit[n] and band[0] <= top < band[1]:
                total = _weighted_sum(source, retype(work.spare, np.float32))
                found.light[n, c, j] += total * (t - np.float32(side))


@Kernel
def _unpaint(
    queue: np.ndarray,
    scratch: np.ndarray,
    sources: Sources,
    motion: Motion,
    masks: Masks,
    parts: int,
    found: Backward,
) -> None:
    work = workspace(address(scratch))
    buffer = retype(address(scratch, WORKSPACE_BYTES), np.float32)
    rows, columns = -(-motion.luma0.shape[2] // TILE), -(-motion.luma0.shape[3] // TILE)
    for x in range(BUFFER):
        buffer[x] = 0
    for task in claim(queue):
        n, (first, end) = task // parts, share(task % parts, parts, rows)
        t, blocks, scene = motion.times[n], blocks_of(motion, n), scene_of(motion, masks, n)
        band = first * TILE // sources.steps[0], end * TILE // sources.steps[0]
        for tile in range(0 if t == 0 or t == 1 else rows * columns):
            j, i = divmod(tile, columns)
            if not in_picture(address(motion.box, n), j, i):
                continue
            count = merge_paths(work.paths, work.nodes, blocks, j, i, work.spare)
            if first <= j < end or _any_reaches(work, count, sources, n, band):
                weigh(scene, count, work)
                for k in range(count):
                    _unpaint_path(found, sources, (n, j, i, t), band, k, work, buffer)
