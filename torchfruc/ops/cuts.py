"""Scene cuts, judged by the error that motion compensation leaves, and by the pairs around."""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning import cuts as tuning
from torchfruc._tuning.cuts import SKETCH_GAIN, SKETCH_LIMIT, THUMBNAIL_BLOCK
from torchfruc._utils.limits import check_share
from torchfruc.ops.blocks import pick
from torchfruc.ops.paper.search import unilateral_search
from torchfruc.ops.pyramid.guide import guide

CUT_THRESHOLD = 0.73


def detect_cuts(frame0: Tensor, frame1: Tensor, *, threshold: float = CUT_THRESHOLD) -> Tensor:
    """Whether each pair's frames, seen by themselves, belong to different shots.

    Both frames are reduced to sketches: thumbnails without letterbox bars, band-passed and scaled
    to a fixed contrast, so that fades and dark shots look like any other. A cut is a pair whose
    light and dark areas have moved, and where block matching leaves more than `threshold` of the
    detail unexplained, at two thumbnail sizes. If a frame is blank, a cut is a large jump in
    brightness. Clips go on to compare each such pair with those around it.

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
    return _detect_cuts(*guide(frame0, frame1), check_share("threshold", threshold))


@twin(fake=lambda luma0, *_: luma0.new_empty(luma0.shape[0], dtype=torch.bool))
def _detect_cuts(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    return _cut_evidence(luma0, luma1, threshold)[:, 0] != tuning.NO_CUT


def cut_evidence(frame0: Tensor, frame1: Tensor, *, threshold: float = CUT_THRESHOLD) -> Tensor:
    """What `confirm_cuts` needs to know of each pair, as (N, 3) int32.

    The columns are its verdict (`NO_CUT`, `SUSPECT` or `SURE`), and the mean size and the mean of
    the change from one small thumbnail to the other.
    """
    return _cut_evidence(*guide(frame0, frame1), check_share("threshold", threshold))


@twin(fake=lambda luma0, *_: luma0.new_empty(luma0.shape[0], 3, dtype=torch.int32))
def _cut_evidence(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    pairs = torch.cat([luma0, luma1], dim=1)
    small, large = (_thumbnails(pairs, size) for size in tuning.THUMBNAIL_SIZES)
    difference = (small[:, 1] - small[:, 0]).flatten(1)
    change, shift = (d.sum(1) // d.shape[1] for d in (difference.abs(), difference))

    (coarse, flat, inside), (fine, _, _) = _score(small), _score(large)
    score = torch.minimum(coarse, fine) * _rearranged(small, inside, shift)
    suspect = torch.where(flat, (change >= tuning.FLAT_JUMP).float(), score) > threshold
    sure = suspect & ~flat & ((score - tuning.SURE_SCORE) * change.float() > tuning.SURE_CHANGE)
    return torch.stack([suspect.long() + sure, change, shift], dim=1).int()


def _empty_verdicts(own: Tensor, before: Tensor, after: Tensor, gaps: Tensor) -> tuple[Tensor, ...]:
    return own.new_empty(own.shape[0], dtype=torch.bool), gaps.new_empty(gaps.shape)


@twin(fake=_empty_verdicts)
def confirm_cuts(own: Tensor, before: Tensor, after: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
    """Which pairs are cuts. A cut changes more than the pairs around it; fast action does not.

    Nor is a flash a cut: there the whole picture turns brighter, or darker, and starts back.

    Args:
        own, before, after: The `cut_evidence` of each pair and of its neighbours. (N, 3)
        gaps: The neighbours' durations over the pair's; 0 for one that is missing. (N, 2)

    Returns:
        True for a cut (N,), and `gaps` with 0 for a neighbour that may be in another shot.
    """
    verdict, change, shift = own[:, :, None].unbind(1)
    present = gaps > 0
    verdicts, changes, shifts = (torch.stack([before, after], dim=2) * present[:, None]).unbind(1)
    over = torch.where(present.all(1, keepdim=True), tuning.OVER_BOTH, tuning.OVER_LONE)
    stands_out = (2 * change > over * changes).all(1, keepdim=True)
    stands_out |= ((2 * change > tuning.OVER_EITHER * changes) & present).any(1, keepdim=True)
    undone = tuning.FLASH_DECAY * shifts * shift < -shift * shift
    undone &= tuning.FLASH_RETURN * shifts.abs() >= changes
    flash = undone.any(1, keepdim=True) & (tuning.FLASH_PURITY * (change - shift.abs()) <= change)
    cuts = ((verdict == tuning.SURE) | ((verdict == tuning.SUSPECT) & stands_out)) & ~flash
    return cuts[:, 0], gaps * (present & (verdict + verdicts == tuning.NO_CUT))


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


def _rearranged(thumbnails: Tensor, inside: Tensor, shift: Tensor) -> Tensor:
    """Whether the frames differ by more than a change of brightness and contrast, and noise."""
    area = inside.sum((2, 3), keepdim=True).clamp(min=1)
    centred = (thumbnails - (thumbnails * inside).sum((2, 3), keepdim=True) // area) * inside
    spreads = centred.abs().sum((2, 3), keepdim=True) // area
    plain, scaled = (
        (planes[:, :1] - planes[:, 1:]).abs().sum((2, 3), keepdim=True) // area
        for planes in (centred, centred * spreads.flip(1))
    )
    noise = tuning.LEAST_CHANGE + shift.abs().clamp(max=tuning.FADE_NOISE) // 2
    moved = tuning.REARRANGED_PART * scaled >= spreads[:, :1] * spreads[:, 1:]
    return moved.flatten() & (plain.flatten() >= noise)


def _score(thumbnails: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For (N, 2, h, w) pairs, the share of detail that matching leaves unexplained. (N,)

    Also whether a frame has no detail (N,), and the picture between the bars (N, 1, h, w).
    """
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

    flat = (energy <= tuning.FLAT_DETAIL * area).flatten(1).any(1)
    return left.float() / whole.clamp(min=1).float(), flat, inside
