"""Twin of `ops.pyramid.static`. An 8x8 cell is one vector of bytes, and a test on it is 64 bits."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.runtime.arrays import SMALL, fixed_point, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    bitmask,
    count_bits,
    distance,
    join,
    load,
    pair_sums,
    retype,
    total,
)
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run
from torchfruc.tuning.static import (
    FASTEST_PAN,
    MOVING_PIXELS,
    STATIC_TOLERANCE,
    UNEXPLAINED,
    WITNESSES,
)

_BINS = 2 * FASTEST_PAN + 1
_NOT_LEFTMOST = ~0x0101010101010101


def static_mask(
    luma0: Tensor, luma1: Tensor, forward: Tensor, backward: Tensor, block: int
) -> Tensor:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    count, height, width = a.shape
    out = np.empty(a.shape, np.uint8)
    args = (a, b, fixed_point(forward, 1), fixed_point(backward, 1), block // 16, out)
    scratch = 8 * _BINS + (height // 8 + 1) * (width // 8 + 1)
    run(_static_mask, count, *args, scratch=scratch, alone=a.size < SMALL // 4)
    return torch.from_numpy(out.view(np.bool_)[:, None])


@inline
def _changed(a: Pointer, b: Pointer, x: int) -> bool:
    return max(a[x], b[x]) - min(a[x], b[x]) > STATIC_TOLERANCE


@routine
def _mark_bars(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Set the pixels outside the box around all change, and clear the others."""
    height, width = a.shape
    top, bottom, columns = height, -1, address(out)
    for x in range(width):
        columns[x] = 0
    for y in range(height):
        p, q, most = address(a, y), address(b, y), np.uint8(0)
        for x in range(width):
            change = np.uint8(max(p[x], q[x]) - min(p[x], q[x]))
            columns[x], most = max(columns[x], change), max(most, change)
        if most > STATIC_TOLERANCE:
            top, bottom = min(top, y), y
    left, right = width, -1
    for x in range(width):
        if columns[x] > STATIC_TOLERANCE:
            left, right = min(left, x), x
    for y in range(height):
        row = address(out, y)
        for x in range(width):
            row[x] = 1
        for x in range(left, right + 1 if top <= y <= bottom else 0):
            row[x] = 0


@inline
def _cell(plane: np.ndarray, j: int, i: int, dx: int, dy: int) -> Lanes:
    """Cell (j, i), shifted, and held inside the frame."""
    right, bottom, pitch = plane.shape[1] - 8, plane.shape[0] - 8, plane.strides[0]
    x, y = clamp(min(8 * i, right) + dx, 0, right), clamp(min(8 * j, bottom) + dy, 0, bottom)
    at = address(plane, y) + x
    return join(_half_cell(at, pitch), _half_cell(at + 4 * pitch, pitch))


@inline
def _half_cell(at: Pointer, pitch: int) -> Lanes:
    upper = join(load(at, 8), load(at + pitch, 8))
    return join(upper, join(load(at + 2 * pitch, 8), load(at + 3 * pitch, 8)))


@routine
def _pan(
    a: np.ndarray, b: np.ndarray, forward: np.ndarray, coarse: int, votes: Pointer
) -> tuple[int, int]:
    """The median motion of the cells that change."""
    for k in range(2 * _BINS):
        votes[k] = 0
    voters = 0
    for j in range(-(-a.shape[0] // 8)):
        for i in range(-(-a.shape[1] // 8)):
            change = distance(_cell(a, j, i, 0, 0), _cell(b, j, i, 0, 0))
            moving = count_bits(bitmask(change > STATIC_TOLERANCE)) >= MOVING_PIXELS
            voters += moving
            for axis in range(2):
                speed = clamp(forward[axis, j >> coarse, i >> coarse], -FASTEST_PAN, FASTEST_PAN)
                votes[axis * _BINS + FASTEST_PAN + speed] += moving
    if voters == 0:
        return 0, 0
    return _median(votes, voters), _median(votes + _BINS, voters)


@inline
def _median(votes: Pointer, voters: int) -> int:
    k, passed = 0, np.int64(votes[0])
    while 2 * passed < voters:
        k += 1
        passed += votes[k]
    return k - FASTEST_PAN


@inline
def _misses(cell: Lanes, plane: np.ndarray, j: int, i: int, dx: int, dy: int) -> int:
    """The bits of the pixels that this motion fails to explain. Rest explains none."""
    if dx == 0 and dy == 0:
        return -1
    return bitmask(distance(cell, _cell(plane, j, i, np.int64(dx), np.int64(dy))) > UNEXPLAINED)


@routine
def _count_witnesses(
    out: Pointer,
    a: np.ndarray,
    b: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    coarse: int,
    dx: int,
    dy: int,
) -> bool:
    """Count each cell's unexplained equal pixels. Returns whether the pan beats standing still."""
    columns, gain = -(-a.shape[1] // 8), 0
    for j in range(-(-a.shape[0] // 8)):
        for i in range(columns):
            first, second = _cell(a, j, i, 0, 0), _cell(b, j, i, 0, 0)
            change, miss = distance(first, second), distance(first, _cell(b, j, i, dx, dy))
            gain += total(pair_sums(change)) - total(pair_sums(miss))
            equal = bitmask(change == 0)
            equal &= equal << 1 & _NOT_LEFTMOST | equal << 8
            ahead = equal & bitmask(miss > UNEXPLAINED)
            back = equal & _misses(second, a, j, i, -dx, -dy)
            if ahead | back:
                v, u = j >> coarse, i >> coarse
                ahead &= _misses(first, b, j, i, forward[0, v, u], forward[1, v, u])
                back &= _misses(second, a, j, i, backward[0, v, u], backward[1, v, u])
            out[j * columns + i] = count_bits(ahead | back)
    return gain > 0


@routine
def _mark_overlays(out: np.ndarray, a: np.ndarray, b: np.ndarray, witnesses: Pointer) -> None:
    height, width = a.shape
    rows, columns = -(-height // 8), -(-width // 8)
    for j in range(rows):
        up, down = witnesses + max(j - 1, 0) * columns, witnesses + min(j + 1, rows - 1) * columns
        for i in range(columns):
            nearby = 0
            for u in (max(i - 1, 0), i, min(i + 1, columns - 1)):
                nearby += int(up[u] + witnesses[j * columns + u] + down[u])
            for y in range(8 * j, min(8 * j + 8, height) if nearby >= WITNESSES else 0):
                for x in range(8 * i, min(8 * i + 8, width)):
                    address(out, y)[x] |= not _changed(address(a, y), address(b, y), x)


@Kernel
def _static_mask(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    coarse: int,
    out: np.ndarray,
) -> None:
    """`coarse` is the shift from a cell's index to its block's."""
    votes, witnesses = retype(address(scratch), np.int32), address(scratch, 8 * _BINS)
    for n in claim(queue):
        a, b = luma0[n], luma1[n]
        _mark_bars(out[n], a, b)
        if min(a.shape) < 8:
            continue
        dx, dy = _pan(a, b, forward[n], coarse, votes)
        if dx == 0 and dy == 0:
            continue
        if _count_witnesses(witnesses, a, b, forward[n], backward[n], coarse, dx, dy):
            _mark_overlays(out[n], a, b, witnesses)
