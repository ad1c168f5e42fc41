"""Finding small things that move further than their own size, which a pyramid loses.

The search works on frames that are reduced by 2 or 4. A pixel's *residual* is a quarter of the
difference that the background's motion leaves there. A *seed* is a window of 8x8 reduced pixels on
a cluster of residuals. Its vector *explains* a residual if the pixels at its two ends are alike. A
*rival* is another vector that might explain it: no motion, or one of the fields' vectors nearby.
"""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning import scene as tuning
from torchfruc._tuning.scene import ERROR_WEIGHT, OBJECT_REACH, SEED, TILE
from torchfruc.ops.blocks import corners, patches, pick
from torchfruc.ops.field import MotionField, Record, fixed_point, grid_size, record
from torchfruc.ops.frames import luma
from torchfruc.ops.pyramid.checks import as_picture, check_fields, check_tensor
from torchfruc.ops.pyramid.scene.residuals import ReducedPair

_INDEX_BITS = 18  # a key that sorts seeds by distance has the seed's index in these low bits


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
    """Find small objects that move against their background, and match each by itself.

    A cluster of pixels that the background's motion does not explain keeps its block's vector if
    that explains it. Otherwise it is sought within 64 pixels, or 128 in frames that are over 1024
    wide or tall. It is an object if its two ends match, and the fields nearby explain neither end
    nearly as well.

    Args:
        frame0: The earlier frames. (N, C, H, W)
        frame1: The later frames, likewise.
        forward: The field from frame0 to frame1, as `pyramid_search` returns it.
        backward: The field from frame1 to frame0.
        picture: The box between any black bars, from `find_picture`. (N, 4)

    Returns:
        The `Objects` of each pair.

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
    """Check the masks against (N, 1, H, W) frames. With no objects, they have no channels."""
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
    pair = ReducedPair(luma0, luma1, forward, picture, block)
    scale = pair.scale
    forward = fixed_point(forward, 1)
    backward = fixed_point(backward, 1)
    windows, is_strong = pair.place_seeds()
    centres = (windows + SEED // 2) * scale
    tiles = (centres // (TILE * scale)).unbind(1)
    background = (pick(pair.background, *tiles) + 2) >> 2  # rounded to whole pixels
    levels = pick(pair.levels, *tiles)

    block_vectors = pick(forward, *(centres // block).unbind(1))
    rough, is_tried = _rough_vectors(pair, windows, is_strong, block_vectors, background)
    halves = pair.refine(windows, 2 * rough, reach=scale // 2, step=2)
    halves = pair.refine(windows, halves, reach=1, step=1)
    vectors = halves >> 1

    left, total = pair.unexplained(windows, halves)
    missed = 100 * left // total.clamp(min=1)
    speed = (vectors - background).abs().sum(1, keepdim=True)
    score = pair.shared(windows, vectors) - missed - speed // (tuning.SPEED_PER_POINT * scale)
    matches = (score >= tuning.OBJECT_SCORE) & (missed <= tuning.MOST_UNEXPLAINED)
    rival = torch.minimum(
        pair.best_rival(0, windows, vectors, forward, block),
        pair.best_rival(1, pair.far_ends(windows, vectors), -vectors, backward, block),
    )
    beats_rivals = (score + rival >= tuning.BEATS_RIVALS) & (rival >= tuning.RIVAL_RATIO * missed)
    found = (is_tried & matches & beats_rivals & (speed >= tuning.SLOWEST_OBJECT))[:, 0, 0]

    seeds = torch.cat([centres, halves], dim=1)[:, :, 0] * found[:, None]
    starts = seeds[:, :2]
    ends = (centres + vectors)[:, :, 0]
    reach = tuning.MASK_REACH * scale
    mask0 = _mask(luma0, luma1, starts, found, torch.cat([halves, background, levels], 1), reach)
    mask1 = _mask(luma1, luma0, ends, found, torch.cat([-halves, -background, levels], 1), reach)
    return seeds.int(), found, torch.cat([mask0, mask1], dim=1)


def _rough_vectors(
    pair: ReducedPair, windows: Tensor, is_strong: Tensor, block_vectors: Tensor, background: Tensor
) -> tuple[Tensor, Tensor]:
    """Give each seed its block's vector or, if that leaves too much, one from a wide search.

    Returns:
        The vectors in whole pixels, and which seeds have one. Only the neediest are searched for.
    """
    vectors = block_vectors.clamp(-OBJECT_REACH * pair.scale, (OBJECT_REACH - 1) * pair.scale)
    left, total = pair.unexplained(windows, 2 * vectors)
    is_lost = is_strong & (tuning.LOST_PART * left >= total)
    by_need = (left * is_lost).flatten(1).argsort(dim=1, descending=True, stable=True)
    searched = tuning.searched_seeds(by_need.shape[1])
    chosen = by_need[:, None, None, :searched].expand(-1, 2, -1, -1)
    results = pair.search(windows.gather(3, chosen), background.gather(3, chosen))
    vectors = torch.where(is_lost, vectors.scatter(3, chosen, results), vectors)
    is_chosen = torch.zeros_like(is_lost).scatter(3, chosen[:, :1], True)
    return vectors, is_strong & (~is_lost | is_chosen)


def nearest_seeds(
    places: Tensor, found: Tensor, grid: tuple[int, ...], block: int, reach: int
) -> tuple[Tensor, Tensor]:
    """For each block, find the object's seed that is nearest to its centre.

    Args:
        places: The seeds' x and y. (N, 2, K)
        found: Which of them lie on an object. (N, K)
        grid: The number of rows and columns of blocks.
        block: A block's side.
        reach: The most pixels from a seed to a block's centre, along each axis.

    Returns:
        The seed's index, the lowest on a tie, and whether any is within reach. 2 x (N, 1, h, w)
    """
    rows, columns = grid
    span = 2 * reach // block + 1
    steps = corners(found.new_empty(span, span), (1, 1)).view(2, -1, 1)
    blocks = -((reach + block // 2 - places[:, :, None]) // block) + steps  # around each seed
    apart = (blocks * block + block // 2 - places[:, :, None]).abs()
    x, y = blocks.unbind(1)
    is_near = found[:, None] & (apart.amax(1) <= reach)
    is_near &= (x >= 0) & (x < columns) & (y >= 0) & (y < rows)

    # Each seed scatters a key to its blocks, and the least wins. The keys are floats, since MPS has
    # no such scatter of integers. Those that reach no block go to a spare slot.
    indexes = torch.arange(found.shape[1], device=found.device)
    keys = ((apart.sum(1) << _INDEX_BITS) + indexes).float()
    no_seed = 1 << 24
    spare_slot = rows * columns
    slots = torch.where(is_near, y * columns + x, spare_slot)
    best = keys.new_full((len(found), spare_slot + 1), no_seed)
    best = best.scatter_reduce(1, slots.flatten(1), keys.flatten(1), "amin")
    best = best[:, :-1].long().view(-1, 1, *grid)
    return best % (1 << _INDEX_BITS), best < no_seed


def _mask(
    own: Tensor, other: Tensor, places: Tensor, found: Tensor, traits: Tensor, reach: int
) -> Tensor:
    """Find the objects' pixels in one frame, in the 8x8 blocks around their seeds.

    A pixel is an object's if it differs from the background at both ends of its path, by clearly
    more than those ends differ from each other. Then each 3x3 pixels vote.

    `traits` are each seed's vector in half pixels, that of its background in whole ones, and the
    background's mean level. (N, 5, 1, K)
    """
    height, width = own.shape[2:]
    seed, is_near = nearest_seeds(places, found, grid_size((height, width), (8, 8)), 8, reach)
    traits = pick(traits, seed[:, 0], torch.zeros_like(seed[:, 0]))
    halves, background, level = traits.split([2, 2, 1], dim=1)
    level = level[:, :, None, None].short()
    origins = corners(seed, (8, 8)) - 1  # the votes need a border of one pixel

    def moved(frame: Tensor, vectors: Tensor) -> Tensor:
        return patches(frame, origins + vectors, 10, 10).short()

    start = moved(own, torch.zeros_like(halves))
    end = (moved(other, halves >> 1) + moved(other, (halves + 1) >> 1) + 1) >> 1
    # What the object hides at each end is seen in the opposite frame, by the background's motion.
    behind_start = moved(other, background)
    behind_end = moved(own, (halves >> 1) - background)
    start_contrast = (start - behind_start).abs()
    end_contrast = (end - behind_end).abs()
    # One end is enough if the pixel there stands out from the mean more than its background.
    start_stands_out = (start - level).abs() > (behind_start - level).abs()
    end_stands_out = (end - level).abs() > (behind_end - level).abs()
    contrast = torch.minimum(start_contrast, end_contrast)
    contrast = torch.maximum(contrast, start_contrast * start_stands_out)
    contrast = torch.maximum(contrast, end_contrast * end_stands_out)

    votes = (contrast - ERROR_WEIGHT * (start - end).abs() > tuning.MASK_MARGIN)[:, 0]
    for dim in (1, 2):
        votes = votes.unfold(dim, 3, 1).sum(5, dtype=torch.uint8)
    blocks = (votes >= tuning.MASK_VOTES) & is_near[:, None]  # (N, 8, 8, h, w)
    return blocks.permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)[:, None, :height, :width]
