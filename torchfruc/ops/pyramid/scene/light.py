"""Bringing the two frames of a pair to the same light, so that they can be compared."""

import torch
from torch import Tensor

from torchfruc.ops.backend import plain
from torchfruc.ops.blocks import constant, corners, pad, per_pixel, pick, window_sums
from torchfruc.ops.frames import luma
from torchfruc.ops.pyramid.checks import as_picture
from torchfruc.ops.pyramid.scene.bars import bounds
from torchfruc.ops.twins import twin
from torchfruc.tuning import scene as tuning
from torchfruc.tuning.scene import LIGHT_BLUR, LIGHT_REACH, THUMBNAIL, UNIT_GAIN

_SHIFTS = [
    (x, y)
    for y in range(-LIGHT_REACH, LIGHT_REACH + 1)
    for x in range(-LIGHT_REACH, LIGHT_REACH + 1)
]


def match_light(
    frame0: Tensor, frame1: Tensor, *, picture: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The luma of both frames, each moved halfway to the other's light.

    Thumbnails are matched by their detail alone, which light hardly alters. Where matched windows
    differ in brightness by more than their mismatch accounts for, the light has changed. Such a
    pair gets equal contrast, and the smoothed difference along the motion is taken out of it. That
    covers exposure, flashes, fades, lamps and much of a dissolve. Other pairs stay as they are.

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
    if plain(a, changed) and not any(changed.tolist()):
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
    contrast = 4 * (detail.abs() * real).sum((2, 3), keepdim=True) // area + 8
    both = contrast.sum(1, keepdim=True)
    alike = tuning.SAME_CONTRAST * contrast.diff(dim=1).abs() <= both
    gains = (UNIT_GAIN // 2 * both // contrast).clamp(max=tuning.MAX_GAIN)
    gains = gains.masked_fill(alike, UNIT_GAIN)

    sketches = (detail * gains // (25 * UNIT_GAIN)).clamp(-127, 127)
    motion, mismatch, brighter = _match(sketches, thumbnails)
    counted = real[..., ::4, ::4]
    differs = (brighter.abs() > 64 + 2 * mismatch) & counted
    votes = brighter.sign() * differs * (1 + 2 * (brighter.abs() > 48 + 4 * mismatch))
    votes, differs, windows = (x.sum((1, 2, 3)) for x in (votes, differs, counted))
    changed = (
        torch.maximum(tuning.CHANGED_SHARE * votes.abs(), tuning.MIXED_SHARE * differs) > windows
    )

    pivots = 16 * means - (means * gains >> 4)  # so that a gain keeps the mean
    a, b = ((thumbnails * gains >> 4) + pivots).split(1, dim=1)
    b = pick(b, *(grid + per_pixel(motion, (4, 4), grid)).unbind(1))
    trust = 1 + 63 * tuning.FAIR_MATCH**2 // (tuning.FAIR_MATCH**2 + mismatch**2)
    trust = per_pixel(trust, (4, 4), grid)
    terms = pick(torch.cat([(b - a) * trust, trust], dim=1), *cells.unbind(1))
    overall = torch.floor_divide(*(terms * real).sum((2, 3), keepdim=True).split(1, dim=1))
    change, trust = window_sums(terms, LIGHT_BLUR, LIGHT_BLUR).split(1, dim=1)
    half = (change + tuning.GLOBAL_TRUST * overall) // (2 * (trust + tuning.GLOBAL_TRUST))
    offsets = pivots + pick(torch.cat([half, -half], dim=1), *cells.unbind(1))
    gains = torch.where(changed[:, None], gains.flatten(1), UNIT_GAIN)
    return gains.int(), (offsets * changed.view(-1, 1, 1, 1)).int(), changed


def _thumbnails(pairs: Tensor, at: Tensor, last: Tensor, bits: int) -> Tensor:
    """The mean of up to four rows of each cell whose corner is `at`."""
    side, row_bits = 1 << bits, min(bits, 2)
    across = torch.arange(side, device=at.device).view(-1, 1, 1)
    down = across[:: side >> row_bits, None]
    x, y = at[:, 0, None, None] + across, at[:, 1, None, None] + down
    right, bottom = last[:, :, None, None].unbind(1)
    sums = pick(pairs, torch.minimum(x, right), torch.minimum(y, bottom)).sum((2, 3))
    return (sums + (side << row_bits >> 1)) >> (bits + row_bits)


def _match(sketches: Tensor, thumbnails: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For windows of 8x8 cells, 4 apart: the best shift, its SAD, and the sum of its change."""
    side, reach = THUMBNAIL + 4, LIGHT_REACH
    planes = torch.stack([sketches, thumbnails], dim=2).short()
    a = pad(planes[:, 0], 2, side, side)[:, :, None, None]
    b = pad(planes[:, 1], 2 + reach, side + 2 * reach, side + 2 * reach)
    sketch, level = (b.unfold(2, side, 1).unfold(3, side, 1) - a).flatten(2, 3).unbind(1)
    sads, changes = (
        x.unfold(2, 8, 4).sum(4, dtype=torch.int16).unfold(3, 8, 4).sum(4)
        for x in (sketch.abs(), level)
    )
    shifts = constant(_SHIFTS, sketches.device)
    lengths = tuning.LIGHT_LENGTH_COST * shifts.abs().sum(1).view(-1, 1, 1)
    best = (sads + lengths).argmin(1, keepdim=True)
    return shifts[best[:, 0]].movedim(3, 1), sads.gather(1, best), changes.gather(1, best)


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
