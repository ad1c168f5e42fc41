"""The backward passes of the paper's rendering ops.

Each op is a sum of layers. A layer has a box for each block, in which both frames are read at a
shift, and a scale for each pixel. One pass finds the scales. In the next, a strip of the two
gradients collects from the boxes that were read from it, so no two threads write to one place.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper.layers import (
    Layer,
    Shift,
    blocks_near,
    blocks_over,
    box_of,
    common,
    overlapped,
    projected,
)
from torchfruc._kernels.cpu.paper.strips import STRIP, Pair, count_box
from torchfruc._kernels.cpu.paper.triple import Layers, layers_of, spread_shares
from torchfruc._kernels.cpu.runtime.arrays import as_tensor, new_result, numbers, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import OVERRUN, Box, Size, clamp, fill
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, load, store
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_BILATERAL, _FORWARD, _BACKWARD = range(3)  # the layers of `triple_render`


class Pull(NamedTuple):
    """What one frame gets back from a layer: the (C, H, W) `grad`, times `scales` and `gain`."""

    out: np.ndarray
    grad: np.ndarray
    scales: Pointer
    gain: float


def obmc(grad: Tensor, _: Tensor, __: Tensor, *motion: Any) -> tuple[Tensor, Tensor]:
    vectors, t, block, overlap = motion
    return _adjoint(grad, (overlapped(vectors, numbers(t), block, overlap),) * 3)


def project(grad: Tensor, _: Tensor, __: Tensor, *motion: Any) -> tuple[Tensor, Tensor]:
    vectors, t, block = motion
    return _adjoint(grad, (projected(vectors, numbers(t), block),) * 3)


def triple_render(grad: Tensor, _: Tensor, __: Tensor, *motion: Any) -> tuple[Tensor, Tensor]:
    return _adjoint(grad, *layers_of(*motion))


def _adjoint(
    grad: Tensor, layers: Layers, shares: np.ndarray | None = None
) -> tuple[Tensor, Tensor]:
    """With no `shares` to fuse them by, only the first of the layers is used."""
    values = pixels(grad)
    count, _, height, width = values.shape
    scales = np.empty((count, 1 if shares is None else 3, height, width), np.float32)
    shares = np.empty((count, 0, 0), np.float32) if shares is None else shares
    strips, room = (count, -(-height // STRIP)), 4 * (3 * STRIP + 1) * width + OVERRUN
    run(_find_scales, strips, layers, shares, scales, scratch=room)
    grads = new_result(values.shape, np.float32), new_result(values.shape, np.float32)
    run(_collect, strips, layers, scales, values, grads)
    return as_tensor(grads[0]), as_tensor(grads[1])


@inline
def _strip(number: int, size: Size) -> Box:
    return Box(0, number * STRIP, size[1], min((number + 1) * STRIP, size[0]))


@routine
def _count(counts: Pointer, layer: Layer, n: int, size: Size, strip: Box) -> None:
    """How many of a layer's boxes cover each pixel of a strip."""
    fill(counts, 0, STRIP * size[1], _ZERO)
    blocks = blocks_over(layer, n, strip)
    for j in range(blocks.top, blocks.bottom):
        for i in range(blocks.left, blocks.right):
            box = common(box_of(layer, n, j, i, size)[0], strip)
            count_box(counts - strip.top * size[1], size[1], box)


@routine
def _scale_row(scales: np.ndarray, y: int, counts: Pointer, shares: Pointer) -> None:
    """Each layer's scale: its mean, and then eq. 6 and 7. `shares` are the bilateral frame's."""
    width, first = scales.shape[2], address(scales, _BILATERAL, y)
    if len(scales) == 1:
        for x in range(width):
            first[x] = _ONE / max(counts[x], _ONE)
        return
    ahead, behind = counts + STRIP * width, counts + 2 * STRIP * width
    for x in range(width):
        first[x] = (shares[x] if ahead[x] + behind[x] > 0 else _ONE) / counts[x]
    for layer, own, other in ((_FORWARD, ahead, behind), (_BACKWARD, behind, ahead)):
        row = address(scales, layer, y)
        for x in range(width):
            row[x] = (_ONE - shares[x]) * (_HALF if other[x] > 0 else _ONE) / max(own[x], _ONE)


