"""Coarse-to-fine block matching to a quarter pixel, with a smoothness cost."""

import torch
from torch import Tensor

from torchfruc._dispatch.copying import slice_size
from torchfruc._dispatch.twins import twin
from torchfruc._tuning import search as tuning
from torchfruc._tuning.search import COARSE_BLOCK, MATCH, PROBES
from torchfruc._utils.limits import check_integer
from torchfruc.ops.blocks import constant, corners, neighbours, pad, pick
from torchfruc.ops.field import MotionField, grid_size
from torchfruc.ops.frames import luma
from torchfruc.ops.pyramid.checks import as_picture
from torchfruc.ops.pyramid.scene.bars import bounds, within

_WINDOW = [(x, y) for y in tuning.WIDE_ROWS for x in range(MATCH)]
_WINDOW += [(x, y) for y in tuning.NARROW_ROWS for x in range(4, 12)]


def pyramid_search(
    frame0: Tensor,
    frame1: Tensor,
    *,
    block_size: int = 8,
    effort: int = 2,
    smoothness: int = 7,
    picture: Tensor | None = None,
) -> tuple[MotionField, MotionField]:
    """The forward and backward fields of a pair, followed down a pyramid of halved frames.

    On each level a block tries its neighbours' vectors, zero and the reverse of the other field's,
    then ever smaller steps around the best. The cost is the luma difference over a 16x16 window
    plus the distance to the eight neighbours. Each pass reads only the previous one's fields, so
    all blocks move at once. On the finest level, blocks are first offered the frame's pan, which
    keeps fences coherent. A block whose content leaves the picture takes the other field's vector,
    if that matches better there than its own does.

    Args:
        frame0, frame1: (N, C, H, W)
        block_size: The spacing of the vectors, 8 or 16 pixels.
        effort: 1 or 2. The higher makes more passes. With 1 and blocks of 16, frames over 1024
            pixels wide or tall are searched at half size, and so to half a pixel.
        smoothness: The weight of the distance to the neighbours, from 0 to 1000.
        picture: From `find_picture`. Its edges count as the frame's. (N, 4)

    Example:
        >>> frame = torch.rand(1, 1, 48, 48, generator=torch.Generator().manual_seed(0))
        >>> forward, backward = pyramid_search(frame, frame.roll(3, dims=-1))
        >>> forward.vectors[0, :, 2, 2], backward.vectors[0, :, 2, 2]
        (tensor([3., 0.]), tensor([-3.,  0.]))
    """
    settings = check_pyramid(block_size, effort, smoothness)
    a, b = luma(frame0, frame1)
    vectors, costs = follow_motion(a, b, as_picture(picture, a), *settings)
    geometry = (settings[0], settings[0]), (frame0.shape[2], frame0.shape[3])
    forward = MotionField(vectors[0], costs[0], *geometry)
    return forward, MotionField(vectors[1], costs[1], *geometry)


def check_pyramid(block_size: int, effort: int, smoothness: int) -> tuple[int, int, int]:
    """The settings of a pyramid search, if it supports them."""
    if block_size not in (8, 16):
        raise ValueError(f"block_size must be 8 or 16, got {block_size!r}.")
    return (
        int(block_size),
        check_integer("effort", effort, 1, tuning.MAX_EFFORT),
        check_integer("smoothness", smoothness, 0, 1000),
    )


def _empty_fields(
    luma0: Tensor, _: Tensor, __: Tensor, block: int, *___: int
) -> tuple[Tensor, Tensor]:
    count, grid = luma0.shape[0], grid_size(luma0.shape[2:], (block, block))
    vectors = luma0.new_empty(2, count, 2, *grid, dtype=torch.float32)
    return vectors, luma0.new_empty(2, count, *grid, dtype=torch.int32)


@twin(fake=_empty_fields)
def follow_motion(
    luma0: Tensor, luma1: Tensor, picture: Tensor, block: int, effort: int, smoothness: int
) -> tuple[Tensor, Tensor]:
    """`pyramid_search`, unchecked: the vectors and costs of both directions, stacked."""
    pairs, box = torch.cat([luma0, luma1]), bounds(picture.repeat(2, 1), luma0)  # as one batch
    images = [pick(pairs, *within(corners(luma0, (1, 1))[None], box).unbind(1))[:, 0].short()]
    for size in tuning.level_sizes(*luma0.shape[2:])[1:]:
        images.append(_halve(images[-1], *size))

    field = images[0].new_zeros(len(images[0]), 1, 1, 2, dtype=torch.int64)  # (2N, h, w, 2)
    finest, effort = tuning.finest_level(luma0.shape[2], luma0.shape[3], block, effort)
    for level in reversed(range(finest, len(images))):
        rank, own_box = level - finest, (box[0] >> level, box[1] >> level)
        spacing = COARSE_BLOCK if level else block
        matcher = _Matcher(images[level], own_box, spacing, tuning.smoothness_on(rank, smoothness))
        field = matcher.inherit(field)
        if rank == 0:
            field = matcher.follow_pan(field)
        for sweep in tuning.sweeps(effort, rank, len(images) - finest):
            field, sads = matcher.sweep(field, sweep, finest=rank == 0)
    vectors = (field << finest).movedim(3, 1).float() / 4
    return vectors.unflatten(0, (2, -1)), sads.unflatten(0, (2, -1))


