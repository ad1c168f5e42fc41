"""Boxes and key points between their positions in two frames."""

import torch
from torch import Tensor
from torchvision.transforms.v2.functional import convert_bounding_box_format
from torchvision.tv_tensors import BoundingBoxFormat

_OR_KEEP = 'To give each new frame those of the nearest one, pass annotations="nearest".'


def move_coordinates(
    first: Tensor, second: Tensor, t: Tensor, role: str, box_format: BoundingBoxFormat | None
) -> Tensor:
    """Move boxes or key points in a straight line.

    One that is missing from either frame stays as it is in the nearer. A missing one has a NaN, a
    visibility of 0, or the same number of 0 or less for all its coordinates, as padding does.

    Args:
        first: Those of the earlier frames, with their coordinates last. (N, ..., K)
        second: Those of the later frames, with the same objects in the same places.
        t: From 0 to 1. (N,)
        role: `"boxes"` or `"keypoints"`.
        box_format: That of `BoundingBoxes`, or None for a plain tensor.

    Returns:
        Those at t, in the dtype of the sources. (N, ..., K)
    """
    dtype = torch.promote_types(first.dtype, second.dtype)
    if not first.numel():
        return first.new_empty(len(t), *first.shape[1:], dtype=dtype)
    working = torch.promote_types(dtype, torch.float32)
    t = t.to(working).view(-1, *[1] * (first.ndim - 1))
    near = torch.where(t > 0.5, second.to(working), first.to(working))
    far = torch.where(t > 0.5, first.to(working), second.to(working))
    share = torch.minimum(t, 1 - t)  # of the way from the nearer to the farther
    if role == "boxes":
        moved = _move_boxes(near, far, share, box_format)
    else:
        moved = _move_points(near, far, share)
    moved = torch.where(share > 0, moved, near)
    return (moved if dtype.is_floating_point else moved.round()).to(dtype)


def _is_present(coordinates: Tensor) -> Tensor:
    is_padding = (coordinates == coordinates[..., :1].clamp(max=0)).all(-1, keepdim=True)
    return coordinates.isfinite().all(-1, keepdim=True) & ~is_padding


def _move_points(near: Tensor, far: Tensor, share: Tensor) -> Tensor:
    width = near.shape[-1]
    if width > 3 and width % 6 == 3:  # flat, as in COCO. An odd count cannot be of (x, y) pairs.
        triples = near.unflatten(-1, (-1, 3)), far.unflatten(-1, (-1, 3))
        return _move_points(*triples, share[..., None]).flatten(-2)
    if width not in (2, 3):
        raise ValueError(
            f"Key points must end in (x, y) or (x, y, visibility), but these end in {width} "
            f"numbers. Reshape them. {_OR_KEEP}"
        )
    moves = _is_present(near[..., :2]) & _is_present(far[..., :2])
    if width == 3:
        moves = moves & (near[..., 2:] > 0) & (far[..., 2:] > 0)
    places = torch.where(moves, near[..., :2].lerp(far[..., :2], share), near[..., :2])
    return torch.cat([places, near[..., 2:]], -1)


def _move_boxes(
    near: Tensor, far: Tensor, share: Tensor, box_format: BoundingBoxFormat | None
) -> Tensor:
    if box_format is BoundingBoxFormat.XYXYXYXY:
        moved = near.lerp(_corners_like(far, near), share)
    elif box_format in (BoundingBoxFormat.CXCYWHR, BoundingBoxFormat.XYWHR):
        centred = BoundingBoxFormat.CXCYWHR
        start = convert_bounding_box_format(near, box_format, centred)
        end = convert_bounding_box_format(far, box_format, centred)
        moved = start.lerp(_turned_like(end, start), share)
        moved = convert_bounding_box_format(moved, centred, box_format)
    elif near.shape[-1] == 4:
        moved = near.lerp(far, share)
    else:  # a fifth number may be an angle in any unit, a score or a class
        raise ValueError(
            f"Plain boxes must end in 4 numbers, but these end in {near.shape[-1]}. Make rotated "
            f"ones tv_tensors.BoundingBoxes, and keep scores and classes apart. {_OR_KEEP}"
        )
    return torch.where(_is_present(near) & _is_present(far), moved, near)


def _turned_like(boxes: Tensor, models: Tensor) -> Tensor:
    """Return the same rectangles as (cx, cy, w, h, degrees), written most like the `models`.

    Half a turn leaves a rectangle as it is. So does a quarter turn, if its sides are swapped.
    """
    sides, angles = boxes[..., 2:4], boxes[..., 4:]
    model_sides, model_angles = models[..., 2:4], models[..., 4:]
    radius = model_sides.amin(-1, keepdim=True)

    def spelling(sides: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
        turn = (angles - model_angles + 90) % 180 - 90
        distance = (sides - model_sides).abs().sum(-1, keepdim=True) + radius * turn.deg2rad().abs()
        return torch.cat([boxes[..., :2], sides, model_angles + turn], -1), distance

    straight, straight_distance = spelling(sides, angles)
    swapped, swapped_distance = spelling(sides.flip(-1), angles + 90)
    return torch.where(swapped_distance < straight_distance, swapped, straight)


def _corners_like(boxes: Tensor, models: Tensor) -> Tensor:
    """Return the same four corners, starting from the one that is most like the `models`' first."""
    orders = torch.stack([boxes.roll(2 * corner, -1) for corner in range(4)])
    best = (orders - models).square().sum(-1, keepdim=True).argmin(0, keepdim=True)
    return orders.take_along_dim(best, 0)[0]
