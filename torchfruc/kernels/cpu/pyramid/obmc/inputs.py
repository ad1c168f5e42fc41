"""The arguments of `obmc_tiles`, as the records that its kernel and its adjoint's take."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchfruc.kernels.cpu.frames import value_range
from torchfruc.kernels.cpu.pyramid.neighbours import outer_motion
from torchfruc.kernels.cpu.pyramid.obmc.merging import Blocks, window_table
from torchfruc.kernels.cpu.pyramid.obmc.weights import Scene, spreading_table
from torchfruc.kernels.cpu.pyramid.positions import Grid, grid_of
from torchfruc.kernels.cpu.pyramid.regions import boxes, plane_of
from torchfruc.kernels.cpu.runtime.arrays import numbers, pixels
from torchfruc.kernels.cpu.runtime.compiler import inline
from torchfruc.kernels.cpu.runtime.simd import address
from torchfruc.tuning.rendering import LIGHT_ROWS, MOST_PATHS

STATIC, FADE = 1, 8  # in `Masks.used`; the two bits between are for each frame's objects


class Masks(NamedTuple):
    """As bytes. For each sample, `used` has a bit for each of their planes that is not empty."""

    static: np.ndarray
    objects: np.ndarray
    fade: np.ndarray
    used: np.ndarray


class Motion(NamedTuple):
    """All that is the same for every plane of a frame."""

    luma0: np.ndarray
    luma1: np.ndarray
    box: np.ndarray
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

    frame0: np.ndarray
    frame1: np.ndarray
    bounds: np.ndarray
    change: np.ndarray
    box: np.ndarray
    spreading: np.ndarray
    steps: tuple[int, int]


def prepare(
    frame0: Tensor,
    frame1: Tensor,
    luma0: Tensor,
    luma1: Tensor,
    static: Tensor,
    fade: Tensor,
    objects: Tensor,
    picture: Tensor,
    relit: Tensor,
    offsets: Tensor,
    weights: Tensor,
    earlier: Tensor,
    later: Tensor,
    scales: Tensor,
    t: Tensor,
    block: int,
    down: int,
    across: int,
) -> tuple[Sources, Motion, Masks]:
    sources = sources_of(frame0, frame1, picture, relit, (down, across))
    guides = pixels(luma0), pixels(luma1)
    outer, ticks = outer_motion(earlier, later, scales)
    motion = Motion(
        luma0=guides[0],
        luma1=guides[1],
        box=boxes(picture, guides[0]),
        offsets=np.ascontiguousarray(numbers(offsets)),
        weights=np.ascontiguousarray(numbers(weights)),
        outer=outer,
        scales=ticks,
        times=numbers(t),
        windows=window_table(block),
        grid=grid_of(offsets, block),
        most=MOST_PATHS[block],
    )
    return sources, motion, _masks(static, objects, fade)


def sources_of(
    frame0: Tensor, frame1: Tensor, picture: Tensor, relit: Tensor, steps: tuple[int, int]
) -> Sources:
    """For planes that are smaller than the frame by `steps`, down and across."""
    a, b = pixels(frame0), pixels(frame1)
    box = boxes(picture, a, *steps)
    statistics = value_range(a, b), _mean_change(a, b, box, relit.numpy())
    return Sources(a, b, *statistics, box, spreading_table(*steps), steps)


def _masks(*given: Tensor) -> Masks:
    arrays, used = [], np.zeros(len(given[0]), np.int64)
    for mask, bits in zip(given, ([STATIC], [2, 4], [FADE]), strict=True):
        arrays.append(pixels(mask if mask.shape[1] else given[0]).view(np.uint8))
        if mask.shape[1]:
            used += np.dot(arrays[-1].view(np.bool_).any((2, 3)), bits)
    return Masks(arrays[0], arrays[1], arrays[2], used)


def lit_rows(box: np.ndarray, n: int) -> tuple[Any, ...]:
    """The index of the pixels of sample n that the change of light is measured on."""
    left, top, right, bottom = box[n]
    return np.s_[n, :, top + -top % LIGHT_ROWS : bottom + 1 : LIGHT_ROWS, left : right + 1]


def _mean_change(a: np.ndarray, b: np.ndarray, box: np.ndarray, relit: np.ndarray) -> np.ndarray:
    change = np.zeros(a.shape[:2], np.float32)
    for n in relit.nonzero()[0].tolist():
        rows = lit_rows(box, n)
        with np.errstate(all="ignore"):
            each = np.subtract(b[rows], a[rows], dtype=np.float32)
            change[n] = np.where(np.isfinite(each), each, 0).sum((1, 2)) / max(each[0].size, 1)
    return change


@inline
def blocks_of(motion: Motion, n: int) -> Blocks:
    """What `merge_paths` needs of sample n."""
    paths, grid = (address(motion.offsets, n), address(motion.weights, n)), motion.grid
    side, windows = 1 << (grid.bits - 2), address(motion.windows)
    return Blocks(paths[0], paths[1], grid.rows, grid.columns, side, motion.most, windows)


@inline
def scene_of(motion: Motion, masks: Masks, n: int) -> Scene:
    """What `weigh` needs of sample n."""
    box = address(motion.box, n)
    guides = plane_of(motion.luma0, n, 0, box), plane_of(motion.luma1, n, 0, box)
    foreground = plane_of(masks.objects, n, 0, box), plane_of(masks.objects, n, 1, box)
    covers = (
        (plane_of(masks.static, n, 0, box), foreground[0], foreground[1]),
        masks.used[n] & ~FADE,
    )
    outer = address(motion.outer, n, 0), address(motion.outer, n, 1)
    known = motion.scales[n, 0] > 0, motion.scales[n, 1] > 0
    return Scene(guides, covers, outer, known, motion.grid, motion.times[n])