def _halve(images: Tensor, height: int, width: int) -> Tensor:
    """Blur by (1, 3, 3, 1) / 8 and keep every second pixel."""
    taps = pad(images, 1, 2 * height + 2, 2 * width + 2)
    for dim in (1, 2):
        a, b, c, d = taps.unfold(dim, 4, 2).unbind(-1)
        taps = torch.add(a + d, b + c, alpha=3)
    return (taps + 32) >> 6


def _upsample(images: Tensor) -> Tensor:
    """Put the mean of each two neighbours between them, first across and then down."""
    for dim in (2, 1):
        here, beyond = images.unfold(dim, 2, 1).unbind(-1)
        images = torch.stack([here, (here + beyond + 1) >> 1], dim + 1).flatten(dim, dim + 1)
    return images


class _Matcher:
    """One level of the pyramid. Image n is matched against image n + N, and the other way round."""

    def __init__(
        self, images: Tensor, box: tuple[Tensor, Tensor], block: int, smoothness: int
    ) -> None:
        count, height, width = images.shape
        device = images.device
        self.block, self.smoothness = block, smoothness
        self.grid = grid_size((height, width), (block, block))

        halves = _upsample(pad(images, MATCH, height + 2 * MATCH + 2, width + 2 * MATCH + 2))
        area, pitch = halves.shape[1] * halves.shape[2], halves.shape[2]
        self.halves = halves.flatten()
        self.strides = constant([1, pitch], device)
        self.window = constant(
            [2 * (y + MATCH) * pitch + 2 * (x + MATCH) for x, y in _WINDOW], device
        )
        self.bounds = constant([(-MATCH, -MATCH), (width, height)], device)
        self.quarter_bounds = 4 * self.bounds

        # One row for each block of each image.
        home = corners(images.new_empty(self.grid), (block, block)) + (block - MATCH) // 2
        self.home = home.flatten(1).T.repeat(count, 1)[:, None]
        own = torch.arange(len(self.home), device=device)[:, None] // home[0].numel()
        other = (own + count // 2) % count
        self.planes = torch.stack([own, other, other]) * area
        # The first and last (x, y) of the corner of a window whose centre is in the picture.
        first, last = (edge.flatten(1)[own] for edge in box)
        first, last = self.inside = first - MATCH // 2, torch.maximum(last + 1 - MATCH // 2, first)
        barred = last + MATCH // 2 < self.bounds[1]
        self.home = torch.where(barred, self.home.minimum(last - tuning.BAR_INSET), self.home)
        self.home = self.home.maximum(first + tuning.BAR_INSET)

    def inherit(self, parent: Tensor) -> Tensor:
        """The vectors of the level above, doubled, on this level's grid."""
        for dim, count in enumerate(self.grid, start=1):
            centres = torch.arange(count, device=parent.device) * self.block + self.block // 2
            above = (centres // (2 * COARSE_BLOCK)).clamp(max=parent.shape[dim] - 1)
            parent = parent.index_select(dim, above)
        return 2 * parent.clamp(-tuning.LONGEST_INHERITED, tuning.LONGEST_INHERITED)

    def follow_pan(self, field: Tensor) -> Tensor:
        """Give the best vector for the frame as a whole to each block it suits about as well."""
        (rows, columns), vectors = self.grid, field.flatten(0, 2)
        odd = range(1, 2 * PROBES, 2)
        spots = [
            j * rows // (2 * PROBES) * columns + i * columns // (2 * PROBES)
            for j in odd
            for i in odd
        ]
        firsts = torch.arange(0, len(vectors), rows * columns, device=field.device)
        probes = (firsts[:, None] + constant(spots, field.device)).flatten()

        def cheapest(candidates: Tensor) -> Tensor:
            each = candidates[:, None].expand(-1, len(spots), -1, -1).flatten(0, 1)
            sads = self._sads(each, probes).unflatten(0, (-1, len(spots))).sum(1)
            costs = sads + tuning.PAN_LENGTH_COST * candidates.abs().sum(2)
            return candidates.take_along_dim(costs.argmin(1).view(-1, 1, 1), dim=1)

        steps = constant(tuning.PAN_STEPS, field.device).expand(len(field), -1, -1)
        pan = cheapest(torch.cat([vectors[probes].unflatten(0, (-1, len(spots))), steps], dim=1))
        for ring in tuning.PAN_RINGS:
            pan = cheapest(pan + constant([(0, 0), *ring], field.device))

        pans = pan.expand(-1, rows * columns, -1).flatten(0, 1)
        both = torch.stack([vectors, pans], dim=1)
        sads = torch.cat([self._sads(both[part], part) for part in self._slices(2)])
        own, shared = sads.split(1, dim=1)
        suits = shared <= own + (own >> tuning.PAN_SLACK_BITS) + tuning.PAN_MARGIN
        suits &= (vectors - pans).abs().sum(1, keepdim=True) > tuning.PAN_ALIKE
        return torch.where(suits, pans, vectors).view(field.shape)

    def _slices(self, candidates: int) -> list[slice]:
        """All blocks, in as many at once as may try this many candidates."""
        size = max(slice_size(self.home.device) // (2 * candidates * len(self.window)), 1)
        return [slice(start, start + size) for start in range(0, len(self.home), size)]

    def sweep(self, field: Tensor, rings: tuning.Sweep, *, finest: bool) -> tuple[Tensor, Tensor]:
        """One pass over all blocks: the new field and its SADs."""
        planes, block = field.movedim(3, 1), self.block
        landings = (4 * corners(planes, (block, block)) + 2 * block + planes) // (4 * block)
        back = pick(planes.roll(len(field) // 2, 0), *landings.unbind(1)).movedim(1, 3)
        nine = neighbours(planes).movedim(1, 4).flatten(0, 2)
        around = torch.cat([nine[:, :4], nine[:, 5:]], dim=1)
        first = torch.cat(
            [nine[:, 4:5], around, torch.zeros_like(nine[:, :1]), -back.reshape(-1, 1, 2)], dim=1
        )
        steps = [constant([(0, 0), *ring], field.device) for ring in rings]
        most = max(first.shape[1], *(len(step) for step in steps))

        found = []
        for rows in self._slices(most):
            best, sad, own = self._best(first[rows], around[rows], rows)
            for step in steps:
                if finest:  # settled blocks try only the shortest steps
                    short = step.abs().sum(1, keepdim=True) < 2
                    step = step * (short | (own[..., None] > tuning.SETTLED))
                best, sad, _ = self._best(best + step, around[rows], rows)
            found.append((best, sad, own))
        vectors, sads, old_sads = (torch.cat(parts) for parts in zip(*found, strict=True))
        # What moves out of the picture has no match. The other field, in its place, may.
        reverse = -field.roll(len(field) // 2, 0).reshape(-1, 1, 2)
        landing = self.home + (reverse >> 2)
        leaves = ((landing < self.inside[0]) | (landing > self.inside[1])).any(2, keepdim=True)
        takes = leaves & (old_sads.roll(len(sads) // 2, 0) <= sads)[..., None]
        return torch.where(takes, reverse, vectors).view(field.shape), sads.view(field.shape[:3])

    def _best(self, candidates: Tensor, around: Tensor, rows: slice) -> tuple[Tensor, ...]:
        """The cheapest of (M, K, 2) candidates (the first on a tie), its SAD and the first's."""
        sads = self._sads(candidates, rows)
        apart = (candidates[:, :, None] - around[:, None]).abs_().sum(3)
        roughness = apart.clamp_(max=tuning.DISTANCE_CAP).sum(2)
        costs = torch.add(roughness * self.smoothness, sads, alpha=tuning.SAD_WEIGHT)
        winner = costs.argmin(1, keepdim=True)
        best = candidates.gather(1, winner[..., None].expand(-1, 1, 2))
        return best, sads.gather(1, winner), sads[:, :1]

    def _sads(self, candidates: Tensor, rows: slice | Tensor) -> Tensor:
        # A vector that leaves the picture is judged just inside it.
        whole = candidates >> 2
        landing, first, last = self.home[rows] + whole, self.inside[0][rows], self.inside[1][rows]
        inset = MATCH // 2 - tuning.OVERHANG
        landing = torch.where(
            landing < first, first + inset, torch.where(landing > last, last - inset, landing)
        )
        source = (landing - whole).clamp(*self.bounds)
        target = torch.add(candidates, source, alpha=4).clamp(*self.quarter_bounds)
        # A quarter-pixel sample is the mean of the half-pixel ones on either side.
        places = (torch.stack([2 * source, target >> 1, (target + 1) >> 1]) * self.strides).sum(3)
        index = (places + self.planes[:, rows])[..., None] + self.window
        a, below, above = self.halves.index_select(0, index.flatten()).view(index.shape)
        detours = (source - self.home[rows]).abs().sum(2).clamp(max=tuning.LONGEST_DETOUR).int()
        sads = (((below + above + 1) >> 1) - a).abs_().sum(2, dtype=torch.int32)
        return sads + tuning.DETOUR * detours
