"""Brightness matching, so that block matching still works when the lighting changes.

Block matching assumes that things keep their brightness. Fades, flashes and auto-exposure break
that. The correction is estimated on thumbnails, whose pixels are called *cells*:

1. A gain for each frame gives both the same contrast.
2. The thumbnails are block-matched on their high-pass detail, which lighting hardly changes.
3. The brightness difference along that motion is smoothed, trusting good matches most. Half of it
   is added to one frame, and half is subtracted from the other.
4. The correction is kept only if the thumbnails then match clearly better.

Gains are in 256ths, and offsets and differences are in sixteenths of a level.
"""

import torch
from torch import Tensor

from torchfruc._dispatch.backend import known_all_false
from torchfruc._dispatch.twins import twin
from torchfruc._tuning import scene as tuning
from torchfruc._tuning.scene import LIGHT_BLUR, LIGHT_REACH, THUMBNAIL, UNIT_GAIN
from torchfruc.ops.blocks import constant, corners, pad, per_pixel, pick, window_sums
from torchfruc.ops.frames import luma
from torchfruc.ops.pyramid.checks import as_picture
from torchfruc.ops.pyramid.scene.bars import bounds

_MATCH_SPACING = 4  # cells from one matching window to the next; a window is twice as wide
_SHIFTS = [
    (x, y)
    for y in range(-LIGHT_REACH, LIGHT_REACH + 1)
    for x in range(-LIGHT_REACH, LIGHT_REACH + 1)
]


