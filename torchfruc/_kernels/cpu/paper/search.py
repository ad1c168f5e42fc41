"""Twins of `ops.paper.search`: the paper's full searches.

The torch op computes the SAD of every block at every shift. Here a task pads a band of both frames
into scratch memory, and searches it a row of blocks at a time. It finds the same vectors in one of
three ways:

- `elimination` skips most shifts. It serves the unilateral search with 8x8 blocks.
- `scan.scan_register` tries every shift, for several 8x8 or 16x16 blocks at once.
- `scan.scan_block` serves any other size.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper import elimination, scan
from torchfruc._kernels.cpu.paper.elimination import Window
from torchfruc._kernels.cpu.paper.scan import RANK_BITS, RANK_MASK, Corners
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, fixed_point, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import (
    CACHE_LINE,
    ArrayPair,
    as_int,
    ceil_div,
    clamp,
    fill,
    pad_rows,
    pitch_for,
)
from torchfruc._kernels.cpu.runtime.simd import REGISTER, Pointer, address, store
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, bands, kernel, run

_TALLEST_BAND = 96  # rows of pixels, so that a band's padded copies stay in the cache
# Elimination is slower than a plain scan if more than this share of the shifts needs a SAD.
_MOST_SURVIVORS = 0.3 if REGISTER > 16 else 0.6

# Scratch memory holds a register of keys, the list of `elimination`, the padded planes, and ranks.
_SURVIVORS_AT = CACHE_LINE
_PLANES_AT = _SURVIVORS_AT + ceil_div(elimination.SCRATCH_BYTES, CACHE_LINE) * CACHE_LINE


class Search(NamedTuple):
    """A full search, and the layout of a band's padded planes.

    Attributes:
        mirror: 1 if the source moves against the target, and 0 if it stays.
        margin, left: The rows above a plane, and the columns to its left.
        plane_bytes: The size of one padded plane.
        ranks_at: Where the winning ranks are in scratch memory, after all planes.
    """

    block: int
    mirror: int
    candidates: scan.Candidates
    margin: int
    left: int
    pitch: int
    plane_bytes: int
    ranks_at: int


class BlockRow(NamedTuple):
    """A row of blocks: the first one's window, and each one's SAD and winning rank.

    Until a block has been searched, its rank is that of the block above it.
    """

    window: Window
    sads: Pointer
    ranks: Pointer


def full_search(
    luma0: Tensor, luma1: Tensor, block: int, reach: int, mirrored: bool
) -> tuple[Tensor, Tensor]:
    """Return each block's best vector (N, 2, h, w), and its SAD (N, h, w)."""
    count, _, height, width = luma0.shape
    lumas = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    rows = ceil_div(height, block)
    columns = ceil_div(width, block)
    vectors = new_result((count, 2, rows, columns), np.float32)
    sads = new_result((count, rows, columns), np.int32)

    parts = min(max(ceil_div(rows * block, _TALLEST_BAND), bands(count, rows, each=4)), rows)
    search = _plan(block, reach, mirrored, ceil_div(rows, parts), columns)
    scratch = search.ranks_at + 8 * (columns + 2)
    alone = lumas[0].size * (2 * reach + 1) ** 2 < 16 * SMALL
    args = lumas, search, vectors, sads
    run(_full_search, (count, rows), *args, scratch=scratch, parts=parts, alone=alone)
    return as_tensor(vectors), as_tensor(sads)


def _plan(block: int, reach: int, mirrored: bool, rows: int, columns: int) -> Search:
    """Lay out the search of bands of up to `rows` x `columns` blocks."""
    eliminates = block == elimination.BLOCK and not mirrored
    sifted = elimination.sifted_columns(reach) if eliminates else 0
    margin = reach + scan.TILE
    left = ceil_div(margin, CACHE_LINE) * CACHE_LINE
    pitch = pitch_for(left + columns * block + margin + 16)  # with room for the widest load
    plane_bytes = pitch * (rows * block + 2 * margin + 1)
    # Elimination adds an int16 plane of sums for each frame.
    ranks_at = _PLANES_AT + (6 if sifted else 2) * plane_bytes
    candidates = scan.candidates(reach, sifted)
    return Search(block, int(mirrored), candidates, margin, left, pitch, plane_bytes, ranks_at)


def bilateral_sad(luma0: Tensor, luma1: Tensor, vectors: Tensor, block: int) -> Tensor:
    """Return each block's SAD between frame0 at -v and frame1 at +v. (N, h, w)"""
    count, _, rows, columns = vectors.shape
    lumas = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    sads = new_result((count, rows, columns), np.int32)
    args = lumas, fixed_point(vectors, 1), block, sads
    scratch = 2 * block * block + 16
    run(_bilateral_sad, (count, rows), *args, scratch=scratch, alone=lumas[0].size < SMALL)
    return as_tensor(sads)


@inline
def _moved(window: Window, step: int) -> Window:
    source, target, source_cells, target_cells, pitch = window
    return Window(source + step, target + step, source_cells + step, target_cells + step, pitch)


@inline
def _corners(row: BlockRow, x: int) -> Corners:
    return Corners(row.window.source + x, row.window.target + x, row.window.pitch)


