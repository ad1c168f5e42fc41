"""Judging vectors on one level of the pyramid.

A block's window is read sparsely, as runs of eight pixels. A tile is (blocks, `GROUP` candidates,
2 halves), so that a warp takes four blocks, and a thread goes through half of the runs.

Both directions are searched at once. Images 0 to N - 1 are frame0's, and the rest frame1's.
"""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import blocks, clamp
from torchfruc._kernels.gpu.runtime.launching import fixed
from torchfruc._kernels.gpu.runtime.words import mean, sad, window
from torchfruc._tuning import search as tuning
from torchfruc._utils.tables import resident

BLOCKS = 4  # that a warp takes
GROUP = fixed(4)  # candidates that are judged at once
MATCH = fixed(tuning.MATCH)
PARENT_SIDE = fixed(2 * tuning.COARSE_BLOCK)  # of a coarser level's block, in this one's pixels
LONGEST_INHERITED = fixed(tuning.LONGEST_INHERITED)
INSET = fixed(tuning.MATCH // 2 - tuning.OVERHANG)
BAR_INSET = fixed(tuning.BAR_INSET)
DETOUR = fixed(tuning.DETOUR)
LONGEST_DETOUR = fixed(tuning.LONGEST_DETOUR)

# Where each run starts. A kernel cannot index a table of constants, so each start is a hexadecimal
# digit of one number, which the compiler unpacks.
_STARTS = [(y, x) for y in tuning.WIDE_ROWS for x in (0, 8)] + [(y, 4) for y in tuning.NARROW_ROWS]
_ROWS = fixed(sum(y << 4 * k for k, (y, _) in enumerate(_STARTS)))
_COLUMNS = fixed(sum(x << 4 * k for k, (_, x) in enumerate(_STARTS)))
_RUNS = fixed(len(_STARTS))


def as_field(vectors: Tensor, *, coarser: bool) -> tuple[Any, ...]:
    """Return (2N, 2, h, w) vectors of this level, or the `coarser` one, as `vector` takes them."""
    gain = 2 if coarser else 1
    return vectors, vectors.stride(0), *vectors.shape[2:], gain


def step_table(rings: tuning.Sweep, device: torch.device) -> Tensor:
    """Return the x and y of each step, and its place in its ring. (steps, 3)

    Each ring repeats its last step until it is a whole number of groups.
    """
    return resident(_steps(rings), device, torch.int32)


@functools.cache
def _steps(rings: tuning.Sweep) -> list[tuple[int, int, int]]:
    filled = (ring + ring[-1:] * (-len(ring) % int(GROUP)) for ring in rings)
    return [(x, y, place) for ring in filled for place, (x, y) in enumerate(ring)]


@triton.jit
def warp_blocks(count: tl.tensor, rows: int, columns: int, LANES: tl.constexpr) -> tl.tuple:
    """The index, image, row and column of this program's blocks. 4 x (LANES, 1, 1)"""
    index, image, row, column = blocks(count, rows, columns, LANES)
    return index[:, None, None], image[:, None, None], row[:, None, None], column[:, None, None]


@triton.jit
def chosen(is_chosen: tl.tensor, values: tl.tensor) -> tl.tensor:
    """For each block, the value of the one candidate that is flagged."""
    return tl.sum(tl.where(is_chosen, values, 0), 1, keep_dims=True)


@triton.jit
def vector(
    field: tl.tuple, grid: tl.tuple, image: tl.tensor, row: tl.tensor, column: tl.tensor
) -> tl.tuple:
    """The (y, x) that some blocks start from, in quarter pixels. The grid's edge repeats.

    From a field of the coarser level, a block inherits the vector at its centre, doubled.
    """
    vectors, stride, field_rows, field_columns, gain = field
    rows, columns, block = grid
    same_level = gain == 1
    row = clamp(row, 0, rows - 1)
    column = clamp(column, 0, columns - 1)
    parent_row = tl.minimum((row * block + block // 2) // PARENT_SIDE, field_rows - 1)
    row = tl.where(same_level, row, parent_row)
    parent_column = tl.minimum((column * block + block // 2) // PARENT_SIDE, field_columns - 1)
    column = tl.where(same_level, column, parent_column)
    at = vectors + image * stride + (row * field_columns + column)
    limit = tl.where(same_level, 1 << 20, LONGEST_INHERITED)
    y = (4 * tl.load(at + field_rows * field_columns)).to(tl.int32)
    x = (4 * tl.load(at)).to(tl.int32)
    return gain * clamp(y, -limit, limit), gain * clamp(x, -limit, limit)


@triton.jit
def corners(centre: tl.tensor, first: tl.tensor, last: tl.tensor, size: int) -> tl.tuple:
    """Along one axis: where a block's window starts, and the least and greatest start allowed.

    The picture goes from `first` to `last`. A window in or beside a bar is moved into it.
    """
    least = first - MATCH // 2
    greatest = tl.maximum(last + 1 - MATCH // 2, first)
    home = centre - MATCH // 2
    home = tl.where(greatest + MATCH // 2 < size, tl.minimum(home, greatest - BAR_INSET), home)
    return tl.maximum(home, least + BAR_INSET), least, greatest


@triton.jit
def _ends(
    centre: tl.tensor, motion: tl.tensor, first: tl.tensor, last: tl.tensor, size: int
) -> tl.tuple:
    """Along one axis: where a window starts, the quarter pixel where it lands, and its detour.

    If a vector leads out of the picture, both ends take a detour until the far one is back inside.
    """
    whole = motion >> 2
    home, least, greatest = corners(centre, first, last, size)
    landing = tl.where(home + whole > greatest, greatest - INSET, home + whole)
    landing = tl.where(home + whole < least, least + INSET, landing)
    source = clamp(landing - whole, -MATCH, size)
    return source, clamp(motion + 4 * source, -4 * MATCH, 4 * size), tl.abs(source - home)


@triton.jit
def _run(plane: tl.tensor, offset: tl.tensor, exists: tl.tensor) -> tl.tuple:
    """Load the three words that hold a run and the pixel after it, wherever in a word it starts."""
    at = plane + offset
    first = tl.load(at, exists).to(tl.uint32)
    second = tl.load(at + 1, exists).to(tl.uint32)
    third = tl.load(at + 2, exists).to(tl.uint32)
    return first, second, third


@triton.jit
def _across(low: tl.tensor, high: tl.tensor, x: tl.tensor) -> tl.tuple:
    """Four samples at the half pixels on either side of x, which is in quarter pixels."""
    left = window(low, high, x >> 2 & 3)
    right = window(low, high, (x >> 2 & 3) + 1)
    half = mean(left, right)
    before = tl.where(x & 2 == 0, left, half)
    after = tl.where(x & 3 == 0, left, tl.where(x & 3 == 3, right, half))
    return before, after


@triton.jit
def _sample(upper: tl.tuple, lower: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """Four samples at a quarter pixel, each the mean of the two half pixels around it.

    `upper` and `lower` are two words in each of two rows.
    """
    top = _across(upper[0], upper[1], x)
    bottom = _across(lower[0], lower[1], x)
    before = mean(top[0], tl.where(y & 2 == 0, top[0], bottom[0]))
    after = mean(tl.where(y & 3 == 3, bottom[1], top[1]), tl.where(y & 3 == 0, top[1], bottom[1]))
    return mean(before, after)


@triton.jit
def sads(
    images: tl.tuple, block: int, row: tl.tensor, column: tl.tensor, dy: tl.tensor, dx: tl.tensor
) -> tl.tensor:
    """The SADs of (blocks, candidates, 1) vectors. `images` is the `view` of those blocks."""
    own, other, picture, rows, columns, pitch = images
    top, y, detour_y = _ends(row * block + block // 2, dy, picture[0], picture[2], rows)
    left, x, detour_x = _ends(column * block + block // 2, dx, picture[1], picture[3], columns)

    turn = tl.arange(0, 8)[:, None, None, None]  # in each, a block's two threads take a run each
    exists = turn < _RUNS // 2
    digit = (8 * turn + 4 * tl.arange(0, 2)).to(tl.int64)
    offset = (_ROWS >> digit & 15).to(tl.int32) * pitch + (_COLUMNS >> digit & 15).to(tl.int32) // 4
    here = _run(own + (top * pitch + (left >> 2)), offset, exists)
    other += (y >> 2) * pitch + (x >> 4)
    above = _run(other, offset, exists)
    below = _run(other + pitch, offset, exists)

    errors = tl.zeros(above[0].shape, tl.int32)
    for k in tl.static_range(2):
        there = _sample((above[k], above[k + 1]), (below[k], below[k + 1]), y, x)
        errors += sad(window(here[k], here[k + 1], left & 3), there)
    errors = tl.sum(tl.sum(tl.where(exists, errors, 0), 0), 2, keep_dims=True)
    return errors + tl.minimum(detour_y + detour_x, LONGEST_DETOUR) * DETOUR