def match_light(
    frame0: Tensor, frame1: Tensor, *, picture: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Bring the luma of both frames to the same brightness and contrast, halfway between theirs.

    The correction is a gain and a smoothly varying offset. It covers changes of exposure, flashes,
    fades, lamps and much of a dissolve. A pair is left as it is unless the correction makes it
    match clearly better. The result is for comparing the frames, and is never rendered.

    Args:
        frame0: The earlier frames. (N, C, H, W)
        frame1: The later frames, likewise.
        picture: The box between any black bars, from `find_picture`. int32 (N, 4)

    Returns:
        The brightness-matched luma of `frame0` and of `frame1`, each uint8 (N, 1, H, W), and a flag
        for each pair whose lighting changed, bool (N,).

    Example:
        >>> frame = torch.randint(200, (1, 1, 48, 48), dtype=torch.uint8)
        >>> a, b, changed = match_light(frame, frame + 40)
        >>> a.equal(frame + 20), b.equal(a), changed.item()
        (True, True, True)
    """
    luma0, luma1 = luma(frame0, frame1)
    picture = as_picture(picture, luma0)
    gains, offsets, changed = _measure_light(luma0, luma1, picture)
    if not known_all_false(changed):  # in most footage, `_relight` would only copy the frames
        luma0, luma1 = _relight(luma0, luma1, picture, gains, offsets)
    return luma0, luma1, changed


def _fake_measure(luma0: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    gains = luma0.new_empty(luma0.shape[0], 2, dtype=torch.int32)
    offsets = gains.new_empty(luma0.shape[0], 2, THUMBNAIL, THUMBNAIL)
    return gains, offsets, gains.new_empty(luma0.shape[0], dtype=torch.bool)


@twin(fake=_fake_measure)
def _measure_light(luma0: Tensor, luma1: Tensor, picture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Estimate the correction of each pair.

    The thumbnails always have `THUMBNAIL` cells a side, counted from the picture's top left corner.
    Cells beyond the picture repeat its last whole one.

    Returns:
        Each frame's gain (N, 2), its offset in each cell (N, 2, THUMBNAIL, THUMBNAIL), and whether
        the pair needs them (N,). If it does not, they are the identity.
    """
    cell_bits = tuning.light_cell(*luma0.shape[2:])
    first, last = bounds(picture, luma0)
    grid = corners(luma0.new_empty(THUMBNAIL, THUMBNAIL), (1, 1))
    last_cell = (((last + 1 - first) >> cell_bits) - 1).clamp(min=0)
    cells = torch.minimum(grid, last_cell)
    inside = (grid <= last_cell).all(1, keepdim=True)
    area = inside.sum((2, 3), keepdim=True)

    def repeat_edge(planes: Tensor) -> Tensor:
        return pick(planes, *cells.unbind(1))

    def sum_inside(planes: Tensor) -> Tensor:
        return (planes * inside).sum((2, 3), keepdim=True)

    def per_cell(windows: Tensor) -> Tensor:
        return per_pixel(windows, (_MATCH_SPACING, _MATCH_SPACING), grid)

    # 1. Equalise the contrast. The detail is 25 times a cell's difference from its 5x5 mean.
    pairs = torch.cat([luma0, luma1], dim=1)
    thumbnails = _thumbnails(pairs, first + (cells << cell_bits), last, cell_bits)
    detail = repeat_edge(25 * thumbnails - window_sums(thumbnails, 5, 5))
    gains = _equalising_gains(4 * sum_inside(detail.abs()) // area + tuning.LEAST_CONTRAST)
    means = sum_inside(thumbnails) // area
    gain_offsets = 16 * means - (means * gains >> 4)  # so that a gain keeps the frame's mean

    # 2. Align the second thumbnail with the first.
    motion, sads = _match((detail * gains // (25 * UNIT_GAIN)).clamp(-127, 127))
    warped = pick(thumbnails[:, 1:], *(grid + per_cell(motion)).unbind(1))
    aligned = torch.cat([thumbnails[:, :1], warped], dim=1)
    raw_difference = 16 * aligned.diff(dim=1)
    difference = ((aligned * gains >> 4) + gain_offsets).diff(dim=1)

    # 3. Smooth the difference. Where no match nearby is good, it tends to the picture's mean.
    fair = tuning.FAIR_MATCH**2
    trust = per_cell(1 + (tuning.FULL_TRUST - 1) * fair // (fair + sads**2))
    terms = repeat_edge(torch.cat([difference * trust, trust], dim=1))
    global_sum, global_trust = sum_inside(terms).split(1, dim=1)
    local_sum, local_trust = window_sums(terms, LIGHT_BLUR, LIGHT_BLUR).split(1, dim=1)
    global_mean = _divide(global_sum, global_trust)
    half = _divide(
        local_sum + tuning.GLOBAL_TRUST * global_mean, 2 * (local_trust + tuning.GLOBAL_TRUST)
    )
    offsets = gain_offsets + repeat_edge(torch.cat([half, -half], dim=1))

    # 4. Keep the correction only if it lowers the mean error enough.
    error_before = raw_difference.abs().clamp(max=tuning.MOST_DIFFERENCE)
    error_after = (difference - 2 * half).abs().clamp(max=tuning.MOST_DIFFERENCE)
    changed = sum_inside(error_before - error_after - tuning.LEAST_RELIEF).flatten() >= 0
    gains = torch.where(changed[:, None], gains.flatten(1), UNIT_GAIN)
    return gains.int(), (offsets * changed.view(-1, 1, 1, 1)).int(), changed


def _equalising_gains(contrast: Tensor) -> Tensor:
    """Return the gains that bring both of a pair's (N, 2, 1, 1) contrasts to their mean."""
    total = contrast.sum(1, keepdim=True)
    gains = (UNIT_GAIN // 2 * total // contrast).clamp(max=tuning.MAX_GAIN)
    nearly_equal = tuning.SAME_CONTRAST * contrast.diff(dim=1).abs() <= total
    return gains.masked_fill(nearly_equal, UNIT_GAIN)


def _divide(dividends: Tensor, divisors: Tensor) -> Tensor:
    """Divide integers toward zero, so that brightening and darkening round alike."""
    return dividends.div(divisors, rounding_mode="trunc")


def _thumbnails(pairs: Tensor, cell_corners: Tensor, last: Tensor, cell_bits: int) -> Tensor:
    """Average each cell, reading at most four evenly spaced rows, and no pixel beyond `last`."""
    side = 1 << cell_bits
    row_bits = min(cell_bits, 2)
    across = torch.arange(side, device=pairs.device).view(-1, 1, 1)
    down = across[:: side >> row_bits, None]
    right, bottom = last[:, :, None, None].unbind(1)
    x = torch.minimum(cell_corners[:, 0, None, None] + across, right)
    y = torch.minimum(cell_corners[:, 1, None, None] + down, bottom)
    count = side << row_bits
    return (pick(pairs, x, y).sum((2, 3)) + count // 2) >> (cell_bits + row_bits)


def _match(detail: Tensor) -> tuple[Tensor, Tensor]:
    """Block-match pairs of thumbnails exhaustively, with windows that overlap by half.

    Returns:
        Each window's best shift in cells (N, 2, h, w), and its SAD (N, 1, h, w).
    """
    spacing = _MATCH_SPACING
    margin = spacing // 2
    side = THUMBNAIL + 2 * margin
    search_side = side + 2 * LIGHT_REACH
    source = pad(detail[:, 0].short(), margin, side, side)[:, None, None]
    target = pad(detail[:, 1].short(), margin + LIGHT_REACH, search_side, search_side)
    errors = (target.unfold(1, side, 1).unfold(2, side, 1) - source).flatten(1, 2).abs()
    column_sums = errors.unfold(2, 2 * spacing, spacing).sum(4, dtype=torch.int16)
    sads = column_sums.unfold(3, 2 * spacing, spacing).sum(4)  # (N, shifts, h, w)
    shifts = constant(_SHIFTS, detail.device)
    length_costs = tuning.LIGHT_LENGTH_COST * shifts.abs().sum(1).view(-1, 1, 1)
    best = (sads + length_costs).argmin(1, keepdim=True)
    return shifts[best[:, 0]].movedim(3, 1), sads.gather(1, best)


@twin(fake=lambda a, b, *_: (a.new_empty(a.shape), a.new_empty(a.shape)))
def _relight(
    luma0: Tensor, luma1: Tensor, picture: Tensor, gains: Tensor, offsets: Tensor
) -> tuple[Tensor, Tensor]:
    """Apply the gains and the offsets of `_measure_light` to the full-size luma."""
    cell_bits = tuning.light_cell(*luma0.shape[2:])
    left, top = bounds(picture, luma0)[0][:, :, None].unbind(1)
    rows = torch.arange(luma0.shape[2], device=luma0.device)[:, None] - top
    columns = torch.arange(luma0.shape[3], device=luma0.device) - left
    offsets = _interpolate_cells(offsets, rows, cell_bits, dim=2)
    offsets = _interpolate_cells(offsets, columns, cell_bits, dim=3)
    sixteenths = (torch.cat([luma0, luma1], dim=1) * gains[..., None, None] >> 4) + offsets
    matched = ((sixteenths + 8) >> 4).clamp(0, 255)
    return matched[:, :1].byte(), matched[:, 1:].byte()


def _interpolate_cells(values: Tensor, pixels: Tensor, cell_bits: int, dim: int) -> Tensor:
    """Interpolate linearly between the cells' centres along `dim`, at these pixel coordinates."""
    # Count half pixels from the first cell's centre, so that all centres are whole numbers.
    bits = cell_bits + 1
    position = (2 * pixels + 1 - (1 << cell_bits)).clamp(0, (THUMBNAIL - 1) << bits)
    cell = position >> bits
    fraction = (position & ((1 << bits) - 1)).int()
    before = values.take_along_dim(cell, dim)
    after = values.take_along_dim((cell + 1).clamp(max=THUMBNAIL - 1), dim)
    return before + ((after - before) * fraction >> bits)
