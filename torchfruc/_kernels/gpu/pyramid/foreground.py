"""The paths of small objects. Seeds claim blocks, and each block then takes its seed's path."""

import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.scene.masks import (
    PHASES,
    SEEDS,
    UNCLAIMED,
    claim_blocks,
    travel,
)
from torchfruc._kernels.gpu.runtime.integers import items
from torchfruc._kernels.gpu.runtime.launching import dense, kernel, launch_over
from torchfruc._tuning.scene import PATH_REACH, reduction


def trace_objects(
    offsets: Tensor,
    weights: Tensor,
    seeds: Tensor,
    found: Tensor,
    t: Tensor,
    block: int,
    height: int,
    width: int,
) -> tuple[Tensor, Tensor]:
    offsets, weights, seeds, found, t = dense(offsets, weights, seeds, found, t)
    reach = max(PATH_REACH * reduction(height, width), block // 2)
    claims = claim_blocks(seeds, found, t[:, None], weights.shape[1:], block, reach)
    outs = offsets.new_empty(offsets.shape), weights.new_empty(weights.shape)
    inputs = offsets, weights, claims, weights[0].numel(), seeds, found.shape[1], t
    launch_over(_overlay, weights.numel(), 128, *inputs, *outs)
    return outs


@kernel
def _overlay(
    offsets: tl.tensor, weights: tl.tensor, claims: tl.tensor, cells: int, seeds: tl.tensor,
    seed_count: int, times: tl.tensor, new_offsets: tl.tensor, new_weights: tl.tensor,
    count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Copy the paths, and put a seed's in place of that of each block which it has claimed."""
    index = items(count, LANES)
    k = tl.arange(0, 4)[:, None]  # the x and y of the offset to frame0, and of that to frame1
    n = index // cells
    claim = tl.load(claims + index)
    claimed = claim < UNCLAIMED
    speed = tl.load(seeds + (4 * n + 2 + k % 2) * seed_count + claim % SEEDS, claimed, 0)
    motion, covered = travel(speed, tl.load(times + n))
    at = index + (3 * n + k) * cells
    offset = (k // 2 * motion - covered).to(tl.float32) * (1 / PHASES)
    tl.store(new_offsets + at, tl.where(claimed, offset, tl.load(offsets + at)))
    tl.store(new_weights + index, tl.where(claimed, 1.0, tl.load(weights + index)))