@kernel
def _find_scales(band: Band, layers: Layers, shares: np.ndarray, scales: np.ndarray) -> None:
    n, (_, used, height, width), (tall, wide) = band.n, scales.shape, layers[0].block
    counts = band.scratch.bitcast(np.float32)
    spread = counts + 3 * STRIP * width
    for number in range(band.top, band.bottom):
        strip = _strip(number, (height, width))
        for k in range(used):
            _count(counts + k * STRIP * width, layers[k], n, (height, width), strip)
        for y in range(strip.top, strip.bottom):
            if used > 1 and (y == strip.top or y % tall == 0):
                spread_shares(spread, shares[n, y // tall], wide, 0, width)
            _scale_row(scales[n], y, counts + (y - strip.top) * width, spread)


@inline
def _give_back_inside(pull: Pull, box: Box, shift: Shift) -> None:
    """`_give_back` for a box that was read from inside the frame, in multiples of four columns."""
    width, pitch = pull.out.shape[2], pull.grad.strides[1] // pull.grad.itemsize
    for c in range(len(pull.out)):
        target = address(pull.out, c) + (shift[1] * width + shift[0])
        for y in range(box.top, box.bottom):
            row, scales = target + y * width, pull.scales + y * width
            source = address(pull.grad, c) + y * pitch
            for x in range(box.left, box.right, 4):
                part = load(source + x, 4) * (load(scales + x, 4) * pull.gain)
                store(row + x, load(row + x, 4) + part)


@routine
def _give_back(pull: Pull, box: Box, shift: Shift) -> None:
    """Add a box of the scaled gradient to the pixels that it was read from."""
    channels, height, width = pull.out.shape
    for c in range(channels):
        for y in range(box.top, box.bottom):
            row = address(pull.out, c, clamp(y + shift[1], 0, height - 1))
            source, scales = address(pull.grad, c, y), pull.scales + y * width
            for x in range(box.left, box.right):
                row[clamp(x + shift[0], 0, width - 1)] += source[x] * (scales[x] * pull.gain)


@routine
def _collect_side(pull: Pull, layer: Layer, n: int, side: int, strip: Box) -> None:
    """Give a strip of one frame its part of all the boxes that were read from it."""
    _, height, width = pull.out.shape
    blocks = blocks_near(layer, strip, layer.overlap + layer.reach)
    for j in range(blocks.top, blocks.bottom):
        for i in range(blocks.left, blocks.right):
            whole, early, late = box_of(layer, n, j, i, (height, width))
            dx, dy = shift = late if side else early
            # The frame's edge takes all that lies beyond it.
            top = max(strip.top - dy, 0) if strip.top > 0 else 0
            bottom = min(strip.bottom - dy, height) if strip.bottom < height else height
            left, top, right, bottom = common(whole, Box(0, top, width, bottom))
            if (top >= bottom) | (left >= right):
                continue
            inside = (min(left + dx, top + dy) >= 0) & (right + dx <= width)
            split = left + (right - left & -4) if inside & (bottom + dy <= height) else left
            _give_back_inside(pull, Box(left, top, split, bottom), shift)
            if split < right:
                _give_back(pull, Box(split, top, right, bottom), shift)


@routine
def _start(out: np.ndarray, grad: np.ndarray, copied: bool, strip: Box) -> None:
    for c in range(len(out)):
        for y in range(strip.top, strip.bottom):
            row, source = address(out, c, y), address(grad, c, y)
            for x in range(strip.right):
                row[x] = source[x] if copied else _ZERO


@kernel
def _collect(band: Band, layers: Layers, scales: np.ndarray, grad: np.ndarray, outs: Pair) -> None:
    n, used, t = band.n, scales.shape[1], layers[0].times[band.n]
    copied = used > 1 and (t == 0 or t == 1)  # a finished frame is then one of its sources
    for number in range(band.top, band.bottom):
        strip = _strip(number, scales.shape[2:])
        for side in range(2):
            _start(outs[side][n], grad[n], copied and t == side, strip)
        if copied:
            continue
        for k in range(used):
            for side in range(2):
                gain = layers[k].times[n] if side else _ONE - layers[k].times[n]
                pull = Pull(outs[side ^ (k == _BACKWARD)][n], grad[n], address(scales, n, k), gain)
                _collect_side(pull, layers[k], n, side, strip)
