"""Letterbox and pillarbox bars, and the picture between them."""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning.scene import BAR_CHANGE, BAR_SPREAD, BUSY_PART, widest_bar
from torchfruc.ops.blocks import constant
from torchfruc.ops.frames import luma

Box = tuple[Tensor, Tensor]  # from `bounds`


def find_picture(frame0: Tensor, frame1: Tensor) -> Tensor:
    """The part of each pair that lies between its bars. Later steps take it for the whole frame.

    A bar is a run of outer lines that stand still and are mostly of one colour. It must end at an
    edge that is on the same line in both frames, so blank space that things move through is none.

    Args:
        frame0, frame1: (N, C, H, W)

    Returns:
        Left, top, right and bottom, the last two just past the picture. int32 (N, 4)

    Example:
        >>> frames = torch.nn.functional.pad(torch.rand(2, 1, 1, 24, 40), (0, 0, 4, 6))
        >>> find_picture(*frames).tolist()
        [[0, 4, 40, 28]]
    """
    return _find_picture(*luma(frame0, frame1))


@twin(fake=lambda luma0, _: luma0.new_empty(luma0.shape[0], 4, dtype=torch.int32))
def _find_picture(luma0: Tensor, luma1: Tensor) -> Tensor:
    rows = torch.cat([luma0, luma1], dim=1)
    columns, (height, width) = rows.transpose(2, 3), rows.shape[2:]
    sides = _bar(columns), _bar(rows), width - _bar(columns.flip(2)), height - _bar(rows.flip(2))
    return torch.stack(sides, dim=1).int()


def _bar(lines: Tensor) -> Tensor:
    """How many of the first of (N, 2, lines, length) are a bar."""
    lines = lines[:, :, : widest_bar(lines.shape[2]) + 1].short()
    busy = BUSY_PART * ((lines - lines[:, :, :1, :1]).abs() > BAR_SPREAD).sum(3) >= lines.shape[3]
    moves = (lines[:, 0] - lines[:, 1]).abs().amax(2) > BAR_CHANGE
    end = (busy.any(1) | moves).byte().argmax(1, keepdim=True)
    return (end * busy.all(1).gather(1, end))[:, 0]


def bounds(picture: Tensor, planes: Tensor, down: int = 1, across: int = 1) -> Box:
    """The picture's first and last (x, y) in `planes`, which may be subsampled. 2 x (N, 2, 1, 1)

    Whatever `picture` holds, these are pixels of the planes, and in order.
    """
    steps = constant([across, down], picture.device).view(2, 1, 1)
    edge = constant([planes.shape[-1] - 1, planes.shape[-2] - 1], picture.device).view(2, 1, 1)
    start, end = ((picture.long().view(-1, 2, 2, 1, 1) + steps - 1) // steps).unbind(1)
    first = torch.minimum(start.clamp(min=0), edge)
    return first, within(end - 1, (first, edge))


def within(places: Tensor, box: Box) -> Tensor:
    """(N, 2, h, w) places, each moved to the nearest in the box."""
    return torch.minimum(torch.maximum(places, box[0]), box[1])


def outside(places: Tensor, box: Box) -> Tensor:
    """Which of (N, 2, h, w) places are not in the box. (N, 1, h, w)"""
    return ((places < box[0]) | (places > box[1])).any(1, keepdim=True)
