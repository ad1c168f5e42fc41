"""Twins of `ops.paper.search`: the paper's full searches."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.paper import elimination
from torchfruc.kernels.cpu.paper.scan import (
    MAX_RANGE,
    TILE,
    block_sad,
    candidates,
    scan_block,
    scan_register,
)
from torchfruc.kernels.cpu.runtime.arrays import SMALL, fixed_point, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc.kernels.cpu.runtime.planes import clamp, pad_rows, pitch_for, share
from torchfruc.kernels.cpu.runtime.simd import REGISTER, Pointer, address, retype, store
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run

_BAND = 96  # rows of pixels in a task, whose padded copies stay in the cache
_SPARE = 64 + 64 * -(
    -elimination.SPARE_BYTES // 64
)  # bytes of scratch for keys and for elimination
_WORTH = 0.3 if REGISTER > 16 else 0.6  # elimination loses if a larger share passes

Layout = tuple[int, int, int, int]  # of a padded plane: rows above, columns left, pitch and size


def _layout(height: int, width: int, *, margin: int) -> Layout:
    """A plane with at least `margin` all round, and room for the widest load beyond that."""
    left = -(-margin // 64) * 64
    pitch = pitch_for(left + width + margin + 16)
    return margin, left, pitch, pitch * (height + 2 * margin + 1)


def full_search(
    luma0: Tensor, luma1: Tensor, block: int, reach: int, mirrored: bool
) -> tuple[Tensor, Tensor]:
    vectors, costs = match_blocks(pixels(luma0)[:, 0], pixels(luma1)[:, 0], block, reach, mirrored)
    return torch.from_numpy(vectors), torch.from_numpy(costs)


def match_blocks(
    a: np.ndarray, b: np.ndarray, block: int, reach: int, mirrored: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`full_search` for (N, H, W) arrays."""
    count, rows, columns = len(a), -(-a.shape[1] // block), -(-a.shape[2] // block)
    vectors = np.empty((count, 2, rows, columns), np.float32)
    costs = np.empty((count, rows, columns), np.int32)
    parts = min(max(-(-rows * block // _BAND), _parts_for_balance(count)), rows)
    layout = _layout(-(-rows // parts) * block, columns * block, margin=reach + TILE)
    sifted = elimination.sifted_columns(reach) if block == elimination.BLOCK and not mirrored else 0
    settings = block, int(mirrored), sifted, *candidates(reach), layout, parts
    scratch = _SPARE + (6 if sifted else 2) * layout[3] + 8 * (columns + 2)
    quick = a.size * (2 * reach + 1) ** 2 < 16 * SMALL
    run(_full_search, count * parts, a, b, *settings, vectors, costs, scratch=scratch, alone=quick)
    return vectors, costs


def _parts_for_balance(count: int) -> int:
    """Bands of each of `count` frames that give every thread four, as their costs differ."""
    threads = torch.get_num_threads()
    return -(-4 * threads // count) if threads > 1 else 1


def bilateral_sad(luma0: Tensor, luma1: Tensor, vectors: Tensor, block: int) -> Tensor:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    costs = np.empty((len(a), *vectors.shape[2:]), np.int32)
    args, scratch = (a, b, fixed_point(vectors, 1), block, costs), 2 * block * block + 16
    run(_bilateral_sad, len(a) * costs.shape[1], *args, scratch=scratch, alone=a.size < SMALL)
    return torch.from_numpy(costs)


@Kernel
def _full_search(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    block: int,
    mirror: int,
    sifted: int,
    order: np.ndarray,
    ranks: np.ndarray,
    layout: Layout,
    parts: int,
    vectors: np.ndarray,
    costs: np.ndarray,
) -> None:
    (_, rows, columns), (margin, left, pitch, size) = costs.shape, layout
    keys, passed = retype(address(scratch), np.uint32), retype(address(scratch, 64), np.int64)
    source, target = address(scratch, _SPARE), address(scratch, _SPARE + size)
    own = retype(target + size, np.int16)
    sums = own + size
    latest = retype(address(scratch, _SPARE + (6 if sifted else 2) * size), np.int64) + 1
    packed = (block == 8 or block == 16) and margin - TILE <= MAX_RANGE
    together, share_of_sads = REGISTER // block if packed else 1, int(_WORTH * len(order))
    for task in claim(queue):
        n, (top, bottom) = task // parts, share(task % parts, parts, rows)
        first, end = top * block - margin, bottom * block + margin
        skip = 0 if mirror else margin  # rows of the source that no candidate reads
        pad_rows(source + skip * pitch, pitch, left, luma0[n], first + skip, end - skip)
        pad_rows(target, pitch, left, luma1[n], first, end)
        if packed and sifted:
            elimination.sum_cells(
                own + skip * pitch, source + skip * pitch, pitch, end - first - 2 * skip
            )
            elimination.sum_cells(sums, target, pitch, end - first)
        for i in range(-1, columns + 1):
            latest[i] = 0  # the rank that last won in each column of blocks
        for j in range(top, bottom):
            for start in range(0, columns, together):
                at, stop = (j * block - first) * pitch + left, min(start + together, columns)
                a, b = source + (at + start * block), target + (at + start * block)
                if not packed:
                    costs[n, j, start], latest[start] = scan_block(
                        a, b, pitch, block, mirror, order
                    )
                    continue
                scanned, allowance = sifted, 2 * share_of_sads
                for i in range(start, stop if sifted else start):
                    here, hints = at + i * block, (0, latest[i - 1], latest[i])
                    key, allowance = elimination.sift(
                        source + here,
                        target + here,
                        own + here,
                        sums + here,
                        pitch,
                        sifted,
                        order,
                        ranks,
                        hints,
                        allowance + share_of_sads,
                        passed,
                    )
                    if key == elimination.GAVE_UP:
                        scanned = 0
                        break
                    costs[n, j, i], latest[i] = key >> 16, key & 0xFFFF
                store(keys, scan_register(a, b, pitch, block, mirror, ranks, scanned))
                for i in range(start, stop):
                    key = np.int64(keys[(i - start) * block // 4])
                    if scanned:
                        key = min(key, np.int64(costs[n, j, i]) << 16 | latest[i])
                    costs[n, j, i], latest[i] = key >> 16, key & 0xFFFF
            for i in range(columns):
                vectors[n, 0, j, i], vectors[n, 1, j, i] = order[latest[i], 0], order[latest[i], 1]


@inline
def _cut_out(out: Pointer, luma: np.ndarray, left: int, top: int, block: int) -> None:
    """Copy a block from anywhere in or around a plane, whose edges repeat."""
    height, width = luma.shape
    for y in range(block):
        row, target = address(luma, clamp(top + y, 0, height - 1)), out + y * block
        for x in range(block):
            target[x] = row[clamp(left + x, 0, width - 1)]


@Kernel
def _bilateral_sad(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    vectors: np.ndarray,
    block: int,
    costs: np.ndarray,
) -> None:
    (_, rows, columns), (_, height, width), pitch = costs.shape, luma0.shape, luma0.strides[1]
    a, b = address(scratch), address(scratch, block * block)
    for task in claim(queue):
        n, j = task // rows, task % rows
        for i in range(columns):
            x, y, dx, dy = i * block, j * block, vectors[n, 0, j, i], vectors[n, 1, j, i]
            inside = abs(dx) <= x <= width - abs(dx) - (block + 15) // 16 * 16
            if inside and abs(dy) <= y <= height - abs(dy) - block and luma1.strides[1] == pitch:
                ends = address(luma0, n, y - dy, x - dx), address(luma1, n, y + dy, x + dx)
                costs[n, j, i] = block_sad(ends[0], ends[1], pitch, block)
            else:
                _cut_out(a, luma0[n], x - dx, y - dy, block)
                _cut_out(b, luma1[n], x + dx, y + dy, block)
                costs[n, j, i] = block_sad(a, b, block, block)
