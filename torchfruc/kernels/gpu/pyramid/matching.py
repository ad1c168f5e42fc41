"""Judging vectors on one level of the pyramid.

A tile is (blocks, `GROUP` candidates, `RUN` columns), so that a warp takes one block. Each thread
goes through all runs of the window. Images are those of frame0 and then those of frame1.
"""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc.kernels.gpu.pyramid.scene.bars import bounds
from torchfruc.kernels.gpu.runtime.integers import clamp
from torchfruc.kernels.gpu.runtime.launching import fixed
from torchfruc.kernels.gpu.runtime.planes import read
from torchfruc.tables import resident
from torchfruc.tuning import search as tuning

BLOCKS = 4
GROUP, RUN, MATCH = fixed(4), fixed(8), fixed(tuning.MATCH)
PARENT, LONGEST = fixed(2 * tuning.COARSE_BLOCK), fixed(tuning.LONGEST_INHERITED)
INSET, BAR_INSET = fixed(tuning.MATCH // 2 - tuning.OVERHANG), fixed(tuning.BAR_INSET)
DETOUR, LONGEST_DETOUR = fixed(tuning.DETOUR), fixed(tuning.LONGEST_DETOUR)

# Where each run starts, as one hexadecimal digit of a number. The compiler unpacks these.
_STARTS = [(y, x) for y in tuning.WIDE_ROWS for x in (0, 8)] + [(y, 4) for y in tuning.NARROW_ROWS]
_ROWS, _COLUMNS = (fixed(sum(at[i] << 4 * k for k, at in enumerate(_STARTS))) for i in (0, 1))
_RUNS = fixed(len(_STARTS))


def as_field(vectors: Tensor, *, above: bool) -> tuple[Any, ...]:
    """(2N, 2, h, w) vectors, of this level or the one `above`, as arguments for `vector`."""
    return vectors, vectors.stride(0), *vectors.shape[2:], 1 + above


def step_table(rings: tuning.Sweep, device: torch.device) -> Tensor:
    """The x and y of each step, and its place in its ring. Rings are filled up to whole groups."""
    return resident(_steps(rings), device, torch.int32)


@functools.cache
def _steps(rings: tuning.Sweep) -> list[tuple[int, int, int]]:
    filled = (ring + ring[-1:] * (-len(ring) % int(GROUP)) for ring in rings)
    return [(x, y, place) for ring in filled for place, (x, y) in enumerate(ring)]


@triton.jit
def chosen(one: tl.tensor, values: tl.tensor) -> tl.tensor:
    """The value of one candidate for each block."""
    return tl.sum(tl.where(one, values, 0), 1, keep_dims=True)


@triton.jit
def vector(
    field: tl.tuple, grid: tl.tuple, image: tl.tensor, row: tl.tensor, column: tl.tensor
) -> tl.tuple:
    """The (y, x) that some blocks start from, in quarter pixels. The grid's edge repeats."""
    vectors, stride, own_rows, own_columns, gain = field
    rows, columns, block = grid
    side, limit = tl.where(gain == 1, block, PARENT), tl.where(gain == 1, 1 << 20, LONGEST)
    row = tl.minimum((clamp(row, 0, rows - 1) * block + block // 2) // side, own_rows - 1)
    column = (clamp(column, 0, columns - 1) * block + block // 2) // side
    at = vectors + image * stride + (row * own_columns + tl.minimum(column, own_columns - 1))
    y, x = (4 * tl.load(at + own_rows * own_columns)).to(tl.int32), (4 * tl.load(at)).to(tl.int32)
    return gain * clamp(y, -limit, limit), gain * clamp(x, -limit, limit)


@triton.jit
def view(level: tl.tuple, image: tl.tensor) -> tl.tuple:
    """An image's plane, that of its partner, their picture, and their height and width.

    Args:
        level: Both frames' images, the pictures, the number of pairs, the frames' own height and
            width, and how often they have been halved.
    """
    images0, images1, pictures, pairs, height, width, depth = level
    n = tl.where(image < pairs, image, image - pairs)
    top, left, bottom, right = bounds(pictures, n, height, width, 1, 1)
    rows, columns = ((height - 1) >> depth) + 1, ((width - 1) >> depth) + 1
    seen = (  # halving has already replaced the bars
        tl.where(depth == 0, top, 0), tl.where(depth == 0, left, 0),
        tl.where(depth == 0, bottom, rows - 1), tl.where(depth == 0, right, columns - 1),
    )  # fmt: skip
    own = tl.where(image < pairs, images0, images1) + n * rows * columns
    other = tl.where(image < pairs, images1, images0) + n * rows * columns
    picture = top >> depth, left >> depth, bottom >> depth, right >> depth
    return (own, columns, seen), (other, columns, seen), picture, rows, columns


@triton.jit
def corners(centre: tl.tensor, first: tl.tensor, last: tl.tensor, size: int) -> tl.tuple:
    """Along one axis: the corner of a block's window, and its bounds in this picture."""
    first, last = first - MATCH // 2, tl.maximum(last + 1 - MATCH // 2, first)
    home = centre - MATCH // 2
    home = tl.where(last + MATCH // 2 < size, tl.minimum(home, last - BAR_INSET), home)
    return tl.maximum(home, first + BAR_INSET), first, last


@triton.jit
def _ends(
    centre: tl.tensor, motion: tl.tensor, first: tl.tensor, last: tl.tensor, size: int
) -> tl.tuple:
    """Along one axis: where a window is compared, with what quarter pixel, and how far it moved."""
    whole = motion >> 2
    home, first, last = corners(centre, first, last, size)
    landing = tl.where(home + whole > last, last - INSET, home + whole)
    source = clamp(tl.where(home + whole < first, first + INSET, landing) - whole, -MATCH, size)
    return source, clamp(motion + 4 * source, -4 * MATCH, 4 * size), tl.abs(source - home)


@triton.jit
def _between(four: tl.tuple, down: tl.tensor, across: tl.tensor) -> tl.tensor:
    """The sample that lies 0, 1 or 2 half pixels from the first of 2x2 pixels."""
    upper = (four[0] * (2 - across) + four[1] * across + 1) >> 1
    lower = (four[2] * (2 - across) + four[3] * across + 1) >> 1
    return (upper * (2 - down) + lower * down + 1) >> 1


@triton.jit
def _errors(images: tl.tuple, source: tl.tuple, target: tl.tuple, run: tl.tensor) -> tl.tensor:
    """Between some runs of a window at a pixel, and of one at a quarter pixel."""
    own, other, real, digit = images[0], images[1], run < _RUNS, (4 * run).to(tl.int64)
    down = ((_ROWS >> digit) & 15).to(tl.int32)
    across = ((_COLUMNS >> digit) & 15).to(tl.int32) + tl.arange(0, RUN)
    y, x = (target[0] >> 2) + down, (target[1] >> 2) + across
    four = (
        read(other, y, x, real), read(other, y, x + 1, real),
        read(other, y + 1, x, real), read(other, y + 1, x + 1, real),
    )  # fmt: skip
    below = _between(four, (target[0] & 3) >> 1, (target[1] & 3) >> 1)
    above = _between(four, ((target[0] & 3) + 1) >> 1, ((target[1] & 3) + 1) >> 1)
    errors = ((below + above + 1) >> 1) - read(own, source[0] + down, source[1] + across, real)
    return tl.sum(tl.where(real, tl.abs(errors), 0), 0)


@triton.jit
def sads(
    images: tl.tuple, block: int, row: tl.tensor, column: tl.tensor, dy: tl.tensor, dx: tl.tensor,
    RUNS: tl.constexpr = 16,
) -> tl.tensor:  # fmt: skip
    """The SADs of (blocks, candidates, 1) vectors, in the `view` of those blocks.

    Fewer `RUNS` at once need fewer registers.
    """
    picture, rows, columns = images[2], images[3], images[4]
    top, to_y, lower = _ends(row * block + block // 2, dy, picture[0], picture[2], rows)
    left, to_x, further = _ends(column * block + block // 2, dx, picture[1], picture[3], columns)
    errors = tl.zeros((dy.shape[0], GROUP, RUN), tl.int32)
    for first in range(0, _RUNS, RUNS):
        run = first + tl.arange(0, RUNS)[:, None, None, None]
        errors += _errors(images, (top, left), (to_y, to_x), run)
    return tl.sum(errors, 2, keep_dims=True) + tl.minimum(lower + further, LONGEST_DETOUR) * DETOUR
