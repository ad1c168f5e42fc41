"""Frames with exact times, from a video file, raw video, a Y4M pipe or a folder of images."""

import os
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter
from numpy.typing import NDArray

from torchfruc.limits import MAX_FPS
from torchfruc.rate.timeline import as_fps
from torchfruc.video.errors import VideoError, explained, warn
from torchfruc.video.pixels import Planes, is_transparent, layout_of, orientation, to_planes
from torchfruc.video.reading.decoder import check_frame_size, decode
from torchfruc.video.reading.demuxer import PIPE, Demuxer
from torchfruc.video.reading.folders import list_frames
from torchfruc.video.reading.raw import open_raw
from torchfruc.video.reading.timestamps import increasing, snap, stated_rate

_ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT


@dataclass(frozen=True)
class Picture:
    """A decoded frame. `time` and `duration` are seconds on the file's clock."""

    frame: av.VideoFrame
    time: Fraction
    duration: Fraction

    def planes(self) -> Planes:
        """The stored samples as uint8 or uint16 arrays shaped (C, h, w).

        YUV gives luma (1, H, W), then chroma (2, h, w) and alpha (1, H, W) if the video has
        them. RGB gives one array of R, G, B and perhaps A.
        """
        return to_planes(self.frame)

    def rgb(self) -> NDArray[np.uint8 | np.uint16]:
        """Full-range RGB, (3, H, W), turned as a player shows it; uint16 above 8 bits."""
        name = "gbrp" if layout_of(self.frame.format.name).bits == 8 else "gbrp16le"
        (rgb,) = to_planes(self.frame.reformat(format=name, interpolation=_ACCURATE, threads=1))
        transpose, flip_x, flip_y = orientation(self.frame)
        rgb = rgb.swapaxes(1, 2) if transpose else rgb
        return rgb[:, :: -1 if flip_y else 1, :: -1 if flip_x else 1].copy()


