"""Twin of `ops.pyramid.scene.bars`.

The torch op judges every line that could be part of a bar. This stops at the first line that is
not, so on ordinary footage it reads only the four outermost lines.
"""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.runtime.arrays import as_tensor, new_result, pixels
from torchfruc._kernels.cpu.runtime.compiler import routine
from torchfruc._kernels.cpu.runtime.planes import ArrayPair, as_int
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning.scene import BAR_CHANGE, BAR_SPREAD, BUSY_PART, widest_bar


def find_picture(luma0: Tensor, luma1: Tensor) -> Tensor:
    """Return each picture's left, top, right and bottom, the last two just past it. (N, 4)"""
    count, _, height, width = luma0.shape
    lumas = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    out = new_result((count, 4), np.int32)
    args = lumas, widest_bar(width), widest_bar(height), out
    run(_find_picture, (count, 1), *args, alone=lumas[0].size < SMALL)
    return as_tensor(out)


@routine
def _bar_thickness(first: np.ndarray, second: np.ndarray, most: int) -> int:
    """Return how many of the first rows of two frames are a bar, or 0 if more than `most` are."""
    length = first.shape[1]
    colour0 = as_int(first[0, 0])
    colour1 = as_int(second[0, 0])
    for line in range(most + 1):
        busy0 = busy1 = 0  # pixels that are not of the bar's colour
        change = 0
        for k in range(length):
            value0 = as_int(first[line, k])
            value1 = as_int(second[line, k])
            busy0 += abs(value0 - colour0) > BAR_SPREAD
            busy1 += abs(value1 - colour1) > BAR_SPREAD
            change = max(change, abs(value0 - value1))
        if BUSY_PART * max(busy0, busy1) >= length or change > BAR_CHANGE:
            is_edge_in_both = BUSY_PART * min(busy0, busy1) >= length
            return line if is_edge_in_both else 0
    return 0


@kernel
def _find_picture(
    band: Band, lumas: ArrayPair, most_columns: int, most_rows: int, out: np.ndarray
) -> None:
    n = band.n
    first = lumas[0][n]
    second = lumas[1][n]
    height, width = first.shape
    # Each edge is viewed as the top one.
    out[n, 0] = _bar_thickness(first.T, second.T, most_columns)
    out[n, 1] = _bar_thickness(first, second, most_rows)
    out[n, 2] = width - _bar_thickness(first.T[::-1], second.T[::-1], most_columns)
    out[n, 3] = height - _bar_thickness(first[::-1], second[::-1], most_rows)
