"""Twin of `ops.pyramid.scene.bars`. On ordinary footage it reads the four outermost lines."""

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.runtime.arrays import as_tensor, pixels
from torchfruc._kernels.cpu.runtime.compiler import routine
from torchfruc._kernels.cpu.runtime.planes import as_int
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning.scene import BAR_CHANGE, BAR_SPREAD, BUSY_PART, widest_bar

Pair = tuple[np.ndarray, np.ndarray]


def find_picture(luma0: Tensor, luma1: Tensor) -> Tensor:
    lumas, (count, _, height, width) = (pixels(luma0)[:, 0], pixels(luma1)[:, 0]), luma0.shape
    out, widest = np.empty((count, 4), np.int32), (widest_bar(width), widest_bar(height))
    run(_find_picture, (count, 1), lumas, widest, out, alone=lumas[0].size < SMALL)
    return as_tensor(out)


@routine
def _bar(a: np.ndarray, b: np.ndarray, widest: int) -> int:
    """How many of the first rows of two frames are a bar."""
    colour0, colour1, length = as_int(a[0, 0]), as_int(b[0, 0]), a.shape[1]
    for line in range(widest + 1):
        busy0 = busy1 = change = 0
        for k in range(length):
            p, q = as_int(a[line, k]), as_int(b[line, k])
            busy0 += abs(p - colour0) > BAR_SPREAD
            busy1 += abs(q - colour1) > BAR_SPREAD
            change = max(change, abs(p - q))
        if BUSY_PART * max(busy0, busy1) >= length or change > BAR_CHANGE:
            return line if BUSY_PART * min(busy0, busy1) >= length else 0
    return 0


@kernel
def _find_picture(band: Band, lumas: Pair, widest: tuple[int, int], out: np.ndarray) -> None:
    n, (_, height, width) = band.n, lumas[0].shape
    a, b = lumas[0][n], lumas[1][n]
    out[n, 0], out[n, 1] = _bar(a.T, b.T, widest[0]), _bar(a, b, widest[1])
    out[n, 2] = width - _bar(a.T[::-1], b.T[::-1], widest[0])
    out[n, 3] = height - _bar(a[::-1], b[::-1], widest[1])
