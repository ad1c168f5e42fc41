"""The arguments of `obmc_tiles`, as the records that its kernel and its adjoint's take."""

from typing import Any, NamedTuple

import numpy as np

from torchfruc._kernels.arguments import Arguments
from torchfruc._kernels.cpu.frames import value_range
from torchfruc._kernels.cpu.pyramid.neighbours import outer_motion
from torchfruc._kernels.cpu.pyramid.obmc.covers import Masks, masks_of
from torchfruc._kernels.cpu.pyramid.obmc.merging import Blocks, window_table
from torchfruc._kernels.cpu.pyramid.obmc.visibility import Covers
from torchfruc._kernels.cpu.pyramid.obmc.weights import Scene, spreading_table
from torchfruc._kernels.cpu.pyramid.positions import Grid, grid_of
from torchfruc._kernels.cpu.pyramid.regions import box_at, boxes, plane_of
from torchfruc._kernels.cpu.runtime.arrays import as_array, dense, numbers, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import Size
from torchfruc._kernels.cpu.runtime.simd import address
from torchfruc._tuning.rendering import LIGHT_ROWS, MOST_PATHS


class Motion(NamedTuple):
    """All that is the same for every plane of a frame."""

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
    most: int


class Sources(NamedTuple):
    """Planes of one size, with their range, their change of light, and their picture."""

    frames: tuple[np.ndarray, np.ndarray]
    bounds: np.ndarray
    change: np.ndarray
    boxes: np.ndarray
    spreading: np.ndarray
    steps: Size


def motion_of(given: Arguments) -> Motion:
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
        most=MOST_PATHS[given.block],
    )


def sources_of(given: Arguments) -> Sources:
    frames, steps = (pixels(given.frame0), pixels(given.frame1)), (given.down, given.across)
    pictures, change = boxes(given.picture, frames[0], *steps), np.zeros(frames[0].shape[:2], "f4")
    for n in as_array(given.relit).nonzero()[0].tolist():
        rows = lit_rows(pictures, n)
        with np.errstate(all="ignore"):
            each = np.subtract(frames[1][rows], frames[0][rows], dtype=np.float32)
            if frames[0].dtype == np.float32:
                each[~np.isfinite(each)] = 0
            change[n] = each.sum((1, 2)) / max(each[0].size, 1)
    return Sources(frames, value_range(*frames), change, pictures, spreading_table(*steps), steps)


def lit_rows(pictures: np.ndarray, n: int) -> tuple[Any, ...]:
    """The index of the pixels of sample n that the change of light is measured on."""
    left, top, right, bottom = pictures[n]
    return np.s_[n, :, top + -top % LIGHT_ROWS : bottom + 1 : LIGHT_ROWS, left : right + 1]


@inline
def blocks_of(motion: Motion, n: int) -> Blocks:
    """What `merge_paths` needs of sample n."""
    paths, grid = (address(motion.offsets, n), address(motion.weights, n)), motion.grid
    side, windows = 1 << (grid.bits - 2), address(motion.windows)
    return Blocks(paths[0], paths[1], grid.rows, grid.columns, side, motion.most, windows)


@inline
def scene_of(motion: Motion, n: int) -> Scene:
    """What `weigh` needs of sample n."""
    box, masks = box_at(motion.boxes, n), motion.masks
    guides = plane_of(motion.guides[0][n], box), plane_of(motion.guides[1][n], box)
    given = masks.objects if masks.objects.shape[1] else masks.static  # the latter goes unread
    objects = plane_of(given[n, 0], box), plane_of(given[n, -1], box)
    tiles = address(masks.tiles, n), masks.tiles.strides[1]
    covers = Covers(plane_of(masks.static[n, 0], box), objects, tiles)
    outer = address(motion.outer, n, 0), address(motion.outer, n, 1)
    known = motion.scales[n, 0] > 0, motion.scales[n, 1] > 0
    return Scene(guides, covers, outer, known, motion.grid, motion.times[n])
