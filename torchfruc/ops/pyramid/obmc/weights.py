"""How much each end of each path counts, at the nodes of a tile and then at its pixels.

Frame0's samples and then frame1's make one batch of 2N. The last two dimensions of a tensor are
the K paths of each of M tiles. `_tuning/rendering.py` explains nodes and cells.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfruc._tuning import rendering as tuning
from torchfruc._tuning.rendering import CELL, NODES, SPAN, TILE
from torchfruc._tuning.trajectories import FASTEST
from torchfruc._tuning.units import PHASES
from torchfruc.ops.blocks import constant, corners, pick
from torchfruc.ops.pyramid.scene.bars import Box

_STATIC = 1  # the bits of `covers_of`
_OBJECT = 2
_OUTSIDE = 2  # a pixel outside the picture is more hidden than a covered one, which has 1


class Evidence(NamedTuple):
    """What the paths are judged by.

    Attributes:
        guides: Full-size luma. (2N, 1, H, W)
        covers: From `covers_of`. (2N, 1, H, W)
        picture: The part of each frame between its bars.
        outer: The neighbouring pair's motion in each frame, in quarter pixels. (2N, 2, h, w)
        known: Whether there is such a pair. (2N,)
        block: The spacing of its vectors.
    """

    guides: Tensor
    covers: Tensor
    picture: Box
    outer: Tensor
    known: Tensor
    block: int


def covers_of(static: Tensor, objects: Tensor) -> Tensor:
    """Return what may hide the background in each frame, as bits. uint8 (2N, 1, H, W)"""
    covers = (_STATIC * static.byte()).repeat(2, 1, 1, 1)
    if not objects.shape[1]:
        return covers
    return covers + _OBJECT * torch.cat(objects.byte().split(1, dim=1))


def boxed_patches(planes: Tensor, at: Tensor, height: int, width: int, box: Box) -> Tensor:
    """`blocks.patches`, with the edge of the box repeated instead of the frame's."""
    x, y = _coordinates(at, height, width, 1)
    left, top = box[0][:, :, None, None].unbind(1)
    right, bottom = box[1][:, :, None, None].unbind(1)
    return pick(planes, x.clamp(left, right), y.clamp(top, bottom))


def _coordinates(at: Tensor, height: int, width: int, step: int) -> tuple[Tensor, Tensor]:
    """Return the x and y of the pixels of patches, in units of which a pixel has `step`."""
    y = step * torch.arange(height, device=at.device).view(-1, 1, 1, 1)
    x = step * torch.arange(width, device=at.device).view(-1, 1, 1)
    return at[:, 0, None, None] + x, at[:, 1, None, None] + y


