"""The geometry that all of the paper's rendering shares.

The method mixes three candidate frames, called *layers* here: the bilateral one, and the forward
and backward projections. In each, a block covers a box of the new frame with a mix of both source
frames, each read at a shift. A pixel is the mean over the boxes that cover it.

A box here excludes its right and bottom.
"""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import Box, Size, as_int, nearest
from torchfruc._kernels.cpu.runtime.simd import address
from torchfruc._tuning.units import NUDGE

Shift = tuple[int, int]  # (x, y)


class Layer(NamedTuple):
    """One candidate frame.

    Attributes:
        motion: The whole way from one source frame to the other, in int32 pixels. (N, 2, h, w)
        times: Each sample's time, counted from the frame that the motion starts in. (N,)
        reach: The most rows or columns that any of the vectors spans.
        projected: Whether the blocks are those of the first frame (eq. 5). Otherwise they are
            those of the new frame, and grow by `overlap` (eq. 2-4).
    """

    motion: np.ndarray
    times: np.ndarray
    block: Size
    overlap: int
    reach: int
    projected: bool


Layers = tuple[Layer, Layer, Layer]
BILATERAL, FORWARD, BACKWARD = range(3)  # their order


def bilateral_layer(motion: np.ndarray, times: np.ndarray, block: list[int], overlap: int) -> Layer:
    """Return the layer of a bilateral field. Its `motion` is twice its vectors."""
    reach = int(np.abs(motion).max())
    return Layer(motion, times, (block[0], block[1]), overlap, reach, projected=False)


def projected_layer(motion: np.ndarray, times: np.ndarray, block: list[int]) -> Layer:
    """Return the layer of a unilateral field."""
    reach = int(np.abs(motion).max())
    return Layer(motion, times, (block[0], block[1]), 0, reach, projected=True)


def triple_layers(
    motions: tuple[np.ndarray, np.ndarray, np.ndarray],
    times: np.ndarray,
    large: list[int],
    small: list[int],
    overlap: int,
) -> Layers:
    """Return all three layers. The bilateral one has `large` blocks, and the others `small`."""
    return (
        bilateral_layer(motions[BILATERAL], times, large, overlap),
        projected_layer(motions[FORWARD], times, small),
        projected_layer(motions[BACKWARD], 1 - times, small),
    )


@inline
def blocks_near(layer: Layer, area: Box, margin: int) -> Box:
    """Return the columns and rows of the blocks within `margin` of an area before they move."""
    block_height, block_width = layer.block
    _, _, rows, columns = layer.motion.shape
    return Box(
        left=max((area.left - margin) // block_width, 0),
        top=max((area.top - margin) // block_height, 0),
        right=min((area.right + margin) // block_width + 1, columns),
        bottom=min((area.bottom + margin) // block_height + 1, rows),
    )


@inline
def blocks_over(layer: Layer, n: int, area: Box) -> Box:
    """Return the columns and rows of the blocks whose boxes may meet an area."""
    travel = int((layer.times[n] + np.float32(NUDGE)) * np.float32(layer.reach))
    return blocks_near(layer, area, travel if layer.projected else layer.overlap)


@inline
def box_of(layer: Layer, n: int, j: int, i: int, size: Size) -> tuple[Box, Shift, Shift]:
    """Return a block's box in a frame of this size, and the shifts at which it reads each frame."""
    block_height, block_width = layer.block
    t = layer.times[n]
    dx = int(address(layer.motion, n, 0, j)[i])
    dy = int(address(layer.motion, n, 1, j)[i])
    left = i * block_width
    top = j * block_height
    right = left + block_width
    bottom = top + block_height
    # (x, y) is how far the block's content has moved by time t.
    if layer.projected:
        nudged = t + np.float32(NUDGE)
        x = int(nudged * np.float32(dx))
        y = int(nudged * np.float32(dy))
        height, width = size
        box = Box(left + x, top + y, min(right, width) + x, min(bottom, height) + y)
    else:
        x = as_int(nearest(t * np.float32(dx)))
        y = as_int(nearest(t * np.float32(dy)))
        overlap = layer.overlap
        box = Box(left - overlap, top - overlap, right + overlap, bottom + overlap)
    return box, (-x, -y), (dx - x, dy - y)


@inline
def intersection(a: Box, b: Box) -> Box:
    """Return what lies in both boxes. It may be empty."""
    return Box(
        max(a.left, b.left), max(a.top, b.top), min(a.right, b.right), min(a.bottom, b.bottom)
    )


@inline
def is_empty(box: Box) -> bool:
    """Return whether a box has no pixels."""
    return (box.top >= box.bottom) | (box.left >= box.right)
