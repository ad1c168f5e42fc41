"""Bilateral interpolation with overlapped block motion compensation (eq. 2-4)."""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._utils.limits import MAX_BLOCK_SIZE, check_integer
from torchfruc.ops.blocks import corners, overlap_add, patches
from torchfruc.ops.checks import Time, as_times, check_pair
from torchfruc.ops.field import MotionField, fixed_point
from torchfruc.ops.frames import as_float, mix, working_dtype


def obmc(
    frame0: Tensor, frame1: Tensor, field: MotionField, t: Time = 0.5, *, overlap: int = 2
) -> Tensor:
    """The bilateral frame: each pixel is the mean over the enlarged blocks that cover it.

    A block with vector v contributes (1 - t) frame0(x - 2tv) + t frame1(x + 2(1 - t)v), at whole
    pixels.

    Args:
        frame0, frame1: (N, C, H, W)
        field: A bilateral field.
        t: A time in [0, 1], or one per sample.
        overlap: Pixels added to each side of a block; 2 makes 16x16 into 20x20.

    Returns:
        Unrounded floats on the frames' own scale. (N, C, H, W)
    """
    check_pair(frame0, frame1)
    field, t = field.fitted(frame0), as_times(t, frame0)
    return _obmc(frame0, frame1, field.vectors, t, list(field.block_size), check_overlap(overlap))


def check_overlap(overlap: int) -> int:
    """The overlap of blocks, if it is within the limit."""
    return check_integer("overlap", overlap, 0, MAX_BLOCK_SIZE // 2)


def empty_mix(frame0: Tensor, *_: object) -> Tensor:
    """An unrounded frame of the shape that rendering returns."""
    return frame0.new_empty(frame0.shape, dtype=working_dtype(frame0))


def obmc_spec(
    frame0: Tensor, frame1: Tensor, vectors: Tensor, t: Tensor, block: list[int], overlap: int
) -> Tensor:
    motion = fixed_point(vectors, 2)
    travelled = (t.float().view(-1, 1, 1, 1) * motion).round().long()
    start = corners(vectors, block) - overlap - travelled
    size = block[0] + 2 * overlap, block[1] + 2 * overlap
    a, b = patches(as_float(frame0), start, *size), patches(as_float(frame1), start + motion, *size)
    mean = overlap_add(mix(a, b, t), block) / overlap_add(torch.ones_like(a[:1, :1]), block)
    return mean[..., overlap : overlap + frame0.shape[2], overlap : overlap + frame0.shape[3]]


_obmc = twin(fake=empty_mix, renders=True)(obmc_spec)
