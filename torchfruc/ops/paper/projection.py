"""Unilateral interpolation (eq. 5), and the filling of its holes (eq. 6).

A unilateral vector belongs to a block of a source frame, so rendering scatters the blocks into the
new frame, as in forward warping. Some pixels are hit several times, and others, the holes, never.
Projecting from both sources leaves few holes, and the bilateral frame fills those.
"""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning.units import NUDGE
from torchfruc.ops.blocks import corners, per_pixel, pick
from torchfruc.ops.checks import Time, as_times, check_alike, check_pair
from torchfruc.ops.field import MotionField, Record, fixed_point, record
from torchfruc.ops.frames import as_float, mix
from torchfruc.ops.paper.overlap import empty_mix


@record
class Projected(Record):
    """A forward-warped frame and its holes, as `project` returns them.

    Attributes:
        frame: Unrounded floats on the scale of the sources, and 0 in the holes. (N, C, H, W)
        holes: True where no block landed. bool (N, 1, H, W)
    """

    frame: Tensor
    holes: Tensor


def project(source: Tensor, target: Tensor, field: MotionField, t: Time = 0.5) -> Projected:
    """Forward-warp each block of `source` a fraction t of the way along its vector.

    Where several blocks land on a pixel, they are averaged. For the backward projection, swap the
    frames and pass 1 - t. :class:`~torchfruc.stages.Projection` gives the equation.

    Args:
        source: The frames that the field's blocks belong to. (N, C, H, W)
        target: The frames that its vectors point into, likewise.
        field: The motion from `source` to `target`, as from `unilateral_search`.
        t: From 0 (`source`) to 1 (`target`), as a number or one for each sample.

    Returns:
        A `Projected`, with the `frame` (N, C, H, W) and its `holes` (N, 1, H, W).
    """
    check_pair(source, target)
    field = field.fitted(source)
    t = as_times(t, source)
    return Projected(*_project(source, target, field.vectors, t, list(field.block_size)))


def _empty_projection(source: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    holes = source.new_empty(source.shape[0], 1, *source.shape[2:], dtype=torch.bool)
    return empty_mix(source), holes


def project_spec(
    source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    """The reference implementation of `project`, which `triple_render` shares."""
    count, channels, height, width = source.shape
    motion = fixed_point(vectors, 1)
    pixels = corners(source, (1, 1))
    matched = pick(as_float(target), *(pixels + per_pixel(motion, block, source)).unbind(1))
    # An extra channel of ones counts how many values land on each pixel.
    values = torch.cat([mix(as_float(source), matched, t), torch.ones_like(matched[:, :1])], dim=1)

    step = ((t.float().view(-1, 1, 1, 1) + NUDGE) * motion).long()  # truncates toward zero
    x, y = (pixels + per_pixel(step, block, source)).unbind(1)
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    # Values that leave the frame go to one spare cell, which keeps the shapes static.
    destination = torch.where(inside, y * width + x, height * width)
    index = destination.flatten(1)[:, None].expand(-1, channels + 1, -1)
    sums = values.new_zeros(count, channels + 1, height * width + 1)
    sums = sums.scatter_add(2, index, values.flatten(2))
    frame, hits = sums[..., :-1].unflatten(2, (height, width)).split([channels, 1], dim=1)
    return frame / hits.clamp(min=1), hits == 0


_project = twin(fake=_empty_projection, renders=True)(project_spec)


def fill_holes(forward: Projected, backward: Projected, bilateral: Tensor) -> Tensor:
    """Join the two projections into the unilateral frame.

    A pixel is the mean of the projections that have a value there. If both have a hole, it comes
    from the bilateral frame. :class:`~torchfruc.stages.HoleFilling` gives the equation.

    Args:
        forward: The projection of frame0, from `project`.
        backward: The projection of frame1.
        bilateral: The frame from `obmc`. (N, C, H, W)

    Returns:
        A frame with no holes, as unrounded floats on the scale of the inputs. (N, C, H, W)
    """
    check_alike(forward.frame, backward.frame, "The forward and backward frames")
    check_alike(forward.frame, bilateral, "The projected and bilateral frames")
    joint = torch.where(forward.holes, backward.frame, (forward.frame + backward.frame) / 2)
    joint = torch.where(backward.holes, forward.frame, joint)
    return torch.where(forward.holes & backward.holes, bilateral, joint)
