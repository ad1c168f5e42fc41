"""Unilateral interpolation (eq. 5) and the filling of its holes (eq. 6)."""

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
    """A frame with gaps.

    Attributes:
        frame: Unrounded floats on the sources' scale, 0 in the holes. (N, C, H, W)
        holes: True where no block landed. (N, 1, H, W)
    """

    frame: Tensor
    holes: Tensor


def project(source: Tensor, target: Tensor, field: MotionField, t: Time = 0.5) -> Projected:
    """Move each block of `source` a share t of the way along its vector.

    The pixel x lands at x + tv, truncated toward x, with the value
    (1 - t) source(x) + t target(x + v). Where several land, they are averaged. For the backward
    frame, swap the frames and pass 1 - t.

    Args:
        source, target: (N, C, H, W)
        field: The motion from `source` to `target`.
        t: A time in [0, 1], or one per sample.
    """
    check_pair(source, target)
    field, t = field.fitted(source), as_times(t, source)
    return Projected(*_project(source, target, field.vectors, t, list(field.block_size)))


def _empty_projection(source: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    holes = source.new_empty(source.shape[0], 1, *source.shape[2:], dtype=torch.bool)
    return empty_mix(source), holes


def project_spec(
    source: Tensor, target: Tensor, vectors: Tensor, t: Tensor, block: list[int]
) -> tuple[Tensor, Tensor]:
    count, channels, height, width = source.shape
    motion, home = fixed_point(vectors, 1), corners(source, (1, 1))
    matched = pick(as_float(target), *(home + per_pixel(motion, block, source)).unbind(1))
    values = torch.cat([mix(as_float(source), matched, t), torch.ones_like(matched[:, :1])], dim=1)

    step = ((t.float().view(-1, 1, 1, 1) + NUDGE) * motion).long()
    x, y = (home + per_pixel(step, block, source)).unbind(1)
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    landing = torch.where(inside, y * width + x, height * width)  # one spare cell takes the rest
    index = landing.flatten(1)[:, None].expand(-1, channels + 1, -1)
    sums = values.new_zeros(count, channels + 1, height * width + 1)
    sums = sums.scatter_add(2, index, values.flatten(2))
    frame, hits = sums[..., :-1].unflatten(2, (height, width)).split([channels, 1], dim=1)
    return frame / hits.clamp(min=1), hits == 0


_project = twin(fake=_empty_projection, renders=True)(project_spec)


def fill_holes(forward: Projected, backward: Projected, bilateral: Tensor) -> Tensor:
    """The mean of both projections, the one that has a value, or else the bilateral frame."""
    check_alike(forward.frame, backward.frame, "The forward and backward frames")
    check_alike(forward.frame, bilateral, "The projected and bilateral frames")
    joint = torch.where(forward.holes, backward.frame, (forward.frame + backward.frame) / 2)
    joint = torch.where(backward.holes, forward.frame, joint)
    return torch.where(forward.holes & backward.holes, bilateral, joint)
