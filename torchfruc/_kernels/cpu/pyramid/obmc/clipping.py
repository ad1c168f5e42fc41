"""The backward pass of the last step of painting, which clips a frame to its sources' range."""

from typing import Any

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc.inputs import Sources
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.simd import Pointer, address
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run

_ZERO, _HALF = np.float32(0), np.float32(0.5)
_SLACK = np.float32(2**-18)  # as in `dispatch.tracking.clamped`

Gradients = tuple[np.ndarray, np.ndarray]  # of both frames


@routine
def ordered_sum(values: Pointer, count: int) -> float:
    """In an order that does not depend on the processor. It overwrites the values."""
    while count > 1:
        count, half = (count + 1) // 2, count // 2
        for x in range(half):
            values[x] += values[count + x]
    return values[0]


@routine
def unclip(grad: Pointer, frame: Pointer, bounds: Pointer, upper: int, width: int) -> Any:
    """Take from a row of `grad` the part of the pixels beyond one bound, and return its sum.

    As many floats after the row are overwritten.
    """
    sign, lost, found = np.float32(2 * upper - 1), grad + width, False
    bound = bounds[upper] + sign * _SLACK * (bounds[1] - bounds[0])
    for x in range(width):
        found |= (frame[x] - bound) * sign > 0
    if not found:
        return _ZERO
    for x in range(width):
        beyond, value = (frame[x] - bound) * sign > 0, grad[x]
        lost[x], grad[x] = value if beyond else _ZERO, _ZERO if beyond else value
    return ordered_sum(lost, width)


def through_range(grads: Gradients, clipped: np.ndarray, sources: Sources) -> None:
    """Outside [0, 1], the pair's extreme pixels set the bounds, and share what was clipped.

    `clipped` holds what `unclip` took for each sample, channel and bound.
    """
    clipped = np.where(sources.bounds != (0, 1), clipped, _ZERO)
    count, channels, height, _ = grads[0].shape
    run(_through_range, (count, channels), sources, clipped, grads, scratch=4 * height)


@routine
def _count_ties(a: Pointer, b: Pointer, bound: float, width: int) -> int:
    found = 0
    for x in range(width):
        found += (a[x] == bound) | (b[x] == bound)
    return found


@routine
def _give(
    row: Pointer, own: Pointer, other: Pointer, bound: float, each: float, width: int
) -> None:
    for x in range(width):
        part = each * _HALF if other[x] == bound else each
        row[x] += part if own[x] == bound else _ZERO


@inline
def _share_bound(
    grads: Gradients, frames: Gradients, bound: float, clipped: float, ties: Pointer
) -> None:
    """Share what a bound clipped among the pixels of two (H, W) planes that set it."""
    (height, width), count = frames[0].shape, 0
    for y in range(height):
        ties[y] = _count_ties(address(frames[0], y), address(frames[1], y), bound, width)
        count += ties[y]
    each = np.float32(clipped / count)
    for y in range(height):
        if ties[y]:
            a, b = address(frames[0], y), address(frames[1], y)
            _give(address(grads[0], y), a, b, bound, each, width)
            _give(address(grads[1], y), b, a, bound, each, width)


@kernel
def _through_range(band: Band, sources: Sources, clipped: np.ndarray, grads: Gradients) -> None:
    n, (first, second), ties = band.n, sources.frames, band.scratch.bitcast(np.int32)
    for c in range(band.top, band.bottom):
        for upper in range(2):
            if clipped[n, c, upper] != 0:
                planes = (grads[0][n, c], grads[1][n, c]), (first[n, c], second[n, c])
                _share_bound(*planes, sources.bounds[n, c, upper], clipped[n, c, upper], ties)
