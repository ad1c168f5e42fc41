"""Reading squares of a plane that may cross the edge of its picture, which then repeats."""

import numpy as np
from torch import Tensor

from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import (
    Pointer,
    address,
    load,
    prefetch,
    retype,
    splat,
    store,
)
from torchfruc.tuning.rendering import TAPS, TILE

SPAN = 48  # columns that may be loaded from each row of a region
_PITCH = 2 * SPAN
REGION_BYTES = 4 * (TILE + TAPS) * _PITCH  # room for a copy of the largest

# A plane's corner, pitch, height and width, and its picture's first and last (x, y).
Plane = tuple[Pointer, int, int, int, Pointer]
Region = tuple[Pointer, int]  # its corner and pitch


def boxes(picture: Tensor, planes: np.ndarray, down: int = 1, across: int = 1) -> np.ndarray:
    """`ops.pyramid.scene.bars.bounds`, as left, top, right and bottom. (N, 4)"""
    box = picture.numpy().astype(np.int64, order="C")
    edge = planes.shape[-1] - 1, planes.shape[-2] - 1
    if down * across > 1:
        box = -(-box // (across, down, across, down))
    box[:, :2] = np.minimum(np.maximum(box[:, :2], 0), edge)
    box[:, 2:] = np.minimum(np.maximum(box[:, 2:] - 1, box[:, :2]), edge)
    return box


@inline
def plane_of(frames: np.ndarray, n: int, c: int, box: Pointer) -> Plane:
    """One plane of (N, C, H, W) frames."""
    pitch = frames.strides[2] // frames.itemsize
    return address(frames, n, c), pitch, frames.shape[2], frames.shape[3], box


@inline
def fetch_rows(plane: Plane, x: int, top: int, rows: int) -> None:
    """Start to bring in a cache line of each row. The processor follows too few by itself."""
    for y in range(top, top + rows):
        prefetch(plane[0] + (y * plane[1] + x))


@routine
def _copy(spare: Pointer, plane: Plane, left: int, top: int, height: int) -> Pointer:
    origin, pitch, _, _, box = plane
    first, last, out = box[0], box[2], retype(spare, origin) + SPAN
    left = clamp(left, first - SPAN, last + 1)
    start = clamp(left, first, last + 1 - SPAN)
    for y in range(height):
        row, copy = origin + clamp(top + y, box[1], box[3]) * pitch, out + y * _PITCH
        if start < first:  # the picture is narrower than a region
            for x in range(SPAN):
                copy[x] = row[clamp(left + x, first, last)]
        else:
            if left != start:
                store(copy, splat(row[first if left < start else last], SPAN))
            store(copy + (start - left), load(row + start, SPAN))
    return out


@inline
def region(plane: Plane, left: int, top: int, height: int, width: int, spare: Pointer) -> Region:
    """Pixels from (left, top): in the plane itself, or copied to `spare`."""
    origin, pitch, rows, columns, box = plane
    inside = (left >= box[0]) & (top >= box[1]) & (left + width <= box[2] + 1)
    # A load may run on into the next row, but not out of the last.
    loadable = (left + SPAN <= columns) | ((top + height < rows) & (pitch >= SPAN))
    if inside & (top + height <= box[3] + 1) & loadable:
        return origin + (top * pitch + left), pitch
    return _copy(spare, plane, left, top, height), _PITCH
