"""The rule for a sample's entries.

Typed entries follow the clip, and so does a list with a target for each frame. With `keys`, other
entries stay as they are. Without `keys`, one that could be timed is an error.
"""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image
from torch import Size, Tensor
from torchvision import tv_tensors

from torchfruc.transforms.entries import Entry
from torchfruc.transforms.keys import Roles
from torchfruc.transforms.kinds import (
    is_clip_shaped,
    is_list_of_frames,
    is_mask_image,
    shape_of,
    typed_role,
)

_SOUND_NAMES = ("audio", "sound", "waveform")
_LEAST_SOUND_PER_FRAME = 128  # samples, as at 8 kHz and 60 frames a second
_LONGEST_LABEL = 2048  # so that the scores of many classes are not taken for sound


def find_clips(sample: Entry) -> list[Entry]:
    """Return the clips of a sample without `keys`: every `Video`, or its one possible clip."""
    entries = [
        entry
        for part in sample.parts.values()
        for entry in part.walk(stop=lambda entry: is_list_of_frames(entry.item))
    ]
    videos = [entry for entry in entries if typed_role(entry.item) == "clip"]
    arrays = [entry for entry in entries if is_clip_shaped(entry.item)]
    lists = [entry for entry in entries if is_list_of_frames(entry.item)]
    # Beside any other clip, a list of grey pictures holds masks.
    in_colour = [entry for entry in lists if _is_in_colour(entry.item[0])]
    candidates = videos + arrays + in_colour or lists
    if not candidates:
        leaves = (entry.item for entry in entries if not entry.parts)
        held = [f"{type(item).__name__}{shape_of(item) or ''}" for item in leaves]
        raise TypeError(
            "The sample needs a clip: a tv_tensors.Video, a tensor shaped (..., T, C, H, W), a "
            f"list of frames or a VideoDecoder. Got {', '.join(held[:8]) or 'nothing'}."
        )
    first = candidates[0]
    clips = videos or [entry for entry in candidates if entry.item is first.item]
    for other in candidates:
        if other not in clips:
            raise ValueError(
                f"The entries {first.name} and {other.name} could both be clips. Say which are, as "
                f'in keys={{{first.name}: "clip"}}, or make each a tv_tensors.Video. If a list of '
                "clips is a batch, name that list in keys."
            )
    return clips


def unnamed_entries(sample: Entry, named: Roles) -> Iterator[Entry]:
    """Yield the largest entries that have no role in `named`, and hold none that has."""
    holders = {sample}
    for entry in named:
        while entry.parent is not None:
            entry = entry.parent
            holders.add(entry)
    for entry in sample.walk(stop=lambda entry: entry not in holders):
        if entry not in holders and entry not in named:
            yield entry


def implied_roles(entry: Entry, frames: Size, *, has_keys: bool) -> Roles:
    """Return the roles that an unnamed entry, or those inside it, have by their types.

    Args:
        entry: One that `unnamed_entries` gave.
        frames: The shape of the sample's clip, up to its time. (..., T)
        has_keys: Whether the user has named what is timed.

    Returns:
        The timed entries. A list with a target for each frame has the role `"targets"`.
    """
    if role := typed_role(entry.item):
        return {entry: role}
    if _is_list_of_targets(entry, frames) and (not has_keys or holds_typed(entry)):
        return {entry: "targets"}
    if not has_keys and (doubt := _why_timed(entry, frames)):
        raise ValueError(
            f"The entry {entry.name} {doubt}, so it could fall out of step with the clip. Pass "
            f'keys, as in keys={{..., {entry.name}: "linear"}} with the role "linear", "nearest", '
            '"mask", "boxes" or "keypoints"; what keys leave out stays as it is. Or give it a '
            "type: PerFrame, or Mask, BoundingBoxes or KeyPoints from tv_tensors."
        )
    roles: Roles = {}
    for part in entry.parts.values():
        roles.update(implied_roles(part, frames, has_keys=has_keys))
    return roles


def holds_typed(entry: Entry) -> bool:
    """Return whether an entry, or any inside it, has a role by its type."""
    return any(typed_role(inner.item) for inner in entry.walk())


def _is_in_colour(frame: Any) -> bool:
    if isinstance(frame, Image.Image):
        return not is_mask_image(frame)
    return 3 in (frame.shape[0], frame.shape[2])


def _is_list_of_targets(entry: Entry, frames: Size) -> bool:
    """Return whether this lists one container or array for each frame. Some may be empty."""
    item = entry.item
    if not (isinstance(item, list) or type(item) is tuple) or len(item) != frames[-1]:
        return False
    if len(frames) > 1 and len(item) == frames[0]:  # it may as well have one for each clip
        return False
    targets = [x for x in item if x is not None and (not isinstance(x, list | tuple | dict) or x)]
    kinds = {Image.Image if isinstance(x, Image.Image) else type(x) for x in targets}
    if len(kinds) > 1 or any(map(np.isscalar, targets)):
        return False
    if any(typed_role(inner.item) in ("clip", "linear", "nearest") for inner in entry.walk()):
        return False
    # A tuple of plain arrays that differ in shape is a record, whatever its length.
    return isinstance(item, list) or holds_typed(entry) or len(set(map(shape_of, targets))) == 1


def _why_timed(entry: Entry, frames: Size) -> str | None:
    """Return what suggests that an entry runs in time with the clip, if anything does."""
    item = entry.item
    *batch, length = frames
    if isinstance(item, Mapping):
        return "is a mapping by frame" if _has_frame_numbers(item, length) else None
    shape = _shape_to_check(item)
    if batch and shape[: len(batch)] == tuple(batch):
        shape = shape[len(batch) :]
    if not shape or 0 in shape:
        return None
    # Further in, a length of up to 4 is more likely to count channels or coordinates.
    if length > 1 and length in (shape if length > 4 else shape[:1]):
        return f"has a value for each of the {length} frames"
    if length > 2 and shape[0] == length - 1 and not isinstance(item, tuple):
        return f"has a value for each step between the {length} frames"
    if isinstance(item, Tensor | np.ndarray):
        is_long = max(shape) > max(_LONGEST_LABEL, _LEAST_SOUND_PER_FRAME * (length - 1))
        if (is_long and len(shape) <= 2) or any(key in _SOUND_NAMES for key in entry.path):
            return "could be a sound track"
    return None


def _shape_to_check(item: Any) -> tuple[int, ...]:
    """Return the dimensions of an array or a sequence, or () if none of them can be time."""
    if isinstance(item, Tensor | np.ndarray):
        return () if isinstance(item, tv_tensors.Image) else shape_of(item)
    if not isinstance(item, Sequence) or isinstance(item, str | bytes) or not item:
        return ()
    if isinstance(item, tuple):  # a named one, or one of unlike things, is a record
        kinds = {
            numbers.Real if isinstance(x, numbers.Real) else (type(x), shape_of(x)) for x in item
        }
        if hasattr(item, "_fields") or len(kinds) > 1:
            return ()
    if typed_role(item[0]):  # each is checked by itself
        return ()
    return len(item), *_shape_to_check(item[0])[:1]


def _has_frame_numbers(mapping: Mapping[Any, Any], length: int) -> bool:
    """Return whether the keys number all frames, as "0007.jpg" would, or some annotated ones."""
    names = [str(key) for key in mapping]
    if len(names) == length > 1 and all(any(map(str.isdigit, name)) for name in names):
        return True
    if all(isinstance(value, str) for value in mapping.values()):  # such as the names of classes
        return False
    return all(name.isdecimal() and int(name) <= length for name in names)
