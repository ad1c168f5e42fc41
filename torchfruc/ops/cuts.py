"""Scene cuts, judged by the error that motion compensation leaves."""

import torch
from torch import Tensor

from torchfruc.limits import check_share
from torchfruc.ops.blocks import pick
from torchfruc.ops.frames import luma
from torchfruc.ops.paper.search import unilateral_search
from torchfruc.ops.twins import twin
from torchfruc.tuning import cuts as tuning
from torchfruc.tuning.cuts import SKETCH_GAIN, SKETCH_LIMIT, THUMBNAIL_BLOCK

CUT_THRESHOLD = 0.73


def detect_cuts(frame0: Tensor, frame1: Tensor, *, threshold: float = CUT_THRESHOLD) -> Tensor:
    """Whether each pair's frames belong to different shots.

    Both frames are reduced to sketches: thumbnails without letterbox bars, band-passed and scaled
    to a fixed contrast, so that fades and dark shots look like any other. A cut is a pair where
    block matching leaves more than `threshold` of the detail unexplained, at two thumbnail sizes.
    If a frame is blank, a cut is a large jump in brightness.

    Args:
        frame0, frame1: (N, C, H, W)
        threshold: From 0 to 1; higher finds fewer cuts. Unrelated shots score about 0.8.

    Returns:
        True for a cut. (N,)

    Example:
        >>> one, other = torch.rand(2, 1, 3, 64, 64)
        >>> detect_cuts(torch.cat([one, one]), torch.cat([one.roll(5, -1), other]))
        tensor([False,  True])
    """
    return _detect_cuts(*luma(frame0, frame1), check_share("threshold", threshold))


@twin(fake=lambda luma0, *_: luma0.new_empty(luma0.shape[0], dtype=torch.bool))
def _detect_cuts(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    pairs = torch.cat([luma0, luma1], dim=1)
    small, large = (_score(_thumbnails(pairs, size)) for size in tuning.THUMBNAIL_SIZES)
    return torch.minimum(small, large) > threshold


def _thumbnails(pairs: Tensor, size: int) -> Tensor:
    tall, wide = tuning.thumbnail_cell(pairs.shape[2], pairs.shape[3], size)
    sums = pairs.unfold(2, tall, tall).unfold(3, wide, wide).sum((4, 5), dtype=torch.int32)
    return 16 * sums // (tall * wide)


def _picture(thumbnails: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Along `dim`: coordinates clamped to the picture between the bars, and which lie in it.

    The picture's outermost lines are left out, since they may be part bar.
    """
    others = (1, 5 - dim)
    varied = thumbnails.amax(others) - thumbnails.amin(others) > tuning.BAR_SPREAD
    at = torch.arange(varied.shape[1], device=varied.device)
    first = torch.where(varied, at, len(at)).amin(1, keepdim=True) + 1
    last = torch.where(varied, at, -1).amax(1, keepdim=True) - 1
    padded = torch.arange(-3, len(at) + 3, device=at.device)
    return torch.minimum(torch.maximum(padded, first), last), (first <= at) & (at <= last)


def _box(planes: Tensor, size: int) -> Tensor:
    return planes.unfold(2, size, 1).sum(4).unfold(3, size, 1).sum(4)


def _score(thumbnails: Tensor) -> Tensor:
    """The share of detail that matching leaves unexplained: (N, 2, h, w) to (N,)."""
    (y, rows), (x, columns) = _picture(thumbnails, 2), _picture(thumbnails, 3)
    padded = pick(thumbnails, x[:, None], y[:, :, None])
    inside = rows[:, None, :, None] & columns[:, None, None]
    detail = (49 * _box(padded[..., 2:-2, 2:-2], 3) - 9 * _box(padded, 7)) * inside
    area, energy = inside.sum((2, 3), keepdim=True), detail.abs().sum((2, 3), keepdim=True)
    gain = (SKETCH_GAIN * area).float() / energy.clamp(min=1).float()
    sketches = ((detail.float() * gain).round().clamp(-SKETCH_LIMIT, SKETCH_LIMIT) + 128).byte()

    source, target = sketches.flatten(0, 1)[:, None], sketches.flip(1).flatten(0, 1)[:, None]
    block = THUMBNAIL_BLOCK
    left = unilateral_search(source, target, block_size=block, search_range=block).costs
    blank = torch.full_like(source, 128)
    whole = unilateral_search(source, blank, block_size=block, search_range=0).costs
    left, whole = (c.view(len(sketches), -1).sum(1) for c in (torch.minimum(left, whole), whole))

    change = (thumbnails[:, 0] - thumbnails[:, 1]).abs().sum((1, 2)) // thumbnails[0, 0].numel()
    flat = (energy <= tuning.FLAT_DETAIL * area).flatten(1).any(1)
    unexplained = left.float() / whole.clamp(min=1).float() * (change >= tuning.LEAST_CHANGE)
    return torch.where(flat, (change >= tuning.FLAT_JUMP).float(), unexplained)
