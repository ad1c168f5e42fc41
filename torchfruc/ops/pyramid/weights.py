"""How much each path counts at each pixel of its patch, and which of its ends show that pixel."""

import torch
from torch import Tensor

from torchfruc.ops.blocks import constant, pad, pick
from torchfruc.tuning import rendering as tuning
from torchfruc.tuning.rendering import CELL, PATCH
from torchfruc.tuning.units import PHASES

Box = tuple[Tensor, Tensor]  # from `bars.bounds`


def merge_paths(offsets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Join each 2x2 paths that agree into one, which spares three patches.

    Args:
        offsets: Of 8x8 blocks, in `PHASES` steps a pixel. (N, 4, h, w)
        weights: (N, h, w)

    Returns:
        The weights that the blocks keep, and the offsets and weights of the 16x16 ones.
    """
    rows, columns = weights.shape[1:]

    def groups(grid: Tensor) -> Tensor:
        even = pad(grid, 0, rows + rows % 2, columns + columns % 2)
        return even.unfold(-2, 2, 2).unfold(-2, 2, 2).flatten(-2)

    four = groups(offsets)
    motion = four[:, 2:] - four[:, :2]
    agree = (motion - motion[..., :1]).abs().sum(1).amax(3) <= tuning.SAME_PATH
    joined = agree.repeat_interleave(2, 1).repeat_interleave(2, 2)[:, :rows, :columns]
    return weights * ~joined, (four.sum(4) + 2) >> 2, groups(weights).sum(3) * agree


def boxed_patches(planes: Tensor, at: Tensor, height: int, width: int, box: Box) -> Tensor:
    """`blocks.patches`, with the edge of the box repeated instead of the frame's."""
    x, y = _spread(at, height, width, 1)
    (left, top), (right, bottom) = (edge[:, :, None, None].unbind(1) for edge in box)
    x, y = (
        torch.minimum(torch.maximum(x, left), right),
        torch.minimum(torch.maximum(y, top), bottom),
    )
    return pick(planes, x, y)


def _spread(at: Tensor, height: int, width: int, step: int) -> tuple[Tensor, Tensor]:
    y = step * torch.arange(height, device=at.device).view(-1, 1, 1, 1)
    x = step * torch.arange(width, device=at.device).view(-1, 1, 1)
    return at[:, 0, None, None] + x, at[:, 1, None, None] + y


def weigh(
    guides: Tensor,
    covers: Tensor,
    box: Box,
    places: Tensor,
    trust: Tensor,
    t: Tensor,
    steps: tuple[int, int],
) -> tuple[Tensor, Tensor]:
    """The weight of each pixel of each patch, and frame1's share of it. 2 x (N, 1, y, x, h, w)

    The first four arguments hold frame0's samples and then frame1's, as one batch of 2N.

    Args:
        guides: Full-size luma. (2N, 1, H, W)
        covers: 1 where the frame is static, plus 2 on its objects. (2N, 1, H, W)
        box: The picture.
        places: Each patch's corner, in `PHASES` steps a pixel. (2N, 2, h, w)
        trust: (N, h, w)
        t: (N,)
        steps: By how much the painted planes are subsampled, down and across.
    """
    x, y = _spread(places, PATCH, PATCH, PHASES)
    cover = boxed_patches(covers, (places + PHASES // 2) // PHASES, PATCH, PATCH, box)
    left, top = (PHASES * (box[0][:, :, None, None] - 1)).unbind(1)
    right, bottom = (PHASES * (box[1][:, :, None, None] + 1)).unbind(1)
    gone = (((x <= left) | (x >= right)) | ((y <= top) | (y >= bottom)))[:, None]
    hidden0, hidden1 = (cover > 0).byte().masked_fill(gone, 2).chunk(2)
    in_front = torch.logical_and(*((cover >= 2) & ~gone).chunk(2))

    halves = (places + PHASES // 4) // (PHASES // 2)
    below = boxed_patches(guides, halves >> 1, PATCH, PATCH, box).short()
    a, b = ((below + boxed_patches(guides, (halves + 1) >> 1, PATCH, PATCH, box) + 1) >> 1).chunk(2)
    alone = (hidden0 != hidden1) | (hidden0 == 2)
    errors, unknown = _cells((a - b).abs() * ~alone), _cells(alone)
    known, lacking = (x.sum((2, 3), keepdim=True, dtype=torch.int32) for x in (errors, unknown))
    usual = (known + tuning.UNKNOWN * tuning.UNKNOWN_PIXELS) // (
        PATCH**2 - lacking + tuning.UNKNOWN_PIXELS
    )
    errors += unknown * (usual + 1)
    errors += (errors.sum((2, 3), keepdim=True, dtype=torch.int32) >> 8) + tuning.NOISE
    mean = (a + b + 1) >> 1
    across = [k ^ 2 for k in range(PATCH)]
    opposite = mean.index_select(2, index := constant(across, a.device)).index_select(3, index)
    texture = _cells((mean - opposite).abs()) + tuning.FLATNESS
    cells = trust[:, None, None, None] * texture / errors.float().square()

    rows, columns = (constant(tuning.blend(step), a.device, t.dtype) for step in steps)
    weight = _apply(_apply(cells.to(t.dtype), columns, 3), rows, 2)
    plane = ..., slice(None, None, steps[0]), slice(None, None, steps[1]), slice(None), slice(None)
    weight = torch.where(in_front[plane], tuning.IN_FRONT * weight, weight)
    side = (hidden0[plane].to(t.dtype) - hidden1[plane]).sign()
    return weight, (t.view(-1, 1, 1, 1, 1, 1) + side).clamp(0, 1)


def _cells(pixels: Tensor) -> Tensor:
    rows = pixels.unflatten(2, (-1, CELL)).sum(3, dtype=torch.int16)
    return rows.unflatten(3, (-1, CELL)).sum(4, dtype=torch.int32)


def _apply(cells: Tensor, blend: Tensor, dim: int) -> Tensor:
    """Spread cells over pixels along `dim`, by the rows of `tuning.blend`."""
    first, own, following = blend.view(-1, *[1] * (5 - dim), 3).unbind(-1)
    index = first.flatten().long()
    return cells.index_select(dim, index) * own + cells.index_select(dim, index + 1) * following