@inline
def _pad_band(band: Band, lumas: ArrayPair, search: Search) -> Window:
    """Copy a band of both frames to scratch memory, with margins. Returns its first window."""
    block, mirror, candidates, margin, left, pitch, plane_bytes, _ = search
    planes = band.scratch + _PLANES_AT
    cells = (planes + 2 * plane_bytes).bitcast(np.int16)
    for side in range(2):
        unread = 0 if side or mirror else margin  # a source that stays needs no rows of margin
        first = band.top * block - margin + unread
        end = band.bottom * block + margin - unread
        at = side * plane_bytes + unread * pitch
        pad_rows(planes + at, pitch, left, lumas[side][band.n], first, end)
        if candidates.sifted:
            elimination.sum_cells(cells + at, planes + at, pitch, end - first)
    window = Window(planes, planes + plane_bytes, cells, cells + plane_bytes, pitch)
    return _moved(window, margin * pitch + left)


@inline
def _sift_blocks(row: BlockRow, search: Search, start: int, stop: int, scratch: Pointer) -> bool:
    """Search the sifted columns for some blocks. Returns False if that would not pay."""
    survivors = (scratch + _SURVIVORS_AT).bitcast(np.int64)
    # Each block adds to a budget of SADs, so that easy blocks make up for a hard one.
    per_block = int(_MOST_SURVIVORS * len(search.candidates.order))
    budget = 2 * per_block
    for i in range(start, stop):
        window = _moved(row.window, i * search.block)
        hints = 0, row.ranks[i - 1], row.ranks[i]  # no motion, that to the left, and that above
        key, budget = elimination.sift(
            window, search.candidates, hints, budget + per_block, survivors
        )
        if key == elimination.GAVE_UP:
            return False
        row.sads[i] = key >> RANK_BITS
        row.ranks[i] = key & RANK_MASK
    return True


@inline
def _search_register(
    row: BlockRow, search: Search, start: int, stop: int, scratch: Pointer
) -> None:
    """Search the blocks that share a register: by elimination, and then scan what that left."""
    block = search.block
    candidates = search.candidates
    columns_done = 0
    if candidates.sifted and _sift_blocks(row, search, start, stop, scratch):
        columns_done = candidates.sifted
    corners = _corners(row, start * block)
    keys = scratch.bitcast(np.uint32)
    store(keys, scan.scan_register(corners, block, search.mirror, candidates.ranks, columns_done))
    for i in range(start, stop):
        key = as_int(keys[(i - start) * block // 4])
        if columns_done:
            key = min(key, (as_int(row.sads[i]) << RANK_BITS) | row.ranks[i])
        row.sads[i] = key >> RANK_BITS
        row.ranks[i] = key & RANK_MASK


@inline
def _search_row(row: BlockRow, search: Search, columns: int, scratch: Pointer) -> None:
    block = search.block
    reach = search.margin - scan.TILE
    if (block == 8 or block == 16) and reach <= scan.MAX_RANGE:
        for start in range(0, columns, REGISTER // block):
            _search_register(row, search, start, min(start + REGISTER // block, columns), scratch)
        return
    order = search.candidates.order
    for i in range(columns):
        row.sads[i], row.ranks[i] = scan.scan_block(
            _corners(row, i * block), block, search.mirror, order
        )


@kernel
def _full_search(
    band: Band, lumas: ArrayPair, search: Search, vectors: np.ndarray, sads: np.ndarray
) -> None:
    n = band.n
    columns = sads.shape[2]
    order = search.candidates.order
    ranks = (band.scratch + search.ranks_at).bitcast(np.int64) + 1  # with one before the first
    fill(ranks, -1, columns + 1, 0)
    first_window = _pad_band(band, lumas, search)
    for j in range(band.top, band.bottom):
        window = _moved(first_window, (j - band.top) * search.block * search.pitch)
        _search_row(BlockRow(window, address(sads, n, j), ranks), search, columns, band.scratch)
        for i in range(columns):
            vectors[n, 0, j, i] = order[ranks[i], 0]
            vectors[n, 1, j, i] = order[ranks[i], 1]


@inline
def _copy_block(out: Pointer, luma: np.ndarray, left: int, top: int, block: int) -> None:
    """Copy a block from anywhere in or around a plane, whose edges repeat."""
    height, width = luma.shape
    for y in range(block):
        row = address(luma, clamp(top + y, 0, height - 1))
        for x in range(block):
            out[y * block + x] = row[clamp(left + x, 0, width - 1)]


@kernel
def _bilateral_sad(
    band: Band, lumas: ArrayPair, vectors: np.ndarray, block: int, sads: np.ndarray
) -> None:
    n = band.n
    first = lumas[0][n]
    second = lumas[1][n]
    height, width = first.shape
    pitch = first.strides[0]
    loaded_width = ceil_div(block, 16) * 16
    for j in range(band.top, band.bottom):
        for i in range(sads.shape[2]):
            x = i * block
            y = j * block
            dx = vectors[n, 0, j, i]
            dy = vectors[n, 1, j, i]
            fits_across = abs(dx) <= x <= width - abs(dx) - loaded_width
            fits_down = abs(dy) <= y <= height - abs(dy) - block
            if fits_across and fits_down and second.strides[0] == pitch:
                block0 = address(first, y - dy, x - dx)
                block1 = address(second, y + dy, x + dx)
                sads[n, j, i] = scan.block_sad(block0, block1, pitch, block)
            else:
                block0 = band.scratch
                block1 = band.scratch + block * block
                _copy_block(block0, first, x - dx, y - dy, block)
                _copy_block(block1, second, x + dx, y + dy, block)
                sads[n, j, i] = scan.block_sad(block0, block1, block, block)