class VideoReader:
    """Read a local video once, in order. Damage raises `VideoError`; it never ends a video early.

    Args:
        source: A video file, a raw ``.yuv`` file, a folder of images, or "-" for Y4M on
            standard input. It is never taken as a URL or a pattern.
        size: "WxH" of raw video. By default it is taken from the file's name.
        pixel_format: FFmpeg's name for the format of raw video.
        fps: The frame rate, for a source that states none.

    Attributes:
        width, height: The stored size of every frame.
        layout: The format of `Picture.planes`, with its bit depth in ``layout.bits``.
        stored_format: FFmpeg's name for the pixel format before it is made planar.
        fps: The nominal frame rate. If it is unknown (None), times count frames.
        duration: The length in seconds that the header states, if any. An estimate.
        first: The first picture.

    Example::

        with VideoReader("clip.mp4") as video:
            luma = [torch.from_numpy(picture.planes()[0]) for picture in video]
    """

    def __init__(
        self,
        source: str | os.PathLike[str],
        *,
        size: str | None = None,
        pixel_format: str = "yuv420p",
        fps: Fraction | float | str | None = None,
    ) -> None:
        name, path = os.fspath(source), Path(source)
        self.fps = None if fps is None else as_fps(fps)
        self.demuxer: Demuxer | None = None
        if name != PIPE and not os.path.exists(name):
            hint = "; only local files are read" if "://" in name else ""
            raise FileNotFoundError(f"{name}: no such file or folder{hint}")
        if name != PIPE and path.is_dir():
            images = list_frames(path)
            self.name, self._frames = name, _decode_images(images)
        else:
            raw = path.suffix.lower() == ".yuv"
            self.demuxer = open_raw(path, size, pixel_format) if raw else Demuxer(name)
            self.name, self._frames = self.demuxer.name, _decode_video(self.demuxer)
            self._take_rate(stated_rate(self.demuxer))
        self._period = 1 / (self.fps or Fraction(1))
        self._tick: Fraction | None = None
        self.duration: Fraction | None = None
        if not self.demuxer:
            self.duration = len(images) * self._period
        elif self.demuxer.is_timed:
            self._tick = self.demuxer.video.time_base
            self.duration = Fraction(self.demuxer.container.duration or 0, av.time_base) or None

        if (first := next(self._frames, None)) is None:
            raise VideoError(f"{self.name}: the video has no frames")
        _, frame = first
        check_frame_size(self.name, frame.width, frame.height)
        self.width, self.height = frame.width, frame.height
        self.layout = layout_of(frame.format.name)
        self.stored_format = frame.format.name
        self._reformatter = VideoReformatter()
        self._origin = (frame.pts or 0) * (self._tick or Fraction(0))
        self.first = self._picture(self._conform(*first), self._origin)
        self._pictures: Generator[Picture, None, None] | None = None

    def __enter__(self) -> "VideoReader":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Picture]:
        return self.pictures()

    def pictures(self, *, start: Fraction | None = None) -> Iterator[Picture]:
        """Iterate over the pictures whose time is `start` or later, seeking where that is exact."""
        if self._pictures is not None:
            raise VideoError(f"{self.name}: a VideoReader is read once; open another")
        self._pictures = self._read(self._origin if start is None else start)
        return self._pictures

    def close(self) -> None:
        """Release the file."""
        try:
            if self._pictures is not None:
                self._pictures.close()
        except ValueError:  # a thread is still waiting for input; the file goes when it does
            return
        self._frames.close()
        if self.demuxer:
            self.demuxer.close()

    def _take_rate(self, stated: Fraction | None) -> None:
        if stated and stated > MAX_FPS:
            raise VideoError(f"{self.name}: {float(stated):g} fps is past the limit of {MAX_FPS}")
        if stated and self.fps and stated != self.fps:
            warn(self.name, f"the file states {stated} fps, so --input-fps is not used")
        self.fps = stated or self.fps

    def _read(self, start: Fraction) -> Generator[Picture, None, None]:
        head = self._seek(start) or (self.name, self.first.frame)
        frames = (self._conform(*named) for named in chain([head], self._frames))
        stamped = ((self._time(frame), frame) for frame in frames)
        for time, frame in increasing(stamped, self._period):
            if time >= start:
                yield self._picture(frame, time)

    def _seek(self, start: Fraction) -> tuple[str, av.VideoFrame] | None:
        """Move to a key frame no later than `start` and decode it, if the container is indexed."""
        if not (self.demuxer and self._tick and start > self._origin):
            return None
        if not {"mp4", "matroska"} & set(self.demuxer.container.format.name.split(",")):
            return None
        for target in (start, max(start - 1, self._origin), self._origin):
            with explained(self.name, "cannot seek"):
                self.demuxer.container.seek(int(target / self._tick), stream=self.demuxer.video)
            self._frames = _decode_video(self.demuxer)
            head = next(self._frames, None)
            if head and (time := self._time(head[1])) is not None and time <= start:
                return head
        raise VideoError(f"{self.name}: cannot seek to {float(start):g} s")

    def _time(self, frame: av.VideoFrame) -> Fraction | None:
        if not self._tick or frame.pts is None:
            return None
        elapsed = frame.pts * self._tick - self._origin
        return self._origin + snap(elapsed, self._period, self._tick)

    def _picture(self, frame: av.VideoFrame, time: Fraction) -> Picture:
        stated = self._tick and snap(frame.duration * self._tick, self._period, self._tick)
        return Picture(frame, time, stated if stated and stated > 0 else self._period)

    def _conform(self, name: str, frame: av.VideoFrame) -> av.VideoFrame:
        """Repack a frame in the first one's layout, unless that would lose part of it."""
        if (frame.width, frame.height) != (self.width, self.height):
            raise VideoError(
                f"{name}: the frame size changes from {self.width}x{self.height} to "
                f"{frame.width}x{frame.height}; scale the frames to one size first"
            )
        if frame.format.name == self.layout.name:
            return frame
        own, wanted = layout_of(frame.format.name), self.layout
        with explained(name, f"cannot read {frame.format.name} pixels"):
            planar = self._reformatter.reformat(frame, format=own.name, threads=1)
            if own == wanted:
                return planar
            loses_alpha = is_transparent(planar) and not wanted.has_alpha
            if own.bits > wanted.bits or own.has_colour > wanted.has_colour or loses_alpha:
                raise VideoError(
                    f"{name}: the pixel format changes from {self.stored_format} to "
                    f"{frame.format.name}; convert the frames to one format first"
                )
            like = self.first.frame
            return planar.reformat(
                format=wanted.name,
                dst_colorspace=None if wanted.is_rgb or not own.is_rgb else "itu601",
                dst_color_range=like.color_range,
                interpolation=_ACCURATE,
            )


def _decode_video(demuxer: Demuxer) -> Generator[tuple[str, av.VideoFrame], None, None]:
    return ((demuxer.name, frame) for frame in decode(demuxer))


def _decode_images(paths: list[Path]) -> Generator[tuple[str, av.VideoFrame], None, None]:
    for path in paths:
        with closing(Demuxer(str(path))) as demuxer:
            frame = next(decode(demuxer), None)
        if frame is None:
            raise VideoError(f"{path}: not an image, or truncated or corrupt")
        yield str(path), frame
