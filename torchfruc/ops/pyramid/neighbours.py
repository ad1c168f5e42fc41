"""The motion of the pairs just before and just after a pair, which are its *neighbours*.

Two frames alone cannot tell whether motion is speeding up, or which of them shows an occluded area.
The previous pair's backward field tells where the content of frame0 came from, and the next pair's
forward field tells where the content of frame1 goes. Both have already been estimated in a clip.
"""

import torch
from torch import Tensor

from torchfruc._dispatch.copying import concatenate
from torchfruc._dispatch.twins import twin
from torchfruc._tuning.trajectories import FASTEST, LONGEST_GAP, REPEAT_SPEED
from torchfruc._tuning.units import TICKS
from torchfruc.ops.blocks import constant
from torchfruc.ops.field import MotionField, Record, record, refuse_motion_derivative
from torchfruc.ops.pyramid.checks import check_grid, check_tensor, common_block
from torchfruc.ops.pyramid.positions import quarter_pixels, scale_by_ticks, to_ticks


@record
class Neighbours(Record):
    """How the content of a pair's two frames moves before and after the pair.

    Attributes:
        earlier: The previous pair's backward vectors, which start in frame0. float32 (N, 2, h, w)
        later: The next pair's forward vectors, which start in frame1. float32 (N, 2, h, w)
        scales: The factors that rescale those two to the pair's own duration, in 4096ths. A factor
            of 0 means that the neighbour is not to be used. int32 (N, 2)
    """

    earlier: Tensor
    later: Tensor
    scales: Tensor


def neighbouring_motion(
    forward: MotionField, backward: MotionField, before: Tensor, after: Tensor, gaps: Tensor
) -> Neighbours:
    """Collect the motion before and after each of N consecutive pairs.

    A neighbour is not used if its duration is more than 4 times longer or shorter than the pair's,
    or if it hardly moves by comparison, as with a duplicate frame. A still pair uses neither.

    Args:
        forward: The forward fields of N consecutive pairs, in order of time.
        backward: Their backward fields.
        before: The backward vectors of the pair before the first. (1, 2, h, w)
        after: The forward vectors of the pair after the last. (1, 2, h, w)
        gaps: The duration of the previous and of the next pair, over each pair's own. It is 1 in an
            evenly timed clip, and 0 where there is no such pair in the same shot. (N, 2)

    Returns:
        `Neighbours`, with `earlier` and `later` (N, 2, h, w) and `scales` (N, 2).
    """
    common_block(forward, backward)
    forward_vectors = forward.vectors.detach()
    backward_vectors = backward.vectors.detach()
    count = forward_vectors.shape[0]
    check_grid("before", before, (1, *forward_vectors.shape[1:]), forward)
    check_grid("after", after, (1, *forward_vectors.shape[1:]), forward)
    check_grid("gaps", gaps, (count, 2), forward)
    # Shift the backward fields one pair later and the forward fields one earlier, in a single copy.
    parts = before, backward_vectors, forward_vectors, after
    joined = concatenate([vectors.detach().float() for vectors in parts])
    earlier = joined[:count]
    later = joined[count + 2 :]
    scales = _neighbour_scales(forward_vectors, backward_vectors, earlier, later, gaps.detach())
    return Neighbours(earlier, later, scales)


@twin(fake=lambda forward, *_: forward.new_empty(forward.shape[0], 2, dtype=torch.int32))
def _neighbour_scales(
    forward: Tensor, backward: Tensor, earlier: Tensor, later: Tensor, gaps: Tensor
) -> Tensor:
    fields = torch.stack([forward.float(), backward.float(), earlier, later], dim=1)
    own_speed, outer_speed = quarter_pixels(fields).abs().sum((2, 3, 4)).split(2, dim=1)
    is_comparable = (gaps >= 1 / LONGEST_GAP) & (gaps <= LONGEST_GAP)
    scales = to_ticks(1 / torch.where(is_comparable, gaps.float(), 1)) * is_comparable
    both_move = (own_speed > 0) & (REPEAT_SPEED * outer_speed * scales >= own_speed * TICKS)
    return (scales * both_move).int()


def neighbours_of(neighbours: Neighbours | None, paths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Check `neighbours` against the grid of `paths` (N, C, h, w), and return its three tensors.

    A custom op needs tensors even if there are no neighbours. So None gives scales of zero, and
    vectors of the right shape whose values are ignored.
    """
    count, _, *grid = paths.shape
    device = paths.device
    if neighbours is None:
        ignored = paths[:, :2]
        return ignored, ignored, constant([0, 0], device, torch.int32).expand(count, 2)
    refuse_motion_derivative(neighbours.earlier, neighbours.later)
    return (
        check_tensor("earlier", neighbours.earlier, (count, 2, *grid), torch.float32, device),
        check_tensor("later", neighbours.later, (count, 2, *grid), torch.float32, device),
        check_tensor("scales", neighbours.scales, (count, 2), torch.int32, device),
    )


def outer_motion(earlier: Tensor, later: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Express both neighbours' motion as the pair's own is: forward in time, and over its duration.

    Returns:
        The motion in quarter pixels (2N, 2, h, w), and which of it is usable (2N,). The first N
        samples are the motion into frame0, and the others are the motion out of frame1.
    """
    ticks = scales.T.flatten().clamp(0, LONGEST_GAP * TICKS)
    motion = torch.cat([-quarter_pixels(earlier), quarter_pixels(later)])
    return scale_by_ticks(motion, ticks.view(-1, 1, 1, 1)).clamp(-FASTEST, FASTEST), ticks > 0
