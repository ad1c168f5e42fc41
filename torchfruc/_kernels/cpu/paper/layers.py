"""A field's blocks, as the boxes of the new frame that they cover. Boxes here end past the last."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.runtime.arrays import fixed_point
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import Box, Size, as_int, nearest
from torchfruc._kernels.cpu.runtime.simd import address
from torchfruc._tuning.units import NUDGE

Shift = tuple[int, int]  # (x, y)


class Layer(NamedTuple):
    """One of the frames that the paper's method mixes.

    Attributes:
        motion: The whole way from frame to frame, in pixels. (N, 2, h, w)
        reach: The most rows or columns that any of those vectors spans.
        projected: Whether the blocks are those of the first frame (eq. 5). Otherwise they are
            those of the new frame, and grow by `overlap` (eq. 2-4).
    """

    motion: np.ndarray
    times: np.ndarray
    block: Size
    overlap: int
    reach: int
    projected: bool


def overlapped(vectors: Tensor, times: np.ndarray, block: list[int], overlap: int) -> Layer:
    """That of a bilateral field."""
    motion = fixed_point(vectors, 2)
    return Layer(motion, times, (block[0], block[1]), overlap, int(np.abs(motion).max()), False)


def projected(vectors: Tensor, times: np.ndarray, block: list[int]) -> Layer:
    """That of a unilateral field."""
    motion = fixed_point(vectors, 1)
    return Layer(motion, times, (block[0], block[1]), 0, int(np.abs(motion).max()), True)


@inline
def blocks_near(layer: Layer, area: Box, margin: int) -> Box:
    """The columns and rows of the blocks that are within `margin` of an area before they move."""
    (tall, wide), (_, _, rows, columns) = layer.block, layer.motion.shape
    left, right = (area.left - margin) // wide, (area.right + margin) // wide + 1
    top, bottom = (area.top - margin) // tall, (area.bottom + margin) // tall + 1
    return Box(max(left, 0), max(top, 0), min(right, columns), min(bottom, rows))


@inline
def blocks_over(layer: Layer, n: int, area: Box) -> Box:
    """The columns and rows of the blocks whose boxes may lie in an area."""
    travel = int((layer.times[n] + np.float32(NUDGE)) * np.float32(layer.reach))
    return blocks_near(layer, area, travel if layer.projected else layer.overlap)


@inline
def box_of(layer: Layer, n: int, j: int, i: int, size: Size) -> tuple[Box, Shift, Shift]:
    """A block's box in a frame of this size, and the shifts at which it reads the two frames."""
    (tall, wide), overlap, t = layer.block, layer.overlap, layer.times[n]
    dx, dy = int(address(layer.motion, n, 0, j)[i]), int(address(layer.motion, n, 1, j)[i])
    left, top, right, bottom = i * wide, j * tall, (i + 1) * wide, (j + 1) * tall
    if layer.projected:
        nudged = t + np.float32(NUDGE)
        x, y = int(nudged * np.float32(dx)), int(nudged * np.float32(dy))
        box = Box(left + x, top + y, min(right, size[1]) + x, min(bottom, size[0]) + y)
    else:
        x, y = as_int(nearest(t * np.float32(dx))), as_int(nearest(t * np.float32(dy)))
        box = Box(left - overlap, top - overlap, right + overlap, bottom + overlap)
    return box, (-x, -y), (dx - x, dy - y)


@inline
def common(box: Box, other: Box) -> Box:
    """What lies in both. It is empty if it ends before it starts."""
    left, top = max(box.left, other.left), max(box.top, other.top)
    return Box(left, top, min(box.right, other.right), min(box.bottom, other.bottom))
