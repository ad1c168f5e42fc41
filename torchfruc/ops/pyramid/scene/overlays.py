"""What stands still in front of a moving picture, and text that changes in place."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc._dispatch.twins import twin
from torchfruc._tuning import overlays as tuning
from torchfruc._tuning.overlays import CELL, DETAIL, TEXT_REACH
from torchfruc._tuning.rendering import FULL_FADE
from torchfruc._tuning.scene import TILE, reduction
from torchfruc.ops.blocks import corners, pad, per_pixel, pick, window_sums
from torchfruc.ops.field import MotionField, fixed_point, grid_size
from torchfruc.ops.frames import luma
from torchfruc.ops.pyramid.checks import as_picture, check_fields, check_grid, check_tensor
from torchfruc.ops.pyramid.neighbours import Neighbours, neighbours_of
from torchfruc.ops.pyramid.scene.background import background_motion
from torchfruc.ops.pyramid.scene.bars import bounds, find_picture, outside, within

Pair = tuple[Tensor, Tensor]


def static_mask(
    frame0: Tensor,
    frame1: Tensor,
    forward: MotionField,
    backward: MotionField,
    *,
    picture: Tensor | None = None,
) -> Tensor:
    """The bars, and the overlays that two frames prove: those that are exactly equal in both.

    This is `find_overlays` with no neighbours.

    Args:
        frame0, frame1: (N, C, H, W)
        forward, backward: Their fields, from `pyramid_search`.
        picture: All outside it is static. By default, what `find_picture` gives. (N, 4)

    Returns:
        True for static pixels. (N, 1, H, W)
    """
    a, b = luma(frame0, frame1)
    block = check_fields(a, forward, backward)
    picture = find_picture(a, b) if picture is None else as_picture(picture, a)
    fields = forward.vectors.detach(), backward.vectors.detach()
    # With no neighbours, the op reads none of the four frames before and after the pair.
    unread, no_neighbours = a[:1], neighbours_of(None, fields[0])[2]
    frames = a, b, unread, unread, unread, unread, a[:, :0]
    return held_pixels(*frames, *fields, picture, no_neighbours, no_neighbours, block)[0]


def find_overlays(
    guides: Pair,
    forward: MotionField,
    backward: MotionField,
    before: Pair,
    after: Pair,
    gaps: Tensor,
    *,
    static: Tensor | None = None,
    picture: Tensor | None = None,
    neighbours: Neighbours | None = None,
) -> Pair:
    """Where a cross-fade is right in each of consecutive pairs, and by how much.

    An overlay, such as a logo or a HUD, is detail that stays through a pair and through one of its
    neighbours, although the motion around it should have changed it. Near enough such pixels,
    all that change little for their contrast are kept in place.

    Changed text is detail that has stood still before the pair, or goes on to do so after it, but
    that the pair's vectors fail to carry. Where it is a large part of all change, the area is
    cross-faded. Otherwise old letters would slide into new ones.

    Args:
        guides: The frames of N pairs in order of time, or their luma. 2 x (N, C, H, W)
        forward, backward: Their fields, from `pyramid_search`.
        before, after: Those of the pair before the first, and after the last. 2 x (1, C, H, W)
        gaps: As for `neighbouring_motion`. (N, 2)
        static: Pixels that are known to be static. (N, 1, H, W)
        picture: From `find_picture`. (N, 4)
        neighbours: From `neighbouring_motion`. Without it, overlays must be exactly equal.

    Returns:
        `static` and `fade`, for `weighted_obmc`.
    """
    (a, b), before, after = luma(*guides), luma(*before), luma(*after)
    block, device = check_fields(a, forward, backward), a.device
    for name, outer in (("before", before), ("after", after)):
        check_tensor(f"The luma of {name}", outer[0], (1, *a.shape[1:]), torch.uint8, device)
    check_grid("gaps", gaps, (a.shape[0], 2), forward)
    known = (
        a[:, :0] if static is None else check_tensor("static", static, a.shape, torch.bool, device)
    )
    fields = forward.vectors.detach(), backward.vectors.detach()
    evidence = neighbours_of(neighbours, fields[0])[2], gaps.detach()
    return held_pixels(
        a, b, *before, *after, known, *fields, as_picture(picture, a), *evidence, block
    )


def _empty_masks(luma0: Tensor, *_: object) -> Pair:
    return luma0.new_empty(luma0.shape, dtype=torch.bool), luma0.new_empty(luma0.shape)


@twin(fake=_empty_masks)
def held_pixels(
    luma0: Tensor,
    luma1: Tensor,
    before0: Tensor,
    before1: Tensor,
    after0: Tensor,
    after1: Tensor,
    static: Tensor,
    forward: Tensor,
    backward: Tensor,
    picture: Tensor,
    scales: Tensor,
    gaps: Tensor,
    block: int,
) -> tuple[Tensor, Tensor]:
    """`find_overlays`, unchecked. Where it is missing, `static` has no channels."""
    (height, width), box = luma0.shape[2:], bounds(picture, luma0)
    rows, columns = grid_size((height, width), (CELL, CELL))
    canvas = luma0.new_empty(rows * CELL, columns * CELL)
    home, side = corners(canvas, (1, 1))[None], TILE * reduction(height, width)

    def read(planes: Tensor, shift: Tensor | int = 0) -> Tensor:
        return pick(planes, *within(home + shift, box).unbind(1)).short()

    # In each of these, frame0 and what comes before it is channel 0, and frame1 is channel 1.
    own, changes = read(torch.cat([luma0, luma1], dim=1)), (luma0.short() - luma1).abs()
    first, last = (before0.short() - before1).abs(), (after0.short() - after1).abs()
    changes, change = torch.cat([first, changes, last]), read(changes)
    outer, detail = read(torch.cat([changes[:-2], changes[2:]], dim=1)), _detail(own)
    around = per_pixel(
        (background_motion(forward, block, luma0, box) + 2) >> 2, (side, side), canvas
    )
    residuals, misses = [], []
    for k, (other, field, sign) in enumerate(((luma1, forward, 1), (luma0, backward, -1))):
        here, halves = own[:, k, None], per_pixel(fixed_point(field, 2), (block, block), canvas)
        ends = read(other, halves >> 1), read(other, (halves + 1) >> 1)
        residuals.append((here - here.clamp(torch.minimum(*ends), torch.maximum(*ends))).abs())
        miss, moves = (here - read(other, sign * around)).abs(), (halves.abs() > 1).any(1, True)
        misses.append(torch.where(moves, torch.minimum(miss, residuals[-1]), miss))

    # A way that leads out of the picture makes no witness, so there only the other counts.
    first, last = (within(home // CELL * CELL + corner, box) for corner in (0, CELL - 1))
    gone = [outside(first + way, box) | outside(last + way, box) for way in (around, -around)]
    miss = (misses[0] + misses[1] + 1) >> 1
    proven = torch.where(gone[0] | gone[1], misses[0] * ~gone[0] + misses[1] * ~gone[1], miss)

    overlay = _overlays(change, outer, detail, (miss, proven), scales > 0)
    text = _changed_text(change, outer, detail, torch.cat(residuals, dim=1), gaps > 0)
    overlay, text = overlay[..., :height, :width], text[..., :height, :width]
    known = outside(home[..., :height, :width], box) | static.bool().any(1, keepdim=True)
    return known | (overlay == FULL_FADE), torch.maximum(overlay, text).byte()


def _detail(frames: Tensor) -> Tensor:
    """Each pixel, less the mean of the four that are `DETAIL` away."""
    (height, width), far = frames.shape[2:], 2 * DETAIL
    padded = pad(frames, DETAIL, height + far, width + far)
    rows, columns = padded[..., DETAIL:-DETAIL, :], padded[..., DETAIL:-DETAIL]
    across = (rows[..., :-far] + rows[..., far:] + 1) >> 1
    down = (columns[..., :-far, :] + columns[..., far:, :] + 1) >> 1
    return frames - ((across + down + 1) >> 1)


def _overlays(
    change: Tensor, outer: Tensor, detail: Tensor, misses: Pair, moving: Tensor
) -> Tensor:
    """The cross-fade's share. `misses` are what the motion nearby leaves, and what that proves."""
    steadiest = outer.masked_fill(~moving[..., None, None], 255).amin(1, keepdim=True)
    linked = moving.any(1).view(-1, 1, 1, 1)
    drift = torch.where(linked, steadiest, 255 * change.sign()).maximum(change)
    edge = torch.maximum(detail.amin(1, keepdim=True), -detail.amax(1, keepdim=True)).clamp(min=0)
    quiet = drift <= tuning.CODING_NOISE
    witnesses = quiet & (
        torch.minimum(edge, misses[1]) > tuning.STANDS_OUT + tuning.PER_DRIFT * drift
    )
    share = _ramp(window_sums(_cells(witnesses), 3, 3), *tuning.WITNESSES)
    share = share * (linked | (share == FULL_FADE))  # a lone pair has only its static mask
    stays = quiet & (
        drift <= (edge >> tuning.TOLERANCE_BITS) + (misses[0] >> tuning.TOLERANCE_BITS)
    )
    return per_pixel(share, (CELL, CELL), change) * stays


