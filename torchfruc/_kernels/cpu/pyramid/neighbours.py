"""Twins of `ops.pyramid.neighbours`."""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.pyramid.positions import packed, quarter_pixels
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor, dense, numbers
from torchfruc._kernels.cpu.runtime.compiler import routine
from torchfruc._kernels.cpu.runtime.simd import address
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning.trajectories import LONGEST_GAP, REPEAT_SPEED
from torchfruc._tuning.units import TICKS

_FORWARD_IN_TIME = np.array([-1, 1], np.int32)


def neighbour_scales(
    forward: Tensor, backward: Tensor, earlier: Tensor, later: Tensor, gaps: Tensor
) -> Tensor:
    count = len(gaps)
    fields = tuple(dense(x).reshape(count, -1) for x in (forward, backward, earlier, later))
    scales, alone = np.zeros((count, 2), np.int32), fields[0].size < SMALL // 4
    run(_neighbour_scales, (count, 2), fields, numbers(gaps), scales, alone=alone)
    return as_tensor(scales)


def outer_motion(earlier: Tensor, later: Tensor, scales: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Both neighbours' fields, packed (N, 2, h * w), and their scales (N, 2)."""
    ticks = np.minimum(np.maximum(as_array(scales), 0), LONGEST_GAP * TICKS)
    if not ticks.any():
        return np.empty((len(ticks), 2, 0), np.int32), ticks
    return packed(earlier, later, ticks * _FORWARD_IN_TIME), ticks


@routine
def _travel(fields: np.ndarray, n: int) -> int:
    """The summed length of a field's vectors."""
    values, length = address(fields, n), 0
    for k in range(fields.shape[1]):
        length += abs(quarter_pixels(values[k]))
    return length


@kernel
def _neighbour_scales(
    band: Band, fields: tuple[np.ndarray, ...], gaps: np.ndarray, scales: np.ndarray
) -> None:
    n = band.n
    for side in range(band.top, band.bottom):
        if 1 / LONGEST_GAP <= gaps[n, side] <= LONGEST_GAP:
            scale = round(np.float32(1) / gaps[n, side] * np.float32(TICKS))
            own, outer = _travel(fields[side], n), _travel(fields[2 + side], n)
            if own > 0 and REPEAT_SPEED * outer * scale >= own * TICKS:
                scales[n, side] = scale
