"""The backward passes of the paper's rendering ops.

Each op is a sum of layers. A layer has a box for each block, in which both frames are read at a
shift, and a scale for each pixel. One pass finds the scales. In the next, a strip of the two
gradients collects from the boxes that were read from it, so no two threads write to one place.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.paper.strips import STRIP, Box, Size, count_strips, locate_strip
from torchfruc.kernels.cpu.runtime.arrays import fixed_point, numbers, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import OVERRUN, clamp, nearest
from torchfruc.kernels.cpu.runtime.simd import (
    Pointer,
    address,
    iota,
    load,
    retype,
    splat,
    store,
    where,
)
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run
from torchfruc.tuning.units import NUDGE

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_PROJECTED = -1  # in place of an overlap
_BILATERAL, _FORWARD, _BACKWARD = range(3)  # the layers of `triple_render`


class _Layer(NamedTuple):
    motion: np.ndarray
    t: np.ndarray
    block: list[int]
    overlap: int


def obmc(
    grad: Tensor,
    frame0: Tensor,
    frame1: Tensor,
    vectors: Tensor,
    t: Tensor,
    block: list[int],
    overlap: int,
) -> tuple[Tensor, Tensor]:
    return _adjoint(grad, [_Layer(fixed_point(vectors, 2), numbers(t), block, overlap)])


def project(
    grad: Tensor, source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    return _adjoint(grad, [_Layer(fixed_point(vectors, 1), numbers(t), block, _PROJECTED)])


def triple_render(
    grad: Tensor,
    frame0: Tensor,
    frame1: Tensor,
    bilateral: Tensor,
    forward: Tensor,
    backward: Tensor,
    weights: Tensor,
    t: Tensor,
    large: list[int],
    small: list[int],
    overlap: int,
) -> tuple[Tensor, Tensor]:
    layers = [
        _Layer(fixed_point(bilateral, 2), numbers(t), large, overlap),
        _Layer(fixed_point(forward, 1), numbers(t), small, _PROJECTED),
        _Layer(fixed_point(backward, 1), 1 - numbers(t), small, _PROJECTED),
    ]
    return _adjoint(grad, layers, numbers(weights))


def _adjoint(
    grad: Tensor, layers: list[_Layer], weights: np.ndarray | None = None
) -> tuple[Tensor, Tensor]:
    values = pixels(grad)
    count, _, height, width = values.shape
    motions = ([layer.motion for layer in layers] * 3)[:3]
    times = np.stack([layer.t for layer in layers])
    geometry = np.array([(*x.block, x.overlap, np.abs(x.motion[:, 1]).max()) for x in layers])
    scales = np.empty((count, len(layers), height, width), np.float32)
    weights = np.empty((0, 0, 0), np.float32) if weights is None else weights
    tasks, args = count_strips(values), (*motions, times, geometry.astype(np.int64), scales)
    run(_find_scales, tasks, *args, weights, scratch=4 * (3 * STRIP + 1) * width + OVERRUN)
    grads = np.empty(values.shape, np.float32), np.empty(values.shape, np.float32)
    run(_collect, tasks, *args, values, *grads)
    return torch.from_numpy(grads[0]), torch.from_numpy(grads[1])


@inline
def _near(geometry: Pointer, rows: int, top: int, bottom: int) -> Size:
    """The first and end row of the blocks whose boxes, shifted or not, may be in a strip."""
    margin = max(geometry[2], 0) + geometry[3]
    return max((top - margin) // geometry[0], 0), min((bottom + margin) // geometry[0] + 1, rows)


@inline
def _box(
    motion: np.ndarray, j: int, i: int, t: float, geometry: Pointer, size: Size
) -> tuple[Box, Size, Size]:
    """A block's box in the new frame, and the (x, y) shifts at which it reads the two frames."""
    tall, wide, overlap, (height, width) = geometry[0], geometry[1], geometry[2], size
    dx, dy = int(motion[0, j, i]), int(motion[1, j, i])
    left, top, right, bottom = i * wide, j * tall, (i + 1) * wide, (j + 1) * tall
    if overlap == _PROJECTED:
        nudged = t + np.float32(NUDGE)
        x, y = int(nudged * np.float32(dx)), int(nudged * np.float32(dy))
        left, top, right, bottom = left + x, top + y, min(right, width) + x, min(bottom, height) + y
    else:
        x, y = int(nearest(t * np.float32(dx))), int(nearest(t * np.float32(dy)))
        left, top, right, bottom = left - overlap, top - overlap, right + overlap, bottom + overlap
    box = max(left, 0), max(top, 0), min(right, width), min(bottom, height)
    return box, (-x, -y), (dx - x, dy - y)


@routine
def _count(
    counts: Pointer, motion: np.ndarray, t: float, geometry: Pointer, size: Size, strip: Size
) -> None:
    """How many of a layer's boxes cover each pixel of a strip."""
    (top, bottom), width = strip, size[1]
    for x in range(STRIP * width):
        counts[x] = 0
    first, end = _near(geometry, motion.shape[1], top, bottom)
    for j in range(first, end):
        for i in range(motion.shape[2]):
            left, upper, right, lower = _box(motion, j, i, t, geometry, size)[0]
            for x in range(left, right, 8):
                ones = where(iota(np.int32, 8) < right - x, splat(_ONE, 8), 0)
                for y in range(max(upper, top) - top, min(lower, bottom) - top):
                    store(counts + (y * width + x), load(counts + (y * width + x), 8) + ones)