def _changed_text(
    change: Tensor, outer: Tensor, detail: Tensor, residual: Tensor, known: Tensor
) -> Tensor:
    """The cross-fade's share. `residual` is what each frame's own vectors leave of it."""
    held = (outer <= tuning.HELD) & known[..., None, None]
    lost = held & (change > tuning.REPLACED) & (2 * residual > change)
    strength = (detail.abs() - tuning.SHARP).clamp(min=0).minimum(change) * lost
    excess = _cells(strength).sum(1, keepdim=True) - (tuning.LOST_SHARE * _cells(change) >> 8)
    span = 2 * TEXT_REACH + 1
    total = F.pad(excess, (TEXT_REACH,) * 4).unfold(2, span, 1).sum(4).unfold(3, span, 1).sum(4)
    # Each corner of a cell takes the largest share nearby, and the pixels are linear between them.
    shares = F.pad(_ramp(total, *tuning.LOST) * (excess > 0), (TEXT_REACH,) * 4)
    shares = shares.unfold(2, span - 1, 1).amax(4).unfold(3, span - 1, 1).amax(4)
    steps = 2 * torch.arange(CELL, device=change.device, dtype=torch.int32) + 1
    for _ in range(2):  # across, and then down
        left, right = shares[..., :-1, None], shares[..., 1:, None]
        shares = (left * (2 * CELL - steps) + right * steps).flatten(3).mT
    return shares // (2 * CELL) ** 2


def _cells(pixels: Tensor) -> Tensor:
    rows = pixels.unflatten(2, (-1, CELL)).sum(3, dtype=torch.int16)
    return rows.unflatten(3, (-1, CELL)).sum(4, dtype=torch.int32)


def _ramp(evidence: Tensor, none: int, full: int) -> Tensor:
    return ((evidence.clamp(none, full) - none) * FULL_FADE // (full - none)).int()
