"""The masks of a frame, and a map of the tiles that they touch. Most tiles then read no mask."""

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

# The bits of the map.
STATIC = 1
OBJECT = 2  # in frame0; the next bit is for frame1
FADE = 8

_ONE = np.float32(1)


class Masks(NamedTuple):
    """The op's masks as bytes, and their map.

    Attributes:
        static: (N, 1, H, W)
        objects: (N, 2 or 0, H, W)
        fade: (N, 1 or 0, H, W)
        tiles: The map, with two blank columns on its right for `touched`. (N, rows, columns + 2)
    """

    static: np.ndarray
    objects: np.ndarray
    fade: np.ndarray
    tiles: np.ndarray


def masks_of(given: Arguments, pictures: np.ndarray) -> Masks:
    """Return the op's masks, with a map of the parts of them that lie in these `pictures`."""
    count, _, height, width = given.static.shape
    tiles = np.zeros((count, -(-height // TILE), -(-width // TILE) + 2), np.uint8)
    static = pixels(given.static).view(np.uint8)
    masks = Masks(static, pixels(given.objects).view(np.uint8), pixels(given.fade), tiles)
    alone = static.size < SMALL // 2
    run(_map_tiles, tiles.shape[:2], masks, pictures, scratch=width + TILE, alone=alone)
    return masks


@routine
def _map_row(tiles: Pointer, mask: np.ndarray, bit: int, area: Box, line: Pointer) -> None:
    """Set a bit for each tile of a row in which an `area` of the mask is not empty."""
    fill(line, 0, area.right + TILE, 0)
    for y in range(area.top, area.bottom + 1):
        row = address(mask, y)
        for x in range(area.left, area.right + 1):
            line[x] |= row[x]
    for i in range(area.right // TILE + 1):
        tiles[i] |= bit * (load(line + TILE * i, TILE) > 0).any()


@kernel
def _map_tiles(band: Band, masks: Masks, pictures: np.ndarray) -> None:
    n = band.n
    left, top, right, bottom = box_at(pictures, n)
    for j in range(band.top, band.bottom):
        area = Box(left, max(TILE * j, top), right, min(TILE * j + TILE - 1, bottom))
        for planes, bit in ((masks.static, STATIC), (masks.objects, OBJECT), (masks.fade, FADE)):
            for c in range(planes.shape[1]):
                _map_row(address(masks.tiles, n, j), planes[n, c], bit << c, area, band.scratch)


@inline
def touched(tiles: Region, picture: Box, left: int, top: int, side: int) -> int:
    """Return the bits of the 3x3 tiles that a square, of up to two tiles a side, may read."""
    corner, pitch = tiles
    column = corner + clamp(left, picture.left, picture.right) // TILE
    first = clamp(top, picture.top, picture.bottom) // TILE
    last = clamp(top + side - 1, picture.top, picture.bottom) // TILE
    bits = 0
    for j in (first, (first + last) >> 1, last):
        row = column + j * pitch
        bits |= row[0] | row[1] | row[2]
    return bits


@inline
def faded_span(masks: Masks, picture: Box, n: int, top: int, left: int, right: int) -> Size:
    """Return the start and end of the first run of tiles that may hold any cross-fade.

    Only the full-size columns from `left` to `right` are looked at. The run may be empty.
    """
    tiles = address(masks.tiles, n, top // TILE)
    bottom = min(top + TILE, masks.static.shape[2])
    in_level_bar = top < picture.top or bottom > picture.bottom + 1
    first = right
    for x in range(left, right, TILE):
        in_upright_bar = x < picture.left or min(x + TILE, right) > picture.right + 1
        if in_level_bar or in_upright_bar or tiles[x // TILE] & (STATIC | FADE):
            first = min(first, x)
        elif first < x:
            return first, x
    return first, right


@routine
def find_fades(
    out: Pointer, masks: Masks, n: int, picture: Box, steps: Size, y: int, span: Size
) -> None:
    """Write the cross-fade's share of a span of row y, in planes subsampled by `steps`."""
    left, right = span
    down, across = steps
    static = address(masks.static, n, 0, y * down, left * across)
    # With no fade, `static` stands in: it is zero wherever the share is used.
    fade = address(masks.fade, n, 0, y * down, left * across) if masks.fade.shape[1] else static
    for x in range(right - left):
        share = np.float32(fade[x * across]) / np.float32(FULL_FADE)
        out[x] = _ONE if static[x * across] else share
    # The bars are all cross-fade.
    inside = picture.top <= y <= picture.bottom
    fill(out - left, left, min(picture.left, right) if inside else right, _ONE)
    fill(out - left, max(picture.right + 1, left), right, _ONE)
