"""Bars: one launch judges the outer lines of each side, and one finds the first that is no bar."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, items
from torchfruc._kernels.gpu.runtime.launching import dense, fixed, kernel, launch_over
from torchfruc._tuning import scene as tuning

BAR_SPREAD, BAR_CHANGE = fixed(tuning.BAR_SPREAD), fixed(tuning.BAR_CHANGE)
BUSY_PART = fixed(tuning.BUSY_PART)
_RUN, _NONE = fixed(128), fixed(1 << 30)


def find_picture(luma0: Tensor, luma1: Tensor) -> Tensor:
    count, _, height, width = luma0.shape
    widest = tuning.widest_bar(height), tuning.widest_bar(width)
    keys = luma0.new_empty(count, 4, lines := max(widest) + 1, dtype=torch.int32)
    launch_over(_lines, keys.numel(), 8, *dense(luma0, luma1), keys, lines, height, width, *widest)
    picture = keys.new_empty(count, 4)
    launch_over(_edges, picture.numel(), 4, keys, picture, lines, height, width)
    return picture


@triton.jit
def bounds(
    pictures: tl.tensor, n: tl.tensor, height: int, width: int, down: int, across: int
) -> tl.tuple:
    """`ops.pyramid.scene.bars.bounds`, as a box in planes of this size and subsampling."""
    left, right = _span(pictures + 4 * n, width, across)
    top, bottom = _span(pictures + 4 * n + 1, height, down)
    return top, left, bottom, right


@triton.jit
def _span(start: tl.tensor, size: int, step: int) -> tl.tuple:
    first = tl.minimum((clamp(tl.load(start), 0, _NONE) + step - 1) // step, size - 1)
    return first, clamp(
        (clamp(tl.load(start + 2), 0, _NONE) + step - 1) // step - 1, first, size - 1
    )


@kernel
def _lines(
    luma0: tl.tensor, luma1: tl.tensor, keys: tl.tensor, lines: int, height: int, width: int,
    tallest: int, widest: int, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """A line that ends a bar gets twice its number, plus one if the bar then does not count."""
    index, n, side, line = blocks(count, 4, lines, LANES)
    upright, last = side % 2 == 0, tl.where(side % 2 == 0, widest, tallest)
    length = tl.where(line > last, 0, tl.where(upright, height, width))
    apart, step = tl.where(upright, 1, width), tl.where(upright, width, 1)[:, None]
    corner = n * height * width + side // 2 * apart * (tl.where(upright, width, height) - 1)
    first = (corner + (1 - side // 2 * 2) * apart * line)[:, None]
    colour0, colour1 = tl.load(luma0 + corner)[:, None], tl.load(luma1 + corner)[:, None]
    busy0 = tl.zeros((LANES, _RUN), tl.int32)
    busy1, change = busy0, busy0
    for start in range(0, tl.max(length), _RUN):
        k = start + tl.arange(0, _RUN)[None, :]
        live = k < length[:, None]
        a = tl.load(luma0 + first + k * step, live, 0).to(tl.int32)
        b = tl.load(luma1 + first + k * step, live, 0).to(tl.int32)
        busy0 += (live & (tl.abs(a - colour0) > BAR_SPREAD)).to(tl.int32)
        busy1 += (live & (tl.abs(b - colour1) > BAR_SPREAD)).to(tl.int32)
        change = tl.maximum(change, tl.abs(a - b))
    busy = (BUSY_PART * tl.sum(busy0, 1) >= length).to(tl.int32)
    busy += (BUSY_PART * tl.sum(busy1, 1) >= length).to(tl.int32)
    ends = (line <= last) & ((busy > 0) | (tl.max(change, 1) > BAR_CHANGE))
    tl.store(keys + index, tl.where(ends, 2 * line + 1 - busy // 2, _NONE + 1))


@kernel
def _edges(
    keys: tl.tensor, picture: tl.tensor, lines: int, height: int, width: int, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, least = items(count, LANES), tl.full((LANES, _RUN), _NONE + 1, tl.int32)
    for start in range(0, lines, _RUN):
        line = tl.minimum(start + tl.arange(0, _RUN), lines - 1)
        least = tl.minimum(least, tl.load(keys + index[:, None] * lines + line))
    key = tl.min(least, 1)
    bar = tl.where(key % 2 == 0, key // 2, 0)
    far = tl.where(index % 2 == 0, width, height) - bar
    tl.store(picture + index, tl.where(index % 4 < 2, bar, far))
