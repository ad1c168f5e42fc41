"""Masks between those of two frames: maps of classes, layers of instances, or colours."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfruc._dispatch.copying import select, slice_size
from torchfruc._utils.tables import plan_table
from torchfruc.transforms.mask_paths import CLASS_BITS, MaskPaths
from torchfruc.transforms.origins import PairMotion

_MOST_LAYERS = 255  # that one map of bytes can number
_MOST_PIXELS = 1 << 23  # in one pass, whose temporaries take some 60 bytes for each


def move_masks(first: Tensor, second: Tensor, motion: PairMotion, phases: Tensor) -> Tensor:
    """Make the masks between those of two frames. They hold no value that those two lack.

    Args:
        first: The masks of each pair's first frame, in any dtype and at any size. (P, ..., H, W),
            or (P, ..., H, W, C) at the size of the frames.
        second: Those of its second frame.
        motion: The motion of the pairs.
        phases: M times for each pair, from 0 to 1. (P, M)

    Returns:
        The masks at those times. (P, M, ...)
    """
    shape = *phases.shape, *first.shape[1:]
    if not first.numel():
        return first.new_empty(shape)
    device = motion.luma.device
    masks = torch.stack([first, second], 1).detach().to(device)
    phases = phases.to(device)
    size = motion.luma.shape[-2:]
    if not has_channels_last(first.shape[1:], size):
        moved = _move_layers(masks.view(len(masks), 2, -1, *masks.shape[-2:]), motion, phases)
    elif masks.dtype == torch.uint8 and masks.shape[-1] in (3, 4):
        moved = _move_colours(masks.view(len(masks), 2, -1, *masks.shape[-3:]), motion, phases)
    else:
        moved = _move_layers(masks.movedim(-1, -3).flatten(2, -3), motion, phases)
        moved = moved.unflatten(2, (-1, masks.shape[-1])).movedim(-3, -1)
    return moved.reshape(shape).to(first.device)


def has_channels_last(shape: Sequence[int], size: Sequence[int]) -> bool:
    """Return whether the mask of one frame of this `size` is (..., H, W, C)."""
    return tuple(shape[-3:-1]) == tuple(size) != tuple(shape[-2:])


def _move_colours(masks: Tensor, motion: PairMotion, phases: Tensor) -> Tensor:
    """Move (P, 2, L, H, W, C) bytes with each colour as one class, so that no new one appears."""
    shifts = 8 * torch.arange(masks.shape[-1], device=masks.device)
    moved = _move_maps((masks.long() << shifts).sum(-1), motion, phases)
    return ((moved[..., None] >> shifts) & 255).to(torch.uint8)


def _move_layers(masks: Tensor, motion: PairMotion, phases: Tensor) -> Tensor:
    """Move (P, 2, L, H, W) masks, such as one for each instance. (P, M, L, H, W)

    Binary layers that do not overlap are moved as one map. They then cost little more than one,
    hide each other in the right order, and still do not overlap afterwards.
    """
    layers = masks.shape[2]
    if 1 < layers <= _MOST_LAYERS:
        filled = masks.bool().view(torch.uint8)
        is_binary = masks.dtype == torch.bool or filled.to(masks.dtype).equal(masks)
        if is_binary and filled.sum(2, dtype=torch.uint8).max() <= 1:
            numbers = torch.arange(1, layers + 1, device=masks.device).byte()[:, None, None]
            moved = _move_maps((filled * numbers).amax(2, keepdim=True), motion, phases)
            return (moved == numbers).to(masks.dtype)
    return _move_maps(masks, motion, phases)


def _move_maps(masks: Tensor, motion: PairMotion, phases: Tensor) -> Tensor:
    """Move each layer of (P, 2, L, H, W) masks by itself, as a map of classes. (P, M, L, H, W)"""
    count, _, layers, height, width = masks.shape
    maps = masks.transpose(1, 2).flatten(0, 1)
    pixels = min(slice_size(masks.device) // 2, _MOST_PIXELS)
    at_once = max(pixels // (2 * height * width), 1)
    moved = masks.new_empty(len(maps), phases.shape[1], height, width)
    for start in range(0, len(maps), at_once):
        chunk = slice(start, start + at_once)
        pairs = [row // layers for row in range(len(maps))[chunk]]
        classes, values = _number_classes(maps[chunk])
        paths = MaskPaths(classes, motion.pairs(pairs))
        for nth, t in enumerate(select(phases, plan_table(pairs, masks.device)).unbind(1)):
            new = paths.classes_at(t)
            moved[chunk, nth] = (
                new if values is None else select(values, new.flatten()).view_as(new)
            )
    return moved.unflatten(0, (count, layers)).transpose(1, 2)


def _number_classes(masks: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return masks of small whole numbers, and the value that each stands for if not itself."""
    if masks.dtype in (torch.bool, torch.uint8):
        return masks.to(torch.uint8), None
    if masks.dtype in (torch.int16, torch.int32, torch.int64):
        narrow = masks.to(torch.uint8)
        if narrow.to(masks.dtype).equal(masks):
            return narrow, None
    wide = masks.double() if masks.is_floating_point() else masks.long()
    # Sorting every pixel would cost more than all the rest, so only runs of equal ones are sorted.
    runs, run_of_pixel = wide.flatten().unique_consecutive(return_inverse=True)
    values, class_of_run = runs.unique(return_inverse=True)
    if len(values) > 1 << CLASS_BITS:
        raise ValueError(
            f"A mask with {len(values)} different values is too fine to be moved class by class. "
            'If it is a picture, such as a depth map, give it the role "clip".'
        )
    classes = class_of_run.int().index_select(0, run_of_pixel)
    return classes.view(masks.shape), values.to(masks.dtype)
