"""Twin of `ops.paper.triple`.

All work goes a tile at a time, so the fused kernel never holds a whole candidate frame.
"""

import numpy as np
from torch import Tensor

from torchfruc.kernels.cpu.paper.strips import (
    BILATERAL,
    PITCH,
    PLANE,
    Size,
    count_tiles,
    locate_tile,
    sum_blocks,
    sums_bytes,
    with_reach,
)
from torchfruc.kernels.cpu.runtime.arrays import fixed_point, frames_like, numbers, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, routine
from torchfruc.kernels.cpu.runtime.planes import settle_row
from torchfruc.kernels.cpu.runtime.simd import (
    Pointer,
    address,
    copy_row,
    load,
    retype,
    splat,
    store,
    where,
)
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
    run(_triple_render, count_tiles(a), *args, scratch=3 * sums_bytes(a) + 8 * PITCH)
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
    size = (channels + 1) * PLANE
    f_bi = retype(address(scratch), np.float32)
    f_f, f_b, weights = f_bi + size, f_bi + 2 * size, f_bi + 3 * size
    values = weights + PITCH
    for task in claim(queue):
        n, tile = locate_tile(task, height, width)
        (left, top, right, bottom), a, b, time = tile, frame0[n], frame1[n], t[n]
        if time == 0 or time == 1:
            for c in range(channels):
                for y in range(top, bottom):
                    source = address(a if time == 0 else b, c, y, left)
                    copy_row(address(out, n, c, y, left), source, right - left)
            continue
        sum_blocks(f_bi, a, b, time, bilateral[n], large, overlap, BILATERAL, tile)
        sum_blocks(f_f, a, b, time, forward[n], small, 0, forward_reach, tile)
        sum_blocks(f_b, b, a, _ONE - time, backward[n], small, 0, backward_reach, tile)
        for y in range(top, bottom):
            if y == top or y % large[0] == 0:
                for i in range(left // large[1], -(-right // large[1])):
                    for x in range(max(i * large[1], left), min((i + 1) * large[1], right)):
                        weights[x - left] = block_weights[n, y // large[0], i]
            for c in range(channels):
                row = f_bi + (c * PLANE + (y - top) * PITCH)
                rows = row, row + size, row + 2 * size  # the same row of `f_f` and `f_b`
                _fuse_row(values, weights, rows, (channels - c) * PLANE, right - left)
                ends = address(a, c, y, left), address(b, c, y, left)
                settle_row(address(out, n, c, y, left), values, ends[0], ends[1], right - left)
