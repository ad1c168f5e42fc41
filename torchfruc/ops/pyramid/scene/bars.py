"""Letterbox and pillarbox bars, and the *picture*: the box between them.

The edge of a bar is sharp and stands still, so it would hold back the vectors beside it and be
smeared by those that do move. Later steps therefore treat the picture's edges as the frame's.
"""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning.scene import BAR_CHANGE, BAR_SPREAD, BUSY_PART, widest_bar
from torchfruc.ops.blocks import constant
from torchfruc.ops.frames import luma

# The (x, y) of the first and of the last pixel of each picture, both (N, 2, 1, 1).
Box = tuple[Tensor, Tensor]


def find_picture(frame0: Tensor, frame1: Tensor) -> Tensor:
    """Find the box between the letterbox or pillarbox bars of each pair.

    A bar is a run of outer rows or columns that stand still and are mostly of one colour. It must
    end on the same line in both frames, so blank space that things move through is not a bar.

    Args:
        frame0: The earlier frames. (N, C, H, W)
        frame1: The later frames, likewise.

    Returns:
        Boxes as (left, top, right, bottom) in pixels, where right and bottom are exclusive. With no
        bars a box is (0, 0, W, H). int32 (N, 4)

    Example:
        >>> frames = torch.nn.functional.pad(torch.rand(2, 1, 1, 24, 40), (0, 0, 4, 6))
        >>> find_picture(*frames).tolist()
        [[0, 4, 40, 28]]
    """
    return _find_picture(*luma(frame0, frame1))


@twin(fake=lambda luma0, _: luma0.new_empty(luma0.shape[0], 4, dtype=torch.int32))
def _find_picture(luma0: Tensor, luma1: Tensor) -> Tensor:
    height, width = luma0.shape[2:]
    rows = torch.cat([luma0, luma1], dim=1)
    columns = rows.transpose(2, 3)
    left = _bar_thickness(columns)
    top = _bar_thickness(rows)
    right = width - _bar_thickness(columns.flip(2))
    bottom = height - _bar_thickness(rows.flip(2))
    return torch.stack([left, top, right, bottom], dim=1).int()


def _bar_thickness(lines: Tensor) -> Tensor:
    """Count the lines of a bar at the start of (N, 2, lines, length) pairs. (N,)"""
    lines = lines[:, :, : widest_bar(lines.shape[2]) + 1].short()
    bar_level = lines[:, :, :1, :1]
    off_colour = ((lines - bar_level).abs() > BAR_SPREAD).sum(3)
    is_content = BUSY_PART * off_colour >= lines.shape[3]  # in each frame: (N, 2, lines)
    changes = (lines[:, 0] - lines[:, 1]).abs().amax(2) > BAR_CHANGE
    # `argmax` finds the first line that is not bar. It gives 0 if all are, as in a blank frame.
    end = (is_content.any(1) | changes).byte().argmax(1, keepdim=True)
    ends_in_both_frames = is_content.all(1).gather(1, end)
    return (end * ends_in_both_frames)[:, 0]


def bounds(picture: Tensor, planes: Tensor, down: int = 1, across: int = 1) -> Box:
    """Convert the (N, 4) result of `find_picture` to a `Box` in the pixels of `planes`.

    The planes may be subsampled by `down` and `across`. Whatever `picture` holds, the box is inside
    the planes and is not empty.
    """
    steps = constant([across, down], picture.device).view(2, 1, 1)
    edge = constant([planes.shape[-1] - 1, planes.shape[-2] - 1], picture.device).view(2, 1, 1)
    start, end = ((picture.long().view(-1, 2, 2, 1, 1) + steps - 1) // steps).unbind(1)
    first = torch.minimum(start.clamp(min=0), edge)
    return first, within(end - 1, (first, edge))


def within(positions: Tensor, box: Box) -> Tensor:
    """Clamp (N, 2, h, w) positions to the box."""
    return torch.minimum(torch.maximum(positions, box[0]), box[1])


def outside(positions: Tensor, box: Box) -> Tensor:
    """Mark the (N, 2, h, w) positions that are not in the box, as (N, 1, h, w)."""
    return ((positions < box[0]) | (positions > box[1])).any(1, keepdim=True)
