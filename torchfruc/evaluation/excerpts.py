"""Reading a few frames of a video or a folder in RGB, for `demo` and `inspect` to draw."""

import itertools
import os
from collections.abc import Generator
from contextlib import closing
from pathlib import Path

import torch
from torch import Tensor

from torchfruc._utils.limits import check_integer
from torchfruc.evaluation.clips import MAX_FRAME, ImageSequence, open_video
from torchfruc.evaluation.folders import find_clips


def read_rgb(
    path: str, size: str | None, pixel_format: str | None, *, first: int, count: int, at_least: int
) -> Tensor:
    """Read up to `count` frames from number `first` on, as uint8 RGB shaped (T, 3, H, W).

    `path` is a video, or a folder that holds one clip.
    """
    check_integer("The frame number", first, 0, MAX_FRAME)
    frames = []
    length = 0
    with closing(_rgb_frames(path, size, pixel_format)) as all_frames:
        for frame, white in itertools.islice(all_frames, first + count):
            length += 1
            if length > first:
                frames.append((frame.float() * (255 / white)).round().byte())
    if len(frames) < at_least:
        raise ValueError(
            f"{path}: frames {first} to {first + at_least - 1} are needed, but the video "
            f"ends at frame {length - 1}"
        )
    return torch.stack(frames)


def _rgb_frames(
    path: str | Path, size: str | None, pixel_format: str | None
) -> Generator[tuple[Tensor, float], None, None]:
    """Yield each frame of a video or a folder in RGB, with its value of white."""
    if os.path.isdir(path):
        clips, _ = find_clips(Path(path))
        if len(clips) > 1:
            raise ValueError(
                f"{path}: holds {len(clips)} clips, such as {clips[0].label} and {clips[1].label}; "
                "name one video, or a folder with one sequence of images"
            )
        if isinstance(clips[0].files, list):
            with ImageSequence(clips[0].files).open() as clip:
                yield from ((frame.pixels, clip.pixel_range.white) for frame in clip.frames)
            return
        path = clips[0].files
    with open_video(path, size, pixel_format) as video:
        for picture in video:
            frame = torch.from_numpy(picture.rgb())
            yield frame, torch.iinfo(frame.dtype).max
