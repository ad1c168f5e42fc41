"""Overlays that stand still in front of a moving picture, and text that changes in place.

Both must be cross-faded instead of moved, and both are finer than a block, so they are found for
each pixel. Evidence is summed in *cells* of 8x8 pixels.

An overlay, such as a logo or a HUD, is found by its *witnesses*. A witness is a pixel with strong
detail that stays the same, although the motion around it should have changed it. A few arise by
chance in any texture. Where there are many, all steady pixels nearby belong to the overlay. Lossy
coding makes overlays flicker a little, so with a neighbouring pair as further evidence, pixels
need only be nearly the same. In a lone pair they must be exactly equal.

Changed text, such as a new subtitle, is sharp detail that stands still in a neighbouring pair, but
that changes in this one in a way that no vector explains. Without a cross-fade, the old letters
would slide into the new ones.
"""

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
    """Mark the pixels that must not be moved, judging each pair by itself.

    These are the bars, and overlays that are exactly equal in both frames although the picture
    around them moves. In a clip, `find_overlays` adds those that lossy coding has altered.

    Args:
        frame0: The earlier frames. (N, C, H, W)
        frame1: The later frames, likewise.
        forward: The field from frame0 to frame1, as from `pyramid_search`.
        backward: The field from frame1 to frame0.
        picture: The box outside which all is static. By default `find_picture` finds it.
            int32 (N, 4)

    Returns:
        True for static pixels. bool (N, 1, H, W)
    """
    luma0, luma1 = luma(frame0, frame1)
    block = check_fields(luma0, forward, backward)
    picture = find_picture(luma0, luma1) if picture is None else as_picture(picture, luma0)
    fields = forward.vectors.detach(), backward.vectors.detach()
    # This is the op of `find_overlays`. With `scales` and `gaps` of zero, it ignores the frames
    # before and after the pairs, so any frame can stand in for them.
    _, _, zeros = neighbours_of(None, fields[0])
    outer_frames = [luma0[:1]] * 4
    no_mask = luma0[:, :0]
    static, _ = held_pixels(
        luma0, luma1, *outer_frames, no_mask, *fields, picture, zeros, zeros, block
    )
    return static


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
    """Find overlays and changed text in N consecutive pairs, with the help of their neighbours.

    An overlay, such as a logo, is detail that stays in place through a pair and one of its
    neighbours, although the picture around it moves. Changed text is detail that stands still
    before or after the pair, but that the pair's vectors fail to explain. Both are cross-faded.

    Args:
        guides: The earlier and the later frames of the pairs, or their luma, in order of time.
            2 x (N, C, H, W)
        forward: Their forward fields, as from `pyramid_search`.
        backward: Their backward fields.
        before: Both frames of the pair before the first. 2 x (1, C, H, W)
        after: Both frames of the pair after the last. 2 x (1, C, H, W)
        gaps: As in `neighbouring_motion`. (N, 2)
        static: Pixels that are already known to be static. bool (N, 1, H, W)
        picture: The box between any black bars, from `find_picture`. int32 (N, 4)
        neighbours: From `neighbouring_motion`. Without it, overlays must be exactly equal.

    Returns:
        The `static` and `fade` arguments of `weighted_obmc`. The first is True for pixels that are
        never moved, bool (N, 1, H, W). The second is the cross-fade's weight in each pixel, from 0
        to 255, uint8 (N, 1, H, W).
    """
    luma0, luma1 = luma(*guides)
    before = luma(*before)
    after = luma(*after)
    device = luma0.device
    block = check_fields(luma0, forward, backward)
    for name, pair in (("before", before), ("after", after)):
        check_tensor(f"The luma of {name}", pair[0], (1, *luma0.shape[1:]), torch.uint8, device)
    check_grid("gaps", gaps, (luma0.shape[0], 2), forward)
    if static is None:
        static = luma0[:, :0]
    else:
        check_tensor("static", static, luma0.shape, torch.bool, device)
    fields = forward.vectors.detach(), backward.vectors.detach()
    _, _, scales = neighbours_of(neighbours, fields[0])
    picture = as_picture(picture, luma0)
    return held_pixels(
        luma0, luma1, *before, *after, static, *fields, picture, scales, gaps.detach(), block
    )


