"""The masks of a frame, and a map of the tiles that they touch. Most tiles then read none."""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.arguments import Arguments
from torchfruc._kernels.cpu.pyramid.regions import Region, box_at
from torchfruc._kernels.cpu.runtime.arrays import pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Box, Size, clamp, fill
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, load
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning.rendering import FULL_FADE, TILE

STATIC, OBJECT, FADE = 1, 2, 8  # bits of the map; `OBJECT` is frame0's, and the next bit frame1's
_ONE = np.float32(1)


class Masks(NamedTuple):
    """As bytes. `tiles` is the map, with two blank columns on its right. (N, h, w + 2)"""

    static: np.ndarray
    objects: np.ndarray
    fade: np.ndarray
    tiles: np.ndarray


def masks_of(given: Arguments, pictures: np.ndarray) -> Masks:
    """Those of the op, as far as they lie in these `pictures`."""
    count, _, height, width = given.static.shape
    tiles = np.zeros((count, -(-height // TILE), -(-width // TILE) + 2), np.uint8)
    static, objects = pixels(given.static).view(np.uint8), pixels(given.objects).view(np.uint8)
    masks, alone = Masks(static, objects, pixels(given.fade), tiles), static.size < SMALL // 2
    run(_map_tiles, tiles.shape[:2], masks, pictures, scratch=width + TILE, alone=alone)
    return masks


@routine
def _map_row(tiles: Pointer, mask: np.ndarray, bit: int, area: Box, line: Pointer) -> None:
    """Set a bit in each of a row of tiles in which an area of the mask is not empty."""
    fill(line, 0, area.right + TILE, 0)
    for y in range(area.top, area.bottom + 1):
        row = address(mask, y)
        for x in range(area.left, area.right + 1):
            line[x] |= row[x]
    for i in range(area.right // TILE + 1):
        tiles[i] |= bit * (load(line + TILE * i, TILE) > 0).any()


@kernel
def _map_tiles(band: Band, masks: Masks, pictures: np.ndarray) -> None:
    n, (left, top, right, bottom) = band.n, box_at(pictures, band.n)
    for j in range(band.top, band.bottom):
        area = Box(left, max(TILE * j, top), right, min(TILE * j + TILE - 1, bottom))
        for planes, bit in ((masks.static, STATIC), (masks.objects, OBJECT), (masks.fade, FADE)):
            for c in range(planes.shape[1]):
                _map_row(address(masks.tiles, n, j), planes[n, c], bit << c, area, band.scratch)


@inline
def touched(tiles: Region, picture: Box, left: int, top: int, side: int) -> int:
    """The bits of the tiles that a square of up to two tiles a side may read."""
    start = tiles[0] + clamp(left, picture.left, picture.right) // TILE
    first = clamp(top, picture.top, picture.bottom) // TILE
    last = clamp(top + side - 1, picture.top, picture.bottom) // TILE
    bits = 0
    for j in (first, (first + last) >> 1, last):
        row = start + j * tiles[1]
        bits |= row[0] | row[1] | row[2]
    return bits


@inline
def faded_span(masks: Masks, picture: Box, n: int, top: int, left: int, right: int) -> Size:
    """The first run of tiles that may hold any cross-fade, within some full-size columns."""
    tiles, first = address(masks.tiles, n, top // TILE), right
    barred = top < picture.top or min(top + TILE, masks.static.shape[2]) > picture.bottom + 1
    for x in range(left, right, TILE):
        beside = x < picture.left or min(x + TILE, right) > picture.right + 1
        if barred or beside or tiles[x // TILE] & (STATIC | FADE):
            first = min(first, x)
        elif first < x:
            return first, x
    return first, right


@routine
def find_fades(
    out: Pointer, masks: Masks, n: int, picture: Box, steps: Size, y: int, span: Size
) -> None:
    """Write the cross-fade's share of a span of row y, in planes that are smaller by `steps`."""
    (left, right), (down, across) = span, steps
    static = address(masks.static, n, 0, y * down, left * across)
    # With no fade, `static` stands in: it is zero wherever the share is used.
    fade = address(masks.fade, n, 0, y * down, left * across) if masks.fade.shape[1] else static
    for x in range(right - left):
        share = np.float32(fade[x * across]) / np.float32(FULL_FADE)
        out[x] = _ONE if static[x * across] else share
    inside = picture.top <= y <= picture.bottom
    fill(out - left, left, min(picture.left, right) if inside else right, _ONE)
    fill(out - left, max(picture.right + 1, left), right, _ONE)
