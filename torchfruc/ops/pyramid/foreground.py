"""The paths of small fast objects, laid over the paths that the motion fields give.

The fields miss such objects, so `find_objects` matches them separately. It describes each by one or
more *seeds*: a position in frame0 and a vector. Here each seed is moved to time t, and the blocks
around it take its path.
"""

import dataclasses

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning.scene import PATH_REACH, reduction
from torchfruc._tuning.units import FARTHEST, PHASES
from torchfruc.ops.blocks import pick
from torchfruc.ops.checks import Time, as_times
from torchfruc.ops.pyramid.checks import check_tensor
from torchfruc.ops.pyramid.positions import scale_by_ticks, to_ticks
from torchfruc.ops.pyramid.scene.objects import Objects, nearest_seeds
from torchfruc.ops.pyramid.trajectories import Trajectories, check_paths


def trace_objects(paths: Trajectories, objects: Objects, t: Time = 0.5) -> Trajectories:
    """Give the blocks that a small object covers at time t the path of that object.

    Args:
        paths: From `trace`, for the same t.
        objects: From `find_objects`.
        t: From 0 to 1, as a number or one for each sample.

    Returns:
        New `Trajectories` of the same shapes. The objects' blocks have a weight of 1, and the other
        blocks are unchanged.
    """
    check_paths(paths)
    count = paths.weights.shape[0]
    device = paths.weights.device
    num_seeds = objects.found.shape[-1]
    check_tensor("found", objects.found, (count, num_seeds), torch.bool, device)
    check_tensor("seeds", objects.seeds, (count, 4, num_seeds), torch.int32, device)
    offsets, weights = _trace_objects(
        paths.offsets.detach(),
        paths.weights.detach(),
        objects.seeds,
        objects.found,
        as_times(t, paths.offsets),
        paths.block_size,
        *paths.frame_size,
    )
    return dataclasses.replace(paths, offsets=offsets, weights=weights)


@twin(fake=lambda a, b, *_: (a.new_empty(a.shape), b.new_empty(b.shape)))
def _trace_objects(
    offsets: Tensor,
    weights: Tensor,
    seeds: Tensor,
    found: Tensor,
    t: Tensor,
    block: int,
    height: int,
    width: int,
) -> tuple[Tensor, Tensor]:
    # A user's stage may return any seeds. The clamps keep the kernels' integers from overflowing.
    starts, half_pixels = seeds.long().clamp(-FARTHEST // 8, FARTHEST).split(2, dim=1)
    motion = half_pixels.clamp(max=FARTHEST // 8) * (PHASES // 2)  # in 1 / PHASES of a pixel
    travelled = scale_by_ticks(motion, to_ticks(t).view(-1, 1, 1))
    positions = starts + travelled // PHASES

    # Half a block is the least reach at which every seed finds a block.
    reach = max(PATH_REACH * reduction(height, width), block // 2)
    nearest, is_near = nearest_seeds(positions, found, weights.shape[1:], block, reach)

    # `pick` reads images, so treat the K seeds as one row: (N, 4, 1, K).
    seed_offsets = torch.cat([-travelled, motion - travelled], dim=1)[:, :, None].float() / PHASES
    object_offsets = pick(seed_offsets, nearest[:, 0], torch.zeros_like(nearest[:, 0]))
    return torch.where(is_near, object_offsets, offsets), weights.masked_fill(is_near[:, 0], 1)
