"""The index of a folder of images, any of which can be opened directly."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations
from pathlib import Path

import av

from torchfruc.video.clips.index import FrameIndex, Frames, UnreportedLosses
from torchfruc.video.errors import VideoError
from torchfruc.video.pixels import layout_of
from torchfruc.video.reading import viewer
from torchfruc.video.reading.folders import list_frames
from torchfruc.video.reading.reader import VideoReader

_SRGB = viewer.Look(
    colour=True, alpha=False, deep=False, orientation=1, profile=True, jpeg_sampling=-1
)


@dataclass
class FolderIndex(FrameIndex):
    """One frame for each image.

    Attributes:
        names: The images' names in order, joined by slashes. One string takes far less memory than
            a list, and a worker's reference counts do not make it copy that memory.
    """

    names: str

    @classmethod
    def scan(cls, path: str) -> "FolderIndex":
        """List a folder's images, without opening them."""
        names = [image.name for image in list_frames(Path(path))]
        _check_one_sequence(path, names)
        return cls(
            rate=None,
            positions=range(len(names)),
            rounded_to=None,
            pixel_shape=Fraction(1),
            names="/".join(names),
        )

    def decode(self, path: str, numbers: Sequence[int]) -> Frames:
        names = self.names.split("/")
        for number in numbers:
            frame = _read_image(Path(path, names[number]))
            yield frame.reformat(format=layout_of(frame.format.name).name, threads=1)


def _read_image(path: Path) -> av.VideoFrame:
    """Return an image as a viewer shows it."""
    # The frames of most data sets are JPEGs, which Pillow opens in a fraction of FFmpeg's time.
    is_jpeg = path.suffix.lower() in (".jpg", ".jpeg")
    look = _SRGB if is_jpeg else viewer.common_look([path], to_srgb=True)
    if look is None:
        return next(_stored_image(path))
    return viewer.shown(path, _stored_image(path), look, UnreportedLosses(str(path)))


def _stored_image(path: Path) -> Iterator[av.VideoFrame]:
    with VideoReader(path, survey=False, keep_profile=True) as image:
        pictures = iter(image)
        frame = next(pictures).frame
        if next(pictures, None) is not None:
            raise VideoError(f"{path}: it holds several frames; pass it as a source of its own")
    yield frame


def _check_one_sequence(folder: str, names: list[str]) -> None:
    """Refuse a folder with two images for each instant, such as colour and depth."""
    numbers_by_pattern = defaultdict(set)
    for name in names:
        stem, suffix = os.path.splitext(name.casefold())
        # A number that ends a word is part of the sequence's name, as in "cam1_0001", unless it
        # is the only one.
        counters = list(re.finditer(r"(?<![^\W_]{2})(?<!\d)\d+", stem))
        counters = counters or list(re.finditer(r"\d+", stem))
        pattern = stem
        for counter in reversed(counters):
            pattern = f"{pattern[: counter.start()]}*{pattern[counter.end() :]}"
        numbers_by_pattern[pattern + suffix].add(tuple(int(counter[0]) for counter in counters))

    sequences = [item for item in numbers_by_pattern.items() if len(item[1]) > 1]
    for (pattern, numbers), (other, other_numbers) in combinations(sequences[:8], 2):
        if 2 * len(numbers & other_numbers) > min(len(numbers), len(other_numbers)):
            raise VideoError(
                f"{folder}: it holds two sequences, {pattern} and {other}; give each a folder of "
                "its own"
            )
