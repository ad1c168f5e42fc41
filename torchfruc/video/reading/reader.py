"""Frames with exact times, from a video file, raw video, a Y4M pipe or a folder of images."""

import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain, pairwise
from pathlib import Path
from typing import TypeVar

import av
import numpy as np
from numpy.typing import NDArray

from torchfruc._utils.limits import MAX_FPS, check_integer
from torchfruc._utils.printable import printable
from torchfruc.rate.clocks import snap
from torchfruc.rate.timeline import as_fps
from torchfruc.video.cadence import Cadence, measure
from torchfruc.video.colour import to_rgb
from torchfruc.video.errors import Losses, VideoError, explained
from torchfruc.video.filters import upright
from torchfruc.video.names import PIPE, is_pattern, is_pipe
from torchfruc.video.pixels import Planes, is_transparent, to_planes
from torchfruc.video.reading import images, viewer
from torchfruc.video.reading.animations import image_kind, is_lossless_image, play_count
from torchfruc.video.reading.codecs import check_dolby_vision, is_lossless_stream
from torchfruc.video.reading.conform import Conformer
from torchfruc.video.reading.decoder import decode, frame_stamps
from torchfruc.video.reading.demuxer import Demuxer
from torchfruc.video.reading.folders import frame_positions, is_image, list_frames
from torchfruc.video.reading.raw import open_raw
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
Frames = Generator[av.VideoFrame, None, None]


