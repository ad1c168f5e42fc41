"""Telling the clips of a sample, and what is timed with them, from its labels."""

import copy
import dataclasses
import warnings
from collections.abc import Callable, MutableMapping
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils._pytree import tree_map
from torchvision import tv_tensors

from torchfruc.methods.layouts import Restore, unpack_clip
from torchfruc.transforms.values import PerFrame

ANNOTATIONS = (tv_tensors.Mask, tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)
TIMED = (*ANNOTATIONS, PerFrame)


class Clip(NamedTuple):
    item: Any  # as the sample has it
    frames: Tensor
    restore: Restore


def walk(function: Callable[[Any], Any], sample: Any, is_leaf: Callable[[Any], bool]) -> Any:
    """`tree_map`, which also enters the mappings, lists and dataclasses that it does not know."""

    def visit(item: Any) -> Any:
        parts = None if is_leaf(item) else parts_of(item)
        if parts is None:
            return function(item)
        return with_parts(item, {key: walk(function, x, is_leaf) for key, x in parts.items()})

    return tree_map(visit, sample, is_leaf=is_leaf)


def parts_of(item: Any) -> dict[Any, Any] | None:
    """What a mapping, a list or a dataclass holds, by key."""
    if isinstance(item, MutableMapping):
        return dict(item.items())
    if isinstance(item, list):
        return dict(enumerate(item))
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        names = (field.name for field in dataclasses.fields(item))
        return {name: getattr(item, name) for name in names if hasattr(item, name)}
    return None


def with_parts(item: Any, parts: dict[Any, Any]) -> Any:
    """A shallow copy of `item` that holds these `parts`; `item` itself if it already does."""
    old = parts_of(item) or {}
    changed = {key: part for key, part in parts.items() if part is not old[key]}
    new = copy.copy(item) if changed else item
    for key, part in changed.items():
        if isinstance(item, MutableMapping | list):
            new[key] = part
        else:
            object.__setattr__(new, key, part)  # it may be frozen
    return new


def leaves(sample: Any, is_leaf: Callable[[Any], bool] = lambda _: False) -> list[Any]:
    """All that `walk` visits."""
    found: list[Any] = []

    def note(item: Any) -> Any:
        found.append(item)
        return item

    walk(note, sample, is_leaf)
    return found


def find_clips(sample: Any, layout: str | None) -> list[Clip]:
    """The checked clips of a sample, all of one length."""
    everything = leaves(sample)
    items = [x for x in everything if isinstance(x, tv_tensors.Video)]
    for kind in (Tensor, np.ndarray):
        arrays = [x for x in everything if isinstance(x, kind) and not isinstance(x, TIMED)]
        items = items or [x for x in arrays if x.ndim >= 4][:1]
    if not items:
        lists = filter(_lists_pictures, leaves(sample, _lists_pictures))
        items = sorted(lists, key=lambda frames: is_mask_image(frames[0]))[:1]
    if not items:
        found = [f"{type(x).__name__}{shape_of(x) or ''}" for x in everything[:8]]
        raise TypeError(
            "The sample needs a clip: a tv_tensors.Video, a tensor shaped (..., T, C, H, W) or a "
            f"list of frames. Got {', '.join(found) or 'nothing'}."
        )
    clips = [Clip(item, *unpack_clip(_plain_frames(item), layout)) for item in items]
    if len(lengths := {clip.frames.shape[-4] for clip in clips}) > 1:
        raise ValueError(
            f"The videos of a sample must have the same number of frames, got {sorted(lengths)}. "
            "Transform them one at a time."
        )
    return clips


def _lists_pictures(item: Any) -> bool:
    return (
        isinstance(item, list | tuple)
        and len({type(x) for x in item if not isinstance(x, Image.Image)}) <= 1
        and len({shape_of(x) for x in item}) == 1
        and all(isinstance(x, Image.Image) or len(shape_of(x)) == 3 for x in item)
        and not isinstance(item[0], TIMED)
    )


def _plain_frames(clip: Any) -> Any:
    return [plain(frame) for frame in clip] if isinstance(clip, list | tuple) else plain(clip)


