"""The index of a video that has no key frames to seek to, such as a GIF."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchfruc.video.clips.index import FrameIndex, Frames, positions_of
from torchfruc.video.errors import VideoError
from torchfruc.video.reading.reader import VideoReader


@dataclass
class SequentialIndex(FrameIndex):
    """Decodes everything from the start, with a `VideoReader`. It suits whatever that can read."""

    @classmethod
    def scan(cls, path: str) -> "SequentialIndex":
        """Decode a video once, to see when its frames are shown."""
        with VideoReader(path) as video:
            times = [picture.time for picture in video]
        positions = positions_of(times, video.cadence.rate)
        return cls(video.fps, positions, rounded_to=None, pixel_shape=video.pixel_shape)

    def decode(self, path: str, numbers: Sequence[int]) -> Frames:
        wanted = set(numbers)
        with VideoReader(path, survey=False) as video:
            for number, picture in enumerate(video):
                if number in wanted:
                    yield picture.frame
                if number == numbers[-1]:
                    return
        raise VideoError(f"{path}: frames are missing; it has changed since it was indexed")
