"""Judging vectors on one level of the pyramid.

A tile is (blocks, `GROUP` candidates, 2 halves), so that a warp takes four blocks. A thread goes
through half of the window's runs of eight pixels. Images are frame0's and then frame1's.
"""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import clamp
from torchfruc._kernels.gpu.runtime.launching import fixed
from torchfruc._kernels.gpu.runtime.words import mean, sad, window
from torchfruc._tuning import search as tuning
from torchfruc._utils.tables import resident

BLOCKS = 4
GROUP, MATCH = fixed(4), fixed(tuning.MATCH)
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
    row, column = clamp(row, 0, rows - 1), clamp(column, 0, columns - 1)
    row = tl.where(gain == 1, row, tl.minimum((row * block + block // 2) // PARENT, own_rows - 1))
    above = tl.minimum((column * block + block // 2) // PARENT, own_columns - 1)
    at = vectors + image * stride + (row * own_columns + tl.where(gain == 1, column, above))
    limit = tl.where(gain == 1, 1 << 20, LONGEST)
    y, x = (4 * tl.load(at + own_rows * own_columns)).to(tl.int32), (4 * tl.load(at)).to(tl.int32)
    return gain * clamp(y, -limit, limit), gain * clamp(x, -limit, limit)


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
def _run(plane: tl.tensor, offset: tl.tensor, real: tl.tensor) -> tl.tuple:
    """The three words that hold a run, and the pixel after it."""
    at = plane + offset
    first, second = tl.load(at, real).to(tl.uint32), tl.load(at + 1, real).to(tl.uint32)
    return first, second, tl.load(at + 2, real).to(tl.uint32)


@triton.jit
def _across(low: tl.tensor, high: tl.tensor, x: tl.tensor) -> tl.tuple:
    """Four samples at the half pixel up to x, which is in quarter pixels, and at that from x."""
    left, right = window(low, high, x >> 2 & 3), window(low, high, (x >> 2 & 3) + 1)
    half = mean(left, right)
    before = tl.where(x & 2 == 0, left, half)
    return before, tl.where(x & 3 == 0, left, tl.where(x & 3 == 3, right, half))


@triton.jit
def _sample(upper: tl.tuple, lower: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """Four samples at a quarter pixel, from two words in each of two rows."""
    top, bottom = _across(upper[0], upper[1], x), _across(lower[0], lower[1], x)
    before = mean(top[0], tl.where(y & 2 == 0, top[0], bottom[0]))
    after = mean(tl.where(y & 3 == 3, bottom[1], top[1]), tl.where(y & 3 == 0, top[1], bottom[1]))
    return mean(before, after)


@triton.jit
def sads(
    images: tl.tuple, block: int, row: tl.tensor, column: tl.tensor, dy: tl.tensor, dx: tl.tensor
) -> tl.tensor:
    """The SADs of (blocks, candidates, 1) vectors, in the `view` of those blocks."""
    own, other, picture, rows, columns, pitch = images
    top, y, lower = _ends(row * block + block // 2, dy, picture[0], picture[2], rows)
    left, x, further = _ends(column * block + block // 2, dx, picture[1], picture[3], columns)
    turn = tl.arange(0, 8)[:, None, None, None]
    real, digit = turn < _RUNS // 2, (8 * turn + 4 * tl.arange(0, 2)).to(tl.int64)
    offset = (_ROWS >> digit & 15).to(tl.int32) * pitch + (_COLUMNS >> digit & 15).to(tl.int32) // 4
    here = _run(own + (top * pitch + (left >> 2)), offset, real)
    other += (y >> 2) * pitch + (x >> 4)
    above, below = _run(other, offset, real), _run(other + pitch, offset, real)
    errors = tl.zeros(above[0].shape, tl.int32)
    for k in tl.static_range(2):
        there = _sample((above[k], above[k + 1]), (below[k], below[k + 1]), y, x)
        errors += sad(window(here[k], here[k + 1], left & 3), there)
    errors = tl.sum(tl.sum(tl.where(real, errors, 0), 0), 2, keep_dims=True)
    return errors + tl.minimum(lower + further, LONGEST_DETOUR) * DETOUR
