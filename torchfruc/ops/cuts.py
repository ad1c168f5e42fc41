"""Scene cut detection.

A cut is a change that motion cannot explain. Each pair is first judged by itself:

1. Both frames are reduced to thumbnails, and any black bars are left out.
2. Each thumbnail becomes a *sketch*: it is band-pass filtered and scaled to a fixed contrast, so
   that fades and dark shots look like any other.
3. The sketches are block-matched in both directions. The pair's score is the share of their detail
   that remains unexplained.

Fast action and flashes can score high too. So in a clip, `confirm_cuts` also compares each suspect
pair with the pairs before and after it.
"""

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
    """Find the pairs whose two frames belong to different shots.

    A pair is a cut if its light and dark areas have moved, and block matching on thumbnails leaves
    more than `threshold` of their detail unexplained. If either frame is blank, a cut is a large
    jump in brightness. Each pair is judged alone here. Calls on clips go on to compare it with the
    pairs around it.

    Args:
        frame0: The earlier frames. (N, C, H, W)
        frame1: The later frames, likewise.
        threshold: From 0 to 1. A higher one finds fewer cuts. Unrelated shots score about 0.8.

    Returns:
        True for each pair that is a cut. bool (N,)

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
    """Measure what `confirm_cuts` needs to know of each pair. The arguments are `detect_cuts`'s.

    Returns:
        int32 (N, 3). The columns are the verdict (`NO_CUT`, `SUSPECT` or `SURE`), the mean absolute
        difference between the thumbnails, and their mean signed difference, which is the change of
        brightness. Both means are in sixteenths of a level.
    """
    return _cut_evidence(*guide(frame0, frame1), check_share("threshold", threshold))


@twin(fake=lambda luma0, *_: luma0.new_empty(luma0.shape[0], 3, dtype=torch.int32))
def _cut_evidence(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    pairs = torch.cat([luma0, luma1], dim=1)
    small, large = (_thumbnails(pairs, size) for size in tuning.THUMBNAIL_SIZES)
    difference = (small[:, 1] - small[:, 0]).flatten(1)
    change = difference.abs().sum(1) // difference.shape[1]
    brightening = difference.sum(1) // difference.shape[1]

    # A pair is no cut if matching succeeds at either size.
    small_score, is_blank, inside = _unexplained_detail(small)
    large_score, _, _ = _unexplained_detail(large)
    score = torch.minimum(small_score, large_score) * _is_rearranged(small, inside, brightening)

    jumps = change >= tuning.FLAT_JUMP
    is_suspect = torch.where(is_blank, jumps.float(), score) > threshold
    is_strong = (score - tuning.SURE_SCORE) * change.float() > tuning.SURE_CHANGE
    is_sure = is_suspect & ~is_blank & is_strong
    verdict = is_suspect.long() + is_sure  # counts up from NO_CUT through SUSPECT to SURE
    return torch.stack([verdict, change, brightening], dim=1).int()


def _fake_confirm(own: Tensor, before: Tensor, after: Tensor, gaps: Tensor) -> tuple[Tensor, ...]:
    return own.new_empty(own.shape[0], dtype=torch.bool), gaps.new_empty(gaps.shape)


@twin(fake=_fake_confirm)
def confirm_cuts(own: Tensor, before: Tensor, after: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
    """Decide which pairs are cuts, by comparing each with the pairs before and after it.

    A cut changes the picture more than its neighbours do, and fast action does not. A flash is no
    cut either: the whole picture turns brighter or darker, and a neighbour changes the other way.

    Args:
        own: The `cut_evidence` of each pair. (N, 3)
        before: That of the pair before each.
        after: That of the pair after each.
        gaps: The durations of those two over the pair's own, or 0 for a missing one. (N, 2)

    Returns:
        True for each cut (N,), and `gaps` with 0 for any neighbour that may be in another shot.
    """
    # The pair's own values are (N, 1). The neighbours' are (N, 2), and zero for a missing one.
    verdict, change, brightening = own[:, :, None].unbind(1)
    present = gaps > 0
    outer = torch.stack([before, after], dim=2) * present[:, None]
    outer_verdict, outer_change, outer_brightening = outer.unbind(1)

    # The ratios are in halves, hence the factors of 2.
    ratio = torch.where(present.all(1, keepdim=True), tuning.OVER_BOTH, tuning.OVER_LONE)
    exceeds = 2 * change > ratio * outer_change
    far_exceeds = (2 * change > tuning.OVER_EITHER * outer_change) & present
    stands_out = exceeds.all(1, keepdim=True) | far_exceeds.any(1, keepdim=True)

    # This is outer_brightening / brightening < -1 / FLASH_DECAY, without the division.
    reverses = tuning.FLASH_DECAY * outer_brightening * brightening < -brightening * brightening
    reverses &= tuning.FLASH_RETURN * outer_brightening.abs() >= outer_change
    only_brightness = tuning.FLASH_PURITY * (change - brightening.abs()) <= change
    is_flash = reverses.any(1, keepdim=True) & only_brightness

    is_cut = (verdict == tuning.SURE) | ((verdict == tuning.SUSPECT) & stands_out)
    same_shot = present & (verdict + outer_verdict == tuning.NO_CUT)  # neither is even suspect
    return (is_cut & ~is_flash)[:, 0], gaps * same_shot


def _thumbnails(pairs: Tensor, size: int) -> Tensor:
    """Average-pool (N, 2, H, W) luma to at most `size` a side, in sixteenths of a level."""
    rows, columns = tuning.thumbnail_cell(pairs.shape[2], pairs.shape[3], size)
    cells = pairs.unfold(2, rows, rows).unfold(3, columns, columns)
    return 16 * cells.sum((4, 5), dtype=torch.int32) // (rows * columns)


def _lines_between_bars(thumbnails: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Find the rows (`dim=2`) or the columns (`dim=3`) that lie between the bars.

    Returns:
        Indices that replicate-pad those lines over the bars and 3 lines beyond (N, lines + 6), and
        a mask of the lines themselves (N, lines).
    """
    other_dims = (1, 3 if dim == 2 else 2)
    is_varied = thumbnails.amax(other_dims) - thumbnails.amin(other_dims) > tuning.BAR_SPREAD
    count = is_varied.shape[1]
    lines = torch.arange(count, device=thumbnails.device)
    # The outermost varied lines may be part bar, so they are left out too.
    first = torch.where(is_varied, lines, count).amin(1, keepdim=True) + 1
    last = torch.where(is_varied, lines, -1).amax(1, keepdim=True) - 1
    padded = torch.arange(-3, count + 3, device=thumbnails.device)
    indices = torch.minimum(torch.maximum(padded, first), last)
    return indices, (first <= lines) & (lines <= last)


