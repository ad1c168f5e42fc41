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

    def reopened_with_all_streams(self) -> "Streams":
        """Like `reopened`, with the streams that start long after the others as well."""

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
        fps: Its frame rate, if it has one.
        codec: FFmpeg's name for its codec. Images, Y4M and raw video have none.
        is_images: Whether it is a folder of images, a TIFF or an animation.
        is_lossless: Whether it is known to be uncompressed, or compressed without loss.
        is_transparent: Whether any of its pixels may be less than opaque.
        icc_profile: The profile that its samples are in, if the output is to get that.
        container_side_data: The kinds of side data that its container has, such as "SPHERICAL".
    """

    name: str
    first: av.VideoFrame
    start: Fraction
    pixel_shape: Fraction
    plays: int | None
    streams: Streams | None
    fps: Fraction | None
    codec: str | None
    is_images: bool
    is_lossless: bool
    is_transparent: bool
    icc_profile: bytes | None
    container_side_data: frozenset[str]

    @property
    def layout(self) -> Layout:
        return layout_of(self.first.format.name)

    @property
    def size(self) -> tuple[int, int]:
        return self.first.width, self.first.height


def is_cover(stream: Stream) -> bool:
    """Whether the stream is cover art, which FFmpeg presents as a video of one frame."""
    return bool(stream.disposition & Disposition.attached_pic)
