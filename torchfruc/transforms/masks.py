"""Carrying the classes of a mask along the motion of its pictures.

Block vectors spill over an object's outline, and a mask says where that is. So each class in each
block chooses its own vector from those nearby, and then its pixels vote where they land.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc.ops import MotionField
from torchfruc.ops.blocks import pick

_CELL = 8  # pixels of one class in a cell of this side share a vector
_NEARBY = [(0, 0)] + [(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y]
_REACH = 1.5  # in blocks, to the vectors that a cell may borrow
_MISMATCH = 32  # in luma levels, for landing on another class, which may only be covering it
_WORST = 48  # a larger difference of luma says no more
_PRIOR = 24  # how many pixels the verdict of the whole class counts for in a cell
_MARGIN = 3 * _CELL  # pixels of empty background that take part, round all objects
_FAR_SHARE = 0.9  # of a vote, for what only the farther frame shows


class _Paths(NamedTuple):
    """For each source pixel: its class and vector, whether that class is met, and which is."""

    classes: Tensor
    vectors: Tensor
    met: Tensor
    landed: Tensor


class MaskMotion:
    """The masks between two (H, W) ones. They hold no value that those two lack.

    Args:
        masks: Of both frames. (2, H, W)
        luma: Of both frames, at any size. (2, 1, H', W')
        fields: From the first frame to the second, and back.
    """

    def __init__(self, masks: Tensor, luma: Tensor, fields: tuple[MotionField, ...]) -> None:
        self.dtype, self.whole = masks.dtype, masks.shape[1:]
        # An instance's mask is mostly empty, so all work is done in a window round it.
        filled = masks.bool().any(0)
        rows, columns = self.window = _span(filled.any(1)), _span(filled.any(0))
        masks = masks[:, rows, columns]
        wide = masks.double() if masks.is_floating_point() else masks.long()
        self.values, classes = wide.unique(return_inverse=True)
        self.size = masks.shape[1:]
        axes = (torch.arange(side, device=masks.device) for side in reversed(self.size))
        self.places = torch.stack(torch.meshgrid(*axes, indexing="xy")).flatten(1).float()
        self.origin = self._point(rows.start, columns.start)
        self.scale = self._point(*self.whole) / self._point(*luma.shape[2:])
        if luma.shape[2:] != self.whole:
            luma = F.interpolate(luma.float(), self.whole, mode="area")
        luma = luma[..., rows, columns].float()

        shifts = (self._landmarks(classes[1]) - self._landmarks(classes[0])).nan_to_num()
        self.paths = (
            self._follow(classes, luma, fields[0], shifts),
            self._follow(classes.flip(0), luma.flip(0), fields[1], -shifts),
        )
        shares = classes.flatten().bincount() / (2 * self.whole.numel())
        self.front = self._depths(shares + (self.values == 0) * (1 - shares.sum()))

    def at(self, t: float, acceleration: Tensor | None = None) -> Tensor:
        """The mask at time t. `acceleration` is as in `ops.trace`. (H, W)"""
        near = self.paths[t > 0.5]
        ballots = []
        for paths, elapsed in zip(self.paths, (t, 1 - t), strict=True):
            places = self.places + elapsed * paths.vectors
            if acceleration is not None:
                bend = self._sample(acceleration, places)
                places = places - t * (1 - t) / 2 * self.scale * bend
            pixels, shares = self._corners(places)
            alone = shares * ~paths.met * (1 if paths is near else _FAR_SHARE)
            votes = torch.stack([shares * paths.met * (1 - elapsed), alone])
            ballots.append((pixels.flatten(), paths.classes.repeat(4), votes.flatten(1)))
        pixels, classes, votes = (torch.cat(parts, -1) for parts in zip(*ballots, strict=True))
        first, second = (paths.classes for paths in self.paths)
        behind = torch.where(self.front[first] <= self.front[second], first, second)
        winners = self._elect(behind, pixels, classes, votes)
        mask = winners.new_zeros(self.whole, dtype=self.dtype)
        mask[self.window] = self.values[winners].view(self.size).to(self.dtype)
        return mask

    def _landmarks(self, classes: Tensor) -> Tensor:
        """Each class's centre, and its box's corners, of which some stay when it is partly hidden.

        They are NaN for a class that is absent. (2, 5, classes)
        """
        own, count = classes.flatten(), len(self.values)
        centres = _sums(self.places, own, count) / own.bincount(minlength=count)
        (left, top), (right, bottom) = (
            torch.full_like(centres, torch.nan).scatter_reduce(
                1, own.expand(2, -1), self.places, end, include_self=False
            )
            for end in ("amin", "amax")
        )
        corners = [torch.stack([x, y]) for x in (left, right) for y in (top, bottom)]
        return torch.stack([centres, *corners], 1)

    def _follow(self, classes: Tensor, luma: Tensor, field: MotionField, shifts: Tensor) -> _Paths:
        """Choose among the vectors nearby, and the `shifts` of the class's own landmarks."""
        own, other = classes.flatten(1)
        count = len(self.values)
        x, y = self.places.long()
        keys = (y // _CELL * self.size[1] + x // _CELL) * count + own
        cells, group = keys.unique(return_inverse=True)
        kind, sizes = cells % count, group.bincount()
        middles = _sums(self.places, group, len(cells)) / sizes
        steps = middles.new_tensor(_NEARBY) * middles.new_tensor(field.block_size[::-1]) * _REACH
        around = (middles[:, None] + (self.scale * steps.T)[..., None]).flatten(1)
        nearby = (self.scale * self._sample(field.vectors, around)).view(2, len(steps), -1)
        vectors = torch.cat([nearby, shifts[..., kind]], 1)

        # In a cell of one class, every fourth pixel speaks for the rest.
        pure = sizes == _CELL**2
        tried = (~pure[group] | ((x | y) & 1 == 0)).nonzero()[:, 0]
        starts, groups, expected = self.places[:, tried], group[tried], own[tried]
        levels, errors = luma[0].flatten()[tried], []
        for vector in vectors.unbind(1):
            ends = starts + _columns(vector, groups)
            grid = ((2 * ends + 1) / self._point(*self.size) - 1).T
            seen = F.grid_sample(luma[1:], grid[None, None], "bilinear", "border", False)
            error = (seen.flatten() - levels).abs().clamp(max=_WORST)
            error.masked_fill_(self._landed(classes[1], ends) != expected, _MISMATCH)
            errors.append(_sums(error[None], groups, len(cells)))
        costs = torch.cat(errors) * (1 + 3 * pure)
        overall = _sums(costs, kind, count) / own.bincount(minlength=count)
        best = (costs + _PRIOR * overall[:, kind]).min(0).indices
        chosen = _columns(vectors.take_along_dim(best[None, None], 1)[:, 0], group)
        pixels, _ = self._corners(self.places + chosen)
        met = (other.take(pixels) == own).any(0)
        return _Paths(own, chosen, met, self._landed(classes[1], self.places + chosen))

    def _landed(self, classes: Tensor, places: Tensor) -> Tensor:
        return pick(classes[None, None], *places[None].round().long().unbind(1)).flatten()

    def _depths(self, shares: Tensor) -> Tensor:
        """How far in front each class is, from 0 to 1: it covers others rather than being covered.

        Where the pair does not show that, the class with the smaller share of the frame is.
        """
        under = torch.cat([paths.classes[~paths.met] for paths in self.paths])
        over = torch.cat([paths.landed[~paths.met] for paths in self.paths])
        covers, covered = (x.bincount(minlength=len(shares)) for x in (over, under))
        return (covers + _CELL**2 * (1 - shares)) / (covers + covered + _CELL**2)

    def _sample(self, grid: Tensor, places: Tensor) -> Tensor:
        """The cell of a (1, 2, h, w) `grid` over the frame that each of (2, P) places is in."""
        cells = (places + self.origin) * self._point(*grid.shape[2:]) / self._point(*self.whole)
        return pick(grid, *cells.long()[None].unbind(1))[0]

    def _point(self, y: int, x: int) -> Tensor:
        return self.places.new_tensor([[x], [y]])

    def _corners(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """The four pixels round each of (2, P) places, and its share in them. 2 x (4, P)"""
        whole, part = places.floor().long(), places - places.floor()
        lines = torch.stack([whole, whole + 1], 1)
        limits = lines.new_tensor(self.size).flip(0).view(2, 1, 1) - 1
        inside = torch.minimum(lines.clamp(min=0), limits)
        (x, y), (across, down) = inside, torch.stack([1 - part, part], 1) * (inside == lines)
        return (y[:, None] * self.size[1] + x).flatten(0, 1), (down[:, None] * across).flatten(0, 1)

    def _elect(self, default: Tensor, pixels: Tensor, classes: Tensor, votes: Tensor) -> Tensor:
        """Each pixel's class: the front one that both frames put there, else the most voted.

        Where nothing lands it is the `default`.
        """
        cast, count = votes[0] + votes[1] > 0, len(self.values)
        rivalled = torch.zeros_like(default, dtype=torch.bool)
        rivalled[pixels[cast & (classes != default.take(pixels))]] = True
        counted = (cast & rivalled.take(pixels)).nonzero()[:, 0]
        keys, entry = (pixels[counted] * count + classes[counted]).unique(return_inverse=True)
        both, alone = _sums(votes[:, counted], entry, len(keys))
        pixels, classes = keys // count, keys % count
        scores = torch.where(both >= 0.5, 2 + self.front[classes], (both + alone).clamp(max=2))
        ranked = (scores * 2**20).long() * count + classes
        return default.scatter_reduce(0, pixels, ranked, "amax", include_self=False) % count


def _span(filled: Tensor) -> slice:
    """The part of a line that is filled, with a margin."""
    used = filled.nonzero().flatten().tolist() or [0]
    return slice(max(used[0] - _MARGIN, 0) // _CELL * _CELL, used[-1] + 1 + _MARGIN)


def _columns(table: Tensor, indices: Tensor) -> Tensor:
    """`table[:, indices]`, several times faster."""
    return table.gather(1, indices.expand(len(table), -1))


def _sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """(K, P) values added up by the group of each of the P. (K, count)"""
    return values.new_zeros(len(values), count).index_add_(1, groups, values)
