"""Bars: one launch judges the outer lines of each side, and one finds the first that is no bar."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, items
from torchfruc._kernels.gpu.runtime.launching import dense, fixed, kernel, launch_over
from torchfruc._tuning import scene as tuning

BAR_SPREAD = fixed(tuning.BAR_SPREAD)
BAR_CHANGE = fixed(tuning.BAR_CHANGE)
BUSY_PART = fixed(tuning.BUSY_PART)
_RUN = fixed(128)  # values that are taken at once
_FAR = fixed(1 << 30)  # beyond any frame, yet far from overflow


def find_picture(luma0: Tensor, luma1: Tensor) -> Tensor:
    count, _, height, width = luma0.shape
    widest = tuning.widest_bar(height), tuning.widest_bar(width)
    lines = max(widest) + 1
    keys = luma0.new_empty(count, 4, lines, dtype=torch.int32)  # left, top, right and bottom
    launch_over(_lines, keys.numel(), 8, *dense(luma0, luma1), keys, lines, height, width, *widest)
    picture = keys.new_empty(count, 4)
    launch_over(_edges, picture.numel(), 4, keys, picture, lines, height, width)
    return picture


@triton.jit
def bounds(
    pictures: tl.tensor, n: tl.tensor, height: int, width: int, down: int, across: int
) -> tl.tuple:
    """The picture of pair `n`, as a box in planes of this size and subsampling.

    Whatever `pictures` holds, the box lies in the planes and has at least one pixel.
    """
    left, right = _span(pictures + 4 * n, width, across)
    top, bottom = _span(pictures + 4 * n + 1, height, down)
    return top, left, bottom, right


@triton.jit
def _span(start: tl.tensor, size: int, step: int) -> tl.tuple:
    first = tl.minimum((clamp(tl.load(start), 0, _FAR) + step - 1) // step, size - 1)
    last = (clamp(tl.load(start + 2), 0, _FAR) + step - 1) // step - 1
    return first, clamp(last, first, size - 1)


@kernel
def _lines(
    luma0: tl.tensor, luma1: tl.tensor, keys: tl.tensor, lines: int, height: int, width: int,
    most_rows: int, most_columns: int, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Give each line a key, such that the least key of a side tells its bar.

    A line that ends the bar gets twice its distance from the edge. One is added unless it is busy
    in both frames, since the lines before it then do not count as a bar.
    """
    index, n, side, line = blocks(count, 4, lines, LANES)
    is_column = side % 2 == 0
    last = tl.where(is_column, most_columns, most_rows)
    length = tl.where(line > last, 0, tl.where(is_column, height, width))
    line_stride = tl.where(is_column, 1, width)
    pixel_stride = tl.where(is_column, width, 1)[:, None]
    is_far = side // 2  # the right and the bottom count their lines backwards
    corner = n * height * width + is_far * line_stride * (tl.where(is_column, width, height) - 1)
    first = (corner + (1 - is_far * 2) * line_stride * line)[:, None]
    colour0 = tl.load(luma0 + corner)[:, None]
    colour1 = tl.load(luma1 + corner)[:, None]

    unlike0 = tl.zeros((LANES, _RUN), tl.int32)  # pixels that are not of the bar's colour
    unlike1 = unlike0
    change = unlike0
    for start in range(0, tl.max(length), _RUN):
        k = start + tl.arange(0, _RUN)[None, :]
        live = k < length[:, None]
        a = tl.load(luma0 + first + k * pixel_stride, live, 0).to(tl.int32)
        b = tl.load(luma1 + first + k * pixel_stride, live, 0).to(tl.int32)
        unlike0 += (live & (tl.abs(a - colour0) > BAR_SPREAD)).to(tl.int32)
        unlike1 += (live & (tl.abs(b - colour1) > BAR_SPREAD)).to(tl.int32)
        change = tl.maximum(change, tl.abs(a - b))
    busy_frames = (BUSY_PART * tl.sum(unlike0, 1) >= length).to(tl.int32)
    busy_frames += (BUSY_PART * tl.sum(unlike1, 1) >= length).to(tl.int32)
    ends_bar = (line <= last) & ((busy_frames > 0) | (tl.max(change, 1) > BAR_CHANGE))
    tl.store(keys + index, tl.where(ends_bar, 2 * line + 1 - busy_frames // 2, _FAR + 1))


@kernel
def _edges(
    keys: tl.tensor, picture: tl.tensor, lines: int, height: int, width: int, count: tl.int64,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    """An item is one side of one pair. An odd key means that it has no bar."""
    index = items(count, LANES)
    least = tl.full((LANES, _RUN), _FAR + 1, tl.int32)
    for start in range(0, lines, _RUN):
        line = tl.minimum(start + tl.arange(0, _RUN), lines - 1)
        least = tl.minimum(least, tl.load(keys + index[:, None] * lines + line))
    key = tl.min(least, 1)
    bar = tl.where(key % 2 == 0, key // 2, 0)
    far_edge = tl.where(index % 2 == 0, width, height) - bar
    tl.store(picture + index, tl.where(index % 4 < 2, bar, far_edge))
