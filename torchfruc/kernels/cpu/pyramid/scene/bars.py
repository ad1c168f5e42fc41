"""Twin of `ops.pyramid.scene.bars`. On ordinary footage it reads the four outermost lines."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.runtime.arrays import pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, routine
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, retype
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run
from torchfruc.tuning.scene import BAR_CHANGE, BAR_SPREAD, widest_bar

_MOVES = 1 << 40  # a tally has frame0's busy pixels, frame1's from bit 20, and those that move
_AT_ONCE = 64  # columns


def find_picture(luma0: Tensor, luma1: Tensor) -> Tensor:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    out, widest = np.empty((len(a), 4), np.int32), (widest_bar(a.shape[2]), widest_bar(a.shape[1]))
    run(_find_picture, len(a), a, b, widest, out, scratch=8 * _AT_ONCE, alone=True)
    return torch.from_numpy(out)


@routine
def _tally(out: Pointer, step: int, a: Pointer, b: Pointer, count: int, u: int, v: int) -> None:
    """Add each of `count` pixels to its own tally, or with a `step` of 0 to the first."""
    all_of_them = 0
    for x in range(count):
        p, q = a[x] + 0, b[x] + 0  # as signed numbers
        busy = (abs(p - u) > BAR_SPREAD) + ((abs(q - v) > BAR_SPREAD) << 20)
        one = busy + (abs(p - q) > BAR_CHANGE) * _MOVES
        if step:
            out[x] += one
        all_of_them += one
    if not step:
        out[0] = all_of_them


@Kernel
def _find_picture(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    widest: tuple[int, int],
    out: np.ndarray,
) -> None:
    (_, height, width), tallies = luma0.shape, retype(address(scratch), np.int64)
    for n in claim(queue):
        for side in range(4):
            rows, far = side & 1, side >> 1
            lines, length = (height, width) if rows else (width, height)
            y, x = (far * (height - 1), 0) if rows else (0, far * (width - 1))
            u, v = np.int64(luma0[n, y, x]), np.int64(luma1[n, y, x])
            bar = first = count = 0
            for k in range(widest[rows] + 1):
                line = lines - 1 - k if far else k
                if rows:
                    first, a, b = line, address(luma0, n, line), address(luma1, n, line)
                    _tally(tallies, 0, a, b, width, u, v)
                elif not first <= line < first + count:
                    count = min(_AT_ONCE, widest[0] + 1 - k) if k else 1
                    first = line + 1 - count if far else line
                    for x in range(count):
                        tallies[x] = 0
                    for y in range(height):
                        a, b = address(luma0, n, y, first), address(luma1, n, y, first)
                        _tally(tallies, 1, a, b, count, u, v)
                tally = tallies[line - first]
                busy0, busy1 = (
                    4 * (tally & 0xFFFFF) >= length,
                    4 * (tally >> 20 & 0xFFFFF) >= length,
                )
                if busy0 or busy1 or tally >= _MOVES:
                    bar = k if busy0 and busy1 else 0
                    break
            out[n, side] = lines - bar if far else bar