@dataclass(frozen=True)
class Picture:
    """A decoded frame. `time` and `duration` are seconds on the clock of the file `source`."""

    frame: av.VideoFrame
    time: Fraction
    duration: Fraction
    source: str = "video"

    def planes(self) -> Planes:
        """The stored samples as uint8 or uint16 arrays shaped (C, h, w).

        YUV gives luma (1, H, W), then chroma (2, h, w) and alpha (1, H, W) if the video has
        them. RGB gives one array of R, G, B and perhaps A.
        """
        return to_planes(self.frame)

    def rgb(self) -> NDArray[np.uint8 | np.uint16]:
        """Full-range RGB, (3, H, W), turned as a player shows it; uint16 above 8 bits."""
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
        width, height: The size of every frame, less what the container crops.
        layout: The format of `Picture.planes`, with its bit depth in ``layout.bits``.
        stored_format: FFmpeg's name for the pixel format before it is made planar.
        pixel_shape: A pixel's width over its height.
        fps: The rate at which the picture moves. If it is unknown (None), times count frames.
        cadence: That rate, and what else the timestamps show.
        plays: How often an animation plays, 0 being for ever; None for other videos.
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
        pixel_format: str | None = None,
        fps: Fraction | float | str | None = None,
        stream: int | None = None,
        lossless: bool = False,
        survey: bool = True,
        missing_frames: str = "ignore",
        keep_profile: bool = False,
    ) -> None:
        name, path = os.fspath(source), Path(source)
        _check_exists(name)
        asked = None if fps is None else as_fps(fps)
        stream = None if stream is None else check_integer("stream", stream, 0, 2**16)
        losses = Losses(name, lossless=lossless)
        self.name, self.plays, self.pixel_shape = name, None, Fraction(1)
        self.demuxer: Demuxer | None = None
        self.duration: Fraction | None = None
        self._pictures: Generator[Picture, None, None] | None = None
        files = list_frames(path) if name != PIPE and path.is_dir() else []
        self.is_raw = not files and path.suffix.lower() == ".yuv"
        self._positions = _positions(name, files, missing_frames)
        self.has_missing_frames = frame_positions(files, only_if_counted=False) != list(
            range(len(files))
        )
        is_image_file = not files and not is_pipe(name) and (is_image(path) or image_kind(name))
        self._images = [path] if is_image_file else files
        self._profile = (
            viewer.shared_profile(self._images) if self._images and keep_profile else None
        )
        look = None
        if files:
            look = viewer.common_look(files, to_srgb=not (lossless or self._profile))
            self._frames = self._decode_folder(files, look, losses)
        elif self.is_raw:
            self.demuxer = open_raw(path, size, pixel_format)
            self._frames = decode(self.demuxer)
        else:
            self.demuxer, self._frames = _open(name, stream, losses)
            self.plays = None if is_pipe(name) else play_count(name)
        if self.demuxer:
            self.name = self.demuxer.name
            self.pixel_shape = exact(self.demuxer.video.sample_aspect_ratio) or Fraction(1)
        elif stream:
            raise VideoError(f"{name}: --stream is for a file of several video streams")

        self._file = self.name  # in a folder, the image that is being read
        if (frame := next(self._frames, None)) is None:
            raise VideoError(f"{self.name}: the video has no frames")
        if self._images and not self._profile and viewer.loses_profile(self._images[0], look):
            losses.warn("left out: the ICC profile")
        self._set_clock(frame, survey, asked, is_folder=bool(files))
        if files:
            self.duration = (self._positions[-1] + 1) / self.cadence.rate
            self._tick = 1 / self.cadence.rate
        summary = stream_summary(self.demuxer.video) if self.demuxer else ""
        self._side_data = container_side_data(summary)
        if self.demuxer:
            check_dolby_vision(self.demuxer.name, summary, frame)
        self._conform = Conformer(self.name, frame, container_crop(summary), losses)
        self.width, self.height = self._conform.size
        self.layout, self.stored_format = self._conform.layout, frame.format.name
        self._origin = (frame.pts or 0) * (self._tick or Fraction(0))
        self.first = self._picture(self._conform(self._file, frame), self._origin)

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

    def as_source(self) -> Source:
        """What a writer needs to know. An animation's other streams are only stills of it."""
        has_streams = self.demuxer and self.demuxer.can_reopen and self.plays is None
        streams = self.demuxer if has_streams else None
        frame = self.first.frame
        codec = None
        if self.demuxer and not self._images:
            is_lossless = is_lossless_stream(self.demuxer.video, frame)
            if self.demuxer.container.format.name not in ("rawvideo", "yuv4mpegpipe"):
                codec = self.demuxer.video.codec_context.codec.canonical_name
        else:
            is_lossless = all(map(is_lossless_image, self._images[:1] + self._images[-1:]))
        return Source(
            name=self.name,
            first=frame,
            start=self.first.time,
            pixel_shape=self.pixel_shape,
            plays=self.plays,
            streams=streams,
            fps=self.fps,
            codec=codec,
            is_images=bool(self._images),
            is_lossless=is_lossless,
            # GIF and PNG often have an alpha plane that they do not use. YUV has one on purpose.
            is_transparent=is_transparent(frame) if self.layout.is_rgb else self.layout.has_alpha,
            icc_profile=self._profile,
            container_side_data=self._side_data,
        )

    def times_of(self, stamps: Iterable[int]) -> list[Fraction]:
        """The times that the pictures will have, given all their stored timestamps in order."""
        return [time for time, _ in self._timed((stamp, None) for stamp in stamps)]

    def _set_clock(
        self, first: av.VideoFrame, survey: bool, asked: Fraction | None, is_folder: bool
    ) -> None:
        """Find the cadence. `_tick` is None where frames are counted, not timed."""
        cadence, self._tick, self._stated = None, None, None
        if self.demuxer:
            self._stated, tick = self.demuxer.stated_rate(), exact(self.demuxer.video.time_base)
            if self._stated or self.demuxer.is_timed:
                stamps = self.demuxer.survey() if survey else []
                if stamps and first.interlaced_frame and self.demuxer.video.name == "h264":
                    stamps = frame_stamps(self.demuxer, _SURVEYED_FRAMES)
                cadence = measure(stamps, tick or Fraction(1), self._stated)
            if self.demuxer.is_timed:
                self._tick = tick
                self.duration = Fraction(self.demuxer.container.duration or 0, av.time_base) or None
            elif cadence and cadence.field:  # a bare stream whose flags repeat fields
                self._tick = tick
            elif self._stated:
                cadence = Cadence(self._stated, self._stated)
        elif not is_folder and self.plays is not None:
            self._tick = images.TICK
            cadence = measure(images.survey(self.name) if survey else [], images.TICK, None)

        rate = cadence.rate if cadence else None
        if rate and rate > MAX_FPS:
            raise VideoError(f"{self.name}: {float(rate):g} fps is past the limit of {MAX_FPS}")
        self.states_rate = rate is not None
        self.fps = rate or asked
        self.cadence = cadence or Cadence(asked or Fraction(1), asked or Fraction(1))

    def _timed(self, stamped: Iterable[tuple[int | None, T]]) -> Iterator[tuple[Fraction, T]]:
        stamped = stamped if self._tick else ((None, item) for _, item in stamped)
        return exact_times(stamped, self.cadence, self._tick or Fraction(1), self._origin)

    def _read(self, start: Fraction) -> Generator[Picture, None, None]:
        head = self._seek(start)
        frames = chain(
            [self._conform(self._file, head) if head else self.first.frame],
            (self._conform(self._file, frame) for frame in self._frames),
        )
        timed = self._timed((frame.pts, frame) for frame in frames)
        pictures = (self._picture(frame, time) for time, frame in timed if time >= start)
        if not (self.demuxer and self.demuxer.may_end_still):
            yield from pictures
            return
        for picture, following in pairwise(chain(pictures, [None])):
            assert picture is not None
            stays = Fraction(0) if following else (self.demuxer.still_until or 0) - picture.time
            yield replace(picture, duration=stays) if stays >= 2 * picture.duration else picture

    def _seek(self, start: Fraction) -> av.VideoFrame | None:
        """Move to a key frame no later than `start` and decode it, if the container is indexed."""
        if not (self.demuxer and self.demuxer.can_seek and self._tick and start > self._origin):
            return None
        if self.cadence.field:  # evening out a pulldown depends on all that came before
            return None
        for target in (start, max(start - 1, self._origin), self._origin):
            with explained(self.name, "cannot seek"):
                self.demuxer.container.seek(int(target / self._tick), stream=self.demuxer.video)
            self._frames = decode(self.demuxer)
            head = next(self._frames, None)
            if head and head.pts is not None and self.times_of([head.pts])[0] <= start:
                return head
        raise VideoError(f"{self.name}: cannot seek to {float(start):g} s")

    def _picture(self, frame: av.VideoFrame, time: Fraction) -> Picture:
        duration = period = 1 / self.cadence.rate
        if self._tick and frame.duration > 0 and not self.cadence.field:
            stored = frame.duration * self._tick
            error = rounding_error(self._tick)
            # A duration may be only a copy of the header's rate, which the timestamps overrule.
            stated = self._stated and 1 / self._stated
            is_header = stated and snap(stored, stated, error) == stated
            if self.plays is not None or not is_header:
                duration = snap(stored, period, error) or period
        return Picture(frame, time, duration, self.name)

    def _decode_folder(self, paths: list[Path], look: viewer.Look | None, losses: Losses) -> Frames:
        for path, position in zip(paths, self._positions, strict=True):
            self._file = str(path)
            with closing(self._decode_image(path, losses, is_first=path is paths[0])) as frames:
                for frame in [viewer.shown(path, frames, look, losses)] if look else frames:
                    frame.pts = position if self._positions[-1] >= len(paths) else None
                    frame.duration = 0
                    yield frame

    def _decode_image(self, path: Path, losses: Losses, *, is_first: bool) -> Frames:
        demuxer, frames = _open(str(path), None, losses)
        with closing(demuxer or frames):
            shape = demuxer and exact(demuxer.video.sample_aspect_ratio)
            if is_first and shape and abs(shape - 1) > 0.005:  # not a rounded dpi
                self.pixel_shape = shape
            if (first := next(frames, None)) is None:
                raise VideoError(f"{path}: not an image, or truncated or corrupt")
            yield from chain([first], frames)


