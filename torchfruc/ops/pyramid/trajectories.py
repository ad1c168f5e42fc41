"""From the motion fields of a pair to the paths through the blocks of a new frame.

A field's vectors start at the blocks of a source frame. Rendering by backward warping needs the
opposite: for each block of the *new* frame, where its content is in both sources. That pair of
offsets is a *path*.
"""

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
    upsample_blocks,
)
from torchfruc.ops.pyramid.checks import check_grid, check_tensor, common_block
from torchfruc.ops.pyramid.positions import (
    block_centres,
    l1_norm,
    motion_at_time,
    quarter_pixels,
    scale_by_ticks,
    to_ticks,
    value_at,
)


@record
class Trajectories(Record):
    """The paths through a new frame, which say where each block's content is in both sources.

    Attributes:
        offsets: In pixels, x and y from the block to frame0, and then x and y to frame1.
            float32 (N, 4, h, w)
        weights: The confidence in each path, above 0 and at most 1. float32 (N, h, w)
        block_size: A block's side, 8 or 16.
        frame_size: The frame's (H, W).
    """

    offsets: Tensor
    weights: Tensor
    block_size: int
    frame_size: Size

    def to_flow(self) -> Tensor:
        """Convert the paths to dense optical flow, bilinearly between the blocks' centres.

        Returns:
            The flow from the new frame to frame0 in channels 0 and 1, and to frame1 in channels 2
            and 3. float32 (N, 4, H, W)
        """
        return upsample_blocks(self.offsets, (self.block_size, self.block_size), self.frame_size)


def trace(
    forward: MotionField,
    backward: MotionField,
    t: Time = 0.5,
    *,
    acceleration: Tensor | None = None,
) -> Trajectories:
    """Choose a path through each block of the frame at time t.

    A block takes the vector that passes nearest to its centre at that time. Blocks draw on the two
    fields alternately, as on a chessboard. A path's weight falls if the fields at its ends disagree
    with it, as they do where something is covered or uncovered.

    Args:
        forward: The field from frame0 to frame1, with blocks of 8x8 or 16x16.
        backward: The field from frame1 to frame0, on the same grid.
        t: From 0 to 1, as a number or one for each sample.
        acceleration: From `measure_acceleration`, to bend the paths into parabolas. By default they
            are straight. (N, 2, h, w)

    Returns:
        `Trajectories`, with `offsets` (N, 4, h, w) and `weights` (N, h, w).

    Example:
        >>> from torchfruc.ops import pyramid_search
        >>> frame = torch.rand(1, 1, 48, 48, generator=torch.Generator().manual_seed(0))
        >>> fields = pyramid_search(frame, frame.roll(4, dims=-1))
        >>> trace(*fields, t=0.25).offsets[0, :, 2, 2]
        tensor([-1.,  0.,  3.,  0.])
    """
    block = common_block(forward, backward)
    if acceleration is None:
        zero = constant(0, forward.vectors.device, torch.float32)
        acceleration = zero.expand(forward.vectors.shape)
    check_grid("acceleration", acceleration, forward.vectors.shape, forward)
    refuse_motion_derivative(forward.vectors, backward.vectors, acceleration)
    t = as_times(t, forward.vectors)
    offsets, weights = _trace(
        forward.vectors.detach(), backward.vectors.detach(), acceleration.detach(), t, block
    )
    return Trajectories(offsets, weights, block, forward.frame_size)


def check_paths(paths: Trajectories) -> None:
    """Raise unless the tensors of `paths` fit their block size and frame size."""
    if paths.block_size not in (8, 16):
        raise ValueError(f"The paths' block_size must be 8 or 16, got {paths.block_size}.")
    count = paths.offsets.shape[0]
    device = paths.offsets.device
    grid = grid_size(paths.frame_size, (paths.block_size, paths.block_size))
    check_tensor("offsets", paths.offsets, (count, 4, *grid), torch.float32, device)
    check_tensor("weights", paths.weights, (count, *grid), torch.float32, device)
    refuse_motion_derivative(paths.offsets, paths.weights)


def _fake_trace(forward: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    count, _two, rows, columns = forward.shape
    offsets = forward.new_empty(count, 4, rows, columns, dtype=torch.float32)
    return offsets, offsets.new_empty(count, rows, columns)


@twin(fake=_fake_trace)
def _trace(
    forward: Tensor, backward: Tensor, acceleration: Tensor, t: Tensor, block: int
) -> tuple[Tensor, Tensor]:
    forward = quarter_pixels(forward)
    backward = quarter_pixels(backward)
    ticks = to_ticks(t).view(-1, 1, 1, 1)
    motion = motion_at_time(forward, backward, ticks, block)

    # A consistent path starts where the forward field equals it, and ends where the backward field
    # is its reverse.
    start = block_centres(forward, block) - scale_by_ticks(motion, ticks)
    mismatch = l1_norm(value_at(forward, start, block) - motion)
    mismatch += l1_norm(value_at(backward, start + motion, block) + motion)
    weights = (AGREEMENT + mismatch[:, 0]).float().reciprocal() * AGREEMENT

    # From here on, lengths are in 1 / PHASES of a pixel. At time t, something with acceleration a
    # lags a * t * (1 - t) / 2 behind the straight line between its ends.
    motion *= PHASES // 4
    lag_factor = (ticks * (TICKS - ticks)) >> (TICK_BITS + 1)
    lag = scale_by_ticks(fixed_point(acceleration, PHASES), lag_factor)
    to_frame0 = lag - scale_by_ticks(motion, ticks)
    to_frame1 = to_frame0 + motion
    return torch.cat([to_frame0, to_frame1], dim=1).float() / PHASES, weights