def _box_sums(planes: Tensor, size: int) -> Tensor:
    """Sum every `size` x `size` window, with no padding."""
    return planes.unfold(2, size, 1).sum(4).unfold(3, size, 1).sum(4)


def _is_rearranged(thumbnails: Tensor, inside: Tensor, brightening: Tensor) -> Tensor:
    """Return whether the frames differ by more than brightness, contrast and noise. (N,)"""
    area = inside.sum((2, 3), keepdim=True).clamp(min=1)

    def mean(planes: Tensor) -> Tensor:
        return planes.sum((2, 3), keepdim=True) // area

    centred = (thumbnails - mean(thumbnails * inside)) * inside
    difference = mean((centred[:, :1] - centred[:, 1:]).abs())
    noise = tuning.LEAST_CHANGE + brightening.abs().clamp(max=tuning.FADE_NOISE) // 2

    # Multiplying each frame by the other's contrast equalises them without a division.
    contrast = mean(centred.abs())
    equalised = centred * contrast.flip(1)
    equalised_difference = mean((equalised[:, :1] - equalised[:, 1:]).abs())
    has_moved = tuning.REARRANGED_PART * equalised_difference >= contrast[:, :1] * contrast[:, 1:]
    return has_moved.flatten() & (difference.flatten() >= noise)


def _unexplained_detail(thumbnails: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Block-match the sketches of (N, 2, h, w) pairs of thumbnails.

    Returns:
        The share of the detail that matching leaves unexplained (N,), whether either frame is blank
        (N,), and a mask of the picture between the bars (N, 1, h, w).
    """
    y, rows_inside = _lines_between_bars(thumbnails, 2)
    x, columns_inside = _lines_between_bars(thumbnails, 3)
    padded = pick(thumbnails, x[:, None], y[:, :, None])
    inside = rows_inside[:, None, :, None] & columns_inside[:, None, None]
    area = inside.sum((2, 3), keepdim=True)

    # The band-pass filter is the 3x3 mean minus the 7x7 mean, times 9 * 49 to stay in integers.
    detail = (49 * _box_sums(padded[..., 2:-2, 2:-2], 3) - 9 * _box_sums(padded, 7)) * inside
    total_detail = detail.abs().sum((2, 3), keepdim=True)
    is_blank = (total_detail <= tuning.FLAT_DETAIL * area).flatten(1).any(1)
    gain = (SKETCH_GAIN * area).float() / total_detail.clamp(min=1).float()
    sketches = ((detail.float() * gain).round().clamp(-SKETCH_LIMIT, SKETCH_LIMIT) + 128).byte()

    # Both directions are searched as one batch. A block's SAD against plain grey is its detail.
    source = sketches.flatten(0, 1)[:, None]
    target = sketches.flip(1).flatten(0, 1)[:, None]
    grey = torch.full_like(source, 128)
    block = THUMBNAIL_BLOCK
    block_errors = unilateral_search(source, target, block_size=block, search_range=block).costs
    block_detail = unilateral_search(source, grey, block_size=block, search_range=0).costs
    unexplained = torch.minimum(block_errors, block_detail).view(len(sketches), -1).sum(1)
    total = block_detail.view(len(sketches), -1).sum(1)
    return unexplained.float() / total.clamp(min=1).float(), is_blank, inside
