"""One video's way from its file to the output: read, interpolate, write.

Decoding and encoding each have a thread, and the calling thread interpolates.
"""

import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from tqdm import tqdm

from torchfruc._utils.destinations import check_destination, cleanup_on_exit, staged
from torchfruc._utils.limits import MAX_FACTOR, MAX_FPS
from torchfruc.video.background import read_ahead, write_behind
from torchfruc.video.cadence import fastest_rate
from torchfruc.video.deinterlacing import Deinterlacer
from torchfruc.video.errors import VideoError, VideoWarning
from torchfruc.video.fingerprints import must_not_change
from torchfruc.video.names import PIPE
from torchfruc.video.pixels import PlaneArrays, is_transparent
from torchfruc.video.reading.reader import Picture, VideoReader
from torchfruc.video.records import Record
from torchfruc.video.results import Conversion
from torchfruc.video.settings import Settings
from torchfruc.video.signals import SignalGuard
from torchfruc.video.source import FOREVER, Source
from torchfruc.video.writing.encoders import Target, lossless_encoder
from torchfruc.video.writing.formats import Format, format_of
from torchfruc.video.writing.writer import VideoWriter

_LONGEST_FRAME = 1_000_000  # in frame periods
_PACE_BLOCK = 1000  # frames whose pace is checked together
_PACE_OVERLAP = 64  # frames that each block shares with the last, so that no burst is split
_JITTER = 1.2  # how much faster than the output an uneven clock can make a source seem


class _ProgressBar(tqdm):
    disable = True  # or older tqdm prints a traceback if Ctrl-C comes while the bar is made


def convert_video(
    source: str,
    destination: str,
    settings: Settings,
    signals: SignalGuard,
    record: Record | None = None,
) -> Conversion:
    """Convert one video.

    Args:
        source: A file, a folder of images, or "-".
        destination: A file, a folder for PNG images, or "-".
        settings: How to convert it.
        signals: The guard that the caller has entered.
        record: Where to note how the output was made, if the video is part of a tree.

    Returns:
        What was done.
    """
    started = time.perf_counter()
    format = format_of(destination)
    if destination != PIPE:
        original = None if source == PIPE else Path(source)
        check_destination(original, Path(destination), overwrite=settings.overwrite)
    elif sys.stdout.isatty():
        raise VideoError("the output is a terminal; pipe it to a program, or name a file")

    def add_to_record(complete_output: Path) -> None:
        if record:
            record.add(complete_output, _unused_settings(reader, deinterlacer, format, settings))

    # The stack unwinds in reverse: the file is completed, the source is found unchanged, and only
    # then does the output get its name.
    with ExitStack() as stack:
        if record:
            stack.enter_context(cleanup_on_exit(record.remove_if_orphaned))
        path = PIPE
        if destination != PIPE:
            stage = staged(
                Path(destination),
                folder=format.name == "png",
                overwrite=settings.overwrite,
                on_complete=add_to_record,
            )
            path = str(stack.enter_context(stage))
        if source != PIPE:
            stack.enter_context(must_not_change(Path(source)))

        reader = stack.enter_context(_open(source, settings, format))
        if record:
            record.note_source()
        elif settings.input_fps and settings.input_fps != reader.fps:
            # In a tree, the option is meant for the other files.
            raise VideoError(
                f"{reader.name}: the file states {reader.fps} fps; leave out --input-fps"
            )
        sampled_fps, played_fps = _output_rates(reader, format, settings)
        _check_pace(reader.name, reader.cadence.fastest, sampled_fps, settings)
        video = _describe(reader, format, settings)
        loop = reader.plays not in (None, 1) if settings.loop is None else settings.loop

        resampler = settings.resampler()  # slow to load, so it comes after the checks
        name = "standard output" if destination == PIPE else destination
        stretch = sampled_fps / played_fps
        target = Target(
            path,
            name,
            format,
            settings.encoding,
            played_fps,
            stretch,
            other_videos=settings.stream is None,
        )
        writer = stack.enter_context(VideoWriter(video, target))

        def decoded() -> Iterator[Picture]:
            for picture in _with_checked_times(reader, sampled_fps, settings):
                writer.note_source_frame(picture.frame, picture.time)
                yield picture

        def encode(planes: PlaneArrays) -> None:
            signals.check()
            writer.write(planes)

        deinterlacer = Deinterlacer(settings.deinterlace, lossless=settings.lossless)
        pictures = stack.enter_context(closing(read_ahead(deinterlacer(decoded()))))
        frames = _ProgressBar(
            resampler(pictures, sampled_fps, 1 / reader.cadence.rate, loop=loop),
            total=round(reader.duration * sampled_fps) if reader.duration else None,
            unit="frame",
            leave=False,
            disable=None if settings.progress else True,  # None: only on a terminal
        )
        write_behind(stack.enter_context(frames), encode)

    return Conversion(
        source_frames=deinterlacer.frames_read,
        frames=resampler.frames,
        source_fps=reader.fps,
        fps=played_fps if reader.fps else None,
        cuts=len(resampler.cuts),
        elapsed_seconds=time.perf_counter() - started,
        repeats=len(resampler.repeats) if settings.replace_repeats else None,
        lossless=writer.is_lossless,
    )


