"""Finding what stands still in front of a moving picture."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc.ops.blocks import constant, corners, neighbours, patches, per_pixel, pick
from torchfruc.ops.field import MotionField, fixed_point, grid_size, subsampling
from torchfruc.ops.frames import luma
from torchfruc.ops.pyramid.trajectories import common_block
from torchfruc.ops.twins import twin
from torchfruc.tuning import static as tuning


def static_mask(
    frame0: Tensor, frame1: Tensor, forward: MotionField, backward: MotionField
) -> Tensor:
    """The pixels of letterbox bars, subtitles, logos and HUDs, which must not be moved.

    Being equal in both frames is not enough: a ball may cross such a pixel in between. Unchanged
    pixels are static outside the box around all change, and, while the picture pans, near pixels
    that are exactly equal although neither the pan nor their own block's vector explains it.

    Args:
        frame0, frame1: (N, C, H, W)
        forward, backward: Their fields, from `pyramid_search`.

    Returns:
        True for static pixels. (N, 1, H, W)
    """
    a, b = luma(frame0, frame1)
    block = common_block(forward, backward)
    if subsampling(forward.vectors, forward.frame_size, a) != (1, 1):
        raise ValueError(f"The frames must be {forward.frame_size}, got {tuple(a.shape[2:])}.")
    return _static_mask(a, b, forward.vectors.detach(), backward.vectors.detach(), block)


@twin(fake=lambda luma0, *_: luma0.new_empty(luma0.shape, dtype=torch.bool))
def _static_mask(
    luma0: Tensor, luma1: Tensor, forward: Tensor, backward: Tensor, block: int
) -> Tensor:
    a, b = luma0.short(), luma1.short()
    changed = (a - b).abs() > tuning.STATIC_TOLERANCE
    static = _outside(changed.any(3, keepdim=True), 2) | _outside(changed.any(2, keepdim=True), 3)
    if min(a.shape[2:]) < 8:
        return static
    overlays = _overlay_cells(a, b, fixed_point(forward, 1), fixed_point(backward, 1), block)
    return static | (per_pixel(overlays, (8, 8), a) & ~changed)


def _outside(flags: Tensor, dim: int) -> Tensor:
    """Before the first and after the last flag along `dim`."""
    so_far = flags.cumsum(dim)
    return ~flags & ((so_far == 0) | (so_far == so_far.narrow(dim, -1, 1)))


def _overlay_cells(a: Tensor, b: Tensor, forward: Tensor, backward: Tensor, block: int) -> Tensor:
    height, width = a.shape[2:]
    grid = corners(a.new_empty(grid_size((height, width), (8, 8))), (8, 8))[None]
    first, last = constant([(0, 0), (width - 8, height - 8)], a.device).view(2, 2, 1, 1)
    home = grid.clamp(first, last)

    def cells(planes: Tensor, shift: Tensor | int = 0) -> Tensor:
        return patches(planes, (home + shift).clamp(first, last), 8, 8)

    forward, backward = (pick(v, *(grid // block).unbind(1)) for v in (forward, backward))
    still0, still1 = cells(a), cells(b)
    change = (still0 - still1).abs()
    moving = (change > tuning.STATIC_TOLERANCE).sum((2, 3)) >= tuning.MOVING_PIXELS
    pan = _median(forward.clamp(-tuning.FASTEST_PAN, tuning.FASTEST_PAN), moving)

    misses = (still0 - cells(b, pan)).abs(), (still1 - cells(a, -pan)).abs()
    panning = (misses[0] - change).flatten(1).sum(1).view(-1, 1, 1, 1) < 0
    unexplained = torch.zeros_like(change, dtype=torch.bool)
    for miss, own, other, vectors in zip(
        misses, (still0, still1), (b, a), (forward, backward), strict=True
    ):
        at_rest = (vectors == 0).all(1)[:, None, None, None]
        locally = at_rest | ((own - cells(other, vectors)).abs() > tuning.UNEXPLAINED)
        unexplained |= (miss > tuning.UNEXPLAINED) & locally

    # A lone equal pixel is chance: it counts only after an equal one to its left or above it.
    equal = change == 0
    after = F.pad(equal, (0, 0, 0, 0, 1, -1)) | F.pad(equal, (0, 0, 0, 0, 0, 0, 1, -1))
    witnesses = (equal & after & unexplained).sum((2, 3))
    return panning & (neighbours(witnesses).sum(4) >= tuning.WITNESSES)


def _median(vectors: Tensor, chosen: Tensor) -> Tensor:
    """The lower median of the chosen x and of the chosen y, or zero. (N, 2, 1, 1)"""
    count = chosen.flatten(2).sum(2, keepdim=True)
    ordered = vectors.masked_fill(~chosen, tuning.FASTEST_PAN).flatten(2).sort(2).values
    middle = ordered.gather(2, ((count - 1) // 2).clamp(min=0).expand(-1, 2, -1))
    return (middle * (count > 0))[..., None]
