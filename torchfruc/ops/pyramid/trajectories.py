"""From the fields of a pair to the paths that cross each block of a new frame."""

import dataclasses

import torch
from torch import Tensor

from torchfruc.ops.blocks import constant, corners, neighbours, pick
from torchfruc.ops.checks import Time, as_times
from torchfruc.ops.field import MotionField, Record, Size, fixed_point, grid_size
from torchfruc.ops.pyramid.checks import check_tensor
from torchfruc.ops.twins import twin
from torchfruc.tuning.trajectories import (
    AGREEMENT,
    JERK_ALLOWANCE,
    MAX_ACCELERATION,
    OVERSHOOT,
    TRUST,
)
from torchfruc.tuning.units import PHASES, TICK_BITS, TICKS


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Trajectories(Record):
    """For each block of a new frame, where its content is in the two source frames.

    Attributes:
        offsets: In pixels: x and y to frame0, then x and y to frame1. (N, 4, h, w)
        weights: How far each path is trusted, in (0, 1]. (N, h, w)
        block_size: A block's side, 8 or 16.
        frame_size: The frame's (height, width).
    """

    offsets: Tensor
    weights: Tensor
    block_size: int
    frame_size: Size


def trace(
    forward: MotionField,
    backward: MotionField,
    t: Time = 0.5,
    *,
    acceleration: Tensor | None = None,
) -> Trajectories:
    """Give each block of the frame at time t the vector whose path passes nearest.

    Blocks draw on the two fields alternately, as on a chessboard. A path's weight falls when the
    fields disagree at its ends, as they do where something is covered or uncovered.

    Args:
        forward, backward: The fields from frame0 to frame1 and back.
        t: A time in [0, 1], or one per sample.
        acceleration: Bends the paths; in pixels per pair squared. (N, 2, h, w)
    """
    block = common_block(forward, backward)
    bend = torch.zeros_like(forward.vectors) if acceleration is None else acceleration
    _check_grid("acceleration", bend, forward.vectors.shape, forward)
    fields = forward.vectors.detach(), backward.vectors.detach(), bend.detach()
    offsets, weights = _trace(*fields, as_times(t, bend), block)
    return Trajectories(offsets, weights, block, forward.frame_size)


def measure_acceleration(
    forward: MotionField, backward: MotionField, before: Tensor, after: Tensor, gaps: Tensor
) -> Tensor:
    """The change of velocity along the paths of consecutive pairs, where it is steady.

    Along each path the pair's motion is compared with the previous and the next pair's. The more
    those two changes differ, the less the path counts in the 3x3 average that is the result.
    Unless they are equal, the motion swings, and the path is bent up to a quarter more.

    Args:
        forward, backward: The fields of N pairs in order of time.
        before: The backward vectors of the pair before the first. (1, 2, h, w)
        after: The forward vectors of the pair after the last. (1, 2, h, w)
        gaps: The previous and the next pair's duration over each pair's own. With a 0 there is
            no such neighbour, and the result is zero. (N, 2)

    Returns:
        Pixels per pair squared, on the grid of the middle frame. (N, 2, h, w)
    """
    block, (count, *rest) = common_block(forward, backward), forward.vectors.shape
    _check_grid("before", before, (1, *rest), forward)
    _check_grid("after", after, (1, *rest), forward)
    _check_grid("gaps", gaps, (count, 2), forward)
    fields = forward.vectors.detach(), backward.vectors.detach(), before.detach(), after.detach()
    return _acceleration(*fields, _gap_scales(gaps.detach(), fields[0]), block)


def common_block(forward: MotionField, backward: MotionField) -> int:
    """The block size of a pair's two fields, if they match and the pyramid stages support it."""
    if forward.block_size not in ((8, 8), (16, 16)) or forward.block_size != backward.block_size:
        raise ValueError(
            "Both fields need 8x8 or both 16x16 blocks, got "
            f"{forward.block_size} and {backward.block_size}."
        )
    _check_grid("The backward vectors", backward.vectors, forward.vectors.shape, forward)
    return forward.block_size[0]


def check_paths(paths: Trajectories) -> None:
    """Refuse paths whose tensors do not fit their geometry."""
    if paths.block_size not in (8, 16):
        raise ValueError(f"The paths' block_size must be 8 or 16, got {paths.block_size}.")
    count, device = paths.offsets.shape[0], paths.offsets.device
    grid = grid_size(paths.frame_size, (paths.block_size, paths.block_size))
    check_tensor("offsets", paths.offsets, (count, 4, *grid), torch.float32, device)
    check_tensor("weights", paths.weights, (count, *grid), torch.float32, device)


def _check_grid(name: str, value: Tensor, shape: tuple[int, ...], field: MotionField) -> None:
    if value.shape != shape or value.device != field.vectors.device:
        raise ValueError(
            f"{name} must be shaped {tuple(shape)} and on {field.vectors.device}, got "
            f"{tuple(value.shape)} on {value.device}."
        )


# Below, positions and vectors are (N, 2, ...) integers in quarter pixels, and times are ticks.


