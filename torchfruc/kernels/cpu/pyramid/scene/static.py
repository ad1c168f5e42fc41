"""Twin of `ops.pyramid.scene.static`."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.regions import boxes
from torchfruc.kernels.cpu.pyramid.scene.cells import cell
from torchfruc.kernels.cpu.pyramid.scene.surroundings import surroundings
from torchfruc.kernels.cpu.runtime.arrays import SMALL, fixed_point, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp, share
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    average,
    bitmask,
    count_bits,
    distance,
    retype,
    splat,
)
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning.scene import (
    CODING_NOISE,
    DOUBT,
    LEAST_CONTRAST,
    STANDS_OUT,
    TILE,
    UNEXPLAINED,
    WITNESSES,
    reduction,
)

_NOT_LEFTMOST = ~0x0101010101010101

Plane = tuple[Pointer, int, int, int]  # its corner, pitch, and the last (x, y) of a cell's corner
Pair = tuple[Plane, Plane]


def find_overlays(
    luma0: Tensor,
    luma1: Tensor,
    lit0: Tensor,
    lit1: Tensor,
    forward: Tensor,
    backward: Tensor,
    picture: Tensor,
    block: int,
) -> Tensor:
    lumas = tuple(pixels(luma)[:, 0] for luma in (luma0, luma1, lit0, lit1))
    (count, height, width), box = lumas[0].shape, boxes(picture, lumas[0])
    usual = (surroundings(fixed_point(forward, 4), block, lumas[0], box) + 2) >> 2
    pans = 2 * usual.any(1).sum((1, 2)) >= usual[0, 0].size
    motion = fixed_point(forward, 1), fixed_point(backward, 1), block // 16, usual, pans
    out, parts = np.empty((count, height, width), np.uint8), bands(count, height // 64)
    relit = not (lit0.is_set_to(luma0) and lit1.is_set_to(luma1))
    tile = (TILE * reduction(height, width) // 8).bit_length() - 1
    args, cells = (
        (*lumas, relit, box, *motion, tile, parts, out),
        (height // 8 + 1) * (width // 8 + 1),
    )
    run(_find_overlays, count * parts, *args, scratch=cells, alone=out.size < SMALL // 4)
    return torch.from_numpy(out.view(np.bool_)[:, None])


@inline
def _plane(luma: np.ndarray, n: int) -> Plane:
    return address(luma, n), luma.strides[1], luma.shape[2] - 8, luma.shape[1] - 8


@routine
def _cell(plane: Plane, x: int, y: int) -> Lanes:
    """The cell at (x, y), held inside the frame."""
    corner, pitch, right, bottom = plane
    return cell(corner + (clamp(y, 0, bottom) * pitch + clamp(x, 0, right)), pitch)


@inline
def _leaves(box: Pointer, x: int, y: int) -> bool:
    return (x < box[0]) | (y < box[1]) | (x + 7 > box[2]) | (y + 7 > box[3])


@inline
def _follows(flags: int) -> int:
    return flags & (flags << 1 & _NOT_LEFTMOST | flags << 8)


@routine
def _around(usual: np.ndarray, j: int, i: int, pans: bool) -> tuple[int, int]:
    """The motion of a tile's surroundings."""
    fastest, dx, dy = -1, usual[0, j, i], usual[1, j, i]
    for k in range(9 if pans else 0):
        v = clamp(j + k // 3 - 1, 0, usual.shape[1] - 1)
        u = clamp(i + k % 3 - 1, 0, usual.shape[2] - 1)
        speed = abs(usual[0, v, u]) + abs(usual[1, v, u])
        if speed > fastest:
            fastest, dx, dy = speed, usual[0, v, u], usual[1, v, u]
    return dx, dy


@routine
def _doubt(miss: Lanes, still: Lanes, other: Plane, x: int, y: int, dx: int, dy: int) -> Lanes:
    """`miss`, lowered to what a block's own vector leaves, unless that is zero."""
    return min(miss, distance(still, _cell(other, x + dx, y + dy))) if dx | dy else miss


@routine
def _edge(lumas: Pair, x: int, y: int) -> Lanes:
    """How far each pixel stands out from one that is two away, in both frames alike."""
    a, b = _cell(lumas[0], x, y), _cell(lumas[1], x, y)
    edge = a - a
    for k in range(4):
        u, v = x + (k < 2) * (4 * k - 2), y + (k >= 2) * (4 * k - 10)
        p, q = _cell(lumas[0], u, v), _cell(lumas[1], u, v)
        edge = max(edge, max(min(a - min(a, p), b - min(b, q)), min(p - min(a, p), q - min(b, q))))
    return edge


@inline
def _witnesses(
    change: Lanes, ahead: Lanes, back: Lanes, gone: tuple[bool, bool], pans: bool
) -> tuple[int, int]:
    """The exactly equal witnesses, and the nearly equal pixels that are witnesses on an edge."""
    ahead, back = back if gone[0] else ahead, ahead if gone[1] else back
    exact = _follows(bitmask(change == 0)) & bitmask(max(ahead, back) > UNEXPLAINED)
    lossy = (change <= CODING_NOISE) & (average(ahead, back) > change * 3 + DOUBT)
    return exact * pans, bitmask(lossy)


@inline
def _nearby(witnesses: Pointer, j: int, i: int, rows: int, columns: int) -> int:
    count = 0
    for v in (max(j - 1, 0), j, min(j + 1, rows - 1)):
        row = witnesses + v * columns
        count += row[max(i - 1, 0)] + row[i] + row[min(i + 1, columns - 1)]
    return count


@routine
def _mark(out: np.ndarray, x: int, y: int, left: int, top: int, flags: int) -> None:
    """Add the flagged pixels of a cell, but for its first rows and columns."""
    for v in range(top, 8):
        row = address(out, y + v, x)
        for u in range(left, 8):
            row[u] |= flags >> (8 * v + u) & 1


@Kernel
def _find_overlays(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    lit0: np.ndarray,
    lit1: np.ndarray,
    relit: bool,
    boxes: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    coarse: int,
    usual: np.ndarray,
    pans: np.ndarray,
    tile: int,
    parts: int,
    out: np.ndarray,
) -> None:
    """`coarse` and `tile` are the shifts from a cell's index to its block's and its tile's."""
    (_, height, width), witnesses = out.shape, retype(address(scratch), np.int8)
    rows, columns = -(-height // 8), -(-width // 8)
    for task in claim(queue):
        n, (top, bottom) = task // parts, share(task % parts, parts, rows)
        box, lumas = address(boxes, n), (_plane(luma0, n), _plane(luma1, n))
        first, second = _plane(lit0, n), _plane(lit1, n)
        for y in range(8 * top, min(8 * bottom, height)):
            row = address(out, n, y)
            left, right = (box[0], box[2]) if box[1] <= y <= box[3] else (width, width)
            for x in range(width):
                row[x] = (np.int16(x) < np.int16(left)) | (np.int16(x) > np.int16(right))

        # The first pass counts witnesses, and the second marks the cells that are near enough.
        for marking in range(2 if min(height, width) >= 8 else 0):
            found = dx = dy = 0
            for j in range(max(top - 1 + marking, 0), min(bottom + 1 - marking, rows)):
                for i in range(columns):
                    x, y = min(8 * i, width - 8), min(8 * j, height - 8)
                    if marking and _nearby(witnesses, j, i, rows, columns) < WITNESSES:
                        continue
                    if marking or i & ((1 << tile) - 1) == 0:
                        dx, dy = _around(usual[n], j >> tile, i >> tile, pans[n])
                    gone = _leaves(box, x + dx, y + dy), _leaves(box, x - dx, y - dy)
                    if not marking:
                        witnesses[j * columns + i] = 0
                        if dx | dy == 0 or _leaves(box, x, y) or (gone[0] and gone[1]):
                            continue
                    a, b = _cell(lumas[0], x, y), _cell(lumas[1], x, y)
                    change = distance(a, b)
                    if relit:
                        a, b = _cell(first, x, y), _cell(second, x, y)
                    ahead = distance(a, _cell(second, x + dx, y + dy))
                    back, v, u = distance(b, _cell(first, x - dx, y - dy)), j >> coarse, i >> coarse
                    if not marking and _witnesses(change, ahead, back, gone, pans[n]) == (0, 0):
                        continue
                    miss = max(ahead, back)
                    ahead = _doubt(ahead, a, second, x, y, forward[n, 0, v, u], forward[n, 1, v, u])
                    back = _doubt(back, b, first, x, y, backward[n, 0, v, u], backward[n, 1, v, u])
                    if marking:
                        contrast = average(_edge(lumas, x, y), miss)
                        contrast += min(max(ahead, back), splat(np.uint8(255), 64) - contrast)
                        allowed = min(
                            (max(contrast, LEAST_CONTRAST) - LEAST_CONTRAST) >> 2, CODING_NOISE
                        )
                        _mark(out[n], x, y, 8 * i - x, 8 * j - y, bitmask(change <= allowed))
                    else:
                        exact, lossy = _witnesses(change, ahead, back, gone, pans[n])
                        if _follows(lossy):
                            lossy &= bitmask(_edge(lumas, x, y) > STANDS_OUT)
                        count = count_bits(exact | _follows(lossy))
                        witnesses[j * columns + i], found = count, found + count
            if not marking and 4 * found < WITNESSES:
                break