def _fake_masks(luma0: Tensor, *_: object) -> Pair:
    return luma0.new_empty(luma0.shape, dtype=torch.bool), luma0.new_empty(luma0.shape)


@twin(fake=_fake_masks)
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
    """The custom op of `find_overlays`. A `static` with no channels stands for None."""
    height, width = luma0.shape[2:]
    box = bounds(picture, luma0)
    # All planes are read onto a canvas of whole cells, with the picture's edge repeated outside it.
    rows, columns = grid_size((height, width), (CELL, CELL))
    canvas = luma0.new_empty(rows * CELL, columns * CELL)
    pixels = corners(canvas, (1, 1))[None]

    def read(planes: Tensor, shift: Tensor | int = 0) -> Tensor:
        return pick(planes, *within(pixels + shift, box).unbind(1)).short()

    # In tensors with two channels, the first is about frame0 and the previous pair, and the second
    # is about frame1 and the next pair.
    frames = read(torch.cat([luma0, luma1], dim=1))
    detail = _detail(frames)
    pairs = (before0, before1), (luma0, luma1), (after0, after1)
    changes = torch.cat([(a.short() - b).abs() for a, b in pairs])  # N + 2, in order of time
    change = read(changes[1:-1])
    outer_change = read(torch.cat([changes[:-2], changes[2:]], dim=1))

    tile = TILE * reduction(height, width)
    background = (background_motion(forward, block, luma0, box) + 2) >> 2  # in whole pixels
    background = per_pixel(background, (tile, tile), canvas)

    # For each frame, two errors against the other frame. The residual is that of the frame's own
    # vectors. The motion error is the least that any nearby motion, other than rest, leaves.
    residuals = []
    motion_errors = []
    for index, (other, vectors, sign) in enumerate(((luma1, forward, 1), (luma0, backward, -1))):
        frame = frames[:, index, None]
        half_pixels = per_pixel(fixed_point(vectors, 2), (block, block), canvas)
        # Any value between the two pixels around a half-pixel position counts as a match.
        around = read(other, half_pixels >> 1), read(other, (half_pixels + 1) >> 1)
        residual = (frame - frame.clamp(torch.minimum(*around), torch.maximum(*around))).abs()
        error = (frame - read(other, sign * background)).abs()
        block_moves = (half_pixels.abs() > 1).any(1, keepdim=True)
        residuals.append(residual)
        motion_errors.append(torch.where(block_moves, torch.minimum(error, residual), error))

    # If one direction's vector takes a cell out of the picture, use only the other's error.
    cell_first = within(pixels // CELL * CELL, box)
    cell_last = within(pixels // CELL * CELL + (CELL - 1), box)
    leaves0, leaves1 = (
        outside(cell_first + shift, box) | outside(cell_last + shift, box)
        for shift in (background, -background)
    )
    error0, error1 = motion_errors
    motion_error = (error0 + error1 + 1) >> 1
    error_inside = torch.where(
        leaves0 | leaves1, error0 * ~leaves0 + error1 * ~leaves1, motion_error
    )

    overlay = _overlay_fade(change, outer_change, detail, motion_error, error_inside, scales > 0)
    text = _text_fade(change, outer_change, detail, torch.cat(residuals, dim=1), gaps > 0)
    overlay = overlay[..., :height, :width]
    text = text[..., :height, :width]
    bars = outside(pixels[..., :height, :width], box)
    static = bars | static.bool().any(1, keepdim=True) | (overlay == FULL_FADE)
    return static, torch.maximum(overlay, text).byte()


def _detail(frames: Tensor) -> Tensor:
    """High-pass filter: subtract the mean of the four pixels that are `DETAIL` away."""
    height, width = frames.shape[2:]
    span = 2 * DETAIL
    padded = pad(frames, DETAIL, height + span, width + span)
    rows = padded[..., DETAIL:-DETAIL, :]
    columns = padded[..., DETAIL:-DETAIL]
    across = (rows[..., :-span] + rows[..., span:] + 1) >> 1
    down = (columns[..., :-span, :] + columns[..., span:, :] + 1) >> 1
    return frames - ((across + down + 1) >> 1)


def _overlay_fade(
    change: Tensor,
    outer_change: Tensor,
    detail: Tensor,
    motion_error: Tensor,
    error_inside: Tensor,
    neighbour_moves: Tensor,
) -> Tensor:
    """Return the cross-fade's weight in the pixels of overlays, from 0 to `FULL_FADE`.

    Args:
        change: The absolute difference between the pair's frames. (N, 1, H, W)
        outer_change: That of the previous and of the next pair. (N, 2, H, W)
        detail: The `_detail` of both frames. (N, 2, H, W)
        motion_error: The error if the pixel moved with its surroundings. (N, 1, H, W)
        error_inside: The same, without the directions that leave the picture.
        neighbour_moves: Which neighbours move enough to be evidence. (N, 2)
    """
    # A pixel's drift is its change in the pair, or in the steadier neighbour if that is more.
    # With no neighbour, any change at all counts as the largest.
    has_neighbour = neighbour_moves.any(1).view(-1, 1, 1, 1)
    steadier = outer_change.masked_fill(~neighbour_moves[..., None, None], 255)
    steadier = steadier.amin(1, keepdim=True)
    drift = torch.where(has_neighbour, steadier, 255 * change.sign()).maximum(change)
    is_steady = drift <= tuning.CODING_NOISE

    # The contrast is the detail that both frames have, with the same sign.
    contrast = torch.maximum(detail.amin(1, keepdim=True), -detail.amax(1, keepdim=True))
    contrast = contrast.clamp(min=0)
    threshold = tuning.STANDS_OUT + tuning.PER_DRIFT * drift
    is_witness = is_steady & (torch.minimum(contrast, error_inside) > threshold)

    weight = _ramp(window_sums(_cell_sums(is_witness), 3, 3), *tuning.WITNESSES)
    # A lone pair yields only a static mask, so its weights are all or nothing.
    weight = weight * (has_neighbour | (weight == FULL_FADE))
    tolerance = (contrast >> tuning.TOLERANCE_BITS) + (motion_error >> tuning.TOLERANCE_BITS)
    return per_pixel(weight, (CELL, CELL), change) * (is_steady & (drift <= tolerance))


def _text_fade(
    change: Tensor, outer_change: Tensor, detail: Tensor, residual: Tensor, has_neighbour: Tensor
) -> Tensor:
    """Return the cross-fade's weight around changed text, from 0 to `FULL_FADE`.

    `residual` is the error of each frame's own vectors (N, 2, H, W), and `has_neighbour` says which
    neighbours exist (N, 2). The other arguments are as in `_overlay_fade`.
    """
    still_outside = (outer_change <= tuning.HELD) & has_neighbour[..., None, None]
    is_replaced = still_outside & (change > tuning.REPLACED) & (2 * residual > change)
    lost_detail = (detail.abs() - tuning.SHARP).clamp(min=0).minimum(change) * is_replaced

    # Ordinary occlusion loses some detail too, so only what exceeds a share of all change counts.
    allowance = tuning.LOST_SHARE * _cell_sums(change) >> 8
    excess = _cell_sums(lost_detail).sum(1, keepdim=True) - allowance
    window = 2 * TEXT_REACH + 1
    padding = (TEXT_REACH,) * 4
    nearby = F.pad(excess, padding).unfold(2, window, 1).sum(4).unfold(3, window, 1).sum(4)
    weights = _ramp(nearby, *tuning.LOST) * (excess > 0)

    # Each corner of a cell takes the largest weight nearby. Pixels are bilinear between corners.
    weights = F.pad(weights, padding)
    weights = weights.unfold(2, window - 1, 1).amax(4).unfold(3, window - 1, 1).amax(4)
    fractions = 2 * torch.arange(CELL, device=change.device, dtype=torch.int32) + 1
    for _ in range(2):  # across, and after the transpose, down
        left = weights[..., :-1, None]
        right = weights[..., 1:, None]
        weights = (left * (2 * CELL - fractions) + right * fractions).flatten(3).mT
    return weights // (2 * CELL) ** 2


def _cell_sums(pixels: Tensor) -> Tensor:
    rows = pixels.unflatten(2, (-1, CELL)).sum(3, dtype=torch.int16)
    return rows.unflatten(3, (-1, CELL)).sum(4, dtype=torch.int32)


def _ramp(evidence: Tensor, none: int, full: int) -> Tensor:
    """Map `evidence` linearly from [none, full] to [0, FULL_FADE], and clamp it."""
    return ((evidence.clamp(none, full) - none) * FULL_FADE // (full - none)).int()
