"""Twins of `ops.paper.search`: the paper's full searches."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper import elimination, scan
from torchfruc._kernels.cpu.paper.elimination import Window
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, fixed_point, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.planes import as_int, clamp, fill, pad_rows, pitch_for
from torchfruc._kernels.cpu.runtime.simd import REGISTER, Pointer, address, store
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, bands, kernel, run

_BAND = 96  # rows of pixels in a task, whose padded copies stay in the cache
_KEYS, _SPARE = 64, 64 + (elimination.SPARE_BYTES + 63 & -64)  # bytes, before the planes
_WORTH = 0.3 if REGISTER > 16 else 0.6  # elimination loses if a larger share passes

Pair = tuple[np.ndarray, np.ndarray]


class Search(NamedTuple):
    """A full search, and the layout of a band's padded planes.

    Attributes:
        mirror: 1 if the source moves against the target.
        margin, left: The rows above a plane, and the columns to its left.
        size: The bytes of a plane.
    """

    block: int
    mirror: int
    tried: scan.Candidates
    margin: int
    left: int
    pitch: int
    size: int


class Row(NamedTuple):
    """A row of blocks: its first window, their SADs, and the rank that last won in each column."""

    window: Window
    costs: Pointer
    ranks: Pointer


def full_search(
    luma0: Tensor, luma1: Tensor, block: int, reach: int, mirrored: bool
) -> tuple[Tensor, Tensor]:
    vectors, costs = match_blocks(pixels(luma0)[:, 0], pixels(luma1)[:, 0], block, reach, mirrored)
    return as_tensor(vectors), as_tensor(costs)


def match_blocks(
    a: np.ndarray, b: np.ndarray, block: int, reach: int, mirrored: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`full_search` for (N, H, W) arrays."""
    count, rows, columns = len(a), -(-a.shape[1] // block), -(-a.shape[2] // block)
    vectors = np.empty((count, 2, rows, columns), np.float32)
    costs = np.empty((count, rows, columns), np.int32)
    parts = min(max(-(-rows * block // _BAND), bands(count, rows, 4)), rows)
    sifted = elimination.sifted_columns(reach) if block == elimination.BLOCK and not mirrored else 0
    margin, left = reach + scan.TILE, reach + scan.TILE + 63 & -64
    pitch = pitch_for(left + columns * block + margin + 16)  # with room for the widest load
    layout = margin, left, pitch, pitch * (-(-rows // parts) * block + 2 * margin + 1)
    search = Search(block, int(mirrored), scan.candidates(reach, sifted), *layout)
    room = _SPARE + (6 if sifted else 2) * search.size + 8 * (columns + 2)
    args, quick = ((a, b), search, (vectors, costs)), a.size * (2 * reach + 1) ** 2 < 16 * SMALL
    run(_full_search, (count, rows), *args, scratch=room, parts=parts, alone=quick)
    return vectors, costs


def bilateral_sad(luma0: Tensor, luma1: Tensor, vectors: Tensor, block: int) -> Tensor:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    costs = np.empty((len(a), *vectors.shape[2:]), np.int32)
    args, room = ((a, b), fixed_point(vectors, 1), block, costs), 2 * block * block + 16
    run(_bilateral_sad, costs.shape[:2], *args, scratch=room, alone=a.size < SMALL)
    return as_tensor(costs)


@inline
def _moved(window: Window, step: int) -> Window:
    source, target, source_cells, target_cells, pitch = window
    return Window(source + step, target + step, source_cells + step, target_cells + step, pitch)


@inline
def _pad_band(band: Band, lumas: Pair, search: Search) -> Window:
    """Copy a band of both frames to scratch memory, with its margins. Returns its first window."""
    block, mirror, tried, margin, left, pitch, size = search
    source, cells = band.scratch + _SPARE, (band.scratch + (_SPARE + 2 * size)).bitcast(np.int16)
    for side in range(2):
        skipped = 0 if side or mirror else margin  # rows that no candidate reads
        first, end = band.top * block - margin + skipped, band.bottom * block + margin - skipped
        at = side * size + skipped * pitch
        pad_rows(source + at, pitch, left, lumas[side][band.n], first, end)
        if tried.sifted:
            elimination.sum_cells(cells + at, source + at, pitch, end - first)
    return _moved(Window(source, source + size, cells, cells + size, pitch), margin * pitch + left)


@inline
def _sift_blocks(row: Row, search: Search, start: int, stop: int, spare: Pointer) -> bool:
    """Find the best of the sifted candidates for some blocks. False if that would not pay."""
    each = int(_WORTH * len(search.tried.order))
    allowance, passed = 2 * each, (spare + _KEYS).bitcast(np.int64)
    for i in range(start, stop):
        window, hints = _moved(row.window, i * search.block), (0, row.ranks[i - 1], row.ranks[i])
        key, allowance = elimination.sift(window, search.tried, hints, allowance + each, passed)
        if key == elimination.GAVE_UP:
            return False
        row.costs[i], row.ranks[i] = key >> 16, key & 0xFFFF
    return True


@inline
def _search_register(row: Row, search: Search, start: int, stop: int, spare: Pointer) -> None:
    """Search the blocks that share a register."""
    block, tried, keys = search.block, search.tried, spare.bitcast(np.uint32)
    sifted = tried.sifted if tried.sifted and _sift_blocks(row, search, start, stop, spare) else 0
    a, b, _, _, pitch = _moved(row.window, start * block)
    store(keys, scan.scan_register((a, b, pitch), block, search.mirror, tried.ranks, sifted))
    for i in range(start, stop):
        key = as_int(keys[(i - start) * block // 4])
        if sifted:
            key = min(key, as_int(row.costs[i]) << 16 | row.ranks[i])
        row.costs[i], row.ranks[i] = key >> 16, key & 0xFFFF


@inline
def _search_row(row: Row, search: Search, columns: int, spare: Pointer) -> None:
    block, mirror, tried = search.block, search.mirror, search.tried
    if (block == 8 or block == 16) and search.margin - scan.TILE <= scan.MAX_RANGE:
        for start in range(0, columns, REGISTER // block):
            _search_register(row, search, start, min(start + REGISTER // block, columns), spare)
        return
    for i in range(columns):
        a, b, _, _, pitch = _moved(row.window, i * block)
        row.costs[i], row.ranks[i] = scan.scan_block((a, b, pitch), block, mirror, tried.order)


@kernel
def _full_search(band: Band, lumas: Pair, search: Search, found: Pair) -> None:
    n, (vectors, costs), order = band.n, found, search.tried.order
    planes, columns = 6 if search.tried.sifted else 2, costs.shape[2]
    ranks = (band.scratch + (_SPARE + planes * search.size)).bitcast(np.int64) + 1
    fill(ranks, -1, columns + 1, 0)
    first = _pad_band(band, lumas, search)
    for j in range(band.top, band.bottom):
        window = _moved(first, (j - band.top) * search.block * search.pitch)
        _search_row(Row(window, address(costs, n, j), ranks), search, columns, band.scratch)
        for i in range(columns):
            vectors[n, 0, j, i], vectors[n, 1, j, i] = order[ranks[i], 0], order[ranks[i], 1]


@inline
def _cut_out(out: Pointer, luma: np.ndarray, left: int, top: int, block: int) -> None:
    """Copy a block from anywhere in or around a plane, whose edges repeat."""
    height, width = luma.shape
    for y in range(block):
        row, target = address(luma, clamp(top + y, 0, height - 1)), out + y * block
        for x in range(block):
            target[x] = row[clamp(left + x, 0, width - 1)]


@kernel
def _bilateral_sad(
    band: Band, lumas: Pair, vectors: np.ndarray, block: int, costs: np.ndarray
) -> None:
    first, second = lumas[0][band.n], lumas[1][band.n]
    (height, width), pitch = first.shape, first.strides[0]
    a, b = band.scratch, band.scratch + block * block
    for j in range(band.top, band.bottom):
        for i in range(costs.shape[2]):
            x, y, dx, dy = i * block, j * block, vectors[band.n, 0, j, i], vectors[band.n, 1, j, i]
            inside = abs(dx) <= x <= width - abs(dx) - (block + 15) // 16 * 16
            if inside and abs(dy) <= y <= height - abs(dy) - block and second.strides[0] == pitch:
                ends = address(first, y - dy, x - dx), address(second, y + dy, x + dx)
                costs[band.n, j, i] = scan.block_sad(ends[0], ends[1], pitch, block)
            else:
                _cut_out(a, first, x - dx, y - dy, block)
                _cut_out(b, second, x + dx, y + dy, block)
                costs[band.n, j, i] = scan.block_sad(a, b, block, block)
