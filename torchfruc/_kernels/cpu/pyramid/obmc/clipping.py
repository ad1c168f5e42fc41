"""The backward pass of the last step of painting, which clips a frame to its sources' range."""

from typing import Any

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc.inputs import Sources
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.simd import Pointer, address
from torchfruc._kernels.cpu.runtime.tasks import Band, kernel, run

_ZERO = np.float32(0)
_HALF = np.float32(0.5)
_SLACK = np.float32(2**-18)  # as in `_dispatch.tracking.clamped`

Gradients = tuple[np.ndarray, np.ndarray]  # of both frames


@routine
def ordered_sum(values: Pointer, count: int) -> float:
    """Sum in an order that does not depend on the processor. The values are overwritten."""
    while count > 1:
        half = count // 2
        count -= half
        for x in range(half):
            values[x] += values[count + x]
    return values[0]


@routine
def unclip(grad: Pointer, frame: Pointer, bounds: Pointer, upper: int, width: int) -> Any:
    """Zero a row of `grad` where the frame is beyond one bound, and return the sum that it loses.

    `upper` is 0 for black and 1 for white. As many floats after the row are overwritten.
    """
    sign = np.float32(2 * upper - 1)
    bound = bounds[upper] + sign * (_SLACK * bounds[1] - _SLACK * bounds[0])
    any_beyond = False
    for x in range(width):
        any_beyond |= (frame[x] - bound) * sign > 0
    if not any_beyond:
        return _ZERO
    lost = grad + width
    for x in range(width):
        beyond = (frame[x] - bound) * sign > 0
        value = grad[x]
        lost[x] = value if beyond else _ZERO
        grad[x] = _ZERO if beyond else value
    return ordered_sum(lost, width)


def through_range(grads: Gradients, clipped: np.ndarray, sources: Sources) -> None:
    """Give the gradient of each bound to the pair's extreme pixels, which set it.

    `clipped` holds what `unclip` took for each sample, channel and bound. (N, C, 2)
    """
    # A bound of 0 or 1 is the default, which no pixel has set.
    clipped = np.where(sources.bounds != (0, 1), clipped, _ZERO)
    count, channels, height, _ = grads[0].shape
    run(_through_range, (count, channels), sources, clipped, grads, scratch=4 * height)


@routine
def _count_ties(a: Pointer, b: Pointer, bound: float, width: int) -> int:
    """Count the places in a row where either frame lies on the bound."""
    ties = 0
    for x in range(width):
        ties += (a[x] == bound) | (b[x] == bound)
    return ties


@routine
def _give(
    row: Pointer, own: Pointer, other: Pointer, bound: float, each: float, width: int
) -> None:
    """Add `each` to the gradient where one frame lies on the bound, or half of it if both do."""
    for x in range(width):
        part = each * _HALF if other[x] == bound else each
        row[x] += part if own[x] == bound else _ZERO


@inline
def _share_bound(
    grads: Gradients, frames: Gradients, bound: float, clipped: float, ties: Pointer
) -> None:
    """Share what a bound clipped among the pixels of two (H, W) planes that set it."""
    height, width = frames[0].shape
    count = 0
    for y in range(height):
        ties[y] = _count_ties(address(frames[0], y), address(frames[1], y), bound, width)
        count += ties[y]
    each = np.float32(clipped / count)
    for y in range(height):
        if ties[y]:
            a = address(frames[0], y)
            b = address(frames[1], y)
            _give(address(grads[0], y), a, b, bound, each, width)
            _give(address(grads[1], y), b, a, bound, each, width)


@kernel
def _through_range(band: Band, sources: Sources, clipped: np.ndarray, grads: Gradients) -> None:
    """`through_range` for some channels, which are the rows of the band."""
    n = band.n
    ties = band.scratch.bitcast(np.int32)
    for c in range(band.top, band.bottom):
        own = grads[0][n, c], grads[1][n, c]
        frames = sources.frames[0][n, c], sources.frames[1][n, c]
        for upper in range(2):
            if clipped[n, c, upper] != 0:
                _share_bound(own, frames, sources.bounds[n, c, upper], clipped[n, c, upper], ties)
