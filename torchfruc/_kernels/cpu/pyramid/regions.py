"""Reading a rectangle of a plane that may cross the edge of the picture, which then repeats.

The torch ops clamp the coordinates of every pixel. Here a rectangle that lies inside the picture is
read in place. Only one that crosses the edge is copied, with the edge repeated.
"""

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
_PITCH = 2 * SPAN  # of a copy; the gap between its rows takes what a shifted store spills
REGION_BYTES = 4 * (TILE + TAPS) * _PITCH  # scratch memory for a copy of the largest region
CACHED = 1 << 18  # bytes; a few planes of this size stay in the cache, and need no prefetching

Region = tuple[Pointer, int]  # its top left pixel, and its pitch


class Plane(NamedTuple):
    """One channel of a frame.

    Attributes:
        origin: The first pixel.
        size: The number of elements from the first pixel to just past the last.
        picture: The part between the bars.
    """

    origin: Pointer
    pitch: int
    size: int
    picture: Box


def boxes(picture: Tensor, planes: np.ndarray, down: int = 1, across: int = 1) -> np.ndarray:
    """`ops.pyramid.scene.bars.bounds`: each picture's first and last column and row in `planes`.

    The planes are subsampled by `down` and `across`. Whatever `picture` holds, the result is pixels
    of the planes, as left, top, right and bottom. It is cached, so do not change it. (N, 4)
    """
    return _boxes(as_array(picture).tobytes(), *planes.shape[-2:], down, across)


@functools.lru_cache(maxsize=8)  # every stage of a batch asks for the same
def _boxes(picture: bytes, height: int, width: int, down: int, across: int) -> np.ndarray:
    corners = np.frombuffer(picture, np.int32).reshape(-1, 2, 2).astype(np.int64)
    corners = -(-corners // (across, down))  # rounded up
    last_pixel = width - 1, height - 1
    first = corners[:, 0].clip(0, last_pixel)
    last = (corners[:, 1] - 1).clip(first, last_pixel)
    return np.concatenate([first, last], axis=1)


@inline
def box_at(boxes: np.ndarray, n: int) -> Box:
    """Return sample n of an array from `boxes`."""
    return Box(boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3])


@inline
def plane_of(pixels: np.ndarray, picture: Box) -> Plane:
    """Describe an (H, W) array as a `Plane`."""
    height, width = pixels.shape
    pitch = pixels.strides[0] // pixels.itemsize
    return Plane(address(pixels), pitch, (height - 1) * pitch + width, picture)


@inline
def fetch_rows(plane: Plane, x: int, top: int, rows: int) -> None:
    """Prefetch a cache line of each of some rows. The processor follows too few rows by itself."""
    for y in range(top, top + rows):
        simd.prefetch(plane.origin + (y * plane.pitch + x))


@routine
def _copy_with_edges(scratch: Pointer, plane: Plane, left: int, top: int, height: int) -> Pointer:
    """Copy `SPAN` columns of some rows, repeating the picture's edge, and return the copy."""
    simd.rarely_called()
    picture = plane.picture
    out = scratch.bitcast(plane.origin) + SPAN
    left = clamp(left, picture.left - SPAN, picture.right + 1)
    inside = clamp(left, picture.left, picture.right + 1 - SPAN)  # the nearest load that fits
    for y in range(height):
        row = plane.origin + clamp(top + y, picture.top, picture.bottom) * plane.pitch
        copy = out + y * _PITCH
        if inside < picture.left:  # the picture is narrower than one load
            for x in range(SPAN):
                copy[x] = row[clamp(left + x, picture.left, picture.right)]
        else:
            if left != inside:
                edge = row[picture.left if left < inside else picture.right]
                store(copy, splat(edge, SPAN))
            store(copy + (inside - left), load(row + inside, SPAN))
    return out


@inline
def region(plane: Plane, left: int, top: int, height: int, width: int, scratch: Pointer) -> Region:
    """Return the pixels from (left, top): in the plane itself, or else copied to `scratch`."""
    origin, pitch, size, picture = plane
    offset = top * pitch + left
    # `&` rather than `and`, so that the common case takes one branch.
    inside = (left >= picture.left) & (left + width <= picture.right + 1)
    inside &= (top >= picture.top) & (top + height <= picture.bottom + 1)
    # A load of `SPAN` pixels may run on into the next row, but not past the plane's end.
    if inside & (offset + (height - 1) * pitch + SPAN <= size):
        return origin + offset, pitch
    return _copy_with_edges(scratch, plane, left, top, height), _PITCH
