"""The motion of the pairs before and after a pair, which is evidence for what happens inside it."""

import torch
from torch import Tensor

from torchfruc._dispatch.copying import concatenate
from torchfruc._dispatch.twins import twin
from torchfruc._tuning.trajectories import FASTEST, LONGEST_GAP, REPEAT_SPEED
from torchfruc._tuning.units import TICKS
from torchfruc.ops.blocks import constant
from torchfruc.ops.field import MotionField, Record, record, refuse_motion_derivative
from torchfruc.ops.pyramid.checks import check_grid, check_tensor, common_block
from torchfruc.ops.pyramid.positions import part, quarter_pixels


@record
class Neighbours(Record):
    """How the content of a pair's two frames moves outside the pair.

    Attributes:
        earlier: The previous pair's backward vectors, which start in frame0. (N, 2, h, w)
        later: The next pair's forward vectors, which start in frame1. (N, 2, h, w)
        scales: The pair's duration over each of theirs, in 4096ths. It is 0 for a neighbour that
            is no evidence. int32 (N, 2)
    """

    earlier: Tensor
    later: Tensor
    scales: Tensor


def neighbouring_motion(
    forward: MotionField, backward: MotionField, before: Tensor, after: Tensor, gaps: Tensor
) -> Neighbours:
    """The motion on both sides of each of consecutive pairs.

    A neighbour is no evidence if its duration is far from the pair's, or if it hardly moves beside
    the pair, as a repeated frame does not. A still pair needs none.

    Args:
        forward, backward: The fields of N pairs in order of time.
        before: The backward vectors of the pair before the first. (1, 2, h, w)
        after: The forward vectors of the pair after the last. (1, 2, h, w)
        gaps: The previous and the next pair's duration over each pair's own; 0 where there is no
            such pair in the same shot. (N, 2)
    """
    common_block(forward, backward)
    ahead, back = forward.vectors.detach(), backward.vectors.detach()
    check_grid("before", before, (1, *ahead.shape[1:]), forward)
    check_grid("after", after, (1, *ahead.shape[1:]), forward)
    check_grid("gaps", gaps, (ahead.shape[0], 2), forward)
    chain = concatenate([vectors.detach().float() for vectors in (before, back, ahead, after)])
    earlier, later = chain[: ahead.shape[0]], chain[ahead.shape[0] + 2 :]
    return Neighbours(earlier, later, _neighbour_scales(ahead, back, earlier, later, gaps.detach()))


@twin(fake=lambda forward, *_: forward.new_empty(forward.shape[0], 2, dtype=torch.int32))
def _neighbour_scales(
    forward: Tensor, backward: Tensor, earlier: Tensor, later: Tensor, gaps: Tensor
) -> Tensor:
    fields = torch.stack([forward.float(), backward.float(), earlier, later], dim=1)
    own, outer = quarter_pixels(fields).abs().sum((2, 3, 4)).split(2, dim=1)
    similar = (gaps >= 1 / LONGEST_GAP) & (gaps <= LONGEST_GAP)
    scales = (1 / torch.where(similar, gaps.float(), 1) * TICKS).round().long() * similar
    return (scales * ((own > 0) & (REPEAT_SPEED * outer * scales >= own * TICKS))).int()


def neighbours_of(neighbours: Neighbours | None, paths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The checked parts of `neighbours`, for (N, C, h, w) paths. None stands for no evidence."""
    (count, _, *grid), device = paths.shape, paths.device
    if neighbours is None:
        unread = paths[:, :2]
        return unread, unread, constant([0, 0], device, torch.int32).expand(count, 2)
    refuse_motion_derivative(neighbours.earlier, neighbours.later)
    return (
        check_tensor("earlier", neighbours.earlier, (count, 2, *grid), torch.float32, device),
        check_tensor("later", neighbours.later, (count, 2, *grid), torch.float32, device),
        check_tensor("scales", neighbours.scales, (count, 2), torch.int32, device),
    )


def outer_motion(earlier: Tensor, later: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Both neighbours' motion, forward in time and over the pair's own duration.

    Returns:
        Quarter pixels at frame0, and then at frame1 (2N, 2, h, w); and which are known (2N,).
    """
    ticks = scales.T.flatten().clamp(0, LONGEST_GAP * TICKS)
    motion = torch.cat([-quarter_pixels(earlier), quarter_pixels(later)])
    return part(motion, ticks.view(-1, 1, 1, 1)).clamp(-FASTEST, FASTEST), ticks > 0
