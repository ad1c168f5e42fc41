"""Bringing the two frames of a pair to the same light, so that they can be compared."""

import torch
from torch import Tensor

from torchfruc._dispatch.backend import uses_numba
from torchfruc._dispatch.twins import twin
from torchfruc._tuning import scene as tuning
from torchfruc._tuning.scene import LIGHT_BLUR, LIGHT_REACH, THUMBNAIL, UNIT_GAIN
from torchfruc.ops.blocks import constant, corners, pad, per_pixel, pick, window_sums
from torchfruc.ops.frames import luma
from torchfruc.ops.pyramid.checks import as_picture
from torchfruc.ops.pyramid.scene.bars import bounds

_SHIFTS = [
    (x, y)
    for y in range(-LIGHT_REACH, LIGHT_REACH + 1)
    for x in range(-LIGHT_REACH, LIGHT_REACH + 1)
]


def match_light(
    frame0: Tensor, frame1: Tensor, *, picture: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The luma of both frames, each moved halfway to the other's light.

    Thumbnails are matched by their detail alone, which light hardly alters. The proposal is to give
    them equal contrast, and to take out the smoothed difference along the motion. That covers
    exposure, flashes, fades, lamps and much of a dissolve. It is kept only if the thumbnails then
    match clearly better. Other pairs stay as they are.

    Args:
        frame0, frame1: (N, C, H, W)
        picture: From `find_picture`. (N, 4)

    Returns:
        Two uint8 (N, 1, H, W) pictures, and whether each pair's light changed (N,).

    Example:
        >>> frame = torch.randint(200, (1, 1, 48, 48), dtype=torch.uint8)
        >>> a, b, changed = match_light(frame, frame + 40)
        >>> a.equal(frame + 20), b.equal(a), changed.item()
        (True, True, True)
    """
    a, b = luma(frame0, frame1)
    picture = as_picture(picture, a)
    gains, offsets, changed = _measure_light(a, b, picture)
    if uses_numba(a, changed) and not any(changed.tolist()):
        return a, b, changed
    a, b = _relight(a, b, picture, gains, offsets)
    return a, b, changed


def _empty_light(luma0: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    gains = luma0.new_empty(luma0.shape[0], 2, dtype=torch.int32)
    offsets = gains.new_empty(luma0.shape[0], 2, THUMBNAIL, THUMBNAIL)
    return gains, offsets, gains.new_empty(luma0.shape[0], dtype=torch.bool)


@twin(fake=_empty_light)
def _measure_light(luma0: Tensor, luma1: Tensor, picture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each frame's gain, its offset in each cell, and whether these change anything.

    Cells count from the picture's corner. Past the last whole one, that one repeats.
    """
    bits, (first, last) = tuning.light_cell(*luma0.shape[2:]), bounds(picture, luma0)
    grid = corners(luma0.new_empty(THUMBNAIL, THUMBNAIL), (1, 1))
    final = (((last + 1 - first) >> bits) - 1).clamp(min=0)
    cells, real = torch.minimum(grid, final), (grid <= final).all(1, keepdim=True)
    area = real.sum((2, 3), keepdim=True)

    thumbnails = _thumbnails(torch.cat([luma0, luma1], dim=1), first + (cells << bits), last, bits)
    detail = pick(25 * thumbnails - window_sums(thumbnails, 5, 5), *cells.unbind(1))
    means = (thumbnails * real).sum((2, 3), keepdim=True) // area
    contrast = 4 * (detail.abs() * real).sum((2, 3), keepdim=True) // area + tuning.LEAST_CONTRAST
    both = contrast.sum(1, keepdim=True)
    alike = tuning.SAME_CONTRAST * contrast.diff(dim=1).abs() <= both
    gains = (UNIT_GAIN // 2 * both // contrast).clamp(max=tuning.MAX_GAIN)
    gains = gains.masked_fill(alike, UNIT_GAIN)

    motion, mismatch = _match((detail * gains // (25 * UNIT_GAIN)).clamp(-127, 127))
    followed = pick(thumbnails[:, 1:], *(grid + per_pixel(motion, (4, 4), grid)).unbind(1))
    matched = torch.cat([thumbnails[:, :1], followed], dim=1)
    pivots = 16 * means - (means * gains >> 4)  # so that a gain keeps the mean
    unlit, change = 16 * matched.diff(dim=1), ((matched * gains >> 4) + pivots).diff(dim=1)

    fair = tuning.FAIR_MATCH**2
    trust = per_pixel(1 + (tuning.FULL_TRUST - 1) * fair // (fair + mismatch**2), (4, 4), grid)
    terms = pick(torch.cat([change * trust, trust], dim=1), *cells.unbind(1))
    overall = _quotient(*(terms * real).sum((2, 3), keepdim=True).split(1, dim=1))
    nearby, trust = window_sums(terms, LIGHT_BLUR, LIGHT_BLUR).split(1, dim=1)
    half = _quotient(nearby + tuning.GLOBAL_TRUST * overall, 2 * (trust + tuning.GLOBAL_TRUST))

    before, after = (x.abs().clamp(max=tuning.MOST_DIFFERENCE) for x in (unlit, change - 2 * half))
    changed = ((before - after - tuning.LEAST_RELIEF) * real).sum((1, 2, 3)) >= 0
    offsets = pivots + pick(torch.cat([half, -half], dim=1), *cells.unbind(1))
    gains = torch.where(changed[:, None], gains.flatten(1), UNIT_GAIN)
    return gains.int(), (offsets * changed.view(-1, 1, 1, 1)).int(), changed


def _quotient(dividends: Tensor, divisors: Tensor) -> Tensor:
    return dividends.div(divisors, rounding_mode="trunc")


def _thumbnails(pairs: Tensor, at: Tensor, last: Tensor, bits: int) -> Tensor:
    """The mean of up to four rows of each cell whose corner is `at`."""
    side, row_bits = 1 << bits, min(bits, 2)
    across = torch.arange(side, device=at.device).view(-1, 1, 1)
    down = across[:: side >> row_bits, None]
    x, y = at[:, 0, None, None] + across, at[:, 1, None, None] + down
    right, bottom = last[:, :, None, None].unbind(1)
    sums = pick(pairs, torch.minimum(x, right), torch.minimum(y, bottom)).sum((2, 3))
    return (sums + (side << row_bits >> 1)) >> (bits + row_bits)


def _match(sketches: Tensor) -> tuple[Tensor, Tensor]:
    """For windows of 8x8 cells, 4 apart: the best shift and its SAD."""
    side, reach = THUMBNAIL + 4, LIGHT_REACH
    a = pad(sketches[:, 0].short(), 2, side, side)[:, None, None]
    b = pad(sketches[:, 1].short(), 2 + reach, side + 2 * reach, side + 2 * reach)
    gaps = (b.unfold(1, side, 1).unfold(2, side, 1) - a).flatten(1, 2).abs()
    sads = gaps.unfold(2, 8, 4).sum(4, dtype=torch.int16).unfold(3, 8, 4).sum(4)
    shifts = constant(_SHIFTS, sketches.device)
    lengths = tuning.LIGHT_LENGTH_COST * shifts.abs().sum(1).view(-1, 1, 1)
    best = (sads + lengths).argmin(1, keepdim=True)
    return shifts[best[:, 0]].movedim(3, 1), sads.gather(1, best)


@twin(fake=lambda a, b, *_: (a.new_empty(a.shape), a.new_empty(a.shape)))
def _relight(
    luma0: Tensor, luma1: Tensor, picture: Tensor, gains: Tensor, offsets: Tensor
) -> tuple[Tensor, Tensor]:
    bits, first = tuning.light_cell(*luma0.shape[2:]), bounds(picture, luma0)[0]
    for dim in (2, 3):  # linear between the cells' centres
        lines = torch.arange(luma0.shape[dim], device=luma0.device)
        at = 2 * ((lines[:, None] if dim == 2 else lines) - first[:, 3 - dim, None]) + 1
        at = (at - (1 << bits)).clamp(0, (THUMBNAIL - 1) << (bits + 1))
        cell, part = at >> (bits + 1), (at & ((2 << bits) - 1)).int()
        before = offsets.take_along_dim(cell, dim)
        after = offsets.take_along_dim((cell + 1).clamp(max=THUMBNAIL - 1), dim)
        offsets = before + ((after - before) * part >> (bits + 1))
    scaled = torch.cat([luma0, luma1], dim=1) * gains[..., None, None] >> 4
    lit = ((scaled + offsets + 8) >> 4).clamp(0, 255)
    return lit[:, :1].byte(), lit[:, 1:].byte()
