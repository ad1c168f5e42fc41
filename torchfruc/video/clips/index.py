"""What a clip needs to know of a video: when its frames are shown, and how to get any of them."""

import bisect
import math
from abc import ABC, abstractmethod
from array import array
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import av

from torchfruc.video.errors import Losses, VideoError

Frames = Generator[av.VideoFrame, None, None]

TOLERANCE = 1e-6
"""Positions that are closer than this differ only by the rounding of floats."""

_POSITION_STEPS = 2**24  # positions are multiples of a power of two, so that their sums are exact


class IndexMismatchError(VideoError):
    """The decoder did not give a frame that the index lists."""


@dataclass
class FrameIndex(ABC):
    """The frames of one video.

    Attributes:
        rate: The video's own frame rate, or None if it has none, like a folder of images.
        positions: When each frame is shown, in steps of 1 / `rate` from the first. With a constant
            rate, frame n is at position n.
        rounded_to: The unit of the file's own timestamps in seconds, if they may be off those.
        pixel_shape: A pixel's width over its height.
    """

    rate: Fraction | None
    positions: Sequence[float]
    rounded_to: Fraction | None
    pixel_shape: Fraction

    def __len__(self) -> int:
        return len(self.positions)

    @abstractmethod
    def decode(self, path: str, numbers: Sequence[int]) -> Frames:
        """Yield the frames with these rising numbers, in a planar pixel format."""

    def frame_at(self, position: float) -> int:
        """Return the number of the last frame that is no later than `position`."""
        return bisect.bisect_right(self.positions, position + TOLERANCE) - 1

    def count_at(self, step: Fraction | int, margin: float = 0) -> int:
        """Count the multiples of `step` from 0 up to `margin` before the last frame."""
        return math.floor((self.positions[-1] - margin + TOLERANCE) / step) + 1

    def step_at(self, path: str, fps: Fraction | None) -> Fraction:
        """Return how far apart the positions of frames at `fps` are. None means its own rate."""
        if fps is None:
            return Fraction(1)
        if self.rate is None:
            raise VideoError(f"{path}: it has no frame rate, so fps= cannot apply to it")
        return self.rate / fps


class UnreportedLosses(Losses):
    """Turning frames into sRGB of one depth is what a clip is read for, so it needs no warning."""

    def __init__(self, name: str) -> None:
        super().__init__(name, lossless=False)

    def warn(self, message: str) -> None:
        """Say nothing."""


def positions_of(times: Sequence[Fraction], rate: Fraction) -> Sequence[float]:
    """Return `FrameIndex.positions` for frames that are shown at these seconds."""
    first = times[0]
    scale = float(rate) * _POSITION_STEPS
    positions = [round(float(time - first) * scale) / _POSITION_STEPS for time in times]
    if all(position == number for number, position in enumerate(positions)):
        return range(len(positions))
    return array("d", positions)
