"""Twin of `ops.pyramid.scene.bars`. On ordinary footage it reads the four outermost lines."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.runtime.arrays import pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, retype
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run
from torchfruc.tuning.scene import BAR_CHANGE, BAR_SPREAD, BUSY_PART, widest_bar

_MOVES = 1 << 40  # a tally has frame0's busy pixels, frame1's from bit 20, and those that move
_AT_ONCE = 16  # columns


def find_picture(luma0: Tensor, luma1: Tensor) -> Tensor:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    out, widest = np.empty((len(a), 4), np.int32), (widest_bar(a.shape[2]), widest_bar(a.shape[1]))
    run(_find_picture, len(a), a, b, widest, out, scratch=8 * _AT_ONCE, alone=True)
    return torch.from_numpy(out)


@inline
def _tally(a: Pointer, b: Pointer, at: int, corners: tuple[int, int]) -> int:
    p, q = a[at] + 0, b[at] + 0  # as signed numbers
    busy = (abs(p - corners[0]) > BAR_SPREAD) + ((abs(q - corners[1]) > BAR_SPREAD) << 20)
    return busy + (abs(p - q) > BAR_CHANGE) * _MOVES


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
            corners = luma0[n, y, x] + 0, luma1[n, y, x] + 0
            bar = first = count = 0
            for k in range(widest[rows] + 1):
                line = lines - 1 - k if far else k
                if rows:
                    first, tally, a, b = line, 0, address(luma0, n, line), address(luma1, n, line)
                    for x in range(width):
                        tally += _tally(a, b, x, corners)
                    tallies[0] = tally
                elif k == 0:
                    first, tallies[0] = line, 0
                    for y in range(height):
                        tallies[0] += _tally(
                            address(luma0, n, y), address(luma1, n, y), line, corners
                        )
                elif not first <= line < first + count:
                    count = min(_AT_ONCE, widest[0] + 1 - k)
                    first = line + 1 - count if far else line
                    for x in range(count):
                        tallies[x] = 0
                    for y in range(height):
                        a, b = address(luma0, n, y, first), address(luma1, n, y, first)
                        for x in range(count):
                            tallies[x] += _tally(a, b, x, corners)
                tally = tallies[line - first]
                busy0 = BUSY_PART * (tally & 0xFFFFF) >= length
                busy1 = BUSY_PART * (tally >> 20 & 0xFFFFF) >= length
                if busy0 or busy1 or tally >= _MOVES:
                    bar = k if busy0 and busy1 else 0
                    break
            out[n, side] = lines - bar if far else bar
