"""Keeping all that is timed in a sample in step with its clip."""

import copy
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor
from torchvision.tv_tensors import Mask

from torchfruc.rate.schedule import Origin
from torchfruc.transforms.passages import Passage, kind_of
from torchfruc.transforms.samples import ANNOTATIONS, check_label, like, plain
from torchfruc.transforms.values import NearestPerFrame, PerFrame, between


class Follower:
    """Gives the annotations of a (..., T, C, H, W) clip at `times`.

    They are those of the nearest source frame, but for the new frames that `watch` is told of.
    """

    def __init__(self, clip: Tensor, times: Sequence[Fraction]) -> None:
        self.clip, self.times = clip, times
        self.nearest = [math.ceil(time - Fraction(1, 2)) % clip.shape[-4] for time in times]
        self.passages: dict[tuple[int, int], Passage] = {}

    def watch(self, origin: Origin) -> None:
        if origin.cut:
            return
        pair = origin.start, origin.end
        passage = self.passages.setdefault(pair, Passage(origin.frames, origin.motion))
        passage.slots.append(origin.slot)
        passage.phases.append(float(origin.phase))

    def entries(self, entries: list[Any] | tuple[Any, ...]) -> Any:
        """A list with an entry for each frame. No two entries of the result share memory."""
        new = [copy.deepcopy(entries[index]) for index in self.nearest]
        for (start, end), passage in self.passages.items() if self.clip.ndim == 4 else ():
            moved = passage.entries(entries[start], entries[end])
            for slot, entry in zip(passage.slots, moved, strict=True):
                new[slot] = entry
        return tuple(new) if isinstance(entries, tuple) else new

    def leaf(self, item: Any) -> Any:
        """An annotation or a `PerFrame` tensor. A label is returned as it is."""
        if not isinstance(item, (*ANNOTATIONS, PerFrame)):
            check_label(item, self.clip.shape)
            return item
        frames, data = self.clip.shape[:-3], plain(item)
        own = 0 if isinstance(item, PerFrame) else 2 if isinstance(item, Mask) else 1
        leading, time = data.shape[: data.ndim - own], len(frames) - 1
        if leading[: len(frames)] != frames:
            if own and leading.numel() <= 1:
                return item
            raise ValueError(
                f"A {type(item).__name__} shaped {tuple(item.shape)} cannot be kept in step with "
                f"the clip: its shape must begin with {tuple(frames)}, one entry for each frame. "
                "Put time first, pass a list with an entry for each frame, or keep it out of this "
                "transform."
            )
        if isinstance(item, PerFrame) and not isinstance(item, NearestPerFrame):
            return like(item, between(data, time, self.times))
        # Not by indexing, which torch 2.9 lacks for uint16.
        new = torch.stack([data.select(time, n) for n in self.nearest], time)
        if kind := kind_of(item):
            sources, flat = data.flatten(0, time), new.flatten(0, time)
            for (start, end), passage in self.passages.items():
                moved = passage.tensors(sources[start], sources[end], kind)
                for slot, annotation in zip(passage.slots, moved, strict=True):
                    flat[slot] = annotation
            new = flat.view(new.shape) if time else flat
        return like(item, new)