def weigh(
    evidence: Evidence,
    tiles: Tensor,
    places: Tensor,
    support: Tensor,
    t: Tensor,
    steps: tuple[int, int],
) -> tuple[Tensor, Tensor]:
    """Find the weights of each path's two ends, at each pixel of its tile.

    Args:
        evidence: That of the whole frames.
        tiles: The (x, y) of the tiles' corners. (2, M)
        places: Where each path takes its tile's corner, in `PHASES` steps a pixel. (2N, 2, K, M)
        support: From `merge_paths`.
        t: In the dtype that the weights are to have. (N,)
        steps: By how much the painted planes are subsampled, down and across.

    Returns:
        The weights of the ends in frame0 and in frame1. They add up to 1. 2 x (N, 1, y, x, K, M)
    """
    origins = places - CELL // 2 * PHASES  # the corner of the first cell
    hidden0, hidden1, on_object = _visibility(evidence, origins)
    match = _match(evidence, tiles, origins, one_sided=hidden0 != hidden1)
    in_front = 1 + tuning.IN_FRONT * _cell_sums(on_object) ** 2
    weight = (support[:, None].float().sqrt() * match * in_front).to(t.dtype)

    steady0, steady1 = _continuity(evidence, places).chunk(2)
    t = t.view(-1, 1, 1, 1, 1, 1)
    early = weight * steady0 * (1 - t)
    late = weight * steady1 * t
    total = (early + late).sum(4, keepdim=True)
    early = _to_pixels(early / total, steps)
    late = _to_pixels(late / total, steps)

    # An end that is more hidden than the other hands its weight over.
    rows, columns = (slice(CELL // 2, CELL // 2 + TILE, step) for step in steps)
    hidden0 = hidden0[:, :, rows, columns]
    hidden1 = hidden1[:, :, rows, columns]
    handed = early * (hidden0 > hidden1) - late * (hidden1 > hidden0)
    return early - handed, late + handed


def _visibility(evidence: Evidence, origins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return how hidden each pixel is at either end, and whether both ends are on an object."""
    nearest = (origins + PHASES // 2) // PHASES
    covers = boxed_patches(evidence.covers, nearest, SPAN, SPAN, evidence.picture)

    x, y = _coordinates(origins, SPAN, SPAN, PHASES)
    left, top = (PHASES * (evidence.picture[0][:, :, None, None] - 1)).unbind(1)
    right, bottom = (PHASES * (evidence.picture[1][:, :, None, None] + 1)).unbind(1)
    outside = (((x <= left) | (x >= right)) | ((y <= top) | (y >= bottom)))[:, None]

    hidden0, hidden1 = (covers > 0).byte().masked_fill(outside, _OUTSIDE).chunk(2)
    object0, object1 = ((covers >= _OBJECT) & ~outside).chunk(2)
    return hidden0, hidden1, object0 & object1


def _match(evidence: Evidence, tiles: Tensor, origins: Tensor, *, one_sided: Tensor) -> Tensor:
    """Return each cell's texture over its squared error, at the nearest half pixel."""
    halves = (origins + PHASES // 4) // (PHASES // 2)
    below = boxed_patches(evidence.guides, halves >> 1, SPAN, SPAN, evidence.picture)
    above = boxed_patches(evidence.guides, (halves + 1) >> 1, SPAN, SPAN, evidence.picture)
    a, b = ((below.short() + above + 1) >> 1).chunk(2)
    errors = _cell_sums((a - b).abs() * ~one_sided)

    # A pixel that only one end shows gets a little more than the mean error around its cell.
    unknown = _cell_sums(one_sided)
    box = evidence.picture[0][: len(a)], evidence.picture[1][: len(a)]
    nearby_errors = _pooled(errors, tiles, box) + tuning.PRIOR_PIXELS * tuning.PRIOR_ERROR
    nearby_pixels = _pooled(CELL**2 - unknown, tiles, box) + tuning.PRIOR_PIXELS
    errors += unknown * (nearby_errors // nearby_pixels + 1)

    # Texture is how much each pixel differs from the one that is two rows and two columns away.
    mean = (a + b + 1) >> 1
    opposite = constant([k ^ 2 for k in range(SPAN)], a.device)
    texture = _cell_sums((mean - mean.index_select(2, opposite).index_select(3, opposite)).abs())
    return (texture + tuning.FLATNESS) / (errors + tuning.NOISE).float().square()


def _pooled(cells: Tensor, tiles: Tensor, picture: Box) -> Tensor:
    """For each node, sum the cells that belong to every tile that the node does.

    That is all 25 for a node inside the tile, five for one on an edge, and one for a corner. An
    edge with no picture beyond it is not shared, and counts as inside.
    """
    node = torch.arange(NODES, device=cells.device)
    for axis, dim in ((0, 3), (1, 2)):
        first, last = (edge[:, axis].view(-1, 1, 1, 1, 1, 1) for edge in picture)
        line = node.view(-1, *[1] * (5 - dim))
        shared_before = (line == 0) & (tiles[axis] > first)
        shared_after = (line == NODES - 1) & (tiles[axis] + TILE <= last)
        sums = cells.sum(dim, keepdim=True, dtype=torch.int32)
        cells = torch.where(shared_before | shared_after, cells, sums)
    return cells


def _continuity(evidence: Evidence, places: Tensor) -> Tensor:
    """For each end, return how well the neighbouring pair continues the path's motion.

    Content that is covered at one end has the motion of what covers it there, so the weight goes
    to the other end, which shows it. An end with no neighbouring pair counts as the other does.
    """
    start, end = places.chunk(2)
    count = len(start)
    motion = ((end - start + PHASES // 8) // (PHASES // 4)).clamp(-FASTEST, FASTEST)
    motion = motion.repeat(2, 1, 1, 1)[:, :, None, None]  # in quarter pixels
    nodes = corners(places.new_empty(NODES, NODES), (CELL, CELL))[..., None, None]
    x, y = ((places[:, :, None, None] // PHASES + nodes) // evidence.block).unbind(1)
    departure = (pick(evidence.outer, x, y) - motion).abs().sum(1, keepdim=True)

    # Rolling the batch by N swaps the two ends.
    known = evidence.known.view(-1, 1, 1, 1, 1, 1)
    departure = torch.where(known, departure, (departure * known).roll(count, 0))
    doubt = (departure + tuning.STEADY).float()
    return 1 / (doubt * doubt.roll(count, 0).sqrt().sqrt())


def _cell_sums(pixels: Tensor) -> Tensor:
    """Sum each cell: (N, 1, SPAN, SPAN, K, M) to int32 (N, 1, NODES, NODES, K, M)."""
    rows = pixels.unflatten(2, (-1, CELL)).sum(3, dtype=torch.int16)
    return rows.unflatten(3, (-1, CELL)).sum(4, dtype=torch.int32)


def _to_pixels(nodes: Tensor, steps: tuple[int, int]) -> Tensor:
    """Interpolate linearly between the nodes, across and then down."""
    for dim in (3, 2):
        table = constant(tuning.between_nodes(steps[dim - 2]), nodes.device, nodes.dtype)
        before = table[:, 0].long()
        share = table[:, 1].view(-1, *[1] * (5 - dim))
        nodes = nodes.index_select(dim, before).lerp(nodes.index_select(dim, before + 1), share)
    return nodes
