"""The arguments of `obmc_tiles`, as the records that its kernel and its adjoint's take."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchfruc._kernels.arguments import Arguments
from torchfruc._kernels.cpu.frames import value_range
from torchfruc._kernels.cpu.pyramid.neighbours import outer_motion
from torchfruc._kernels.cpu.pyramid.obmc.covers import Masks, masks_of
from torchfruc._kernels.cpu.pyramid.obmc.merging import Blocks, window_table
from torchfruc._kernels.cpu.pyramid.obmc.spreading import spreading_table
from torchfruc._kernels.cpu.pyramid.obmc.visibility import Covers
from torchfruc._kernels.cpu.pyramid.obmc.weights import Evidence
from torchfruc._kernels.cpu.pyramid.positions import Grid, grid_of
from torchfruc._kernels.cpu.pyramid.regions import box_at, boxes, plane_of
from torchfruc._kernels.cpu.runtime.arrays import as_array, dense, numbers, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import Size
from torchfruc._kernels.cpu.runtime.simd import address
from torchfruc._tuning.rendering import LIGHT_ROWS


class Motion(NamedTuple):
    """All that is the same for every plane of a frame.

    Attributes:
        guides: The luma of both frames. 2 x (N, H, W)
        boxes: The full-size pictures. (N, 4)
        masks: What is static, on an object or faded.
        offsets, weights: As in `Trajectories`.
        outer, scales: From `outer_motion`.
        times: (N,)
        windows: From `window_table`.
        grid: That of the blocks.
    """

    guides: tuple[np.ndarray, np.ndarray]
    boxes: np.ndarray
    masks: Masks
    offsets: np.ndarray
    weights: np.ndarray
    outer: np.ndarray
    scales: np.ndarray
    times: np.ndarray
    windows: np.ndarray
    grid: Grid


class Sources(NamedTuple):
    """A group of planes of one size, in both frames.

    Attributes:
        frames: 2 x (N, C, h, w)
        bounds: Black and white. (N, C, 2)
        change: The mean change of light from the first frame to the second. (N, C)
        boxes: The pictures, in these planes. (N, 4)
        spreading: From `spreading_table`.
        steps: By how much the planes are subsampled, down and across.
    """

    frames: tuple[np.ndarray, np.ndarray]
    bounds: np.ndarray
    change: np.ndarray
    boxes: np.ndarray
    spreading: np.ndarray
    steps: Size


def motion_of(given: Arguments) -> Motion:
    """Collect the arguments that do not depend on which planes are painted."""
    guides = pixels(given.luma0)[:, 0], pixels(given.luma1)[:, 0]
    pictures = boxes(given.picture, guides[0])
    outer, scales = outer_motion(given.earlier, given.later, given.scales)
    return Motion(
        guides=guides,
        boxes=pictures,
        masks=masks_of(given, pictures),
        offsets=dense(given.offsets),
        weights=dense(given.weights),
        outer=outer,
        scales=scales,
        times=numbers(given.t),
        windows=window_table(given.block),
        grid=grid_of(given.offsets, given.block),
    )


def sources_of(given: Arguments) -> Sources:
    """Collect the planes to paint from, and measure their range and their change of light."""
    first = pixels(given.frame0)
    second = pixels(given.frame1)
    steps = given.down, given.across
    pictures = boxes(given.picture, first, *steps)
    change = np.zeros(first.shape[:2], np.float32)
    for n in as_array(given.relit).nonzero()[0].tolist():
        rows = lit_rows(pictures, n)
        change[n] = _mean_change(first[rows], second[rows])
    bounds = value_range(first, second, limit=math.inf)
    return Sources((first, second), bounds, change, pictures, spreading_table(*steps), steps)


def lit_rows(pictures: np.ndarray, n: int) -> tuple[Any, ...]:
    """Return the index of the pixels of sample n that the change of light is measured on."""
    left, top, right, bottom = pictures[n]
    first_row = top + -top % LIGHT_ROWS
    return np.s_[n, :, first_row : bottom + 1 : LIGHT_ROWS, left : right + 1]


def _mean_change(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        change = np.subtract(second, first, dtype=np.float32)
        if first.dtype == np.float32:
            change[~np.isfinite(change)] = 0
        change /= max(change[0].size, 1)  # dividing first keeps the sum from overflowing
        return change.sum((1, 2))


@inline
def blocks_of(motion: Motion, n: int) -> Blocks:
    """Return what `merge_paths` needs of sample n."""
    rows, columns, bits = motion.grid
    side = 1 << (bits - 2)  # the grid counts in quarter pixels
    offsets = address(motion.offsets, n)
    weights = address(motion.weights, n)
    return Blocks(offsets, weights, rows, columns, side, address(motion.windows))


@inline
def evidence_of(motion: Motion, n: int) -> Evidence:
    """Return what `weigh` needs of sample n."""
    box = box_at(motion.boxes, n)
    masks = motion.masks
    guides = plane_of(motion.guides[0][n], box), plane_of(motion.guides[1][n], box)
    # With no objects, `static` stands in for them. The map of tiles keeps it from being read.
    objects = masks.objects if masks.objects.shape[1] else masks.static
    covers = Covers(
        plane_of(masks.static[n, 0], box),
        (plane_of(objects[n, 0], box), plane_of(objects[n, -1], box)),
        (address(masks.tiles, n), masks.tiles.strides[1]),
    )
    outer = address(motion.outer, n, 0), address(motion.outer, n, 1)
    known = motion.scales[n, 0] > 0, motion.scales[n, 1] > 0
    return Evidence(guides, covers, outer, known, motion.grid, motion.times[n])
