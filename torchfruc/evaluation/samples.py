"""Triplets from the samples of a user's `Dataset`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import IterableDataset

from torchfruc.methods.layouts import unpack_frames
from torchfruc.ops.checks import check_alike

_TRUTHS = {"gt", "target", "truth", "middle", "mid", "label", "imgt", "img_t", "img_gt", "framet"}
_USUAL_CHANNELS = (1, 3, 4)


def read_samples(dataset: Any) -> Iterator[tuple[str, Tensor]]:
    """Each sample's number, and its frames in order of time. (3 or 5, C, H, W)

    The true frame is in the middle. Five frames are a triplet and the kept frames next to it.
    """
    streams = isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__")
    samples = dataset if streams else (dataset[n] for n in range(len(dataset)))
    for number, sample in enumerate(samples):
        frames = _in_order(sample, f"Sample {number}")
        for frame in frames:
            check_alike(frames[0], frame, f"The frames of sample {number}")
        yield str(number), torch.stack(frames)


def _in_order(sample: Any, name: str) -> list[Tensor]:
    """Paths, times, flow and whatever else is unlike the first frame are left out."""
    parts: Iterable[Any] = sample if isinstance(sample, list | tuple) else [sample]
    keys = list(sample) if isinstance(sample, Mapping) else getattr(sample, "_fields", [])
    if keys:
        fields = dict(sample) if isinstance(sample, Mapping) else sample._asdict()
        truths = [fields.pop(key) for key in keys if str(key).lower() in _TRUTHS]
        parts = [fields, truths] if _frames(truths) else fields.values()
    groups = [_frames(part) for part in parts]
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


def _frames(part: Any) -> list[Tensor]:
    """The (C, H, W) frames in anything."""
    if isinstance(part, Mapping | list | tuple):
        inner = part.values() if isinstance(part, Mapping) else part
        return [frame for each in inner for frame in _frames(each)]
    if isinstance(part, Image.Image):
        return [unpack_frames(part, None, "A frame")[0]]
    if not isinstance(part, Tensor | np.ndarray) or part.ndim not in (3, 4):
        return []
    last = part.shape[-1] in _USUAL_CHANNELS and part.shape[-3] not in _USUAL_CHANNELS
    try:
        frames = unpack_frames(part, "HWC" if last else None, "A frame")[0]
    except TypeError:  # the dtype of labels
        return []
    return list(frames) if frames.ndim == 4 else [frames]


def truth_is_between(clip: Tensor) -> bool:
    """Whether the middle frame is no further from either source than they are from each other."""
    a, truth, b = clip[len(clip) // 2 - 1 :][:3].float()
    return bool(max((a - truth).abs().mean(), (b - truth).abs().mean()) <= (a - b).abs().mean())
