"""A reduced pair of frames with its residuals, and what the search for objects measures on it.

`objects.py` explains the terms. The windows and vectors of K seeds are (N, 2, 1, K), x before y. A
window is given by its corner in reduced pixels. Vectors are in full-size pixels, or in halves of
them where they are called `halves`.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc._dispatch.copying import slice_size
from torchfruc._tuning import scene as tuning
from torchfruc._tuning.scene import ERROR_WEIGHT, OBJECT_REACH, SEED, TILE
from torchfruc.ops.blocks import constant, corners, patches, per_pixel, pick
from torchfruc.ops.field import grid_size
from torchfruc.ops.pyramid.scene.background import background_motion
from torchfruc.ops.pyramid.scene.bars import Box, bounds, outside

_MARGIN = OBJECT_REACH + 2 * SEED  # of blank residuals around the reduced frame
_SHIFTS = 2 * OBJECT_REACH  # that the wide search tries along each axis


class ReducedPair:
    """Both frames at a half or a quarter of their size, and their residuals.

    Attributes:
        scale: The side of a reduced pixel.
        reduced: Both frames. (N, 2, h, w)
        background: The background's motion in each tile, in quarter pixels. (N, 2, rows, columns)
        levels: The mean luma in and around each tile. (N, 1, rows, columns)
        residuals: Those of both frames, with a margin of zeros.
    """

    def __init__(
        self, luma0: Tensor, luma1: Tensor, forward: Tensor, picture: Tensor, block: int
    ) -> None:
        self.lumas = luma0, luma1
        self.scale = scale = tuning.reduction(*luma0.shape[2:])
        squares = torch.cat(self.lumas, dim=1).unfold(2, scale, scale).unfold(3, scale, scale)
        self.reduced = (squares.sum((4, 5), dtype=torch.int16) + scale**2 // 2) // scale**2
        self.background = background_motion(forward, block, luma0, bounds(picture, luma0))
        origins = corners(self.background, (TILE, TILE))[None] - TILE // 2
        surroundings = patches(self.reduced, origins, 2 * TILE, 2 * TILE)
        self.levels = surroundings.sum((1, 2, 3))[:, None] // (8 * TILE**2)

        box = bounds(picture, self.reduced, scale, scale)
        first, second = self.reduced.split(1, dim=1)
        residuals0 = self._find_residuals(first, second, self.background, box)
        residuals1 = self._find_residuals(second, first, -self.background, box)
        self.residuals = F.pad(torch.cat([residuals0, residuals1], dim=1), (_MARGIN,) * 4)

    def _find_residuals(self, own: Tensor, other: Tensor, background: Tensor, box: Box) -> Tensor:
        # The background's vector lands among four pixels. Any level in their range is explained.
        tile = TILE, TILE
        quarters = 4 * self.scale  # in a reduced pixel
        home = corners(own, (1, 1))[None]
        floor = home + per_pixel(background // quarters, tile, own)
        ceiling = home + per_pixel(-(-background // quarters), tile, own)
        four = [pick(other, x[:, 0], y[:, 1]) for x in (floor, ceiling) for y in (floor, ceiling)]
        closest = own.clamp(*torch.stack(four).aminmax(dim=0))
        gap = (own - closest).abs()

        # An object and the ground that it uncovers both differ. The object stands out more.
        level = per_pixel(self.levels, tile, own)
        stands_out = (own - level).abs() > (closest - level).abs()
        is_marked = (gap > tuning.FAINTEST_RESIDUAL) & stands_out
        for places in (home, floor, ceiling):
            is_marked &= ~outside(places, box)
        return (gap.clamp(max=tuning.STRONGEST_RESIDUAL) >> 2) * is_marked

    def _residuals_in(self, frame: int, windows: Tensor, side: int = SEED) -> Tensor:
        return patches(self.residuals[:, frame, None], windows + _MARGIN, side, side)

    def _offsets(self, side: int) -> Tensor:
        """Return the x and y of each cell of a square. (2, side, side)"""
        return corners(self.reduced.new_empty(side, side), (1, 1))

    def _errors(self, frame: int, windows: Tensor, halves: Tensor) -> Tensor:
        """Compare the middle of each of a window's pixels with where a vector takes it."""
        pixels = windows[:, :, None, None] + self._offsets(SEED)[..., None, None]
        starts = pixels * self.scale + self.scale // 2
        halves = halves[:, :, None, None]
        other = self.lumas[1 - frame]
        floor = pick(other, *(starts + (halves >> 1)).unbind(1))
        ceiling = pick(other, *(starts + ((halves + 1) >> 1)).unbind(1))
        ends = (floor.short() + ceiling + 1) >> 1
        return (ends - pick(self.lumas[frame], *starts.unbind(1))).abs()

    def far_ends(self, windows: Tensor, vectors: Tensor) -> Tensor:
        """Return the windows of frame1 that the vectors lead to."""
        return windows + (vectors + self.scale // 2) // self.scale

    def place_seeds(self) -> tuple[Tensor, Tensor]:
        """Centre a window on each cell's residuals. Return those, and which hold enough."""
        side = SEED * self.scale
        grid = self.reduced.new_empty(grid_size(self.lumas[0].shape[2:], (side, side)))
        cells = corners(grid, (SEED, SEED)).flatten(1)[None, :, None]
        is_marked = self._residuals_in(0, cells) > 0
        count = is_marked.sum((2, 3))
        moments = (is_marked * self._offsets(SEED)[..., None, None]).sum((2, 3))
        centroids = (2 * moments + count) // (2 * count).clamp(min=1)  # rounded to the nearest
        windows = cells + centroids - SEED // 2
        is_strong = self._residuals_in(0, windows).sum((2, 3)) >= tuning.LEAST_SEED
        return windows, is_strong & (count >= tuning.LEAST_MARKED)

    def unexplained(self, windows: Tensor, halves: Tensor) -> tuple[Tensor, Tensor]:
        """Return how much of the residuals at both ends the vectors leave, and their total."""
        ends = self.far_ends(windows, halves >> 1)
        residuals = 4 * (self._residuals_in(0, windows) + self._residuals_in(1, ends))
        left = torch.minimum(residuals, ERROR_WEIGHT * self._errors(0, windows, halves))
        return left.sum((2, 3)), residuals.sum((2, 3))

    def shared(self, windows: Tensor, vectors: Tensor) -> Tensor:
        """Return the percentage of the residuals in and around a window that both its ends have."""
        wider = windows - SEED // 2
        start = self._residuals_in(0, wider, 2 * SEED)
        end = self._residuals_in(1, self.far_ends(wider, vectors), 2 * SEED)
        both = torch.minimum(start, end).sum((2, 3))
        return 200 * both // (start + end).sum((2, 3)).clamp(min=1)

    def best_rival(
        self, frame: int, windows: Tensor, vectors: Tensor, field: Tensor, block: int
    ) -> Tensor:
        """Return the least percentage of one frame's residuals that any rival vector leaves."""
        steps = constant(tuning.RIVALS, windows.device).T[..., None]
        rivals = pick(field, *((windows + SEED // 2 + steps) * self.scale // block).unbind(1))
        rivals = F.pad(rivals, (0, 0, 0, 1))  # no motion, which explains an overlay
        residuals = 4 * self._residuals_in(frame, windows)
        left = torch.minimum(residuals, ERROR_WEIGHT * self._errors(frame, windows, 2 * rivals))
        percentages = 100 * left.sum((2, 3)) // residuals.sum((2, 3)).clamp(min=1)
        is_alike = (rivals - vectors).abs().sum(1, keepdim=True) <= tuning.RIVAL_DISTANCE
        return percentages.masked_fill(is_alike, 100).amin(2, keepdim=True)

    def refine(self, windows: Tensor, halves: Tensor, *, reach: int, step: int) -> Tensor:
        """Find the best vector for the marked pixels, within `reach` moves of `step` halves."""
        moves = self._offsets(2 * reach + 1).flatten(1) - reach
        options = halves + step * moves[..., None]
        is_marked = self._residuals_in(0, windows) > 0
        errors = (self._errors(0, windows, options) * is_marked).sum((2, 3))
        costs = 4 * errors + (moves != 0).sum(0)[:, None]  # on a tie, stay
        return options.take_along_dim(costs.argmin(2, keepdim=True), dim=2)

    def search(self, windows: Tensor, background: Tensor) -> Tensor:
        """Try every shift within reach, and return the vector that explains most at both ends."""
        vectors = self.scale * (self._offsets(_SHIFTS).flatten(1) - OBJECT_REACH)
        at_once = max(2 * slice_size(vectors.device) // (_SHIFTS * SEED) ** 2, 1)
        parts = zip(windows.split(at_once, 3), background.split(at_once, 3), strict=True)
        best = [self._costs(*part, vectors).flatten(2).argmin(2) for part in parts]
        return vectors[:, torch.cat(best, dim=1)].movedim(0, 1)[:, :, None]

    def _costs(self, windows: Tensor, background: Tensor, vectors: Tensor) -> Tensor:
        """Return each seed's cost for each shift of the wide search. (N, K, shifts, shifts)"""

        def at_start(pixels: Tensor) -> Tensor:  # to (N, K, SEED, SEED, 1, 1)
            return pixels[:, 0, :, :, 0].movedim(3, 1)[..., None, None]

        def at_each_shift(pixels: Tensor) -> Tensor:  # to (N, K, SEED, SEED, shifts, shifts)
            areas = pixels[:, 0, :, :, 0].movedim(3, 1).contiguous()
            return areas.unfold(2, _SHIFTS, 1).unfold(3, _SHIFTS, 1)

        areas = windows - OBJECT_REACH
        side = _SHIFTS + SEED - 1
        start = at_start(patches(self.reduced[:, :1], windows, SEED, SEED))
        end = at_each_shift(patches(self.reduced[:, 1:], areas, side, side))
        start_residuals = at_start(self._residuals_in(0, windows))
        end_residuals = at_each_shift(self._residuals_in(1, areas, side))

        left = torch.minimum((end - start).abs_(), end_residuals + start_residuals)
        left = left.sum((2, 3), dtype=torch.int16)
        start_total = start_residuals.sum((2, 3))
        end_total = end_residuals.sum((2, 3), dtype=torch.int16)
        lengths = (vectors[..., None] - background).abs().sum(1).movedim(2, 1).view(left.shape)
        lengths = lengths.clamp(max=tuning.LONGEST_COSTED)
        penalty = (lengths * start_total) >> tuning.LENGTH_COST_BITS
        costs = 16 * (2 * left.int() - end_total) + penalty
        return costs.masked_fill(tuning.FAR_END_PART * end_total < start_total, 1 << 30)
