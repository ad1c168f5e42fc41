"""Finding the frames and the time in each sample of a user's dataset."""

import dataclasses
import math
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchfruc._inputs.containers import unpack_frames
from torchfruc._inputs.layouts import MOST_UNSTATED_CHANNELS, channel_dim
from torchfruc.ops.checks import check_alike

_TRUTH_FIELDS = ("gt", "target", "truth")
_TIME_FIELDS = ("t", "timestep", "embt")
# Names that suggest a time in an unknown unit, such as "time", "step" or "t_index".
_SOUNDS_LIKE_TIME = re.compile(r"time|step|(^|_)t(_|$)")

STATE_THE_TIME = (
    'Give each sample a field "t", with the time of its truth as a number between 0 and 1.'
)


class Sample(NamedTuple):
    """One true frame, with the frames that it is to be rebuilt from.

    Attributes:
        name: What the results call it.
        frames: Three or five frames in order of time, with the truth in the middle. (T, C, H, W)
        t: The time of the truth between the two frames next to it.
        truth_is_marked: Whether more than its position says which frame is the truth.
        unread_number: If the sample states no time, a number in it that might count steps.
    """

    name: str
    frames: Tensor
    t: float = 0.5
    truth_is_marked: bool = True
    unread_number: str | None = None


def read_sample(sample: Any, name: str, layout: str | None) -> Sample:
    """Read a sample in any form that `evaluate` documents. `layout` is that of its clips."""
    subject = f"Sample {name}"
    frames, truth_is_marked = _frames_in_order(sample, subject, layout)
    for frame in frames:
        check_alike(frames[0], frame, f"The frames of sample {name}")

    entries = list(_small_entries(sample, None, frames[0].numel()))
    t = _stated_time(entries, subject)
    unread_number = _check_other_numbers(entries, subject) if t is None else None
    if len(frames) == 7:
        if t not in (None, 0.5):
            raise ValueError(f"{subject} is a septuplet, whose truth is at 0.5, but states {t}.")
        frames = [frames[index] for index in (0, 2, 3, 4, 6)]  # im4 from im1, im3, im5 and im7
    return Sample(name, torch.stack(frames), t or 0.5, truth_is_marked, unread_number)


def fields_of(sample: Any) -> dict[Any, Any]:
    """Return the entries of a mapping, a named tuple or a dataclass. Other things have none."""
    if dataclasses.is_dataclass(sample):
        names = [field.name for field in dataclasses.fields(sample)]
        return {name: getattr(sample, name, None) for name in names}
    if hasattr(sample, "_asdict"):
        return sample._asdict()
    return dict(sample) if isinstance(sample, Mapping) else {}


def is_picture(value: Any) -> bool:
    """Whether this is an image, or an array with enough dimensions to hold one."""
    return isinstance(value, Image.Image) or getattr(value, "ndim", 0) >= 3


def _frames_in_order(sample: Any, subject: str, layout: str | None) -> tuple[list[Tensor], bool]:
    """Return a sample's 3, 5 or 7 frames in order of time, and whether its truth was marked."""
    fields = fields_of(sample)
    truth_keys = [key for key in fields if str(key).lower() in _TRUTH_FIELDS]
    named_truths = _frames_in([fields[key] for key in truth_keys], layout)
    if named_truths:
        inputs = [value for key, value in fields.items() if key not in truth_keys]
        groups = [_frames_in(inputs, layout), named_truths]
    else:
        parts = fields.values() or (sample if isinstance(sample, list | tuple) else [sample])
        groups = [_frames_in(part, layout) for part in parts]

    # The frames have the commonest shape. Other arrays, such as flow or masks, are left out.
    shapes = [tuple(frame.shape) for group in groups for frame in group]
    frame_shape = max(shapes, key=Counter(shapes).__getitem__, default=())
    if layout is None and shapes:
        _check_default_layout(frame_shape, subject)
    groups = [[frame for frame in group if frame.shape == frame_shape] for group in groups]
    truth_is_named = bool(named_truths and groups[1])
    sizes = [len(group) for group in groups if group]
    frames = [unpack_frames(frame, None, "A frame")[0] for group in groups for frame in group]

    if sizes in ([2, 1], [4, 1]):  # the inputs, and then the truth
        *inputs, truth = frames
        middle = len(inputs) // 2
        return [*inputs[:middle], truth, *inputs[middle:]], True
    if len(frames) in (3, 7) and not truth_is_named and sizes != [6, 1]:
        return frames, False
    raise ValueError(
        f"{subject} must hold three frames of one shape, as (frame0, truth, frame1), as "
        f"([frame0, frame1], truth) or as a (3, C, H, W) tensor. This {type(sample).__name__} "
        f"holds {', '.join(map(str, shapes)) or 'no frames'}."
    )


