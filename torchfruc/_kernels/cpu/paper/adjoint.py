"""The backward passes of the paper's rendering ops.

Each op is linear in the frames: a sum of `layers`, each with a scale for every pixel. One pass
finds those scales. In the next, a strip of each frame's gradient gathers from the boxes that read
it. So no two threads write to one place, where autograd through the torch op would scatter.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.paper.layers import (
    BACKWARD,
    BILATERAL,
    FORWARD,
    Layer,
    Layers,
    Shift,
    bilateral_layer,
    blocks_near,
    blocks_over,
    box_of,
    intersection,
    is_empty,
    projected_layer,
    triple_layers,
)
from torchfruc._kernels.cpu.paper.strips import STRIP, count_box
from torchfruc._kernels.cpu.paper.triple import weights_per_pixel
from torchfruc._kernels.cpu.runtime.arrays import (
    as_tensor,
    fixed_point,
    new_result,
    numbers,
    pixels,
)
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import (
    OVERRUN,
    ArrayPair,
    Box,
    Size,
    ceil_div,
    clamp,
    fill,
)
from torchfruc._kernels.cpu.runtime.simd import Pointer, address, load, store
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run

_ZERO = np.float32(0)
_HALF = np.float32(0.5)
_ONE = np.float32(1)


class Contribution(NamedTuple):
    """What one layer adds to the gradient of one frame: `grad_output * scales * time_weight`.

    Attributes:
        grad_frame, grad_output: The gradients of that frame and of the op's result. (C, H, W)
        scales: The layer's scale at each pixel, contiguous. (H, W)
        time_weight: The frame's share of the mix, t or 1 - t.
    """

    grad_frame: np.ndarray
    grad_output: np.ndarray
    scales: Pointer
    time_weight: float


def obmc(
    grad: Tensor,
    frame0: Tensor,
    frame1: Tensor,
    vectors: Tensor,
    t: Tensor,
    block: list[int],
    overlap: int,
) -> tuple[Tensor, Tensor]:
    """Return the gradients of both frames of `overlap.obmc`, given that of its result."""
    layer = bilateral_layer(fixed_point(vectors, 2), numbers(t), block, overlap)
    return _adjoint(grad, (layer, layer, layer))


def project(
    grad: Tensor, source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    """Return the gradients of both frames of `projection.project`, given that of its result."""
    layer = projected_layer(fixed_point(vectors, 1), numbers(t), block)
    return _adjoint(grad, (layer, layer, layer))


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
    """Return the gradients of both frames of `triple.triple_render`, given that of its result."""
    motions = fixed_point(bilateral, 2), fixed_point(forward, 1), fixed_point(backward, 1)
    layers = triple_layers(motions, numbers(t), large, small, overlap)
    return _adjoint(grad, layers, numbers(weights))


def _adjoint(
    grad: Tensor, layers: Layers, weights: np.ndarray | None = None
) -> tuple[Tensor, Tensor]:
    """With no `weights` to fuse them by, only the first layer is used.

    There are three even then, so that all ops share one compiled kernel.
    """
    grad_output = pixels(grad)
    count, _, height, width = shape = grad_output.shape
    layers_used = 1 if weights is None else 3
    if weights is None:
        weights = np.empty((count, 0, 0), np.float32)
    strips = count, ceil_div(height, STRIP)
    scales = np.empty((count, layers_used, height, width), np.float32)
    scratch = 4 * (3 * STRIP + 1) * width + OVERRUN  # each layer's counts, and a row of weights
    run(_find_scales, strips, layers, weights, scales, scratch=scratch)
    grad_frames = new_result(shape, np.float32), new_result(shape, np.float32)
    run(_gather_gradients, strips, layers, scales, grad_output, grad_frames)
    return as_tensor(grad_frames[0]), as_tensor(grad_frames[1])


@inline
def _locate_strip(index: int, size: Size) -> Box:
    height, width = size
    return Box(0, index * STRIP, width, min((index + 1) * STRIP, height))


@routine
def _count_boxes(counts: Pointer, layer: Layer, n: int, size: Size, strip: Box) -> None:
    """Write how many of a layer's boxes cover each pixel of a strip."""
    _, width = size
    fill(counts, 0, STRIP * width, _ZERO)
    blocks = blocks_over(layer, n, strip)
    for j in range(blocks.top, blocks.bottom):
        for i in range(blocks.left, blocks.right):
            box, _, _ = box_of(layer, n, j, i, size)
            count_box(counts - strip.top * width, width, intersection(box, strip))


@routine
def _scale_row(scales: np.ndarray, y: int, counts: Pointer, weights: Pointer) -> None:
    """Write row y of each layer's scales: one over its count, times its share by eq. 6 and 7."""
    width = scales.shape[2]
    row = address(scales, BILATERAL, y)
    if len(scales) == 1:
        for x in range(width):
            row[x] = _ONE / max(counts[x], _ONE)
        return
    forward = counts + FORWARD * STRIP * width
    backward = counts + BACKWARD * STRIP * width
    for x in range(width):
        # The bilateral layer also fills the holes that both projections leave.
        row[x] = (weights[x] if forward[x] + backward[x] > 0 else _ONE) / counts[x]
    for layer, own, other in ((FORWARD, forward, backward), (BACKWARD, backward, forward)):
        row = address(scales, layer, y)
        for x in range(width):
            row[x] = (_ONE - weights[x]) * (_HALF if other[x] > 0 else _ONE) / max(own[x], _ONE)


