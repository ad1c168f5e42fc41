"""Triplets from the samples of a user's `Dataset`."""

import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import IterableDataset

from torchfruc.calls.layouts import unpack_frames
from torchfruc.ops.checks import check_alike

_TRUTHS = {"gt", "target", "truth", "middle", "mid", "label", "imgt", "img_t", "img_gt", "framet"}
_TIMES = {"t", "time", "timestep", "time_step", "embt", "t_value", "tau"}
_USUAL_CHANNELS = (1, 3, 4)


class Sample(NamedTuple):
    """A true frame in the middle of 3 or 5, and its time between the two that are next to it."""

    name: str
    frames: Tensor
    t: float = 0.5


def read_samples(dataset: Any, layout: str | None = None) -> Iterator[Sample]:
    """A data set's samples, named by their numbers. `layout` is that of any clips in them."""
    streams = isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__")
    samples = dataset if streams else (dataset[n] for n in range(len(dataset)))
    for number, sample in enumerate(samples):
        frames = _in_order(sample, f"Sample {number}", layout)
        for frame in frames:
            check_alike(frames[0], frame, f"The frames of sample {number}")
        yield Sample(str(number), torch.stack(frames), _time_of(sample))


def _time_of(sample: Any) -> float:
    """A field with a time's name, or in a tuple the one number that lies between 0 and 1."""
    fields = sample._asdict() if hasattr(sample, "_asdict") else sample
    if not isinstance(fields, Mapping):
        values = map(_number, sample if isinstance(sample, list | tuple) else ())
        times = [t for t in values if t is not None and 0 < t < 1]
        return times[0] if len(times) == 1 else 0.5
    for key, value in fields.items():
        if str(key).lower() in _TIMES:
            if (t := _number(value)) is not None and 0 < t < 1:
                return t
            warnings.warn(
                f"A sample's {key!r} is not a time between 0 and 1, so it is scored at 0.5.",
                stacklevel=2,
            )
    return 0.5


def _number(value: Any) -> float | None:
    """The value of a number, or of an array that holds only one."""
    if isinstance(value, Tensor | np.ndarray):
        value = value.item() if math.prod(value.shape) == 1 else None
    return float(value) if isinstance(value, numbers.Real) else None


def _in_order(sample: Any, name: str, layout: str | None) -> list[Tensor]:
    """Paths, times, flow and whatever else is unlike the first frame are left out."""
    parts: Iterable[Any] = sample if isinstance(sample, list | tuple) else [sample]
    keys = list(sample) if isinstance(sample, Mapping) else getattr(sample, "_fields", [])
    if keys:
        fields = dict(sample) if isinstance(sample, Mapping) else sample._asdict()
        truths = [fields.pop(key) for key in keys if str(key).lower() in _TRUTHS]
        parts = [fields, truths] if _frames(truths, layout) else fields.values()
    groups = [_frames(part, layout) for part in parts]
    shapes = [tuple(frame.shape) for group in groups for frame in group]
    like = max(shapes, key=shapes.count, default=None)
    groups = [kept for group in groups if (kept := [x for x in group if x.shape == like])]
    sizes, frames = [len(group) for group in groups], [x for group in groups for x in group]
    if sizes in ([2, 1], [4, 1]):  # the inputs, and then the truth
        frames.insert(sizes[0] // 2, frames.pop())
    elif len(frames) == 7:
        frames = [frames[n] for n in (0, 2, 3, 4, 6)]
    elif len(frames) != 3:
        raise ValueError(
            f"{name} must hold three frames of one shape in order of time, as (frame0, truth, "
            f"frame1) or a (3, C, H, W) tensor. This {type(sample).__name__} holds "
            f"{', '.join(map(str, shapes)) or 'no frames'}."
        )
    return frames


def _frames(part: Any, layout: str | None) -> list[Tensor]:
    """The (C, H, W) frames in anything."""
    if isinstance(part, Mapping | list | tuple):
        inner = part.values() if isinstance(part, Mapping) else part
        return [frame for each in inner for frame in _frames(each, layout)]
    if isinstance(part, Image.Image):
        return [unpack_frames(part, None, "A frame")[0]]
    if not isinstance(part, Tensor | np.ndarray) or part.ndim not in (3, 4):
        return []
    last = part.shape[-1] in _USUAL_CHANNELS and part.shape[-3] not in _USUAL_CHANNELS
    if layout is not None:
        last = layout == "THWC"
        part = part.swapaxes(0, 1) if layout == "CTHW" and part.ndim == 4 else part
    try:
        frames = unpack_frames(part, "HWC" if last else None, "A frame")[0]
    except TypeError:  # the dtype of labels
        return []
    return list(frames) if frames.ndim == 4 else [frames]


def truth_is_between(clip: Tensor) -> bool:
    """Whether the middle frame is no further from either source than they are from each other."""
    a, truth, b = clip[len(clip) // 2 - 1 :][:3].float()
    return bool(max((a - truth).abs().mean(), (b - truth).abs().mean()) <= (a - b).abs().mean())
