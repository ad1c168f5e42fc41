"""Keeping all that is timed in a sample in step with its clip.

As in `rate.schedule`, source frames are numbered through all clips of a batch, and so are the slots
of the output. An entry is resampled for all slots at once, with the times that the frames really
show. Those stay on the frames' device, so a cut needs no wait.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfruc._dispatch.copying import select
from torchfruc._inputs.containers import FrameStack
from torchfruc._utils.tables import plan_table
from torchfruc.rate.schedule import NewFrames, Times
from torchfruc.transforms.coordinates import move_coordinates
from torchfruc.transforms.entries import Entry
from torchfruc.transforms.keys import Roles
from torchfruc.transforms.kinds import box_format, shape_of, typed_role, unwrap, wrap_like
from torchfruc.transforms.masks import PairMotion, join_motions, move_masks, pair_motion
from torchfruc.transforms.targets import ANNOTATION_DIMS, TargetMover, annotation_role, holds_mask
from torchfruc.transforms.values import as_tensor, mix_values

Reader = Callable[[Sequence[int]], Tensor]  # gives an entry's rows for some rising frame numbers


class _Span(NamedTuple):
    """A time, as the source frames on either side of it and how far it is between them."""

    start: int
    end: int
    phase: float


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
        self._count = len(times[0])
        self._moves = moves
        self._planned = _plan_spans(self._frames, times)
        self._shown = list(self._planned)  # the same, but across any repeats that were replaced
        self._new_slots: list[int] = []
        self._new_times: list[Tensor] = []
        self._slots_by_pair: dict[tuple[int, int], list[int]] = {}
        self._motions: list[PairMotion] = []  # of the same pairs, in the same order
        self._needs_motion: bool | None = None

    def watch(self, new: NewFrames) -> None:
        """Note where some new frames came from."""
        self._new_slots += new.slots
        self._new_times.append(new.t.detach())
        first_seen = []
        for row, slot in enumerate(new.slots):
            pair = new.starts[row], new.ends[row]
            self._shown[slot] = _Span(*pair, new.phases[row])
            if pair not in self._slots_by_pair:
                first_seen.append(row)
            self._slots_by_pair.setdefault(pair, []).append(slot)
        if self._needs_motion is None:  # only now is the size of a decoder's frames known
            self._needs_motion = self._moves and self._has_masks()
        if first_seen and self._needs_motion:
            self._motions.append(pair_motion(new.frame0, new.frame1, new.motion, first_seen))

    def resample(self) -> dict[Entry, Any]:
        """Return each entry at the new times, in the container that it came in."""
        if self._motions:
            self._motions = [join_motions(self._motions)]
        return {entry: self._resample(entry, role) for entry, role in self._timed.items()}

    def _has_masks(self) -> bool:
        size = tuple(self._clip.shape[-2:])
        for entry, role in self._timed.items():
            if role == "mask":
                return True
            if role in ("targets", "boxes", "keypoints") and isinstance(entry.item, Sequence):
                if any(holds_mask(x, self._target_name(entry, role), size) for x in entry.item):
                    return True
        return False

    def _resample(self, entry: Entry, role: str) -> Any:
        item = entry.item
        if item is None:
            return None
        if np.ma.is_masked(item):
            raise TypeError(
                f"The entry {entry.name} is a masked array. Pass its values and its mask apart."
            )
        is_list = isinstance(item, Sequence) and not isinstance(item, str | bytes)
        if (
            role in ("linear", "rotation")
            and typed_role(item[0] if is_list and item else item) == "mask"
        ):
            raise TypeError(
                f"The entry {entry.name} is a Mask, and the role {role!r} would average its class "
                'numbers. Give it the role "mask".'
            )
        if isinstance(item, Tensor | np.ndarray):
            return self._resample_array(item, entry, role)
        if not is_list:
            raise TypeError(
                f"The entry {entry.name} must be a tensor, an array or a list to have the role "
                f"{role!r}, got {type(item).__name__}."
            )
        if len(item) != self._frames[-1]:
            raise ValueError(
                f"The list {entry.name} of {len(item)} entries cannot be kept in step with clips "
                f"shaped {tuple(self._frames)}: it needs one for each frame."
            )
        if len(self._frames) > 1:
            new = self._resample_collated(list(item), entry, role)
        elif role in ("linear", "rotation"):
            new = self._resample_numbers(item, entry, role)
        else:
            new = self._resample_targets(item, entry, role)
        return tuple(new) if isinstance(item, tuple) else new

    def _resample_array(self, array: Tensor | np.ndarray, entry: Entry, role: str) -> Any:
        frames = self._frames
        leading = array.shape[: array.ndim - ANNOTATION_DIMS.get(role, 0)]
        if leading[: len(frames)] != frames:
            if role in ANNOTATION_DIMS and math.prod(leading) <= 1 and not _is_numbered(entry):
                return array  # one annotation holds for the whole clip
            raise ValueError(
                f"The entry {entry.name}, a {type(array).__name__} shaped {tuple(array.shape)}, "
                f"cannot be kept in step with the clip: its shape must begin with {tuple(frames)}, "
                "one entry for each frame. Put time first, or pass a list with an entry for each "
                'frame. If it holds for the whole clip, give it the role "static" in keys.'
            )
        shape = *frames[:-1], self._count, *array.shape[len(frames) :]
        if isinstance(array, Tensor):
            rows = unwrap(array).flatten(0, len(frames) - 1)
            new = self._resample_rows(lambda numbers: _take_rows(rows, numbers), entry, role)
            return wrap_like(array, new.reshape(shape))
        if array.dtype.kind not in "biufc":  # names, dates or objects
            if role != "nearest":
                raise TypeError(f"The entry {entry.name} must hold numbers to be {role!r}.")
            return array[_unravel(self._nearest_frames(), frames)].reshape(shape)

        def read(numbers: Sequence[int]) -> Tensor:  # only these rows, as it may be a memory map
            picked = np.asarray(array[_unravel(numbers, frames)])
            return torch.from_numpy(picked.astype(array.dtype.newbyteorder("="), copy=False))

        return self._resample_rows(read, entry, role).numpy().reshape(shape)

    def _resample_numbers(self, values: Sequence[Any], entry: Entry, role: str) -> list[Any]:
        def read(numbers: Sequence[int]) -> Tensor:
            return as_tensor([values[number] for number in numbers], exact=True)

        new = self._resample_rows(read, entry, role)
        if isinstance(values[0], np.ndarray):
            return list(new.numpy())
        return list(new) if isinstance(values[0], Tensor) else new.tolist()

    def _resample_targets(self, targets: Sequence[Any], entry: Entry, role: str) -> list[Any]:
        # Copies, so that changing one frame's target in place changes no other.
        new = [copy.deepcopy(targets[number]) for number in self._nearest_frames()]
        if role == "nearest" or not self._moves:
            return new
        shown = self._shown_times(torch.empty(0, dtype=torch.float64)).tolist()
        size = tuple(self._clip.shape[-2:])
        name = self._target_name(entry, role)
        for row, ((start, end), all_slots) in enumerate(self._slots_by_pair.items()):
            if slots := [slot for slot in all_slots if 0 < shown[slot] < 1]:
                motion = self._motions[0].pairs([row]) if self._motions else None
                mover = TargetMover([shown[slot] for slot in slots], size, motion)
                moved = mover.move(targets[start], targets[end], [new[n] for n in slots], name)
                for slot, target in zip(slots, moved, strict=True):
                    new[slot] = target
        return new

    def _resample_collated(
        self, items: list[Any], entry: Entry, role: str, name: Any = None
    ) -> list[Any]:
        """Resample a list by frame whose items hold all clips, as the default collate leaves it."""
        batch = self._frames[:-1]
        first = items[0]
        if isinstance(first, Mapping) and all(
            isinstance(item, Mapping) and item.keys() == first.keys() for item in items
        ):
            columns = [
                self._resample_collated([x[k] for x in items], entry, role, k) for k in first
            ]
            return [dict(zip(first, parts, strict=True)) for parts in zip(*columns, strict=True)]

        if isinstance(first, Tensor) and first.shape[: len(batch)] == batch:
            if all(shape_of(item) == first.shape for item in items):
                if role == "targets" or name is not None and role in ANNOTATION_DIMS:
                    size = tuple(self._clip.shape[-2:])
                    own_name = self._target_name(entry, role) if name is None else name
                    one = first[(0,) * len(batch)]
                    role = typed_role(first) or annotation_role(one, own_name, size) or "nearest"
                stacked = wrap_like(first, torch.stack([unwrap(x) for x in items], len(batch)))
                new = self._resample_array(
                    stacked, Entry(stacked, entry.parent, entry.path[-1]), role
                )
                return [wrap_like(first, x) for x in unwrap(new).unbind(len(batch))]

        nearest = np.reshape(self._nearest_frames(), (-1, self._count)) % self._frames[-1]
        is_copied = role == "nearest" or (role == "targets" and not shape_of(first))
        if not is_copied or (nearest != nearest[:1]).any():
            raise ValueError(
                f"The list {entry.name} cannot be kept in step with a batch shaped "
                f"{tuple(self._frames)}. Make it a tensor that begins with those dimensions, or "
                "transform each sample before batching."
            )
        return [copy.deepcopy(items[number]) for number in nearest[0]]

    def _target_name(self, entry: Entry, role: str) -> Any:
        return None if role == "targets" else role

    def _resample_rows(self, read: Reader, entry: Entry, role: str) -> Tensor:
        """Return an entry's row for each slot."""
        needed = sorted({number for span in self._shown for number in span[:2]})
        row_of = {number: row for row, number in enumerate(needed)}
        sources = read(needed)
        if not needed:  # the batch is empty
            return sources
        if role in ("linear", "rotation"):
            sources = _as_floats(sources)
        if role == "rotation" and sources.shape[1:][-1:] != (4,):
            raise ValueError(
                f"The rotation {entry.name} must be quaternions, with 4 numbers last. Each frame "
                f"has {tuple(sources.shape[1:])}."
            )
        rows = [[row_of[span[side]] for span in self._shown] for side in (0, 1)]
        starts, ends = plan_table(rows, sources.device)
        t = self._shown_times(sources)

        if role in ("linear", "rotation"):
            new = mix_values(sources[starts], sources[ends], t, rotation=role == "rotation")
            return self._keep_clocks_running(new, read)
        if role in ("boxes", "keypoints") and self._moves:
            try:
                return move_coordinates(
                    select(sources, starts), select(sources, ends), t, role, box_format(entry.item)
                )
            except ValueError as error:
                raise ValueError(f"The entry {entry.name} cannot be moved. {error}") from None
        nearest = torch.where(t > 0.5, ends, starts)
        if role == "mask" and self._motions:
            moved, moved_rows = self._move_masks(sources, row_of)
            nearest = torch.where((t > 0) & (t < 1), len(sources) + moved_rows, nearest)
            sources = torch.cat([sources, moved])
        return select(sources, nearest)

    def _move_masks(self, sources: Tensor, row_of: dict[int, int]) -> tuple[Tensor, Tensor]:
        """Return the masks of all new frames, and the row that each slot has among them."""
        most = max(map(len, self._slots_by_pair.values()))
        phases = [[0.0] * most for _ in self._slots_by_pair]
        rows = [0] * len(self._shown)
        for pair, slots in enumerate(self._slots_by_pair.values()):
            for nth, slot in enumerate(slots):
                phases[pair][nth] = self._shown[slot].phase
                rows[slot] = pair * most + nth
        device = sources.device
        ends = [[row_of[pair[side]] for pair in self._slots_by_pair] for side in (0, 1)]
        first, second = (select(sources, side) for side in plan_table(ends, device))
        moved = move_masks(
            first, second, self._motions[0], plan_table(phases, device, torch.float32)
        )
        return moved.flatten(0, 1), plan_table(rows, device)

    def _keep_clocks_running(self, values: Tensor, read: Reader) -> Tensor:
        """Give timestamps the time at which each frame is due, whatever that frame shows.

        A clip's values are timestamps if they are one rising number for each frame.
        """
        if values.shape[1:].numel() != 1 or values.is_complex():
            return values
        sources = _as_floats(read(range(self._frames.numel()))).flatten()
        is_clock = (sources.view(-1, self._frames[-1]).diff() > 0).all(1)
        starts, ends, phases = zip(*self._planned, strict=True)
        early, late = sources[plan_table([starts, ends], sources.device)]
        due = mix_values(early, late, plan_table(phases, sources.device, sources.dtype))
        kept = torch.where(is_clock.repeat_interleave(self._count), due, values.flatten())
        return kept.view(values.shape)

    def _shown_times(self, like: Tensor) -> Tensor:
        """Return each slot's time between its sources, which is 0 or 1 where it copies one.

        The result is on the device of `like`, and precise enough for its dtype.
        """
        is_precise = like.dtype in (torch.float64, torch.complex128)
        dtype = torch.float64 if is_precise else torch.float32
        phases = plan_table([span.phase for span in self._shown], like.device, dtype)
        if not self._new_slots:
            return phases
        slots = plan_table(self._new_slots, like.device)
        shown = torch.cat(self._new_times).to(like.device, dtype)
        is_copy = (shown == 0) | (shown == 1)
        return phases.index_copy(0, slots, torch.where(is_copy, shown, phases[slots]))

    def _nearest_frames(self) -> list[int]:
        """Return the number of each slot's nearest source frame. This waits for the device."""
        times = self._shown_times(torch.empty(0, device="cpu")).tolist()
        pairs = zip(self._shown, times, strict=True)
        return [span.end if t > 0.5 else span.start for span, t in pairs]