@routine
def _share_row(scales: np.ndarray, y: int, counts: Pointer, shares: Pointer) -> None:
    """Eq. 6 and 7, as each layer's scale. `shares` are the bilateral frame's."""
    width = scales.shape[2]
    ahead, behind = counts + STRIP * width, counts + 2 * STRIP * width
    bilateral = address(scales, _BILATERAL, y)
    for x in range(width):
        bilateral[x] = (shares[x] if ahead[x] + behind[x] > 0 else _ONE) / counts[x]
    for layer, own, other in ((_FORWARD, ahead, behind), (_BACKWARD, behind, ahead)):
        row = address(scales, layer, y)
        for x in range(width):
            row[x] = (_ONE - shares[x]) * (_HALF if other[x] > 0 else _ONE) / max(own[x], _ONE)


@Kernel
def _find_scales(
    queue: np.ndarray,
    scratch: np.ndarray,
    motion0: np.ndarray,
    motion1: np.ndarray,
    motion2: np.ndarray,
    times: np.ndarray,
    geometry: np.ndarray,
    scales: np.ndarray,
    weights: np.ndarray,
) -> None:
    _, layers, height, width = scales.shape
    counts, motions = retype(address(scratch), np.float32), (motion0, motion1, motion2)
    shares, tall, wide = counts + 3 * STRIP * width, geometry[0, 0], geometry[0, 1]
    for task in claim(queue):
        n, top, bottom = locate_strip(task, height)
        for k in range(layers):
            layer = motions[k][n], times[k, n], address(geometry, k)
            _count(counts + k * STRIP * width, *layer, (height, width), (top, bottom))
        for y in range(top, bottom):
            row = counts + (y - top) * width
            if layers == 1:
                out = address(scales, n, 0, y)
                for x in range(width):
                    out[x] = _ONE / max(row[x], _ONE)
                continue
            for i in range(weights.shape[2] if y == top or y % tall == 0 else 0):
                for x in range(i * wide, min((i + 1) * wide, width)):
                    shares[x] = weights[n, y // tall, i]
            _share_row(scales[n], y, row, shares)


@inline
def _give_back(
    out: np.ndarray,
    grad: np.ndarray,
    scales: Pointer,
    gain: float,
    box: Box,
    shift: Size,
    strip: Size,
) -> None:
    """Add a box of the scaled gradient to the pixels of a strip that it was read from."""
    (channels, height, width), (left, upper, right, lower), (dx, dy) = out.shape, box, shift
    upper = max(upper, strip[0] - dy) if strip[0] > 0 else upper  # an edge takes all beyond it
    lower = min(lower, strip[1] - dy) if strip[1] < height else lower
    inside = (left + dx >= 0) & (right + dx <= width) & (upper + dy >= 0) & (lower + dy <= height)
    split = left + (right - left) // 4 * 4 if inside else left
    pitch = grad.strides[1] // grad.itemsize
    for c in range(channels if (upper < lower) & (left < right) else 0):
        target, source = address(out, c) + (dy * width + dx), address(grad, c)
        for x in range(left, split - 4, 8):
            for y in range(upper, lower):
                at, scale = target + (y * width + x), load(scales + (y * width + x), 8) * gain
                store(at, load(at, 8) + load(source + (y * pitch + x), 8) * scale)
        for y in range(upper, lower if (split - left) % 8 else upper):
            x = split - 4
            at, fewer = target + (y * width + x), load(scales + (y * width + x), 4) * gain
            store(at, load(at, 4) + load(source + (y * pitch + x), 4) * fewer)
        for y in range(upper, lower if split < right else upper):
            row = address(out, c, clamp(y + dy, 0, height - 1))
            for x in range(split, right):
                part = source[y * pitch + x] * (scales[y * width + x] * gain)
                row[clamp(x + dx, 0, width - 1)] += part


@routine
def _start(out: np.ndarray, grad: np.ndarray, copied: bool, top: int, bottom: int) -> None:
    for c in range(out.shape[0]):
        for y in range(top, bottom):
            row, source = address(out, c, y), address(grad, c, y)
            for x in range(out.shape[2]):
                row[x] = source[x] if copied else _ZERO


@Kernel
def _collect(
    queue: np.ndarray,
    _: np.ndarray,
    motion0: np.ndarray,
    motion1: np.ndarray,
    motion2: np.ndarray,
    times: np.ndarray,
    geometry: np.ndarray,
    scales: np.ndarray,
    grad: np.ndarray,
    grad0: np.ndarray,
    grad1: np.ndarray,
) -> None:
    layers, size, motions = scales.shape[1], scales.shape[2:], (motion0, motion1, motion2)
    for task in claim(queue):
        n, top, bottom = locate_strip(task, size[0])
        outs, source = (grad0[n], grad1[n]), grad[n]
        copied = layers > 1 and (times[0, n] == 0 or times[0, n] == 1)  # a finished frame's ends
        for side in range(2):
            _start(outs[side], source, copied and times[0, n] == side, top, bottom)
        for k in range(0 if copied else layers):
            motion, t, own = motions[k][n], times[k, n], address(geometry, k)
            first, end = _near(own, motion.shape[1], top, bottom)
            for side in range(2):
                out, gain = outs[side ^ (k == _BACKWARD)], t if side else _ONE - t
                for j in range(first, end):
                    for i in range(motion.shape[2]):
                        box, early, late = _box(motion, j, i, t, own, size)
                        shift = late if side else early
                        _give_back(
                            out, source, address(scales, n, k), gain, box, shift, (top, bottom)
                        )
