"""How much each end of each path counts, at the nodes of a tile and then at its pixels.

Frame0's samples and then frame1's make one batch of 2N. The last two dimensions are K paths of
each of M tiles.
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

_STATIC, _OBJECT = 1, 2


class Scene(NamedTuple):
    """What the weights depend on, besides the paths.

    Attributes:
        guides: Full-size luma. (2N, 1, H, W)
        covers: From `covers_of`. (2N, 1, H, W)
        box: The picture.
        outer: The neighbouring pair's motion in each frame, in quarter pixels. (2N, 2, h, w)
        known: Whether there is such a pair. (2N,)
        block: The spacing of those vectors.
    """

    guides: Tensor
    covers: Tensor
    box: Box
    outer: Tensor
    known: Tensor
    block: int


def covers_of(static: Tensor, objects: Tensor) -> Tensor:
    """What may hide the background in each frame, as bits."""
    covers = (_STATIC * static.byte()).repeat(2, 1, 1, 1)
    if not objects.shape[1]:
        return covers
    return covers + _OBJECT * torch.cat(objects.byte().split(1, dim=1))


def boxed_patches(planes: Tensor, at: Tensor, height: int, width: int, box: Box) -> Tensor:
    """`blocks.patches`, with the edge of the box repeated instead of the frame's."""
    x, y = _pixels(at, height, width, 1)
    (left, top), (right, bottom) = (edge[:, :, None, None].unbind(1) for edge in box)
    return pick(planes, x.clamp(left, right), y.clamp(top, bottom))


def _pixels(at: Tensor, height: int, width: int, step: int) -> tuple[Tensor, Tensor]:
    y = step * torch.arange(height, device=at.device).view(-1, 1, 1, 1)
    x = step * torch.arange(width, device=at.device).view(-1, 1, 1)
    return at[:, 0, None, None] + x, at[:, 1, None, None] + y


def weigh(
    scene: Scene, places: Tensor, support: Tensor, t: Tensor, steps: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """The weights of each path's two ends at each pixel of its tile. 2 x (N, 1, y, x, K, M)

    Args:
        places: Where each path takes its tile's corner, in `PHASES` steps a pixel. (2N, 2, K, M)
        support: From `merge_paths`.
        t: In the dtype that the weights are to have. (N,)
        steps: By how much the painted planes are subsampled, down and across.
    """
    origins = places - CELL // 2 * PHASES  # of the cells
    hidden0, hidden1, in_front = _visibility(scene, origins)
    match = _match(scene, origins, alone=hidden0 != hidden1)
    weight = support[:, None].float().sqrt() * match * (1 + tuning.IN_FRONT * _cells(in_front) ** 2)
    early, late = (weight.to(t.dtype) * end for end in _continuity(scene, places).chunk(2))
    t = t.view(-1, 1, 1, 1, 1, 1)
    early, late = early * (1 - t), late * t
    total = (early + late).sum(4, keepdim=True)
    early, late = (_to_pixels(end / total, steps) for end in (early, late))

    rows, columns = (slice(CELL // 2, CELL // 2 + TILE, step) for step in steps)
    hidden0, hidden1 = hidden0[:, :, rows, columns], hidden1[:, :, rows, columns]
    moved = early * (hidden0 > hidden1) - late * (hidden1 > hidden0)
    return early - moved, late + moved


def _visibility(scene: Scene, origins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each end, 1 where it is covered and 2 outside the picture; and where both are objects."""
    x, y = _pixels(origins, SPAN, SPAN, PHASES)
    cover = boxed_patches(scene.covers, (origins + PHASES // 2) // PHASES, SPAN, SPAN, scene.box)
    left, top = (PHASES * (scene.box[0][:, :, None, None] - 1)).unbind(1)
    right, bottom = (PHASES * (scene.box[1][:, :, None, None] + 1)).unbind(1)
    gone = (((x <= left) | (x >= right)) | ((y <= top) | (y >= bottom)))[:, None]
    hidden0, hidden1 = (cover > 0).byte().masked_fill(gone, 2).chunk(2)
    return hidden0, hidden1, torch.logical_and(*((cover >= _OBJECT) & ~gone).chunk(2))


def _match(scene: Scene, origins: Tensor, *, alone: Tensor) -> Tensor:
    """Each cell's texture over its squared error. Pixels that one end shows `alone` have none."""
    halves = (origins + PHASES // 4) // (PHASES // 2)
    below, above = (
        boxed_patches(scene.guides, at >> 1, SPAN, SPAN, scene.box) for at in (halves, halves + 1)
    )
    a, b = ((below.short() + above + 1) >> 1).chunk(2)
    errors, unknown = _cells((a - b).abs() * ~alone), _cells(alone)
    known, lacking = (x.sum((2, 3), keepdim=True, dtype=torch.int32) for x in (errors, unknown))
    usual = (known + tuning.UNKNOWN * tuning.UNKNOWN_PIXELS) // (
        SPAN**2 - lacking + tuning.UNKNOWN_PIXELS
    )
    errors += unknown * (usual + 1)
    errors += ((known + lacking * (usual + 1)) >> tuning.TILE_ERROR_BITS) + tuning.NOISE

    mean, opposite = (a + b + 1) >> 1, constant([k ^ 2 for k in range(SPAN)], a.device)
    texture = _cells((mean - mean.index_select(2, opposite).index_select(3, opposite)).abs())
    return (texture + tuning.FLATNESS) / errors.float().square()


def _continuity(scene: Scene, places: Tensor) -> Tensor:
    """For each end, how well the neighbouring pair goes on with the path's motion.

    Content that is covered at one end has another's motion there, so the other end shows it. An
    end with no neighbour counts as the other does.
    """
    start, end = places.chunk(2)
    motion = ((end - start + PHASES // 8) // (PHASES // 4)).clamp(-FASTEST, FASTEST)
    motion = motion.repeat(2, 1, 1, 1)[:, :, None, None]
    nodes = corners(places.new_empty(NODES, NODES), (CELL, CELL))[..., None, None]
    x, y = ((places[:, :, None, None] // PHASES + nodes) // scene.block).unbind(1)
    apart = (pick(scene.outer, x, y) - motion).abs().sum(1, keepdim=True)
    known = scene.known.view(-1, 1, 1, 1, 1, 1)
    apart = torch.where(known, apart, (apart * known).roll(len(start), 0))
    doubt = (apart + tuning.STEADY).float()
    return 1 / (doubt * doubt.roll(len(start), 0).sqrt().sqrt())


def _cells(pixels: Tensor) -> Tensor:
    rows = pixels.unflatten(2, (-1, CELL)).sum(3, dtype=torch.int16)
    return rows.unflatten(3, (-1, CELL)).sum(4, dtype=torch.int32)


def _to_pixels(nodes: Tensor, steps: tuple[int, int]) -> Tensor:
    """Linear between the nodes."""
    for dim in (3, 2):
        table = constant(tuning.between_nodes(steps[dim - 2]), nodes.device, nodes.dtype)
        before, share = table[:, 0].long(), table[:, 1].view(-1, *[1] * (5 - dim))
        nodes = nodes.index_select(dim, before).lerp(nodes.index_select(dim, before + 1), share)
    return nodes