def _positions(name: str, files: list[Path], missing_frames: str) -> list[int]:
    """Return where in time each image of a folder belongs, counted in frames."""
    if missing_frames == "ignore":
        return list(range(len(files)))
    positions = frame_positions(files, only_if_counted=missing_frames == "error")
    for index, position in enumerate(positions):
        if position != index and missing_frames == "error":
            raise VideoError(
                f"{name}: frames are missing between {files[index - 1].name} and "
                f"{files[index].name}; pass --missing-frames interpolate to fill such gaps, or "
                "--missing-frames ignore to close them up"
            )
    return positions


def _check_exists(name: str) -> None:
    if name == PIPE or os.path.exists(name):
        return
    if os.path.islink(name):
        problem = f"the link to {os.readlink(name)} cannot be followed"
        raise FileNotFoundError(printable(f"{name}: {problem}"))
    hint = ""
    if "://" in name:
        hint = "; only local files are read"
    elif is_pattern(name):
        hint = f"; patterns are not expanded, so name the folder: {Path(name).parent}{os.sep}"
    raise FileNotFoundError(printable(f"{name}: no such file or folder{hint}"))


def _open(name: str, stream: int | None, losses: Losses) -> tuple[Demuxer | None, Frames]:
    """A file's frames by FFmpeg, or by Pillow and with no demuxer."""
    if is_pipe(name) or stream or not images.needs_pillow(name):
        demuxer = None
        try:
            demuxer = Demuxer(name, stream=stream)
            frames = decode(demuxer)
            return demuxer, _resumed(next(frames, None), frames)
        except VideoError:
            if demuxer:
                demuxer.close()
            if is_pipe(name) or stream or not images.is_readable(name):
                raise
    return None, images.decode(name, losses)


def _resumed(first: av.VideoFrame | None, rest: Frames) -> Frames:
    if first:
        yield first
        yield from rest