def is_mask_image(item: Any) -> bool:
    """Whether this is a PIL image in one of the modes that masks are stored in."""
    return isinstance(item, Image.Image) and item.mode in ("1", "L", "P", "I", "I;16")


def lists_frames(item: Any, clips: list[Clip]) -> bool:
    """Whether `item` is a list with an entry for each frame, such as that frame's targets."""
    shape = clips[0].frames.shape
    if not (isinstance(item, list) or type(item) is tuple) or len(item) != shape[-4]:
        return False

    def is_clip(part: Any) -> bool:
        return any(part is clip.item for clip in clips)

    inside = leaves(item, is_clip)
    entries = [x for x in item if x is not None and not _is_empty(x)]
    kinds = {Image.Image if isinstance(x, Image.Image) else type(x) for x in entries}
    if len(kinds) > 1 or any(is_clip(x) or isinstance(x, PerFrame) for x in inside):
        return False
    if any(isinstance(x, ANNOTATIONS) or _is_spatial(shape_of(x), shape) for x in inside):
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


def warn_of_lists(sample: Any, clips: list[Clip]) -> None:
    """Warn of a list that is as long as the clip and is left alone, unless it holds only names."""
    length = clips[0].frames.shape[-4]

    def is_handled(item: Any) -> bool:
        return any(item is clip.item for clip in clips) or lists_frames(item, clips)

    def is_leaf(item: Any) -> bool:
        return is_handled(item) or (isinstance(item, list) and len(item) == length > 1)

    for item in leaves(dict(enumerate(sample)), is_leaf):
        if is_handled(item) or not isinstance(item, list):
            continue
        inside = leaves(item, is_handled)
        timed = (is_handled(x) or (isinstance(x, TIMED) and length in x.shape) for x in inside)
        if not any(timed) and not all(x is None or isinstance(x, str) for x in inside):
            warnings.warn(
                f"A list of {length} values beside a clip of {length} frames is taken for a label, "
                "and keeps its length. Mark it as PerFrame if it is timed, or make it a tensor.",
                stacklevel=2,
            )


def _is_empty(item: Any) -> bool:
    return isinstance(item, list | tuple | dict) and not item


def check_label(item: Any, clip: torch.Size) -> None:
    """Refuse an array that looks like a picture, boxes or points for each frame."""
    if isinstance(item, Image.Image) or (isinstance(item, tv_tensors.Image) and item.ndim == 3):
        return
    shape, axis = shape_of(item), len(clip) - 4
    by_frame = shape[: axis + 1] == clip[:-3] and _is_spatial(shape[axis + 1 :], clip)
    if by_frame or (shape[-2:] == clip[-2:] and clip[-4] in shape[:-2]):
        raise ValueError(
            f"The sample has a {type(item).__name__} shaped {shape} beside a clip shaped "
            f"{tuple(clip)}, and it would fall out of step. Make each clip a tv_tensors.Video and "
            "each mask a tv_tensors.Mask, pass boxes or points as a list by frame, and mark other "
            "values as PerFrame."
        )


def _is_spatial(shape: tuple[int, ...], clip: torch.Size) -> bool:
    """Whether this is the shape of one frame's picture, boxes (N, 4) or points (K, 2)."""
    return clip[-2:] in (shape[-2:], shape[:2]) or (len(shape) == 2 and shape[1] in (2, 4))


def shape_of(item: Any) -> tuple[int, ...]:
    """That of a tensor, an array or a PIL image. Other things have none."""
    if isinstance(item, Image.Image):
        return item.height, item.width
    return tuple(item.shape) if isinstance(item, Tensor | np.ndarray) else ()


def plain(item: Any) -> Any:
    """A TVTensor as a tensor, and anything else as it is."""
    return item.as_subclass(Tensor) if isinstance(item, tv_tensors.TVTensor) else item


def like(source: Any, data: Any) -> Any:
    """`data` as the kind of TVTensor that `source` is, if it is one."""
    return tv_tensors.wrap(data, like=source) if isinstance(source, tv_tensors.TVTensor) else data
