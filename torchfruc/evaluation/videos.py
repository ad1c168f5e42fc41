"""Frames of video files as tensors. Opening one needs the ``video`` extra."""

import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfruc.evaluation.images import to_uint8
from torchfruc.limits import check_integer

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
