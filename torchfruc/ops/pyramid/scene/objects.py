"""Small things that move further than their own size, which a pyramid loses."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc._dispatch.copying import slice_size
from torchfruc._dispatch.twins import twin
from torchfruc._tuning import scene as tuning
from torchfruc._tuning.scene import ERROR_WEIGHT, OBJECT_REACH, SEED, TILE
from torchfruc.ops.blocks import constant, corners, patches, per_pixel, pick
from torchfruc.ops.field import MotionField, Record, fixed_point, record
from torchfruc.ops.frames import luma
from torchfruc.ops.pyramid.checks import as_picture, check_fields, check_tensor
from torchfruc.ops.pyramid.scene.background import background_motion
from torchfruc.ops.pyramid.scene.bars import bounds, outside

_MARGIN = OBJECT_REACH + 2 * SEED  # of blank residuals round the reduced frame
_INDEX_BITS = 18  # of a key that sorts seeds by distance first


@record
class Objects(Record):
    """The small fast things of a pair. A larger one has several seeds.

    Attributes:
        seeds: x and y in frame0, then the motion's x and y in half pixels. int32 (N, 4, K)
        found: Which seeds lie on an object. The others are all zero. (N, K)
        masks: The objects' pixels in frame0 and in frame1. (N, 2, H, W)
    """

    seeds: Tensor
    found: Tensor
    masks: Tensor


def find_objects(
    frame0: Tensor,
    frame1: Tensor,
    forward: MotionField,
    backward: MotionField,
    *,
    picture: Tensor | None = None,
) -> Objects:
    """Match what moves against its background, on its own.

    On reduced frames, a pixel is marked if the motion of its background does not explain it, and
    it stands out from it more than the other frame's pixel does. Each cluster of residuals is a
    seed. It keeps its block's vector if that explains it, or else is sought within 64 pixels (128
    in frames over 1024 wide or tall). It is an object if both its ends are marked alike and match,
    and the fields nearby explain neither of them nearly as well.

    Args:
        frame0, frame1: (N, C, H, W)
        forward, backward: Their fields, from `pyramid_search`.
        picture: From `find_picture`. (N, 4)

    Example:
        >>> from torchfruc.ops import pyramid_search
        >>> a, b = torch.zeros(2, 1, 1, 96, 96)
        >>> a[..., 20:30, 20:30] = b[..., 50:60, 60:70] = 1
        >>> objects = find_objects(a, b, *pyramid_search(a, b))
        >>> objects.seeds[0, 2:, objects.found[0]].T.tolist()
        [[80, 60]]
    """
    a, b = luma(frame0, frame1)
    block = check_fields(a, forward, backward)
    fields = forward.vectors.detach(), backward.vectors.detach()
    return Objects(*_find_objects(a, b, *fields, as_picture(picture, a), block))


def masks_of(objects: Objects | None, luma: Tensor) -> Tensor:
    """The checked masks for (N, 1, H, W) frames. With no objects, they have no channels."""
    count, _, height, width = luma.shape
    if objects is None:
        return luma.new_empty(count, 0, height, width, dtype=torch.bool)
    return check_tensor("masks", objects.masks, (count, 2, height, width), torch.bool, luma.device)


def _no_objects(luma0: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    count, _one, height, width = luma0.shape
    # The side of a seed's cell, as in `tuning.reduction`, with no branch on a symbolic size.
    side = SEED * 2 * torch.sym_min((torch.sym_max(height, width) + 1023) // 1024, 2)
    cells = ((height + side - 1) // side) * ((width + side - 1) // side)
    found = luma0.new_zeros(count, cells, dtype=torch.bool)
    seeds = luma0.new_zeros(count, 4, cells, dtype=torch.int32)
    return seeds, found, found.new_zeros(count, 2, height, width)


@twin(fake=_no_objects)
def _find_objects(
    luma0: Tensor, luma1: Tensor, forward: Tensor, backward: Tensor, picture: Tensor, block: int
) -> tuple[Tensor, Tensor, Tensor]:
    if min(luma0.shape[2:]) < tuning.SMALLEST_FRAME:
        return _no_objects(luma0)
    scene = _Scene(luma0, luma1, forward, picture, block)
    scale = scene.scale
    windows, strong = scene.seeds()
    centres = (windows + SEED // 2) * scale
    tiles = (centres // (TILE * scale)).unbind(1)
    around, levels = (pick(scene.around, *tiles) + 2) >> 2, pick(scene.levels, *tiles)

    own = pick(fixed_point(forward, 1), *(centres // block).unbind(1))
    own = own.clamp(-OBJECT_REACH * scale, (OBJECT_REACH - 1) * scale)
    left, marked = scene.unexplained(windows, 2 * own)
    lost = strong & (tuning.LOST_PART * left >= marked)
    order = (left * lost).flatten(1).argsort(dim=1, descending=True, stable=True)
    chosen = order[:, None, None, : tuning.searched_seeds(order.shape[1])].expand(-1, 2, -1, -1)
    wide = scene.search(windows.gather(3, chosen), around.gather(3, chosen))
    rough = torch.where(lost, own.scatter(3, chosen, wide), own)
    tried = strong & (~lost | torch.zeros_like(lost).scatter(3, chosen[:, :1], True))

    halves = scene.refine(windows, scene.refine(windows, 2 * rough, scale // 2, 2), 1, 1)
    vectors, (left, marked) = halves >> 1, scene.unexplained(windows, halves)
    missed, speed = 100 * left // marked.clamp(min=1), (vectors - around).abs().sum(1, True)
    score = scene.shared(windows, vectors) - missed - speed // (tuning.SPEED_PER_POINT * scale)
    found = tried & (score >= tuning.OBJECT_SCORE) & (missed <= tuning.MOST_UNEXPLAINED)
    ends = windows + (vectors + scale // 2) // scale
    rival = torch.minimum(
        scene.rival(0, windows, vectors, fixed_point(forward, 1), block),
        scene.rival(1, ends, -vectors, fixed_point(backward, 1), block),
    )
    found &= (speed >= tuning.SLOWEST_OBJECT) & (score + rival >= tuning.BEATS_RIVALS)
    found = found[:, 0, 0]

    seeds = torch.cat([centres, halves], dim=1)[:, :, 0] * found[:, None]
    reach, back = tuning.MASK_REACH * scale, (centres + vectors)[:, :, 0]
    masks = (
        _mask(luma0, luma1, seeds[:, :2], found, torch.cat([halves, around, levels], 1), reach),
        _mask(luma1, luma0, back, found, torch.cat([-halves, -around, levels], 1), reach),
    )
    return seeds.int(), found, torch.cat(masks, dim=1)


class _Scene:
    """A reduced pair with its residuals. Seeds' windows and vectors are (N, 2, 1, K)."""

    def __init__(
        self, luma0: Tensor, luma1: Tensor, forward: Tensor, picture: Tensor, block: int
    ) -> None:
        self.luma0, self.luma1 = luma0, luma1
        self.scale = scale = tuning.reduction(*luma0.shape[2:])
        cells = torch.cat([luma0, luma1], dim=1).unfold(2, scale, scale).unfold(3, scale, scale)
        self.reduced = (cells.sum((4, 5), dtype=torch.int16) + scale**2 // 2) // scale**2
        self.around = background_motion(forward, block, luma0, bounds(picture, luma0))
        tiles = corners(self.around, (TILE, TILE))[None] - TILE // 2
        self.levels = patches(self.reduced, tiles, 2 * TILE, 2 * TILE).sum((1, 2, 3))[:, None]
        self.levels //= 8 * TILE**2

        box = bounds(picture, self.reduced, scale, scale)
        a, b = self.reduced.split(1, dim=1)
        residuals = self._residuals(a, b, self.around, box)
        others = self._residuals(b, a, -self.around, box)
        self.residuals = F.pad(torch.cat([residuals, others], dim=1), (_MARGIN,) * 4)

    def _residuals(
        self, own: Tensor, other: Tensor, around: Tensor, box: tuple[Tensor, ...]
    ) -> Tensor:
        home, tile, step = corners(own, (1, 1))[None], (TILE, TILE), 4 * self.scale
        low, high = (home + per_pixel(v, tile, own) for v in (around // step, -(-around // step)))
        four = [pick(other, x[:, 0], y[:, 1]) for x in (low, high) for y in (low, high)]
        nearest = own.clamp(*torch.stack(four).aminmax(dim=0))
        gap, level = (own - nearest).abs(), per_pixel(self.levels, tile, own)
        marked = (gap > tuning.FAINTEST_RESIDUAL) & ((own - level).abs() > (nearest - level).abs())
        for places in (home, low, high):
            marked &= ~outside(places, (box[0], box[1]))
        return (gap.clamp(max=tuning.STRONGEST_RESIDUAL) >> 2) * marked

    def _window(self, frame: int, at: Tensor, side: int = SEED) -> Tensor:
        return patches(self.residuals[:, frame, None], at + _MARGIN, side, side)

    def _ends(self, windows: Tensor, vectors: Tensor, side: int = SEED) -> tuple[Tensor, Tensor]:
        ahead = windows + (vectors + self.scale // 2) // self.scale
        return self._window(0, windows, side), self._window(1, ahead, side)

    def seeds(self) -> tuple[Tensor, Tensor]:
        """Each cell's window, centred on its residuals, and whether it holds enough of them."""
        side, (height, width) = SEED * self.scale, self.luma0.shape[2:]
        grid = self.luma0.new_empty(-(-height // side), -(-width // side))
        cells = corners(grid, (SEED, SEED)).flatten(1)[None, :, None]
        marked = self._window(0, cells) > 0
        count, places = marked.sum((2, 3)), corners(grid.new_empty(SEED, SEED), (1, 1))
        moments = (marked * places[..., None, None]).sum((2, 3))
        windows = cells + (2 * moments + count) // (2 * count).clamp(min=1) - SEED // 2
        strong = self._window(0, windows).sum((2, 3)) >= tuning.LEAST_SEED
        return windows, strong & (count >= tuning.LEAST_MARKED)

    def _differences(self, windows: Tensor, halves: Tensor, frame: int = 0) -> Tensor:
        """Along vectors in half pixels, at the middle pixel of each reduced one."""
        steps = corners(self.luma0.new_empty(SEED, SEED), (1, 1))[..., None, None]
        at = (windows[:, :, None, None] + steps) * self.scale + self.scale // 2
        own, other = (self.luma1, self.luma0) if frame else (self.luma0, self.luma1)
        low, high = (
            pick(other, *(at + (h[:, :, None, None] >> 1)).unbind(1)) for h in (halves, halves + 1)
        )
        return (((low.short() + high + 1) >> 1) - pick(own, *at.unbind(1))).abs()

    def rival(
        self, frame: int, windows: Tensor, vectors: Tensor, field: Tensor, block: int
    ) -> Tensor:
        """Residual left by the best competing vector (zero or a neighbour's), in percent."""
        steps = constant(tuning.RIVALS, windows.device).T[..., None]
        others = pick(field, *((windows + SEED // 2 + steps) * self.scale // block).unbind(1))
        others = F.pad(others, (0, 0, 0, 1))  # rest explains an overlay
        residuals = 4 * self._window(frame, windows)
        left = torch.minimum(
            residuals, ERROR_WEIGHT * self._differences(windows, 2 * others, frame)
        )
        alike = (others - vectors).abs().sum(1, keepdim=True) <= tuning.RIVAL_DISTANCE
        shares = 100 * left.sum((2, 3)) // residuals.sum((2, 3)).clamp(min=1)
        return shares.masked_fill(alike, 100).amin(2, keepdim=True)

    def unexplained(self, windows: Tensor, halves: Tensor) -> tuple[Tensor, Tensor]:
        """How much of the residuals at both ends the vectors leave, and how much there is."""
        residuals = 4 * torch.add(*self._ends(windows, halves >> 1))
        left = torch.minimum(residuals, ERROR_WEIGHT * self._differences(windows, halves))
        return left.sum((2, 3)), residuals.sum((2, 3))

    def shared(self, windows: Tensor, vectors: Tensor) -> Tensor:
        """The percentage of the residuals in and around a window that both its ends have."""
        here, there = self._ends(windows - SEED // 2, vectors, 2 * SEED)
        both = torch.minimum(here, there).sum((2, 3))
        return 200 * both // (here + there).sum((2, 3)).clamp(min=1)

    def refine(self, windows: Tensor, halves: Tensor, reach: int, step: int) -> Tensor:
        """The best vector for the marked pixels, within `reach` steps of so many half pixels."""
        marked, span = self._window(0, windows) > 0, 2 * reach + 1
        steps = corners(self.luma0.new_empty(span, span), (1, 1)).flatten(1) - reach
        options = halves + step * steps[..., None]
        costs = (self._differences(windows, options) * marked).sum((2, 3))
        costs = 4 * costs + (steps != 0).sum(0)[:, None]  # on a tie, stay
        return options.take_along_dim(costs.argmin(2, keepdim=True), dim=2)

    def search(self, windows: Tensor, around: Tensor) -> Tensor:
        """The vector that explains most of the residuals at both ends, and leaves least."""
        span = 2 * OBJECT_REACH
        steps = corners(self.luma0.new_empty(span, span), (1, 1)).flatten(1) - OBJECT_REACH
        steps = self.scale * steps[..., None]
        at_once, found = max(2 * slice_size(steps.device) // (span * SEED) ** 2, 1), []
        for at, usual in zip(windows.split(at_once, 3), around.split(at_once, 3), strict=True):
            there = at - OBJECT_REACH, span + SEED - 1
            a, here = patches(self.reduced[:, :1], at, SEED, SEED), self._window(0, at)
            b, ahead = patches(self.reduced[:, 1:], *there, there[1]), self._window(1, *there)
            a, here = (x[:, 0, :, :, 0].movedim(3, 1)[..., None, None] for x in (a, here))
            b, ahead = (
                x[:, 0, :, :, 0].movedim(3, 1).contiguous().unfold(2, span, 1).unfold(3, span, 1)
                for x in (b, ahead)
            )  # (N, K, SEED, SEED, span, span)
            left = torch.minimum((b - a).abs_(), ahead + here).sum((2, 3), dtype=torch.int16)
            mine, theirs = here.sum((2, 3)), ahead.sum((2, 3), dtype=torch.int16)
            lengths = (steps - usual).abs().sum(1).movedim(2, 1).view(left.shape)
            lengths = lengths.clamp(max=tuning.LONGEST_COSTED) * mine >> tuning.LENGTH_COST_BITS
            costs = 16 * (2 * left.int() - theirs) + lengths
            costs = costs.masked_fill(tuning.FAR_END_PART * theirs < mine, 1 << 30)
            found.append(costs.flatten(2).argmin(2))
        return steps[:, :, 0][:, torch.cat(found, dim=1)].movedim(0, 1)[:, :, None]


def nearest_seeds(
    places: Tensor, found: Tensor, grid: tuple[int, ...], block: int, reach: int
) -> tuple[Tensor, Tensor]:
    """For each block, the found seed nearest to its centre, if one is within `reach` each way.

    Args:
        places: The seeds' x and y. (N, 2, K)
        found: (N, K)

    Returns:
        The seed's index, the lowest on a tie, and whether there is one. 2 x (N, 1, h, w)
    """
    span, (rows, columns) = 2 * reach // block + 1, grid
    steps = corners(found.new_empty(span, span), (1, 1)).view(2, -1, 1)
    cells = -((reach + block // 2 - places[:, :, None]) // block) + steps
    apart, (x, y) = (cells * block + block // 2 - places[:, :, None]).abs(), cells.unbind(1)
    near = found[:, None] & (apart.amax(1) <= reach)
    near &= (x >= 0) & (x < columns) & (y >= 0) & (y < rows)
    keys = (apart.sum(1) << _INDEX_BITS) + torch.arange(found.shape[1], device=found.device)
    none, spare, keys = 1 << 24, rows * columns, keys.float()  # MPS has no such integer scatter
    best = keys.new_full((len(found), spare + 1), none)
    slots = torch.where(near, y * columns + x, spare).flatten(1)
    best = best.scatter_reduce(1, slots, keys.flatten(1), "amin")[:, :-1].long().view(-1, 1, *grid)
    return best % (1 << _INDEX_BITS), best < none


def _mask(
    own: Tensor, other: Tensor, places: Tensor, found: Tensor, traits: Tensor, reach: int
) -> Tensor:
    """The objects' pixels in one frame: those that stand out at either end, and whose ends agree.

    `traits` are each seed's vector in half pixels, that of its background in whole ones, and
    their level. (N, 5, 1, K)
    """
    height, width = own.shape[2:]
    seed, near = nearest_seeds(places, found, (-(-height // 8), -(-width // 8)), 8, reach)
    halves, around, level = pick(traits, seed[:, 0], 0 * seed[:, 0]).split([2, 2, 1], dim=1)
    at, level = corners(seed, (8, 8)) - 1 + 0 * halves, level[:, :, None, None].short()
    here, behind = (patches(own, at + v, 10, 10).short() for v in (0, (halves >> 1) - around))
    low, high, ahead = (
        patches(other, at + v, 10, 10).short() for v in (halves >> 1, (halves + 1) >> 1, around)
    )
    there = (low + high + 1) >> 1

    gaps = (here - ahead).abs(), (there - behind).abs()
    contrast = torch.minimum(*gaps)
    for gap, end, ground in zip(gaps, (here, there), (ahead, behind), strict=True):
        contrast = torch.maximum(contrast, gap * ((end - level).abs() > (ground - level).abs()))
    votes = (contrast - ERROR_WEIGHT * (here - there).abs() > tuning.MASK_MARGIN)[:, 0]
    for dim in (1, 2):
        votes = votes.unfold(dim, 3, 1).sum(5, dtype=torch.uint8)
    blocks = (votes >= tuning.MASK_VOTES) & near[:, None]
    return blocks.permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)[:, None, :height, :width]
