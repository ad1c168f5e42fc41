"""Twins of `ops.pyramid.neighbours`. A neighbour of unlike duration is not read at all."""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid.positions import pack_fields, quarter_pixels
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor, dense, new_result, numbers
from torchfruc._kernels.cpu.runtime.compiler import routine
from torchfruc._kernels.cpu.runtime.planes import ArrayPair
from torchfruc._kernels.cpu.runtime.simd import address
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning.trajectories import LONGEST_GAP, REPEAT_SPEED
from torchfruc._tuning.units import TICKS

# The earlier neighbour's vectors point back in time, and the later one's forward.
_DIRECTIONS = np.array([-1, 1], np.int32)


def neighbour_scales(
    forward: Tensor, backward: Tensor, earlier: Tensor, later: Tensor, gaps: Tensor
) -> Tensor:
    """Return each pair's duration over each neighbour's in ticks, or 0 if that is no evidence."""
    own = dense(forward), dense(backward)
    outer = dense(earlier), dense(later)
    scales = new_result(gaps.shape, np.int32)
    alone = own[0].size < SMALL // 4
    run(_neighbour_scales, (len(scales), 2), own, outer, numbers(gaps), scales, alone=alone)
    return as_tensor(scales)


def outer_motion(earlier: Tensor, later: Tensor, scales: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return both neighbours' motion, forward in time and over the pair's own duration.

    Returns:
        The packed fields (N, 2, h * w), and the scales within their limits (N, 2). If no neighbour
        is known, the fields are empty.
    """
    count, _, rows, columns = earlier.shape
    ticks = np.minimum(np.maximum(as_array(scales), 0), LONGEST_GAP * TICKS)
    if not np.count_nonzero(ticks):
        return np.empty((count, 2, 0), np.int32), ticks
    out = np.empty((count, 2, rows * columns), np.int32)
    fields = dense(earlier), dense(later)
    run(pack_fields, (count, 2), fields, ticks * _DIRECTIONS, out, alone=out.size < SMALL // 4)
    return out, ticks


@routine
def _total_length(field: np.ndarray) -> int:
    """Return the summed L1 length of a contiguous field's vectors, in quarter pixels."""
    values = address(field)
    length = 0
    for k in range(field.size):
        length += abs(quarter_pixels(values[k]))
    return length


@kernel
def _neighbour_scales(
    band: Band, own: ArrayPair, outer: ArrayPair, gaps: np.ndarray, scales: np.ndarray
) -> None:
    n = band.n
    for side in range(band.top, band.bottom):
        scales[n, side] = 0
        if 1 / LONGEST_GAP <= gaps[n, side] <= LONGEST_GAP:
            scale = round(np.float32(1) / gaps[n, side] * np.float32(TICKS))
            own_length = _total_length(own[side][n])
            outer_length = _total_length(outer[side][n])
            is_repeat = REPEAT_SPEED * outer_length * scale < own_length * TICKS
            if own_length > 0 and not is_repeat:
                scales[n, side] = scale
