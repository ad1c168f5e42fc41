"""Keeping all that is timed in a sample in step with its clip, in whatever container it comes."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfruc._dispatch.copying import select
from torchfruc._inputs.containers import FrameStack
from torchfruc._utils.tables import plan_table
from torchfruc.rate.schedule import NewFrames, Times
from torchfruc.transforms.arrays import Reader, resample_rows
from torchfruc.transforms.entries import Entry
from torchfruc.transforms.keys import Roles
from torchfruc.transforms.kinds import box_format, shape_of, typed_role, unwrap, wrap_like
from torchfruc.transforms.origins import FrameOrigins
from torchfruc.transforms.targets import (
    ANNOTATION_DIMS,
    ROLES_BY_NAME,
    TargetMover,
    annotation_role,
    holds_mask,
)
from torchfruc.transforms.values import as_tensor


class TargetResampler:
    """Gives the timed entries of a sample at the new times of its clip.

    Pass `watch` to `render_clip`, and then call `resample`.

    Args:
        timed: The entries, with their roles.
        clip: The frames that they belong to. (..., T, C, H, W)
        times: As in `render_clip`.
        moves: Whether masks, boxes and key points move, or are those of the nearest frame.
    """

    def __init__(self, timed: Roles, clip: FrameStack, times: Times, *, moves: bool) -> None:
        self._timed = timed
        self._clip = clip
        self._frames = clip.shape[:-3]
        self._moves = moves
        self._origins = FrameOrigins(self._frames, times)
        self._needs_motion: bool | None = None

    @property
    def _size(self) -> tuple[int, ...]:
        """The frames' height and width. A decoder's are known only once it has been read."""
        return tuple(self._clip.shape[-2:])

    def watch(self, new: NewFrames) -> None:
        """Note where some new frames came from."""
        if self._needs_motion is None:
            has_masks = (self._has_masks(entry, role) for entry, role in self._timed.items())
            self._needs_motion = self._moves and any(has_masks)
        self._origins.record(new, keep_motion=self._needs_motion)

    def resample(self) -> dict[Entry, Any]:
        """Return each entry at the new times, in the container that it came in."""
        changes = {}
        for entry, role in self._timed.items():
            try:
                changes[entry] = self._resample(entry, role)
            except (TypeError, ValueError) as error:
                raise entry.blame(error, "cannot be kept in step with the clip") from error
        return changes

    def _has_masks(self, entry: Entry, role: str) -> bool:
        if role in ("targets", "boxes", "keypoints") and _is_list(entry.item):
            name = _name_of_targets(entry, role)
            return any(holds_mask(target, name, self._size) for target in entry.item)
        return role == "mask"

    def _resample(self, entry: Entry, role: str) -> Any:
        item = entry.item
        if item is None:
            return None
        is_mask = typed_role(item[0] if _is_list(item) and item else item) == "mask"
        if is_mask and role in ("linear", "rotation"):
            raise TypeError(f'The role {role!r} would average a Mask. Give it the role "mask".')
        if isinstance(item, Tensor | np.ndarray):
            if _holds_for_all_frames(entry, role, self._frames):
                return item
            return self._resample_array(item, role)
        if not _is_list(item):
            raise TypeError(f"It must be a tensor, an array or a list, got {type(item).__name__}.")
        if len(item) != self._frames[-1]:
            raise ValueError(
                f"It is a list of {len(item)} entries, but needs one for each frame of clips "
                f"shaped {tuple(self._frames)}."
            )
        if len(self._frames) > 1:
            new = self._resample_collated(list(item), role, _name_of_targets(entry, role))
        elif role in ("linear", "rotation"):
            new = self._resample_numbers(item, role)
        else:
            new = self._resample_targets(item, role, _name_of_targets(entry, role))
        return tuple(new) if isinstance(item, tuple) else new

    def _resample_array(self, array: Tensor | np.ndarray, role: str) -> Any:
        frames = self._frames
        if np.ma.is_masked(array):
            raise TypeError("It is a masked array. Pass its values and its mask apart.")
        own_dims = ANNOTATION_DIMS.get(role, 0)
        if array.shape[: len(frames)] != frames or array.ndim < len(frames) + own_dims:
            raise ValueError(
                f"It is a {type(array).__name__} shaped {tuple(array.shape)}, but must begin with "
                f"{tuple(frames)}, and have its {role!r} values for each frame after that. Put "
                "time first, or pass a list with an entry for each frame. If it holds for the "
                'whole clip, give it the role "static" in keys.'
            )
        if role in ANNOTATION_DIMS and not self._moves:
            role = "nearest"
        shape = *frames[:-1], self._origins.count, *array.shape[len(frames) :]
        if isinstance(array, Tensor):
            read = _tensor_reader(unwrap(array).flatten(0, len(frames) - 1))
            new = resample_rows(read, role, self._origins, box_format(array))
            return wrap_like(array, new.reshape(shape))
        if array.dtype.kind not in "biufc" and role == "nearest":  # names, dates or objects
            return array[_unravel(self._origins.nearest_frames(), frames)].reshape(shape)
        return (
            resample_rows(_array_reader(array, frames), role, self._origins).numpy().reshape(shape)
        )

    def _resample_numbers(self, values: Sequence[Any], role: str) -> list[Any]:
        def read(numbers: Sequence[int]) -> Tensor:
            return as_tensor([values[number] for number in numbers], exact=True)

        new = resample_rows(read, role, self._origins)
        if isinstance(values[0], np.ndarray):
            return list(new.numpy())
        return list(new) if isinstance(values[0], Tensor) else new.tolist()

    def _resample_targets(self, targets: Sequence[Any], role: str, name: Any) -> list[Any]:
        # Copies, so that changing one frame's target in place changes no other.
        new = [copy.deepcopy(targets[number]) for number in self._origins.nearest_frames()]
        if role == "nearest" or not self._moves:
            return new
        times = self._origins.times_on_host()
        motion = self._origins.motion()
        for row, ((start, end), all_slots) in enumerate(self._origins.slots_by_pair.items()):
            slots = [slot for slot in all_slots if 0 < times[slot] < 1]  # not those across a cut
            if not slots:
                continue
            own_motion = motion.pairs([row]) if motion else None
            mover = TargetMover([times[slot] for slot in slots], self._size, own_motion)
            moved = mover.move(targets[start], targets[end], [new[slot] for slot in slots], name)
            for slot, target in zip(slots, moved, strict=True):
                new[slot] = target
        return new

    def _resample_collated(self, items: list[Any], role: str, name: Any) -> list[Any]:
        """Resample a list by frame whose items hold all clips, as the default collate leaves it."""
        batch = self._frames[:-1]
        first = items[0]
        if all(isinstance(item, Mapping) and item.keys() == first.keys() for item in items):
            own_role = "targets" if role in ANNOTATION_DIMS else role
            columns = [self._resample_collated([x[k] for x in items], own_role, k) for k in first]
            return [dict(zip(first, parts, strict=True)) for parts in zip(*columns, strict=True)]

        is_stackable = all(isinstance(x, Tensor) and x.shape == first.shape for x in items)
        if is_stackable and shape_of(first)[: len(batch)] == batch:
            if role == "targets":
                one_clip = wrap_like(first, unwrap(first)[(0,) * len(batch)])
                role = annotation_role(one_clip, name, self._size) or "nearest"
            stacked = wrap_like(first, torch.stack([unwrap(x) for x in items], len(batch)))
            new = unwrap(self._resample_array(stacked, role))
            return [wrap_like(first, frame) for frame in new.unbind(len(batch))]

        # Anything else can only be copied, and only if all clips want the same frame's.
        nearest = np.reshape(self._origins.nearest_frames(), (-1, self._origins.count))
        nearest %= self._frames[-1]
        may_copy = role == "nearest" or (role == "targets" and not shape_of(first))
        if not may_copy or (nearest != nearest[:1]).any():
            raise ValueError(
                f"It is a list beside a batch. Make it a tensor that begins with "
                f"{tuple(self._frames)}, or transform each sample before batching."
            )
        return [copy.deepcopy(items[number]) for number in nearest[0]]


def _is_list(item: Any) -> bool:
    return isinstance(item, Sequence) and not isinstance(item, str | bytes)


def _name_of_targets(entry: Entry, role: str) -> Any:
    """Return the name by which `annotation_role` is to know each item of a list."""
    return ROLES_BY_NAME.get(entry.path[-1]) if role == "targets" else role


def _holds_for_all_frames(entry: Entry, role: str, frames: torch.Size) -> bool:
    """Return whether an array is a single mask, box or point, with no dimension for time."""
    shape = entry.item.shape
    if role not in ANNOTATION_DIMS or len(shape) < ANNOTATION_DIMS[role]:
        return False
    leading = shape[: -ANNOTATION_DIMS[role]]
    if leading[: len(frames)] == frames or math.prod(leading) > 1:
        return False
    # One of a numbered series is rather that of one frame, as when only some frames have masks.
    parent = entry.parent
    if parent is None or parent.parent is None or not str(entry.path[-1]).isdecimal():
        return True
    kinds = [type(part.item) for part in parent.parts.values()]
    return len(kinds) == 1 or len(set(kinds)) > 1


def _tensor_reader(rows: Tensor) -> Reader:
    def read(numbers: Sequence[int]) -> Tensor:
        return rows if len(numbers) == len(rows) else select(rows, plan_table(numbers, rows.device))

    return read


def _array_reader(array: np.ndarray, frames: torch.Size) -> Reader:
    def read(numbers: Sequence[int]) -> Tensor:  # only these rows, as it may be a memory map
        picked = np.asarray(array[_unravel(numbers, frames)])
        return torch.from_numpy(picked.astype(array.dtype.newbyteorder("="), copy=False))

    return read


def _unravel(numbers: Sequence[int], frames: torch.Size) -> tuple[np.ndarray, ...]:
    return np.unravel_index(np.asarray(numbers, np.intp), frames)
