"""Reading the frames of a clip that is a tensor, a video file or a sequence of images.

Video files and images need the ``video`` extra, which is imported when the first one is opened.
"""

import itertools
import os
import re
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchfruc.evaluation.ranges import PixelRange

if TYPE_CHECKING:
    from torchfruc.video.reading.reader import VideoReader

MAX_FRAME = 1 << 40

_VIDEO_SUFFIX = re.compile(
    r"\.(mp4|m4v|mov|3g[p2]|mkv|webm|avi|divx|gif|apng|mpe?g|vob|m2ts|m?ts|mxf|dv|ogv|nut|ivf|wmv"
    r"|asf|f[l4]v|rm|rmvb|y4m|yuv|h?26[45]|hevc|m2v|mjpeg|obu)",
    re.IGNORECASE,
)


class TimedFrame(NamedTuple):
    """A (C, H, W) frame and its time, counted in the clip's usual steps between frames."""

    pixels: Tensor
    time: Fraction


class OpenClip(NamedTuple):
    """A clip's frames, which can be read once. `channels` is "RGB", "luma" or "all"."""

    frames: Iterator[TimedFrame]
    pixel_range: PixelRange
    channels: str


@dataclass(frozen=True)
class TensorClip:
    """A (T, C, H, W) tensor, which is scored on all its channels."""

    frames: Tensor
    pixel_range: PixelRange

    def open(self) -> AbstractContextManager[OpenClip]:
        """Give the frames at even times."""
        frames = (TimedFrame(frame, Fraction(index)) for index, frame in enumerate(self.frames))
        return nullcontext(OpenClip(frames, self.pixel_range, "all"))


@dataclass(frozen=True)
class VideoFile:
    """A video, which is scored on its stored R, G and B planes or else on its Y plane."""

    path: str | os.PathLike[str]
    size: str | None
    pixel_format: str | None

    @contextmanager
    def open(self) -> Iterator[OpenClip]:
        """Give the frames at their own times and in their own bit depth."""
        with open_video(self.path, self.size, self.pixel_format) as video:
            # The first group of planes is Y alone, or R, G, B and perhaps alpha.
            frames = (
                TimedFrame(
                    torch.from_numpy(picture.planes()[0][:3]), picture.time * video.cadence.rate
                )
                for picture in video
            )
            channels = "RGB" if video.layout.is_rgb else "luma"
            yield OpenClip(frames, _range_of_bits(video.layout.bits), channels)


@dataclass(frozen=True)
class ImageSequence:
    """Image files in order of time, which are scored in RGB."""

    paths: list[Path]

    @contextmanager
    def open(self) -> Iterator[OpenClip]:
        """Give the frames at even times and in their own bit depth."""
        with closing(_read_image_file(self.paths[0])) as pages:
            first_frame, bits = next(pages)
        yield OpenClip(self._frames_like(first_frame, bits), _range_of_bits(bits), "RGB")

    def _frames_like(self, first_frame: Tensor, first_bits: int) -> Iterator[TimedFrame]:
        from torchfruc.datasets.triplet_files.images import check_same_size

        times = map(Fraction, itertools.count())
        for path in self.paths:
            for frame, bits in _read_image_file(path):
                check_same_size(frame, path, first_frame, self.paths[0])
                if bits != first_bits:
                    raise ValueError(
                        f"{path} has {bits} bits a sample but {self.paths[0]} has {first_bits}; "
                        "depths must match"
                    )
                yield TimedFrame(frame, next(times))


Clip = TensorClip | VideoFile | ImageSequence


def is_video(path: Path) -> bool:
    """Whether a file in a folder is a video, going by its suffix. Hidden files are not."""
    is_visible = not path.name.startswith(".")
    return is_visible and _VIDEO_SUFFIX.fullmatch(path.suffix) is not None and not path.is_dir()


def open_video(
    path: str | os.PathLike[str], size: str | None, pixel_format: str | None
) -> "VideoReader":
    """Open a video file, or raw video of the given "WxH" size and pixel format."""
    from torchfruc.video.reading.reader import VideoReader

    options: dict[str, Any] = {} if pixel_format is None else {"pixel_format": pixel_format}
    return VideoReader(path, size=size, **options)


def _read_image_file(path: Path) -> Generator[tuple[Tensor, int], None, None]:
    """Yield each page of an image file as (3, H, W) RGB, with its bits a sample."""
    if path.suffix.lower() in (".jpg", ".jpeg"):
        # FFmpeg decodes JPEG slightly differently from libjpeg, which Pillow and torchvision use.
        from torchfruc.datasets.triplet_files.images import read_image

        yield read_image(path), 8
        return
    # Pillow would cut deep colour to 8 bits, so FFmpeg reads the other formats.
    with open_video(path, None, None) as image:
        for picture in image:
            if image.layout.has_colour and not image.layout.is_rgb:  # WebP and AVIF may store YUV
                frame = torch.from_numpy(picture.rgb())
                yield frame, 8 * frame.itemsize
            else:
                grey_or_rgb = torch.from_numpy(picture.planes()[0][:3])
                yield grey_or_rgb.expand(3, -1, -1), image.layout.bits


def _range_of_bits(bits: int) -> PixelRange:
    return PixelRange(0, 2**bits - 1)
