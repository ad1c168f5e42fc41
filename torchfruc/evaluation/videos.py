"""Frames of video files as tensors. Opening one needs the ``video`` extra."""

import itertools
import os
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torchfruc._utils.limits import check_integer
from torchfruc.evaluation.images import to_uint8
from torchfruc.rate.stream import Frame

if TYPE_CHECKING:
    from torchfruc.video import Picture, VideoReader

MAX_FRAME = 1 << 40

_BT601 = (0.299, 0.587, 0.114)


def open_video(path: str | os.PathLike[str], size: str | None, pixel_format: str) -> "VideoReader":
    """A reader for a video file, raw video or a folder of frames."""
    from torchfruc.video import VideoReader
    from torchfruc.video.tree import is_tree

    if path != "-" and is_tree(Path(path)):
        raise ValueError(f"{path} is a folder of videos; name the videos, as in {Path(path, '*')}")
    return VideoReader(path, size=size, pixel_format=pixel_format)


def luma(picture: "Picture") -> Tensor:
    """The stored Y plane, or the BT.601 luma of an RGB picture, in its bit depth. (1, H, W)"""
    planes = torch.from_numpy(picture.planes()[0])
    if len(planes) == 1:
        return planes
    mixed = torch.tensordot(torch.tensor(_BT601), planes[:3].float(), dims=1)
    return mixed.round().to(planes.dtype)[None]


def is_even(times: Sequence[Fraction]) -> bool:
    """Whether the frames follow each other at one pace."""
    return len({later - earlier for earlier, later in itertools.pairwise(times)}) <= 1


def rebuild(kept: Tensor, times: Sequence[Fraction], method: nn.Module, pairs_only: bool) -> Tensor:
    """The frames between the `kept` ones at their own times, as `convert` would make them.

    `times` are those of all frames, kept or not, counted in their usual steps.
    Gives (pairs, factor - 1, C, H, W).
    """
    from torchfruc.video.resampler import frames_at

    factor = (len(times) - 1) // (len(kept) - 1)
    frames = [Frame((frame,), time) for frame, time in zip(kept, times[::factor], strict=True)]
    span = 1 if pairs_only else len(kept) - 1
    new = [
        frame.planes[0]
        for n in range(0, len(kept) - 1, span)
        for frame in frames_at(
            frames[n : n + span + 1],
            times[n * factor : (n + span) * factor],
            Fraction(factor),
            method=method,
            scene_cuts=False,
        )
    ]
    return torch.stack(new).unflatten(0, (-1, factor))[:, 1:]


def read_rgb(video: "VideoReader", first: int, count: int, *, at_least: int) -> Tensor:
    """Up to `count` frames from number `first` on, as uint8 RGB. (T, 3, H, W)"""
    check_integer("The frame number", first, 0, MAX_FRAME)
    frames, length = [], 0
    for length, picture in enumerate(itertools.islice(video, first + count), 1):
        if length > first:
            rgb = torch.from_numpy(picture.rgb())
            frames.append(rgb if rgb.dtype == torch.uint8 else to_uint8(rgb.float() / 257))
    if len(frames) < at_least:
        raise ValueError(
            f"{video.name}: frames {first} to {first + at_least - 1} are needed, but the video "
            f"ends at frame {length - 1}"
        )
    return torch.stack(frames)
