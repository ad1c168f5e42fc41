"""Acceleration along the paths of a pair, estimated from the neighbouring pairs.

Following a block through four frames gives three velocities: the previous pair's, its own and the
next pair's. Their two differences are two measurements of the acceleration. If those agree, the
motion is a parabola and the path is bent to follow it. If they disagree (a large *jerk*), one of
the vectors is probably wrong, and the path stays straight.
"""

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
from torchfruc.ops.pyramid.positions import (
    block_centres,
    l1_norm,
    motion_at_time,
    quarter_pixels,
    scale_by_ticks,
    value_at,
)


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
    """Estimate the acceleration along the paths of N consecutive pairs.

    Each block's velocity is compared with that of the same content in the previous and in the next
    pair. The result is an average over 3x3 blocks, in which a block counts less the more those two
    changes of velocity disagree. It fades to zero where no block can be trusted.

    Args:
        forward: The forward fields of N consecutive pairs, in order of time.
        backward: Their backward fields.
        before: The backward vectors of the pair before the first. (1, 2, h, w)
        after: The forward vectors of the pair after the last. (1, 2, h, w)
        gaps: The duration of the previous and of the next pair, over each pair's own. It is 1 in an
            evenly timed clip, and 0 where there is no such pair in the same shot. (N, 2)
        one_sided: Whether to use a pair that has only one neighbour, as at either end of a shot.
            The change on the missing side then counts as zero, and only a gentle acceleration is
            followed. Otherwise the result for such a pair is zero.
        neighbours: The result of `neighbouring_motion` for these arguments, to save computing it.

    Returns:
        The acceleration at each block of the middle frame, in pixels per squared duration of the
        pair. float32 (N, 2, h, w)
    """
    if neighbours is None:
        neighbours = neighbouring_motion(forward, backward, before, after, gaps)
    block = common_block(forward, backward)
    fields = forward.vectors.detach(), backward.vectors.detach()
    earlier, later, scales = neighbours_of(neighbours, fields[0])
    return bend_paths(*fields, earlier, later, scales, block, bool(one_sided))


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
    """The custom op of `measure_acceleration`."""
    motion = motion_at_time(quarter_pixels(forward), quarter_pixels(backward), TICKS // 2, block)
    start = block_centres(motion, block) - scale_by_ticks(motion, TICKS // 2)

    # The neighbours' velocity at each end of the path, relative to the pair's own.
    outer, is_usable = outer_motion(earlier, later, scales)
    at_ends = value_at(outer, torch.cat([start, start + motion]), block)
    relative = (at_ends - motion.repeat(2, 1, 1, 1)) * is_usable.view(-1, 1, 1, 1)
    past, future = relative.chunk(2)

    # Under constant acceleration `past` is `-future`. Doubt runs from 0 to TRUST with their sum.
    has_both = (scales > 0).all(1).view(-1, 1, 1, 1)
    speed = l1_norm(motion)
    allowance = torch.where(
        has_both,
        tuning.JERK_ALLOWANCE[0] + tuning.JERK_ALLOWANCE[1] * speed,
        tuning.LONE_ALLOWANCE[0] + tuning.LONE_ALLOWANCE[1] * speed,
    )
    doubt = (TRUST * l1_norm(future + past) // allowance).clamp(max=TRUST)
    trust = TRUST - doubt

    # Some jerk means that the motion swings, which bends it more than a parabola would.
    overshoot = (tuning.OVERSHOOT_PER_DOUBT * doubt).clamp(max=tuning.OVERSHOOT)
    gain = torch.where(has_both, TRUST + overshoot, trust * one_sided)

    # From here on, lengths are in 1 / PHASES of a pixel.
    limit = tuning.MAX_ACCELERATION * PHASES // 4
    acceleration = scale_by_ticks((future - past) * (PHASES // 4), _inverse_time_span(scales))
    acceleration = acceleration.clamp(-limit, limit) * gain // TRUST
    return _smooth(acceleration, trust).float() / PHASES


def _inverse_time_span(scales: Tensor) -> Tensor:
    """Return 1 over the time from the previous pair's middle to the next pair's, in ticks.

    The unit of time is the pair's own duration, which a missing neighbour is taken to have too.
    """
    durations = TICKS**2 // torch.where(scales > 0, scales, TICKS).long()
    return (2 * TICKS**2 // (2 * TICKS + durations.sum(1))).view(-1, 1, 1, 1)


def _smooth(acceleration: Tensor, trust: Tensor) -> Tensor:
    """Average over 3x3 blocks, weighted by their (N, 1, h, w) trust."""
    taps = 1, tuning.OWN_VOTE, 1
    kernel = blocks.constant([y * x for y in taps for x in taps], trust.device)
    terms = torch.cat([acceleration * trust, trust], dim=1)
    weighted_sum, total_trust = (blocks.neighbours(terms) * kernel).sum(4).split([2, 1], dim=1)
    # With full trust this is the weighted mean. With little, the constant term pulls it to zero.
    divisor = sum(taps) ** 2 * TRUST + tuning.FADE_IN * total_trust
    return ((tuning.FADE_IN + 1) * weighted_sum).div(divisor, rounding_mode="trunc")