@kernel
def _find_scales(band: Band, layers: Layers, weights: np.ndarray, scales: np.ndarray) -> None:
    n = band.n
    _, layers_used, height, width = scales.shape
    block_height, block_width = layers[BILATERAL].block
    counts = band.scratch.bitcast(np.float32)
    row_weights = counts + 3 * STRIP * width
    for index in range(band.top, band.bottom):
        strip = _locate_strip(index, (height, width))
        for k in range(layers_used):
            _count_boxes(counts + k * STRIP * width, layers[k], n, (height, width), strip)
        for y in range(strip.top, strip.bottom):
            if layers_used > 1 and (y == strip.top or y % block_height == 0):
                weights_per_pixel(row_weights, weights[n, y // block_height], block_width, 0, width)
            _scale_row(scales[n], y, counts + (y - strip.top) * width, row_weights)


@inline
def _add_inner_box(contribution: Contribution, box: Box, shift: Shift) -> None:
    """`_add_edge_box`, for a box that read inside the frame and has a multiple of four columns."""
    grad_frame, grad_output, scales, time_weight = contribution
    dx, dy = shift
    width = grad_frame.shape[2]
    pitch = grad_output.strides[1] // grad_output.itemsize
    for c in range(len(grad_frame)):
        shifted = address(grad_frame, c) + (dy * width + dx)
        for y in range(box.top, box.bottom):
            target = shifted + y * width
            source = address(grad_output, c) + y * pitch
            row_scales = scales + y * width
            for x in range(box.left, box.right, 4):
                term = load(source + x, 4) * (load(row_scales + x, 4) * time_weight)
                store(target + x, load(target + x, 4) + term)


@routine
def _add_edge_box(contribution: Contribution, box: Box, shift: Shift) -> None:
    """Add a box's contribution to the pixels that it read, at a shift. The frame's edges repeat."""
    grad_frame, grad_output, scales, time_weight = contribution
    dx, dy = shift
    channels, height, width = grad_frame.shape
    for c in range(channels):
        for y in range(box.top, box.bottom):
            target = address(grad_frame, c, clamp(y + dy, 0, height - 1))
            source = address(grad_output, c, y)
            row_scales = scales + y * width
            for x in range(box.left, box.right):
                target[clamp(x + dx, 0, width - 1)] += source[x] * (row_scales[x] * time_weight)


@routine
def _add_layer(contribution: Contribution, layer: Layer, n: int, side: int, strip: Box) -> None:
    """Add to a strip of one frame's gradient what all of a layer's boxes read from it."""
    _, height, width = contribution.grad_frame.shape
    blocks = blocks_near(layer, strip, layer.overlap + layer.reach)
    for j in range(blocks.top, blocks.bottom):
        for i in range(blocks.left, blocks.right):
            whole_box, shift0, shift1 = box_of(layer, n, j, i, (height, width))
            dx, dy = shift = shift1 if side else shift0
            # These rows read the strip. The outermost strips also take what read beyond the frame.
            first_row = max(strip.top - dy, 0) if strip.top > 0 else 0
            end_row = min(strip.bottom - dy, height) if strip.bottom < height else height
            box = intersection(whole_box, Box(0, first_row, width, end_row))
            if is_empty(box):
                continue
            left, top, right, bottom = box
            inside = (
                (min(left + dx, top + dy) >= 0) & (right + dx <= width) & (bottom + dy <= height)
            )
            split = left + ((right - left) & -4) if inside else left
            _add_inner_box(contribution, Box(left, top, split, bottom), shift)
            if split < right:
                _add_edge_box(contribution, Box(split, top, right, bottom), shift)


@routine
def _start_strip(grad_frame: np.ndarray, grad_output: np.ndarray, copy: bool, strip: Box) -> None:
    """Set a strip of a frame's gradient to zero, or to a `copy` of the output's."""
    for c in range(len(grad_frame)):
        for y in range(strip.top, strip.bottom):
            target = address(grad_frame, c, y)
            source = address(grad_output, c, y)
            for x in range(strip.right):
                target[x] = source[x] if copy else _ZERO


@kernel
def _gather_gradients(
    band: Band, layers: Layers, scales: np.ndarray, grad_output: np.ndarray, grad_frames: ArrayPair
) -> None:
    n = band.n
    layers_used = scales.shape[1]
    t = layers[BILATERAL].times[n]
    is_source_frame = layers_used > 1 and (t == 0 or t == 1)  # `triple_render` then only copies
    for index in range(band.top, band.bottom):
        strip = _locate_strip(index, scales.shape[2:])
        for side in range(2):
            _start_strip(grad_frames[side][n], grad_output[n], is_source_frame and t == side, strip)
        if is_source_frame:
            continue
        for k in range(layers_used):
            for side in range(2):
                frame = 1 - side if k == BACKWARD else side  # that layer starts in frame1
                time_weight = layers[k].times[n] if side else _ONE - layers[k].times[n]
                contribution = Contribution(
                    grad_frames[frame][n], grad_output[n], address(scales, n, k), time_weight
                )
                _add_layer(contribution, layers[k], n, side, strip)
