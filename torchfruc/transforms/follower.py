"""Keeping all that is timed in a sample in step with its clip."""

import copy
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision.tv_tensors import BoundingBoxes, KeyPoints, Mask

from torchfruc.rate.schedule import NewFrames, Times
from torchfruc.transforms.annotations import AnnotationInterpolator
from torchfruc.transforms.entries import Entry
from torchfruc.transforms.samples import like, plain
from torchfruc.transforms.values import Span, as_tensor, between, is_clock

# Each annotation's type, and how many dimensions one of them has.
_ANNOTATIONS = {"mask": (Mask, 2), "boxes": (BoundingBoxes, 1), "keypoints": (KeyPoints, 1)}


class Follower:
    """Gives the timed entries of a sample at the `times` of its (..., T, C, H, W) clip.

    Frames are counted through all clips of a batch. Annotations are those of the nearest source
    frame, unless they `move` and `watch` is told of the new frame.
    """

    def __init__(self, clip: Tensor, times: Times, *, move: bool) -> None:
        self.frames, self.times, self.move = clip.shape[:-3], times, move
        length = self.frames[-1]
        places = [
            (number * length, time)
            for number in range(self.frames[:-1].numel())
            for time in times[number % len(times)]
        ]
        self.nearest = [first + math.ceil(t - Fraction(1, 2)) % length for first, t in places]
        self.spans = [
            Span(first + math.floor(t) % length, first + math.ceil(t) % length, float(t % 1))
            for first, t in places
        ]
        self.shown = list(self.spans)  # the same, but over any repeats that were replaced
        self.interpolators: dict[tuple[int, int], AnnotationInterpolator] = {}

    def watch(self, new: NewFrames) -> None:
        for row, (slot, t) in enumerate(zip(new.slots, new.t.tolist(), strict=True)):
            pair = new.starts[row], new.ends[row]
            self.shown[slot] = Span(*pair, new.phases[row])
            if self.move and 0 < t < 1:
                frames = new.frame0[row], new.frame1[row]
                interpolator = self.interpolators.setdefault(
                    pair, AnnotationInterpolator(frames, new.motion[row : row + 1])
                )
                interpolator.slots.append(slot)
                interpolator.phases.append(new.phases[row])

    def follow(self, entry: Entry, role: str) -> Any:
        """An entry at the new times, in the container that it came in."""
        item = entry.item
        if item is None:
            return None
        if np.ma.is_masked(item):
            raise TypeError(
                f"The entry {entry.name} is a masked array. Pass its values and its mask apart."
            )
        if isinstance(item, Tensor):
            result = self._tensor(data := plain(item), role, entry)
            return item if result is data else like(item, result)
        if isinstance(item, np.ndarray) and item.dtype.kind in "biufc":
            native = item.astype(item.dtype.newbyteorder("="), order="C")
            return self._tensor(torch.from_numpy(native), role, entry).numpy()
        if isinstance(item, np.ndarray) and role == "nearest":  # names or dates
            order = torch.arange(item.size).view(item.shape)
            return item.ravel()[self._tensor(order, role, entry).numpy()]
        if not isinstance(item, Sequence) or isinstance(item, str | bytes):
            raise TypeError(
                f"The entry {entry.name} must be a tensor, an array of numbers or a list to have "
                f"the role {role!r}, got {type(item).__name__}."
            )
        if len(item) != self.frames[-1]:
            raise ValueError(
                f"The list {entry.name} of {len(item)} entries cannot be kept in step with clips "
                f"shaped {tuple(self.frames)}: it needs one for each frame."
            )
        listed = self._values if role in ("linear", "rotation") else self._entries
        new = listed(list(item), role, entry)
        return tuple(new) if isinstance(item, tuple) else new

    def _values(self, entries: list[Any], role: str, entry: Entry) -> list[Any]:
        """Interpolate a list by frame. In a batch, each of its entries holds all clips' values."""
        values = as_tensor(entries, exact=True)
        time = min(len(self.frames), values.ndim) - 1
        new = self._tensor(values.movedim(0, time), role, entry).movedim(time, 0)
        if isinstance(entries[0], np.ndarray):
            return list(new.numpy())
        return list(new) if isinstance(entries[0], Tensor) else new.tolist()

    def _entries(self, entries: list[Any], role: str, entry: Entry) -> list[Any]:
        """Pick from a list by frame. No two entries of the result share memory."""
        if len(self.times) > 1:
            raise ValueError(
                f"The list {entry.name} cannot be kept in step with clips that each have their own "
                "times. Make it a tensor, or transform each sample before batching."
            )
        new = [copy.deepcopy(entries[index]) for index in self.nearest[: len(self.times[0])]]
        moves = len(self.frames) == 1 and role != "nearest"
        for (start, end), interpolator in self.interpolators.items() if moves else ():
            a, b = entries[start], entries[end]
            if role in ("boxes", "keypoints") and _is_numbers(a) and _is_numbers(b):
                moved = [x.tolist() for x in interpolator.entries(np.array(a), np.array(b), role)]
            else:
                moved = interpolator.entries(a, b, role if role in _ANNOTATIONS else None)
            for slot, each in zip(interpolator.slots, moved, strict=True):
                new[slot] = each
        return new

    def _spans(self, sources: Tensor) -> list[Span]:
        """Values bridge replaced repeats as frames do, except in clips where they are a clock."""
        if self.shown == self.spans:
            return self.spans
        length = self.frames[-1]
        clocks = [is_clock(values) for values in sources.split(length)]
        pairs = zip(self.spans, self.shown, strict=True)
        return [span if clocks[span.start // length] else shown for span, shown in pairs]

    def _tensor(self, data: Tensor, role: str, entry: Entry) -> Tensor:
        kind, own = _ANNOTATIONS.get(role, (None, int(role == "rotation")))
        leading, time = data.shape[: data.ndim - own], len(self.frames) - 1
        if leading[: time + 1] != self.frames:
            if kind and leading.numel() <= 1:  # one annotation holds for the whole clip
                return data
            raise ValueError(
                f"The entry {entry.name}, a {type(entry.item).__name__} shaped "
                f"{tuple(data.shape)}, cannot be kept in step with the clip: its shape must begin "
                f"with {tuple(self.frames)}, one entry for each frame. Put time first, pass a list "
                "with an entry for each frame, or keep it out of this transform."
            )
        if role == "rotation" and data.shape[-1] != 4:
            raise ValueError(
                f"The rotation {entry.name} must be quaternions, shaped (..., 4); got "
                f"{tuple(data.shape)}."
            )
        sources = data.flatten(0, time)
        if role in ("linear", "rotation"):
            new = between(sources, self._spans(sources), turning=role == "rotation")
        elif self.nearest:  # not by indexing, which torch 2.9 lacks for uint16
            new = torch.stack([sources[n] for n in self.nearest])
        else:
            new = sources
        for (start, end), interpolator in self.interpolators.items() if kind else ():
            moved = interpolator.tensors(sources[start], sources[end], kind)
            for slot, annotation in zip(interpolator.slots, moved, strict=True):
                new[slot] = annotation
        return new.view(*self.frames[:-1], len(self.times[0]), *new.shape[1:])


def _is_numbers(item: Any) -> bool:
    """Whether these are Python's numbers in lists of regular shape, as JSON gives them."""
    return isinstance(item, list | tuple) and (
        all(isinstance(x, int | float) for x in item)
        or (all(map(_is_numbers, item)) and len(set(map(np.shape, item))) == 1)
    )