def _part(vectors: Tensor, ticks: Tensor | int) -> Tensor:
    return (vectors * ticks + TICKS // 2) >> TICK_BITS


def _length(vectors: Tensor) -> Tensor:
    return vectors.abs().sum(1, keepdim=True)


def _centres(field: Tensor, block: int) -> Tensor:
    return 4 * corners(field, (block, block)) + 2 * block


def _at(grid: Tensor, positions: Tensor, block: int) -> Tensor:
    return pick(grid, *(positions // (4 * block)).unbind(1))


def _nearest(field: Tensor, ticks: Tensor | int, block: int) -> Tensor:
    """For each block, the vector that lands nearest among nine around its likely origin."""
    centres, moved = _centres(field, block), _part(field, ticks)
    options = neighbours(torch.cat([field, centres + moved], dim=1)).movedim(4, 2).flatten(1, 2)
    vectors, landings = _at(options, centres - moved, block).unflatten(1, (4, 9)).split(2, dim=1)
    winner = _length(landings - centres[:, None]).argmin(2, keepdim=True)
    return vectors.take_along_dim(winner, dim=2)[:, :, 0]


def _crossing(ahead: Tensor, back: Tensor, ticks: Tensor | int, block: int) -> Tensor:
    """The motion through each block, from the two fields in turn."""
    white = corners(ahead, (1, 1)).sum(0) % 2 == 0
    return torch.where(white, _nearest(ahead, ticks, block), -_nearest(back, TICKS - ticks, block))


def _empty_paths(forward: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    count, _two, rows, columns = forward.shape
    offsets = forward.new_empty(count, 4, rows, columns, dtype=torch.float32)
    return offsets, offsets.new_empty(count, rows, columns)


@twin(fake=_empty_paths)
def _trace(
    forward: Tensor, backward: Tensor, acceleration: Tensor, t: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    ahead, back = fixed_point(forward, 4), fixed_point(backward, 4)
    ticks = (t.float() * TICKS).round().long().view(-1, 1, 1, 1)
    motion = _crossing(ahead, back, ticks, block)
    origin = _centres(ahead, block) - _part(motion, ticks)
    mismatch = _length(_at(ahead, origin, block) - motion)
    mismatch += _length(_at(back, origin + motion, block) + motion)
    weights = (AGREEMENT + mismatch[:, 0]).float().reciprocal() * AGREEMENT

    motion *= PHASES // 4
    sag = _part(fixed_point(acceleration, PHASES), (ticks * (TICKS - ticks)) >> (TICK_BITS + 1))
    start = sag - _part(motion, ticks)
    return torch.cat([start, start + motion], dim=1).float() / PHASES, weights


@twin(fake=lambda forward, *_: forward.new_empty(forward.shape, dtype=torch.float32))
def _acceleration(
    forward: Tensor, backward: Tensor, before: Tensor, after: Tensor, scales: Tensor, block: int
) -> Tensor:
    ahead, back = fixed_point(forward, 4), fixed_point(backward, 4)
    earlier = fixed_point(torch.cat([before, backward[:-1]]), 4)
    later = fixed_point(torch.cat([forward[1:], after]), 4)
    per_earlier, per_later, per_span = scales.view(-1, 3, 1, 1, 1).unbind(1)

    motion = _crossing(ahead, back, TICKS // 2, block)
    origin = _centres(ahead, block) - _part(motion, TICKS // 2)
    first = motion + _part(_at(earlier, origin, block), per_earlier)
    second = _part(_at(later, origin + motion, block), per_later) - motion
    doubt = TRUST * _length(second - first) // (JERK_ALLOWANCE + 2 * _length(motion))
    trust = (TRUST - doubt).clamp(min=0)
    limit = MAX_ACCELERATION * PHASES // 4
    change = _part((first + second) * (PHASES // 4), per_span).clamp(-limit, limit)
    change = change * (TRUST + (4 * doubt).clamp(max=OVERSHOOT)) >> 8
    votes = torch.cat([change * trust, trust], dim=1)

    blur = constant([1, 4, 1, 4, 16, 4, 1, 4, 1], ahead.device)
    change, trust = (neighbours(votes) * blur).sum(4).split([2, 1], dim=1)
    # Nearly a weighted mean, but it fades to zero where nothing is trusted.
    steps = (10 * change).div(36 * TRUST + 9 * trust, rounding_mode="trunc")
    return steps.float() / PHASES


@twin(fake=lambda gaps, _: gaps.new_empty(gaps.shape[0], 3, dtype=torch.int64))
def _gap_scales(gaps: Tensor, forward: Tensor) -> Tensor:
    """In ticks: what brings each neighbour's motion to a pair's duration, and their change too."""
    # Velocities are comparable only over similar durations, and a still pair stays still.
    usable = ((gaps >= 0.25) & (gaps <= 4)).all(1, keepdim=True)
    usable &= (forward != 0).flatten(1).any(1, keepdim=True)
    gaps = torch.where(usable, gaps.float(), 1)
    scales = torch.cat([1 / gaps, 2 / (2 + gaps.sum(1, keepdim=True))], dim=1) * usable
    return (scales * TICKS).round().long()
