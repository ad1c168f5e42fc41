"""Without `keys`: telling the clips of a sample, and what is timed with them, from its labels."""

import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors

from torchfruc.transforms.entries import Entry
from torchfruc.transforms.samples import is_mask_image, shape_of
from torchfruc.transforms.values import NearestPerFrame, PerFrame

_ROLES = {
    tv_tensors.Mask: "mask",
    tv_tensors.BoundingBoxes: "boxes",
    tv_tensors.KeyPoints: "keypoints",
    NearestPerFrame: "nearest",
    PerFrame: "linear",
}
_TIMED = tuple(_ROLES)


def guess_clips(sample: Entry) -> list[Entry]:
    """Every `Video`, or else the first tensor, array or list that could be a clip."""
    everything = list(sample.walk())
    found = [e for e in everything if isinstance(e.item, tv_tensors.Video)]
    for kind in (Tensor, np.ndarray):
        arrays = [e for e in everything if isinstance(e.item, kind) and _is_clip_shaped(e.item)]
        found = found or [e for e in arrays if e.item is arrays[0].item]
    if not found:
        lists = [e for e in everything[1:] if lists_pictures(e.item)]
        found = sorted(lists, key=lambda entry: is_mask_image(entry.item[0]))[:1]
    if not found:
        held = [
            f"{type(e.item).__name__}{shape_of(e.item) or ''}" for e in everything if not e.parts
        ]
        raise TypeError(
            "The sample needs a clip: a tv_tensors.Video, a tensor shaped (..., T, C, H, W) or a "
            f"list of frames. Got {', '.join(held[:8]) or 'nothing'}."
        )
    return found


def guess_roles(sample: Entry, clips: list[Entry], shape: torch.Size) -> dict[Entry, str]:
    """The roles of the entries timed with clips of this shape. A list by frame gets "entries"."""
    roles = dict.fromkeys(clips, "clip")
    for entry in sample.walk(stop=roles.__contains__):
        if entry in roles or entry is sample:
            continue
        if _lists_frames(entry, clips, shape):
            roles[entry] = "entries"
        elif isinstance(entry.item, _TIMED):
            roles[entry] = next(
                role for kind, role in _ROLES.items() if isinstance(entry.item, kind)
            )
        elif not entry.parts:
            _check_label(entry, shape)
    return roles


def warn_of_doubts(sample: Entry, roles: dict[Entry, str], shape: torch.Size | None) -> None:
    """Name each entry that is left out and may be a clip, or timed with clips of this `shape`."""
    clips, timed = [], []

    def is_settled(entry: Entry) -> bool:
        return entry in roles or entry in clips or entry in timed

    for entry in sample.walk(stop=is_settled):
        if roles.get(entry, "entries") != "entries" or entry is sample:
            continue
        if _could_be_clip(entry.item):
            clips.append(entry)
        elif shape and _could_be_timed(entry, shape) and not any(e in roles for e in entry.walk()):
            timed.append(entry)
    taken = next(iter(roles)).name
    for entry in clips:
        warnings.warn(
            f"The entry {entry.name} could be a clip too, but only {taken} is taken for one. Say "
            f'which are clips with keys={{{entry.name}: "clip", ...}}.',
            stacklevel=2,
        )
    for entry in timed:
        warnings.warn(
            f"The entry {entry.name} has a value for each frame of the clip, but is taken for a "
            f'label and keeps its length. Say what is timed with keys={{{taken}: "clip", '
            f'{entry.name}: "linear"}} or "nearest", or mark it as PerFrame.',
            stacklevel=2,
        )


def _is_clip_shaped(item: Any) -> bool:
    return len(shape_of(item)) >= 4 and not isinstance(item, _TIMED)


def _could_be_clip(item: Any) -> bool:
    """Whether this is shaped like a clip. Lists of grey pictures are more likely to be masks."""
    if not lists_pictures(item) or len(item) < 2:
        return _is_clip_shaped(item)
    size = shape_of(item[0])
    return not is_mask_image(item[0]) and (len(size) == 2 or 3 in (size[0], size[2]))