def _plan_spans(frames: torch.Size, times: Times) -> list[_Span]:
    """Return where each slot lies between two neighbouring frames. A loop wraps round."""
    length = frames[-1]
    spans = []
    for number in range(frames[:-1].numel()):
        first = number * length
        for time in times[number % len(times)]:
            whole, rest = divmod(time.numerator, time.denominator)
            later = whole + (rest > 0)
            phase = rest / time.denominator
            spans.append(_Span(first + whole % length, first + later % length, phase))
    return spans


def _is_numbered(entry: Entry) -> bool:
    """Return whether an entry is one of a series, such as masks for only some of the frames."""
    parent = entry.parent
    if parent is None or parent.parent is None or isinstance(parent.item, tuple):
        return False
    siblings = [part.item for part in parent.parts.values()]
    is_series = len(siblings) > 1 and len(set(map(type, siblings))) == 1
    return is_series and str(entry.path[-1]).isdecimal()


def _take_rows(rows: Tensor, numbers: Sequence[int]) -> Tensor:
    if len(numbers) == len(rows):
        return rows
    return select(rows, plan_table(numbers, rows.device))


def _unravel(numbers: Sequence[int], frames: torch.Size) -> tuple[np.ndarray, ...]:
    return np.unravel_index(np.asarray(numbers, np.intp), frames)


def _as_floats(values: Tensor) -> Tensor:
    return values if values.is_floating_point() or values.is_complex() else values.double()
