"""Triplets from the samples of a user's `Dataset`."""

import dataclasses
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

from torchfruc._inputs.containers import unpack_frames
from torchfruc._inputs.layouts import USUAL_CHANNELS
from torchfruc.ops.checks import check_alike

_TRUTHS = {"gt", "target", "truth", "middle", "mid", "label", "imgt", "img_t", "img_gt", "framet"}
_TIMES = {"t", "time", "timestep", "time_step", "embt", "t_value", "tau"}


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
        yield Sample(str(number), torch.stack(frames), _time_of(sample, frames[0].numel()))


def fields_of(sample: Any) -> dict[Any, Any]:
    """The entries of a mapping, a named tuple or a dataclass by name. Other things have none."""
    if dataclasses.is_dataclass(sample):
        return {x.name: getattr(sample, x.name, None) for x in dataclasses.fields(sample)}
    if hasattr(sample, "_asdict"):
        return sample._asdict()
    return dict(sample) if isinstance(sample, Mapping) else {}


def _time_of(sample: Any, frame_size: int) -> float:
    """A field with a time's name, or the one number from 0 to 1 in a tuple of frames, or 0.5.

    It is looked for in the sample, and then in each of its parts.
    """
    parts = fields_of(sample).values() or (sample if isinstance(sample, list | tuple) else ())
    for part in (sample, *parts):
        for key, value in fields_of(part).items():
            if str(key).lower() in _TIMES:
                if (t := _time(value)) is not None:
                    return t
                _warn(f"{key!r} is not a time between 0 and 1")
        if type(part) in (list, tuple) and (part is sample or any(map(_is_picture, part))):
            small = (x for x in part if math.prod(getattr(x, "shape", ())) < frame_size)
            times = {t for t in map(_time, small) if t is not None}
            if len(times) == 1:
                return times.pop()
            if times:
                _warn("time could be any of several numbers")
    return 0.5


def _is_picture(item: Any) -> bool:
    return isinstance(item, Image.Image) or getattr(item, "ndim", 0) >= 3


def _warn(problem: str) -> None:
    warnings.warn(f"A sample's {problem}, so it is scored at 0.5.", stacklevel=3)


def _time(value: Any) -> float | None:
    """A number between 0 and 1, which may be alone in a list or an array, or fill a map."""
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if isinstance(value, Tensor | np.ndarray) and (size := math.prod(value.shape)):
        first: Any = value.ravel()[:1]
        value = first.item() if size == 1 or (value.ndim > 1 and (value == first).all()) else None
    return float(value) if isinstance(value, numbers.Real) and 0 < float(value) < 1 else None


def _in_order(sample: Any, name: str, layout: str | None) -> list[Tensor]:
    """A sample's frames in order of time. Arrays of another shape, such as flow, are left out."""
    parts: Iterable[Any] = sample if isinstance(sample, list | tuple) else [sample]
    if fields := fields_of(sample):
        truths = [fields.pop(key) for key in list(fields) if str(key).lower() in _TRUTHS]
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
    last = part.shape[-1] in USUAL_CHANNELS and part.shape[-3] not in USUAL_CHANNELS
    if layout is not None:
        last = layout == "THWC"
        part = part.swapaxes(0, 1) if layout == "CTHW" and part.ndim == 4 else part
    try:
        frames = unpack_frames(part, "HWC" if last else None, "A frame")[0]
    except TypeError:
        if np.ma.is_masked(part):
            raise
        return []  # it has the dtype of labels
    return list(frames) if frames.ndim == 4 else [frames]


def truth_is_between(clip: Tensor) -> bool:
    """Whether the middle frame is no further from either source than they are from each other."""
    a, truth, b = clip[len(clip) // 2 - 1 :][:3].float()
    return bool(max((a - truth).abs().mean(), (b - truth).abs().mean()) <= (a - b).abs().mean())
