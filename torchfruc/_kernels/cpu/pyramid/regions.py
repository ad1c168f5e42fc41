"""Reading squares of a plane that may cross the edge of its picture, which then repeats."""

import functools
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.arrays import as_array
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, clamp
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, load, splat, store
from torchfruc._tuning.rendering import TAPS, TILE

SPAN = 48  # columns that may be loaded from each row of a region
_PITCH = 2 * SPAN
CACHED = 1 << 18  # bytes; a few planes of this size stay in the cache, and need no `fetch_rows`
REGION_BYTES = 4 * (TILE + TAPS) * _PITCH  # room for a copy of the largest

Region = tuple[Pointer, int]  # its corner and pitch


class Plane(NamedTuple):
    """One channel of a frame. `size` counts from its first pixel to just past its last."""

    origin: Pointer
    pitch: int
    size: int
    picture: Box


def boxes(picture: Tensor, planes: np.ndarray, down: int = 1, across: int = 1) -> np.ndarray:
    """`ops.pyramid.scene.bars.bounds`, as left, top, right and bottom. (N, 4)"""
    return _boxes(as_array(picture).tobytes(), *planes.shape[-2:], down, across)


@functools.lru_cache(maxsize=8)  # every stage of a batch asks for the same
def _boxes(pictures: bytes, height: int, width: int, down: int, across: int) -> np.ndarray:
    given = np.frombuffer(pictures, np.int32).reshape(-1, 2, 2).astype(np.int64)
    corners, edge = -(-given // (across, down)), (width - 1, height - 1)
    first = corners[:, 0].clip(0, edge)
    return np.concatenate([first, (corners[:, 1] - 1).clip(first, edge)], axis=1)


@inline
def box_at(boxes: np.ndarray, n: int) -> Box:
    """Sample n of `boxes`."""
    return Box(boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3])


@inline
def plane_of(pixels: np.ndarray, picture: Box) -> Plane:
    """That of an (H, W) array."""
    pitch, (height, width) = pixels.strides[0] // pixels.itemsize, pixels.shape
    return Plane(address(pixels), pitch, (height - 1) * pitch + width, picture)


@inline
def fetch_rows(plane: Plane, x: int, top: int, rows: int) -> None:
    """Start to bring in a cache line of each row. The processor follows too few by itself."""
    for y in range(top, top + rows):
        simd.prefetch(plane.origin + (y * plane.pitch + x))


@routine
def _copy(spare: Pointer, plane: Plane, left: int, top: int, height: int) -> Pointer:
    simd.rarely_called()
    (first, upper, last, lower), out = plane.picture, spare.bitcast(plane.origin) + SPAN
    left = clamp(left, first - SPAN, last + 1)
    start = clamp(left, first, last + 1 - SPAN)
    for y in range(height):
        row, copy = plane.origin + clamp(top + y, upper, lower) * plane.pitch, out + y * _PITCH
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
    (origin, pitch, size, box), at = plane, top * plane.pitch + left
    inside = (left >= box.left) & (left + width <= box.right + 1)
    inside &= (top >= box.top) & (top + height <= box.bottom + 1)
    if inside & (at + (height - 1) * pitch + SPAN <= size):  # a load may run on into the next row
        return origin + at, pitch
    return _copy(spare, plane, left, top, height), _PITCH
