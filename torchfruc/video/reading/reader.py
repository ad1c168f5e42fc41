"""Frames with exact times, from a video file, raw video, a Y4M pipe or a folder of images."""

import os
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain, pairwise
from pathlib import Path
from typing import TypeVar

import av
import numpy as np
from numpy.typing import NDArray

from torchfruc._utils.limits import MAX_FPS, check_integer
from torchfruc.rate.clocks import snap
from torchfruc.rate.timeline import as_fps
from torchfruc.video.cadence import Cadence, measure
from torchfruc.video.colour import to_rgb
from torchfruc.video.errors import Losses, VideoError, explained
from torchfruc.video.filters import upright
from torchfruc.video.names import PIPE, is_pipe
from torchfruc.video.pixels import PlaneArrays, is_transparent, to_planes
from torchfruc.video.reading import images, viewer
from torchfruc.video.reading.animations import image_kind, is_lossless_image, play_count
from torchfruc.video.reading.codecs import check_dolby_vision, field_order, is_lossless_video
from torchfruc.video.reading.conform import Conformer
from torchfruc.video.reading.decoder import decode, frame_stamps
from torchfruc.video.reading.demuxer import Demuxer
from torchfruc.video.reading.folders import is_image
from torchfruc.video.reading.opening import check_exists, open_file
from torchfruc.video.reading.raw import open_raw
from torchfruc.video.reading.sequence import ImageSequence
from torchfruc.video.reading.streams import (
    container_crop,
    container_side_data,
    exact,
    stream_summary,
)
from torchfruc.video.source import Source
from torchfruc.video.timestamps import exact_times, rounding_error

_SURVEYED_FRAMES = 24

T = TypeVar("T")


@dataclass(frozen=True)
class Picture:
    """A decoded frame and its place in time.

    Attributes:
        frame: The pixels, in a planar format.
        time: When it is shown, in seconds on its file's clock.
        duration: How long it is shown, in seconds.
        source: The name of its file, for error messages.
    """

    frame: av.VideoFrame
    time: Fraction
    duration: Fraction
    source: str = "video"

    def planes(self) -> PlaneArrays:
        """Return the samples as they are stored.

        Returns:
            Arrays of uint8 or uint16. YUV gives luma (1, H, W), then chroma (2, h, w) and alpha
            (1, H, W) if the video has them. RGB gives one array, (3, H, W) or (4, H, W).
        """
        return to_planes(self.frame)

    def rgb(self) -> NDArray[np.uint8 | np.uint16]:
        """Return the picture in full-range RGB, turned as a player shows it.

        Returns:
            An array (3, H, W). It is uint16 for video above 8 bits, and otherwise uint8.
        """
        with explained(self.source, "cannot be turned into RGB"):
            (rgb,) = to_planes(to_rgb(self.frame, self.source))
        return upright(rgb, self.frame).copy()


