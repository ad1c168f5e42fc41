"""Bilateral interpolation with overlapped block motion compensation, or OBMC (eq. 2-4).

Each block of the new frame is a mix of the two source patches that its vector points to. Blocks are
enlarged so that they overlap, and are averaged there, which softens the edges between them.
"""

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
    """Render the bilateral frame from overlapping blocks.

    Each pixel is the mean over the enlarged blocks that cover it. Positions are rounded to whole
    pixels. :class:`~torchfruc.stages.OBMC` gives the equation.

    Args:
        frame0: The earlier frames. (N, C, H, W)
        frame1: The later frames, likewise.
        field: A field like that of `bilateral_search`, whose vectors are half of the motion.
        t: From 0 to 1, as a number or one for each sample.
        overlap: Pixels added to each side of a block. 2 turns 16x16 into 20x20.

    Returns:
        The new frame, as unrounded floats on the scale of the sources. (N, C, H, W)
    """
    check_pair(frame0, frame1)
    field = field.fitted(frame0)
    t = as_times(t, frame0)
    return _obmc(frame0, frame1, field.vectors, t, list(field.block_size), check_overlap(overlap))


def check_overlap(overlap: int) -> int:
    """Return `overlap` as an int, or raise unless it is within the limit."""
    return check_integer("overlap", overlap, 0, MAX_BLOCK_SIZE // 2)


def empty_mix(frame0: Tensor, *_: object) -> Tensor:
    """The fake implementation of an op that returns an unrounded frame."""
    return frame0.new_empty(frame0.shape, dtype=working_dtype(frame0))


def obmc_spec(
    frame0: Tensor, frame1: Tensor, vectors: Tensor, t: Tensor, block: list[int], overlap: int
) -> Tensor:
    """The reference implementation of `obmc`, which `triple_render` shares."""
    height, width = frame0.shape[2:]
    motion = fixed_point(vectors, 2)  # twice the vector: whole pixels from frame0 to frame1
    travelled = (t.float().view(-1, 1, 1, 1) * motion).round().long()
    corners0 = corners(vectors, block) - overlap - travelled
    patch_size = block[0] + 2 * overlap, block[1] + 2 * overlap
    patches0 = patches(as_float(frame0), corners0, *patch_size)
    patches1 = patches(as_float(frame1), corners0 + motion, *patch_size)
    coverage = overlap_add(torch.ones_like(patches0[:1, :1]), block)
    mean = overlap_add(mix(patches0, patches1, t), block) / coverage
    return mean[..., overlap : overlap + height, overlap : overlap + width]


_obmc = twin(fake=empty_mix, renders=True)(obmc_spec)
