"""Twins of `ops.pyramid.trajectories`, in quarter pixels and ticks."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.runtime.arrays import fixed_point, numbers
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc.kernels.cpu.runtime.planes import clamp, share
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    iota,
    join,
    least,
    load,
    retype,
    where,
)
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning.trajectories import (
    AGREEMENT,
    JERK_ALLOWANCE,
    MAX_ACCELERATION,
    OVERSHOOT,
    TRUST,
)
from torchfruc.tuning.units import PHASES, TICK_BITS, TICKS

_FEW = 4096  # vector components; fewer are not worth a second thread


def trace(
    forward: Tensor, backward: Tensor, acceleration: Tensor, t: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    count, _, rows, columns = forward.shape
    offsets = np.empty((count, 4, rows, columns), np.float32)
    weights = np.empty((count, rows, columns), np.float32)
    fields = fixed_point(forward, 4), fixed_point(backward, 4), fixed_point(acceleration, PHASES)
    parts = bands(count, rows)
    args = (*fields, fixed_point(t, TICKS), _cell_bits(block), parts, offsets, weights)
    run(_trace, count * parts, *args, alone=forward.numel() < _FEW)
    return torch.from_numpy(offsets), torch.from_numpy(weights)


def acceleration(
    forward: Tensor, backward: Tensor, before: Tensor, after: Tensor, scales: Tensor, block: int
) -> Tensor:
    ahead = fixed_point(torch.from_numpy(np.concatenate([numbers(forward), numbers(after)])), 4)
    back = fixed_point(torch.from_numpy(np.concatenate([numbers(before), numbers(backward)])), 4)
    out = np.zeros(forward.shape, np.float32)
    parts = bands(len(out), out.shape[2] // 8)
    args = (ahead, back, scales.numpy(), _cell_bits(block), parts, out)
    run(_acceleration, len(out) * parts, *args, scratch=12 * out[0, 0].size, alone=out.size < _FEW)
    return torch.from_numpy(out)


def gap_scales(gaps: Tensor, forward: Tensor) -> Tensor:
    spans = numbers(gaps)
    usable = ((spans >= 0.25) & (spans <= 4)).all(1, keepdims=True)
    usable &= (numbers(forward) != 0).reshape(len(spans), -1).any(1, keepdims=True)
    spans = np.where(usable, spans, np.float32(1))
    scales = np.hstack([1 / spans, 2 / (2 + spans.sum(1, keepdims=True))]) * usable
    return torch.from_numpy(np.rint(scales * TICKS).astype(np.int64))


def _cell_bits(block: int) -> int:
    """The shift from a position to its block."""
    return (4 * block).bit_length() - 1


@inline
def _part(value: int, ticks: int) -> int:
    return (value * ticks + TICKS // 2) >> TICK_BITS


@inline
def _centre(index: int, bits: int) -> int:
    return (2 * index + 1) << (bits - 1)


@inline
def _at(field: np.ndarray, x: int, y: int, bits: int) -> tuple[int, int]:
    j, i = clamp(y >> bits, 0, field.shape[1] - 1), clamp(x >> bits, 0, field.shape[2] - 1)
    return address(field, 0, j)[i], address(field, 1, j)[i]


@inline
def _three_rows(plane: Pointer, row: int, rows: int, columns: int) -> Lanes:
    """Four values from each of the rows around `row`. The middle one is there twice, as filling."""
    above, middle = load(plane + max(row - 1, 0) * columns, 4), load(plane + row * columns, 4)
    below = load(plane + min(row + 1, rows - 1) * columns, 4)
    return join(join(above, middle), join(below, middle))


@inline
def _nearest(field: np.ndarray, j: int, i: int, ticks: int, bits: int) -> tuple[int, int]:
    """The vector that lands nearest to block (j, i), with the nine options as lanes."""
    _, rows, columns = field.shape
    xs, ys = address(field, 0), address(field, 1)
    row = clamp((_centre(j, bits) - _part(ys[j * columns + i], ticks)) >> bits, 0, rows - 1)
    column = clamp((_centre(i, bits) - _part(xs[j * columns + i], ticks)) >> bits, 0, columns - 1)
    first, lane = max(column - 1, 0), iota(np.int32, 16)
    u, v = (lane & 3) + first, (lane >> 2) + (row - 1)
    miss = abs(((u - i) << bits) + _part(_three_rows(xs + first, row, rows, columns), ticks))
    miss += abs(((v - j) << bits) + _part(_three_rows(ys + first, row, rows, columns), ticks))
    real = (u <= min(column + 1, columns - 1)) & (v > -1) & (v <= min(row + 1, rows - 1))
    winner = least(where(real, miss << 4 | lane, -1)) & 15  # ties go to raster order
    at = (row - 1 + (winner >> 2)) * columns + first + (winner & 3)
    return xs[at], ys[at]


@inline
def _crossing(
    ahead: np.ndarray, back: np.ndarray, j: int, i: int, ticks: int, bits: int
) -> tuple[int, int]:
    if (i + j) % 2 == 0:
        return _nearest(ahead, j, i, ticks, bits)
    dx, dy = _nearest(back, j, i, TICKS - ticks, bits)
    return -dx, -dy


@Kernel
def _trace(
    queue: np.ndarray,
    _: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    acceleration: np.ndarray,
    times: np.ndarray,
    bits: int,
    parts: int,
    offsets: np.ndarray,
    weights: np.ndarray,
) -> None:
    for task in claim(queue):
        n = task // parts
        ahead, back, ticks = forward[n], backward[n], np.int64(times[n])
        sag = (ticks * (TICKS - ticks)) >> (TICK_BITS + 1)
        top, bottom = share(task % parts, parts, weights.shape[1])
        for j in range(top, bottom):
            for i in range(weights.shape[2]):
                dx, dy = _crossing(ahead, back, j, i, ticks, bits)
                x, y = _centre(i, bits) - _part(dx, ticks), _centre(j, bits) - _part(dy, ticks)
                (fx, fy), (bx, by) = _at(ahead, x, y, bits), _at(back, x + dx, y + dy, bits)
                mismatch = abs(fx - dx) + abs(fy - dy) + abs(bx + dx) + abs(by + dy)
                weights[n, j, i] = AGREEMENT / (AGREEMENT + mismatch)
                for axis in range(2):
                    motion = (dy if axis else dx) * (PHASES // 4)
                    start = _part(acceleration[n, axis, j, i], sag) - _part(motion, ticks)
                    offsets[n, axis, j, i] = start / PHASES
                    offsets[n, axis + 2, j, i] = (start + motion) / PHASES


@inline
def _vote(
    earlier: np.ndarray,
    later: np.ndarray,
    scales: np.ndarray,
    j: int,
    i: int,
    dx: int,
    dy: int,
    bits: int,
) -> tuple[int, int, int]:
    """The acceleration of the path through block (j, i) times the trust in it, and that trust."""
    x, y = _centre(i, bits) - _part(dx, TICKS // 2), _centre(j, bits) - _part(dy, TICKS // 2)
    (px, py), (nx, ny) = _at(earlier, x, y, bits), _at(later, x + dx, y + dy, bits)
    first_x, first_y = dx + _part(px, scales[0]), dy + _part(py, scales[0])
    second_x, second_y = _part(nx, scales[1]) - dx, _part(ny, scales[1]) - dy
    jerk = abs(second_x - first_x) + abs(second_y - first_y)
    doubt = int(TRUST * jerk / (JERK_ALLOWANCE + 2 * (abs(dx) + abs(dy))))
    trust, gain = max(TRUST - doubt, 0), TRUST + min(4 * doubt, OVERSHOOT)
    limit = MAX_ACCELERATION * PHASES // 4
    ax = clamp(_part((first_x + second_x) * (PHASES // 4), scales[2]), -limit, limit)
    ay = clamp(_part((first_y + second_y) * (PHASES // 4), scales[2]), -limit, limit)
    return (ax * gain >> 8) * trust, (ay * gain >> 8) * trust, trust


@inline
def _blurred(votes: Pointer, j: int, i: int, rows: int, columns: int) -> tuple[int, int, int]:
    """The votes around block (j, i), weighted (1, 4, 1) each way."""
    ax = ay = trust = 0
    for down in range(-1, 2):
        for across in range(-1, 2):
            v, u = clamp(j + down, 0, rows - 1), clamp(i + across, 0, columns - 1)
            vote, weight = votes + 3 * (v * columns + u), 16 >> 2 * (abs(down) + abs(across))
            ax += weight * vote[0]
            ay += weight * vote[1]
            trust += weight * vote[2]
    return ax, ay, trust


@Kernel
def _acceleration(
    queue: np.ndarray,
    scratch: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    scales: np.ndarray,
    bits: int,
    parts: int,
    out: np.ndarray,
) -> None:
    """`forward` has the next pair's field last, and `backward` the previous pair's first."""
    _, _, rows, columns = out.shape
    votes = retype(address(scratch), np.int32)
    for task in claim(queue):
        n = task // parts
        if scales[n, 2] == 0:
            continue
        earlier, back, ahead, later = backward[n], backward[n + 1], forward[n], forward[n + 1]
        top, bottom = share(task % parts, parts, rows)
        for j in range(max(top - 1, 0), min(bottom + 1, rows)):
            for i in range(columns):
                dx, dy = _crossing(ahead, back, j, i, TICKS // 2, bits)
                vote = votes + 3 * (j * columns + i)
                vote[0], vote[1], vote[2] = _vote(earlier, later, scales[n], j, i, dx, dy, bits)
        for j in range(top, bottom):
            for i in range(columns):
                ax, ay, trust = _blurred(votes, j, i, rows, columns)
                divisor = 36 * TRUST + 9 * trust
                out[n, 0, j, i] = int(10 * ax / divisor) / PHASES
                out[n, 1, j, i] = int(10 * ay / divisor) / PHASES
