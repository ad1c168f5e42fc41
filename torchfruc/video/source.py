"""The description of a video that `reading` gives to `writing`, so neither imports the other."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

import av
from av.container import InputContainer
from av.stream import Disposition, Stream
from av.video.stream import VideoStream

from torchfruc.video.pixels import Layout, layout_of

FOREVER = 0
"""The play count of an animation that never stops."""


class Streams(Protocol):
    """An open file of streams, one of which is the `video` that is being converted."""

    name: str
    container: InputContainer
    video: VideoStream

    def packets(self) -> Iterator[av.Packet]:
        """Every stream's packets in file order, on a clock that is never reset."""

    def reopened(self) -> "Streams":
        """A second, independent reader of the same file."""

    def close(self) -> None:
        """Release the file."""


@dataclass(frozen=True)
class Source:
    """How a video is to be shown, and what goes with it.

    Attributes:
        first: Its first frame, which has the size, the layout and the tags of all.
        start: The time of that frame.
        pixel_shape: A pixel's width over its height.
        plays: How often it plays, if it is an animation.
        streams: Its file, if that can hold sound and other streams.
    """

    name: str
    first: av.VideoFrame
    start: Fraction
    pixel_shape: Fraction
    plays: int | None
    streams: Streams | None

    @property
    def layout(self) -> Layout:
        return layout_of(self.first.format.name)

    @property
    def size(self) -> tuple[int, int]:
        return self.first.width, self.first.height


def is_cover(stream: Stream) -> bool:
    """Whether the stream is cover art, which FFmpeg presents as a video of one frame."""
    return bool(stream.disposition & Disposition.attached_pic)