class VideoReader:
    """Read a local video once, in order. Damage raises `VideoError`; it never ends a video early.

    Args:
        source: A video file, a raw ``.yuv`` file, a folder of images, or "-" for Y4M on
            standard input. It is never taken as a URL or a pattern.
        size: "WxH" of raw video. By default it is taken from the file's name.
        pixel_format: FFmpeg's name for the format of raw video. By default it is taken from
            the file's name, or else is yuv420p.
        fps: The frame rate, for a source that states none.
        stream: The index of the video stream, as FFmpeg numbers a file's streams.
        lossless: Whether a change to sample values is an error, and not a warning.
        survey: Whether to measure the rate from the timestamps. If not, the header's is taken.
        missing_frames: What a gap in the numbers of images means. With "ignore" the frames follow
            each other, with "interpolate" their times have the gap too, and "error" refuses it.
        keep_profile: Whether images that share an ICC profile stay in it, and not become sRGB.

    Attributes:
        width: The width of every frame, less what the container crops.
        height: The height of every frame, likewise.
        layout: The format of `Picture.planes`, with its bit depth in ``layout.bits``.
        stored_format: FFmpeg's name for the pixel format before it is made planar.
        pixel_shape: A pixel's width over its height.
        fps: The rate at which the picture moves. If it is unknown (None), times count frames.
        states_rate: Whether that rate comes from the source, and not from the argument.
        cadence: That rate, and what else the timestamps show.
        plays: How often an animation plays, 0 being for ever. It is None for other videos.
        duration: An estimate of the length in seconds, if the source states one.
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
        pixel_format: str | None = None,
        fps: Fraction | float | str | None = None,
        stream: int | None = None,
        lossless: bool = False,
        survey: bool = True,
        missing_frames: str = "ignore",
        keep_profile: bool = False,
    ) -> None:
        self.name = os.fspath(source)
        check_exists(self.name)
        assumed_fps = None if fps is None else as_fps(fps)
        if stream is not None:
            stream = check_integer("stream", stream, 0, 2**16)
        losses = Losses(self.name, lossless=lossless)

        self.demuxer: Demuxer | None = None  # None where Pillow reads, and for a folder
        self.sequence: ImageSequence | None = None  # only for a folder
        self.is_raw = False
        self.plays: int | None = None
        self._image_files: list[Path] = []
        self._icc_profile: bytes | None = None
        self._pictures: Generator[Picture, None, None] | None = None
        path = Path(source)
        if self.name != PIPE and path.is_dir():
            self.sequence = ImageSequence(
                path, losses, missing_frames=missing_frames, keep_profile=keep_profile
            )
            self._frames = self.sequence.frames()
            self._image_files = self.sequence.files
            self._icc_profile = self.sequence.icc_profile
        elif path.suffix.lower() == ".yuv":
            self.is_raw = True
            self.demuxer = open_raw(path, size, pixel_format)
            self._frames = decode(self.demuxer)
        else:
            self.demuxer, self._frames = open_file(self.name, stream, losses)
            if not is_pipe(self.name) and (is_image(path) or image_kind(path)):
                self.plays = play_count(path)
                self._image_files = [path]
                self._icc_profile = viewer.shared_profile([path]) if keep_profile else None
        if self.demuxer:
            self.name = self.demuxer.name
        elif stream:
            raise VideoError(f"{self.name}: --stream is for a file of several video streams")

        frame = next(self._frames, None)
        if frame is None:
            raise VideoError(f"{self.name}: the video has no frames")
        self._set_clock(frame, survey, assumed_fps)
        self._set_format(frame, losses)
        self.first = self._picture(self._conformed(frame), self._origin)

    def __enter__(self) -> "VideoReader":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Picture]:
        return self.pictures()

    def pictures(self, *, start: Fraction | None = None) -> Iterator[Picture]:
        """Iterate over the pictures. This can be called only once.

        Args:
            start: The time of the first picture that is wanted. The reader seeks to it in MP4 and
                Matroska, where that is exact. Other files are decoded from their beginning.

        Returns:
            The pictures whose time is `start` or later.
        """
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

    def as_source(self) -> Source:
        """Describe the video for a writer."""
        frame = self.first.frame
        codec = None
        if self.demuxer and not self._image_files:
            is_lossless = is_lossless_video(self.demuxer, frame)
            if self.demuxer.container.format.name not in ("rawvideo", "yuv4mpegpipe"):
                codec = self.demuxer.video.codec_context.codec.canonical_name
        else:
            first_and_last = self._image_files[:1] + self._image_files[-1:]
            is_lossless = all(map(is_lossless_image, first_and_last))
        # An animation's other streams are only stills of it.
        has_streams = self.demuxer and self.demuxer.can_reopen and self.plays is None
        return Source(
            name=self.name,
            first=frame,
            start=self.first.time,
            pixel_shape=self.pixel_shape,
            plays=self.plays,
            streams=self.demuxer if has_streams else None,
            fps=self.fps,
            codec=codec,
            is_images=bool(self._image_files),
            is_lossless=is_lossless,
            # GIF and PNG often have an alpha plane that they do not use. YUV has one on purpose.
            is_transparent=is_transparent(frame) if self.layout.is_rgb else self.layout.has_alpha,
            icc_profile=self._icc_profile,
            container_side_data=self._container_side_data,
        )

    def times_of(self, stamps: Iterable[int]) -> list[Fraction]:
        """Return the times that the pictures will have, given their stored timestamps in order."""
        return [time for time, _ in self._timed((stamp, None) for stamp in stamps)]

    def _set_format(self, first: av.VideoFrame, losses: Losses) -> None:
        """Take the size and the pixel format of all frames from the first, and from the header."""
        summary = ""
        self.pixel_shape = self.sequence.pixel_shape if self.sequence else Fraction(1)
        if self.demuxer:
            summary = stream_summary(self.demuxer.video)
            check_dolby_vision(self.name, summary, first)
            self.pixel_shape = exact(self.demuxer.video.sample_aspect_ratio) or Fraction(1)
        order: str | None = "prog"  # an image is one picture, however it is marked
        if self.demuxer and not self._image_files:
            order = field_order(self.demuxer, first)
        if self._image_files and not self._icc_profile:
            common_look = self.sequence.common_look if self.sequence else None
            if viewer.loses_profile(self._image_files[0], common_look):
                losses.warn("left out: the ICC profile")
        self._container_side_data = container_side_data(summary)
        self._conform = Conformer(self.name, first, container_crop(summary), losses, order)
        self.width, self.height = self._conform.size
        self.layout = self._conform.layout
        self.stored_format = first.format.name

    def _set_clock(self, first: av.VideoFrame, survey: bool, assumed_fps: Fraction | None) -> None:
        """Find the frame rate, and how timestamps become seconds."""
        self.duration: Fraction | None = None
        self._tick: Fraction | None = None  # a timestamp's unit; None if frames are only counted
        self._header_fps: Fraction | None = None
        cadence = None
        if self.demuxer:
            cadence = self._read_demuxers_clock(self.demuxer, first, survey)
        elif self.plays is not None:  # an animation that Pillow reads
            self._tick = images.TICK
            cadence = measure(images.survey(self.name) if survey else [], images.TICK, None)
        if cadence and cadence.rate > MAX_FPS:
            raise VideoError(
                f"{self.name}: {float(cadence.rate):g} fps is past the limit of {MAX_FPS}"
            )

        self.states_rate = cadence is not None
        self.fps = cadence.rate if cadence else assumed_fps
        rate = self.fps or Fraction(1)
        self.cadence = cadence or Cadence(rate, rate)
        if self.sequence:
            self._tick = 1 / rate
            self.duration = (self.sequence.positions[-1] + 1) / rate
        self._origin = (first.pts or 0) * (self._tick or Fraction(0))

    def _read_demuxers_clock(
        self, demuxer: Demuxer, first: av.VideoFrame, survey: bool
    ) -> Cadence | None:
        """Set the tick and the duration of a file, and return its cadence if it has one."""
        self._header_fps = demuxer.stated_rate()
        if not (self._header_fps or demuxer.is_timed):
            return None
        stamps = demuxer.survey() if survey else []
        if stamps and first.interlaced_frame and demuxer.video.name == "h264":
            stamps = frame_stamps(demuxer, _SURVEYED_FRAMES)  # its packets may be single fields
        tick = exact(demuxer.video.time_base)
        cadence = measure(stamps, tick or Fraction(1), self._header_fps)

        if demuxer.is_timed:
            self._tick = tick
            self.duration = Fraction(demuxer.container.duration or 0, av.time_base) or None
        elif cadence and cadence.field:  # a bare stream whose flags repeat fields
            self._tick = tick
        elif self._header_fps:
            cadence = Cadence(self._header_fps, self._header_fps)
        return cadence

    def _timed(self, stamped: Iterable[tuple[int | None, T]]) -> Iterator[tuple[Fraction, T]]:
        if not self._tick:
            stamped = ((None, item) for _, item in stamped)
        return exact_times(stamped, self.cadence, self._tick or Fraction(1), self._origin)

    def _conformed(self, frame: av.VideoFrame) -> av.VideoFrame:
        file = str(self.sequence.current_file) if self.sequence else self.name
        return self._conform(file, frame)

    def _read(self, start: Fraction) -> Generator[Picture, None, None]:
        key_frame = self._seek(start)
        head = self._conformed(key_frame) if key_frame else self.first.frame
        frames = chain([head], map(self._conformed, self._frames))
        timed = self._timed((frame.pts, frame) for frame in frames)
        pictures = (self._picture(frame, time) for time, frame in timed if time >= start)
        if self.demuxer and self.demuxer.may_end_still:
            yield from _with_still_ending(pictures, self.demuxer)
        else:
            yield from pictures

    def _seek(self, start: Fraction) -> av.VideoFrame | None:
        """Move to a key frame no later than `start` and decode it, if the container is indexed."""
        if not (self.demuxer and self.demuxer.can_seek and self._tick and start > self._origin):
            return None
        if self.cadence.field:  # evening out a pulldown depends on all that came before
            return None
        # With reordered frames, a seek can land after its target. Then an earlier one is tried.
        for target in (start, max(start - 1, self._origin), self._origin):
            with explained(self.name, "cannot seek"):
                self.demuxer.container.seek(int(target / self._tick), stream=self.demuxer.video)
            self._frames = decode(self.demuxer)
            frame = next(self._frames, None)
            if frame and frame.pts is not None and self.times_of([frame.pts])[0] <= start:
                return frame
        raise VideoError(f"{self.name}: cannot seek to {float(start):g} s")

    def _picture(self, frame: av.VideoFrame, time: Fraction) -> Picture:
        return Picture(frame, time, self._duration_of(frame), self.name)

    def _duration_of(self, frame: av.VideoFrame) -> Fraction:
        period = 1 / self.cadence.rate
        if not self._tick or frame.duration <= 0 or self.cadence.field:
            return period
        stored = frame.duration * self._tick
        error = rounding_error(self._tick)
        if self._header_fps and self.plays is None:
            # A duration may be only a copy of the header's rate, which the timestamps overrule.
            header_period = 1 / self._header_fps
            if snap(stored, header_period, error) == header_period:
                return period
        return snap(stored, period, error) or period


def _with_still_ending(pictures: Iterable[Picture], demuxer: Demuxer) -> Iterator[Picture]:
    """Lengthen the last picture to the end of the file, if that is well after its own end."""
    for picture, following in pairwise(chain(pictures, [None])):
        assert picture is not None
        if following is None and demuxer.still_until:
            shown_for = demuxer.still_until - picture.time
            if shown_for >= 2 * picture.duration:
                picture = replace(picture, duration=shown_for)
        yield picture