def _could_be_timed(entry: Entry, clip: torch.Size) -> bool:
    """Whether an array or a sequence has a dimension that could be the time of these clips."""
    item, (*batch, length) = entry.item, clip[:-3]
    if isinstance(item, Tensor | np.ndarray):
        size = () if isinstance(item, tv_tensors.Image) else shape_of(item)
    elif isinstance(item, Sequence) and not isinstance(item, bytes) and not _is_record(item):
        if all(x is None or isinstance(x, str) for x in item):  # names, such as those of classes
            return False
        size = (len(item), len(item[0])) if isinstance(item[0], list | tuple) else (len(item),)
    else:
        return False
    if batch and size[: len(batch)] == tuple(batch):
        size = size[len(batch) :]
    # Further in, a length of up to 4 is more likely to count channels or coordinates.
    return length > 1 and length in (size if length > 4 else size[:1])


def _is_record(item: Sequence[Any]) -> bool:
    """Whether this is a named tuple, or a tuple of unlike things."""
    if not isinstance(item, tuple):
        return False
    kinds = {numbers.Real if isinstance(x, numbers.Real) else type(x) for x in item}
    return hasattr(item, "_fields") or len(kinds) > 1


def lists_pictures(item: Any) -> bool:
    """Whether this is a list of frames or PIL images of one size."""
    return (
        isinstance(item, list | tuple)
        and len({type(x) for x in item if not isinstance(x, Image.Image)}) <= 1
        and len({shape_of(x) for x in item}) == 1
        and all(isinstance(x, Image.Image) or len(shape_of(x)) == 3 for x in item)
        and not isinstance(item[0], _TIMED)
    )


def _lists_frames(entry: Entry, clips: list[Entry], shape: torch.Size) -> bool:
    """Whether this is a list with an entry for each frame, such as that frame's targets."""
    item = entry.item
    if not (isinstance(item, list) or type(item) is tuple) or len(item) != shape[-4]:
        return False
    inside = list(entry.walk())
    entries = [x for x in item if x is not None and not _is_empty(x)]
    kinds = {Image.Image if isinstance(x, Image.Image) else type(x) for x in entries}
    if len(kinds) > 1 or any(e in clips or isinstance(e.item, PerFrame) for e in inside):
        return False
    if any(isinstance(e.item, _TIMED) or _is_spatial(shape_of(e.item), shape) for e in inside):
        if len(shape) > 4:
            raise ValueError(
                f"A list of {len(item)} annotations beside a batch shaped {tuple(shape)} could be "
                "by frame or by clip. Transform each sample before batching."
            )
        return True
    if shape[:-4][:1] == (len(item),) or any(np.isscalar(x) for x in entries):
        return False
    # A tuple of unlike arrays is a record, whatever its length.
    alike = len({shape_of(x) for x in entries}) == 1
    return bool(entries) and (isinstance(item, list) or alike)


def _is_empty(item: Any) -> bool:
    return isinstance(item, list | tuple | dict) and not item


def _check_label(entry: Entry, clip: torch.Size) -> None:
    """Refuse an array that looks like a picture, boxes or points for each frame."""
    item = entry.item
    if isinstance(item, Image.Image) or (isinstance(item, tv_tensors.Image) and item.ndim == 3):
        return
    shape, axis = shape_of(item), len(clip) - 4
    by_frame = shape[: axis + 1] == clip[:-3] and _is_spatial(shape[axis + 1 :], clip)
    if by_frame or (shape[-2:] == clip[-2:] and clip[-4] in shape[:-2]):
        raise ValueError(
            f"The entry {entry.name} is a {type(item).__name__} shaped {shape} beside a clip "
            f"shaped {tuple(clip)}, and it would fall out of step. Say what it is with keys=. Or "
            "make each clip a tv_tensors.Video and each mask a tv_tensors.Mask, pass boxes or "
            "points as a list by frame, and mark other values as PerFrame."
        )


def _is_spatial(shape: tuple[int, ...], clip: torch.Size) -> bool:
    """Whether this is the shape of one frame's picture, boxes (N, 4) or points (K, 2)."""
    return clip[-2:] in (shape[-2:], shape[:2]) or (len(shape) == 2 and shape[1] in (2, 4))