def _check_default_layout(frame_shape: tuple[int, ...], subject: str) -> None:
    """Refuse a sample with no `layout` whose frames do not plainly have their channels first."""
    if frame_shape[0] > MOST_UNSTATED_CHANNELS:
        raise ValueError(
            f"{subject} holds frames shaped {frame_shape}, but without `layout` they must be "
            f'(C, H, W) with 1 to {MOST_UNSTATED_CHANNELS} channels. Pass layout="THWC" if the '
            'channels come last, layout="CTHW" if they come before time, or layout="TCHW" if '
            "there really are that many."
        )


def _frames_in(part: Any, layout: str | None) -> list[Any]:
    """Return every picture in a part of a sample, as (C, H, W) tensors or arrays."""
    if isinstance(part, Mapping | list | tuple):
        items: Iterable[Any] = part.values() if isinstance(part, Mapping) else part
        return [frame for item in items for frame in _frames_in(item, layout)]
    if isinstance(part, Image.Image):
        return [unpack_frames(part, None, "A frame")[0]]
    if not isinstance(part, Tensor | np.ndarray) or part.ndim not in (3, 4):
        return []
    if str(part.dtype).removeprefix("torch.").startswith(("int", "bool")):  # labels or a mask
        return []
    channels = max(channel_dim(layout), -part.ndim)  # a single frame has no time to come after
    part = (
        part.movedim(channels, -3) if isinstance(part, Tensor) else np.moveaxis(part, channels, -3)
    )
    return list(part) if part.ndim == 4 else [part]


class _Entry(NamedTuple):
    """A value in a sample, with its field's name in lower case, or None if it has no name."""

    field: str | None
    value: Any

    def __str__(self) -> str:
        shown = _as_number(self.value)
        value = repr(self.value) if shown is None else f"{shown:g}"
        return f"the number {value}" if self.field is None else f"{self.field}={value}"


def _small_entries(part: Any, field: str | None, frame_size: int) -> Iterator[_Entry]:
    """Yield all that a sample holds, at any depth, except frames and arrays as large as them."""
    if fields := fields_of(part):
        for key, value in fields.items():
            yield from _small_entries(value, str(key).lower(), frame_size)
    elif isinstance(part, list | tuple) and _holds_picture(part):
        for value in part:
            yield from _small_entries(value, field if field in _TIME_FIELDS else None, frame_size)
    elif part is not None and not isinstance(part, Image.Image):
        is_array = isinstance(part, Tensor | np.ndarray)
        if not is_array or math.prod(part.shape) < frame_size:
            yield _Entry(field, part)


def _holds_picture(part: Any) -> bool:
    items = fields_of(part).values() or (part if isinstance(part, list | tuple) else ())
    return is_picture(part) or any(map(_holds_picture, items))


def _stated_time(entries: list[_Entry], subject: str) -> float | None:
    """Return the time in a field that is named for it, or else the one fraction in a tuple."""
    candidates = [entry for entry in entries if entry.field in _TIME_FIELDS]
    for entry in candidates:
        if not _is_fraction(entry.value):
            raise ValueError(
                f"{subject} has {entry}, which is not a time between 0 and 1. If it counts steps, "
                "divide it by the number of steps from frame0 to frame1."
            )
    if not candidates:
        unnamed = [entry for entry in entries if entry.field is None]
        candidates = [entry for entry in unnamed if _is_fraction(entry.value)]
    times = {_as_number(entry.value) for entry in candidates}
    if len(times) > 1:
        raise ValueError(
            f"{subject} has several numbers that could be its time: "
            f"{' and '.join(map(str, candidates))}. {STATE_THE_TIME}"
        )
    return times.pop() if times else None


def _check_other_numbers(entries: list[_Entry], subject: str) -> str | None:
    """Refuse what looks like a time under another name, and describe any other number.

    This is for a sample that states no time, and so would be scored at 0.5.
    """
    numeric = [entry for entry in entries if _is_numeric(entry.value)]
    # Whatever a value of 0.5 means, scoring at 0.5 is right.
    numeric = [entry for entry in numeric if _as_number(entry.value) != 0.5]
    for entry in numeric:
        if _is_fraction(entry.value) or _SOUNDS_LIKE_TIME.search(entry.field or ""):
            raise ValueError(f"{subject} has {entry}, which may be its time. {STATE_THE_TIME}")
    return str(numeric[0]) if numeric else None


def _as_number(value: Any) -> float | None:
    """Return a number that stands alone, is alone in a list or an array, or fills a whole map."""
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) > 0:
        first: Any = value.ravel()[:1]
        if (value == first).all():
            value = first.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if is_number else None


def _is_fraction(value: Any) -> bool:
    number = _as_number(value)
    return number is not None and 0 < number < 1


def _is_numeric(value: Any) -> bool:
    """Whether this is a number or a row of numbers."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 1:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(_as_number(item) is not None for item in value)
    return _as_number(value) is not None
