"""How paths bend, from the motion of the neighbouring pairs."""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning import trajectories as tuning
from torchfruc._tuning.trajectories import TRUST
from torchfruc._tuning.units import PHASES, TICKS
from torchfruc.ops import blocks
from torchfruc.ops.field import MotionField
from torchfruc.ops.pyramid.checks import common_block
from torchfruc.ops.pyramid.neighbours import (
    Neighbours,
    neighbouring_motion,
    neighbours_of,
    outer_motion,
)
from torchfruc.ops.pyramid.positions import at, centres, crossing, length, part, quarter_pixels


def measure_acceleration(
    forward: MotionField,
    backward: MotionField,
    before: Tensor,
    after: Tensor,
    gaps: Tensor,
    *,
    one_sided: bool = False,
    neighbours: Neighbours | None = None,
) -> Tensor:
    """The change of velocity along the paths of consecutive pairs, where it is steady.

    Along each path the pair's motion is compared with the previous and the next pair's. The more
    those two changes differ, the less the path counts in the 3x3 average that is the result.
    Unless they are equal, the motion swings, and the path is bent up to a quarter more.

    Args:
        forward, backward, before, after, gaps: As in `neighbouring_motion`.
        one_sided: Whether one neighbour is enough, as at the ends of a shot. The change on the
            other side then counts as zero, and only a gentle one is followed. Otherwise such
            a pair's result is zero.
        neighbours: What `neighbouring_motion` gives for these arguments, if it is at hand.

    Returns:
        Pixels per pair squared, on the grid of the middle frame. (N, 2, h, w)
    """
    outer = neighbours or neighbouring_motion(forward, backward, before, after, gaps)
    block = common_block(forward, backward)
    fields = forward.vectors.detach(), backward.vectors.detach()
    return bend_paths(*fields, *neighbours_of(outer, fields[0]), block, bool(one_sided))


@twin(fake=lambda forward, *_: forward.new_empty(forward.shape, dtype=torch.float32))
def bend_paths(
    forward: Tensor,
    backward: Tensor,
    earlier: Tensor,
    later: Tensor,
    scales: Tensor,
    block: int,
    one_sided: bool,
) -> Tensor:
    """`measure_acceleration`, unchecked."""
    motion = crossing(quarter_pixels(forward), quarter_pixels(backward), TICKS // 2, block)
    origin = centres(motion, block) - part(motion, TICKS // 2)
    outer, known = outer_motion(earlier, later, scales)
    ends = at(outer, torch.cat([origin, origin + motion]), block)
    past, future = ((ends - motion.repeat(2, 1, 1, 1)) * known.view(-1, 1, 1, 1)).chunk(2)

    both = (scales > 0).all(1).view(-1, 1, 1, 1)
    paired, lone = (
        least + per_speed * length(motion)
        for least, per_speed in (tuning.JERK_ALLOWANCE, tuning.LONE_ALLOWANCE)
    )
    doubt = (TRUST * length(future + past) // torch.where(both, paired, lone)).clamp(max=TRUST)
    overshoot = (tuning.OVERSHOOT_PER_DOUBT * doubt).clamp(max=tuning.OVERSHOOT)
    gain = torch.where(both, TRUST + overshoot, (TRUST - doubt) * one_sided)
    limit = tuning.MAX_ACCELERATION * PHASES // 4
    change = part((future - past) * (PHASES // 4), _per_span(scales))
    change = change.clamp(-limit, limit) * gain // TRUST
    votes = torch.cat([change * (TRUST - doubt), TRUST - doubt], dim=1)

    taps = 1, tuning.OWN_VOTE, 1
    blur = blocks.constant([y * x for y in taps for x in taps], motion.device)
    change, trust = (blocks.neighbours(votes) * blur).sum(4).split([2, 1], dim=1)
    # Nearly a weighted mean, but it fades to zero where nothing is trusted.
    divisor = sum(taps) ** 2 * TRUST + tuning.FADE_IN * trust
    return ((tuning.FADE_IN + 1) * change).div(divisor, rounding_mode="trunc").float() / PHASES


def _per_span(scales: Tensor) -> Tensor:
    """One over the time from the previous pair's middle to the next one's, in ticks."""
    gaps = TICKS**2 // torch.where(scales > 0, scales, TICKS).long()
    return (2 * TICKS**2 // (2 * TICKS + gaps.sum(1))).view(-1, 1, 1, 1)