def _open(source: str, settings: Settings, format: Format) -> VideoReader:
    return VideoReader(
        source,
        size=settings.size,
        pixel_format=settings.pixel_format,
        fps=settings.input_fps,
        stream=settings.stream,
        lossless=settings.lossless,
        missing_frames=settings.missing_frames,
        keep_profile=format.holds_icc_profile,
    )


def _describe(reader: VideoReader, format: Format, settings: Settings) -> Source:
    """Describe the source to the writer, as the settings would have it."""
    video = reader.as_source()
    if settings.loop and video.plays == 1:
        video = replace(video, plays=FOREVER)
    # GIF and PNG often have an alpha plane that they never use, or use only later on. Where the
    # choice of encoder depends on that, it is worth reading them twice.
    is_in_doubt = video.layout.has_alpha and not video.is_transparent and format.alpha_is_optional
    if is_in_doubt and not lossless_encoder(video, format, settings.encoding):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VideoWarning)  # the first reader gives the same ones
            with _open(reader.name, settings, format) as again:
                found = any(is_transparent(picture.frame) for picture in again)
        video = replace(video, is_transparent=found)
    return video


def _output_rates(
    reader: VideoReader, format: Format, settings: Settings
) -> tuple[Fraction, Fraction]:
    """Return the rate at which the source is sampled, and the rate at which the samples play.

    The two differ only in slow motion.
    """
    if reader.fps is None and _needs_source_rate(format, settings):
        raise VideoError(f"{reader.name}: the frame rate is not stated; pass --input-fps")
    source_fps = reader.fps or Fraction(1)
    sampled_fps = settings.fps or source_fps * (settings.factor or 1)
    # FFmpeg keeps a rate as two 32-bit integers.
    if settings.slow_motion:
        played_fps = source_fps.limit_denominator(100_000)
    else:
        played_fps = sampled_fps = sampled_fps.limit_denominator(100_000)

    if not 0 < sampled_fps / source_fps <= MAX_FACTOR or not played_fps:
        raise VideoError(
            f"{reader.name}: from {float(source_fps):g} to {float(sampled_fps):g} fps is past the "
            f"limit of {MAX_FACTOR} frames for each"
        )
    limit = format.max_fps or MAX_FPS
    if played_fps > limit and format.is_animation:
        raise VideoError(
            f"{reader.name}: browsers would play a {format.name.upper()} of {float(played_fps):g} "
            f"fps far too slowly; pass --fps {limit} or less, or write a video such as .mp4"
        )
    if played_fps > limit:
        raise VideoError(
            f"{reader.name}: {float(played_fps):g} fps is past the limit of {limit} for "
            f"{format.name}; ask for less, or pass --slow-motion"
        )
    return sampled_fps, played_fps


def _needs_source_rate(format: Format, settings: Settings) -> bool:
    """A folder of images has no rate, so a factor is all that it takes to write one."""
    return format.name != "png" or settings.fps is not None


def _check_pace(name: str, fastest: Fraction, sampled_fps: Fraction, settings: Settings) -> None:
    """Refuse a factor that is meant to add frames, but would drop some in a fast part."""
    if settings.factor and settings.factor >= 1 and fastest > sampled_fps * _JITTER:
        raise VideoError(
            f"{name}: parts run at {float(fastest):.3g} fps, so --factor {settings.factor} would "
            f"drop frames there, at {float(sampled_fps):.5g} fps; choose the rate with --fps"
        )


def _with_checked_times(
    reader: VideoReader, sampled_fps: Fraction, settings: Settings
) -> Iterator[Picture]:
    """Yield the reader's pictures, and check the times that its first survey may not have seen."""

    def check_pace(times: Iterable[float]) -> None:
        _check_pace(reader.name, fastest_rate(times), sampled_fps, settings)

    previous = reader.first.time
    recent_times: list[float] = []
    for picture in reader:
        if max(picture.time - previous, picture.duration) * (reader.fps or 1) > _LONGEST_FRAME:
            raise VideoError(
                f"{reader.name}: the frame at {float(previous):.2f} s lasts more than "
                f"{_LONGEST_FRAME} frames; its timestamps are probably corrupt"
            )
        previous = picture.time
        recent_times.append(float(picture.time))
        if len(recent_times) == _PACE_BLOCK:
            check_pace(recent_times)
            del recent_times[:-_PACE_OVERLAP]
        yield picture
    check_pace(recent_times)


def _unused_settings(
    reader: VideoReader, deinterlacer: Deinterlacer, format: Format, settings: Settings
) -> list[str]:
    """Name the settings that had no say in this output, because they are for other sources."""
    is_used = {
        "size": reader.is_raw,
        "pixel_format": reader.is_raw,
        "input_fps": not reader.states_rate and _needs_source_rate(format, settings),
        "missing_frames": reader.sequence is not None and reader.sequence.has_missing_frames(),
        "deinterlace": deinterlacer.saw_interlacing,
    }
    return [name for name in is_used if not is_used[name]]
