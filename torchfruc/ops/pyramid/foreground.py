"""The paths of small objects, laid over those of the fields."""

import dataclasses

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning.scene import PATH_REACH, reduction
from torchfruc._tuning.units import FARTHEST, PHASES, TICK_BITS, TICKS
from torchfruc.ops.blocks import pick
from torchfruc.ops.checks import Time, as_times
from torchfruc.ops.pyramid.checks import check_tensor
from torchfruc.ops.pyramid.scene.objects import Objects, nearest_seeds
from torchfruc.ops.pyramid.trajectories import Trajectories, check_paths


def trace_objects(paths: Trajectories, objects: Objects, t: Time = 0.5) -> Trajectories:
    """`paths`, with each block that an object's seed reaches at time t given that seed's path.

    Args:
        paths: Traced for the same t.
        objects: From `find_objects`.
        t: A time in [0, 1], or one per sample.
    """
    check_paths(paths)
    count, device, seeds = paths.weights.shape[0], paths.weights.device, objects.found.shape[-1]
    check_tensor("found", objects.found, (count, seeds), torch.bool, device)
    check_tensor("seeds", objects.seeds, (count, 4, seeds), torch.int32, device)
    own = paths.offsets.detach(), paths.weights.detach()
    times, geometry = as_times(t, paths.offsets), (paths.block_size, *paths.frame_size)
    offsets, weights = _trace_objects(*own, objects.seeds, objects.found, times, *geometry)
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
    ticks = (t.float() * TICKS).round().long().view(-1, 1, 1)
    origins, vectors = seeds.long().clamp(-FARTHEST // 8, FARTHEST).split(2, dim=1)
    motion = vectors.clamp(max=FARTHEST // 8) * (PHASES // 2)
    gone = (motion * ticks + TICKS // 2) >> TICK_BITS
    reach = max(PATH_REACH * reduction(height, width), block // 2)
    seed, near = nearest_seeds(origins + gone // PHASES, found, weights.shape[1:], block, reach)
    ends = torch.cat([-gone, motion - gone], dim=1)[:, :, None].float() / PHASES
    foreground = pick(ends, seed[:, 0], 0 * seed[:, 0])
    return torch.where(near, foreground, offsets), weights.masked_fill(near[:, 0], 1)
