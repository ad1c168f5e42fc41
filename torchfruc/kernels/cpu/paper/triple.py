"""Twin of `ops.paper.triple`.

All work goes a strip of rows at a time, so the fused kernel never holds a whole candidate frame.
"""

import numpy as np
from torch import Tensor

from torchfruc.kernels.cpu.paper.strips import (
    STRIP,
    Size,
    count_strips,
    locate_strip,
    strip_row,
    sum_bilateral,
    sum_projected,
    sums_bytes,
    with_reach,
)
from torchfruc.kernels.cpu.runtime.arrays import fixed_point, frames_like, numbers, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, routine
from torchfruc.kernels.cpu.runtime.planes import copy_rows, settle_row
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, load, retype, splat, store, where
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run

_ONE = np.float32(1)


def triple_render(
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
    out: Tensor | None = None,
) -> Tensor:
    a, b = pixels(frame0), pixels(frame1)
    out = frames_like(frame0) if out is None else out
    fields = (fixed_point(bilateral, 2), *with_reach(forward), *with_reach(backward))
    geometry = tuple(large), tuple(small), overlap
    args = (a, b, numbers(t), *fields, numbers(weights), *geometry, out.numpy())
    run(_triple_render, count_strips(a), *args, scratch=3 * sums_bytes(a) + 8 * a.shape[3])
    return out.to(frame0.dtype)


@routine
def _fuse_row(
    out: Pointer, weights: Pointer, sums: tuple[Pointer, ...], to_counts: int, width: int
) -> None:
    """Eq. 6 and 7 for one row of the bilateral, forward and backward sums."""
    bilateral, forward, backward = sums
    for x in range(0, width, 16):
        ahead, behind = load(forward + (x + to_counts), 16), load(backward + (x + to_counts), 16)
        f_bi = load(bilateral + x, 16) / load(bilateral + (x + to_counts), 16)
        either = load(forward + x, 16) / max(ahead, 1) + load(backward + x, 16) / max(behind, 1)
        f_i = where(min(ahead, behind) > 0, either * 0.5, either)
        f_i = where(ahead + behind > 0, f_i, f_bi)
        share = load(weights + x, 16)
        store(out + x, f_bi * share + f_i * (splat(_ONE, 16) - share))


@Kernel
def _triple_render(
    queue: np.ndarray,
    scratch: np.ndarray,
    frame0: np.ndarray,
    frame1: np.ndarray,
    t: np.ndarray,
    bilateral: np.ndarray,
    forward: np.ndarray,
    forward_reach: int,
    backward: np.ndarray,
    backward_reach: int,
    block_weights: np.ndarray,
    large: Size,
    small: Size,
    overlap: int,
    out: np.ndarray,
) -> None:
    _, channels, height, width = out.shape
    size = (channels + 1) * STRIP * width
    f_bi = retype(address(scratch), np.float32)
    f_f, f_b, weights = f_bi + size, f_bi + 2 * size, f_bi + 3 * size
    values = weights + width
    for task in claim(queue):
        n, top, bottom = locate_strip(task, height)
        a, b = frame0[n], frame1[n]
        if t[n] == 0 or t[n] == 1:
            copy_rows(out[n], a if t[n] == 0 else b, top, bottom)
            continue
        sum_bilateral(f_bi, a, b, t[n], bilateral[n], large, overlap, top, bottom)
        sum_projected(f_f, a, b, t[n], forward[n], forward_reach, small, top, bottom)
        sum_projected(f_b, b, a, _ONE - t[n], backward[n], backward_reach, small, top, bottom)
        for y in range(top, bottom):
            if y == top or y % large[0] == 0:
                for i in range(block_weights.shape[2]):
                    for x in range(i * large[1], min((i + 1) * large[1], width)):
                        weights[x] = block_weights[n, y // large[0], i]
            for c in range(channels):
                row = strip_row(f_bi, c, y, width)
                rows = row, row + size, row + 2 * size  # the same row of `f_f` and `f_b`
                _fuse_row(values, weights, rows, (channels - c) * STRIP * width, width)
                settle_row(address(out, n, c, y), values, address(a, c, y), address(b, c, y), width)
