"""From the fields of a pair to the paths that cross each block of a new frame."""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning.trajectories import AGREEMENT
from torchfruc._tuning.units import PHASES, TICK_BITS, TICKS
from torchfruc.ops.blocks import constant
from torchfruc.ops.checks import Time, as_times
from torchfruc.ops.field import (
    MotionField,
    Record,
    Size,
    fixed_point,
    grid_size,
    record,
    refuse_motion_derivative,
    upsampled,
)
from torchfruc.ops.pyramid.checks import check_grid, check_tensor, common_block
from torchfruc.ops.pyramid.positions import at, centres, crossing, length, part, quarter_pixels


@record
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

    def to_flow(self) -> Tensor:
        """Dense float32 flow from the new frame to frame0, and then to frame1. (N, 4, H, W)"""
        return upsampled(self.offsets, (self.block_size, self.block_size), self.frame_size)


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
    bend = acceleration
    if bend is None:
        bend = constant(0, forward.vectors.device, torch.float32).expand(forward.vectors.shape)
    check_grid("acceleration", bend, forward.vectors.shape, forward)
    refuse_motion_derivative(forward.vectors, backward.vectors, bend)
    fields = forward.vectors.detach(), backward.vectors.detach(), bend.detach()
    offsets, weights = _trace(*fields, as_times(t, forward.vectors), block)
    return Trajectories(offsets, weights, block, forward.frame_size)


def check_paths(paths: Trajectories) -> None:
    """Refuse paths whose tensors do not fit their geometry."""
    if paths.block_size not in (8, 16):
        raise ValueError(f"The paths' block_size must be 8 or 16, got {paths.block_size}.")
    count, device = paths.offsets.shape[0], paths.offsets.device
    grid = grid_size(paths.frame_size, (paths.block_size, paths.block_size))
    check_tensor("offsets", paths.offsets, (count, 4, *grid), torch.float32, device)
    check_tensor("weights", paths.weights, (count, *grid), torch.float32, device)
    refuse_motion_derivative(paths.offsets, paths.weights)


def _empty_paths(forward: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    count, _two, rows, columns = forward.shape
    offsets = forward.new_empty(count, 4, rows, columns, dtype=torch.float32)
    return offsets, offsets.new_empty(count, rows, columns)


@twin(fake=_empty_paths)
def _trace(
    forward: Tensor, backward: Tensor, acceleration: Tensor, t: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    ahead, back = quarter_pixels(forward), quarter_pixels(backward)
    ticks = (t.float() * TICKS).round().long().view(-1, 1, 1, 1)
    motion = crossing(ahead, back, ticks, block)
    origin = centres(ahead, block) - part(motion, ticks)
    mismatch = length(at(ahead, origin, block) - motion)
    mismatch += length(at(back, origin + motion, block) + motion)
    weights = (AGREEMENT + mismatch[:, 0]).float().reciprocal() * AGREEMENT

    motion *= PHASES // 4
    sag = part(fixed_point(acceleration, PHASES), (ticks * (TICKS - ticks)) >> (TICK_BITS + 1))
    start = sag - part(motion, ticks)
    return torch.cat([start, start + motion], dim=1).float() / PHASES, weights
