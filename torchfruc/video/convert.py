"""One video in, one video out at another frame rate."""

import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm import tqdm

from torchfruc._utils.destinations import check_destination, staged
from torchfruc._utils.limits import MAX_FACTOR, MAX_FPS
from torchfruc.rate.timeline import as_factor, as_fps
from torchfruc.video.background import read_ahead, write_behind
from torchfruc.video.errors import VideoError, warn
from torchfruc.video.names import PIPE
from torchfruc.video.pixels import Planes
from torchfruc.video.reading.reader import Picture, VideoReader
from torchfruc.video.signals import SignalGuard
from torchfruc.video.source import FOREVER
from torchfruc.video.writing.encoders import Encoding, Target
from torchfruc.video.writing.formats import Format, format_of
from torchfruc.video.writing.writer import VideoWriter

if TYPE_CHECKING:
    import torch

Rate = Fraction | float | str

_MAX_GAP_FRAMES = 1_000_000


class _Bar(tqdm):
    disable = True  # or older tqdm prints a traceback if Ctrl-C comes while the bar is made


@dataclass(frozen=True)
class Conversion:
    """What `convert` did. A rate is None where the source has none and none was needed.

    `repeats` counts the repeated frames that were replaced, and is None if that was not asked for.
    """

    source_frames: int
    frames: int
    source_fps: Fraction | None
    fps: Fraction | None
    cuts: int
    elapsed_seconds: float
    repeats: int | None = None

    def __str__(self) -> str:
        parts = [f"{self.source_frames} -> {self.frames} frames"]
        if self.source_fps and self.fps:
            parts.append(f"{float(self.source_fps):.5g} -> {float(self.fps):.5g} fps")
        parts.append(f"{self.cuts} cut{'s' * (self.cuts != 1)}")
        if self.repeats is not None:
            parts.append(f"{self.repeats} repeat{'s' * (self.repeats != 1)} replaced")
        speed = self.frames / self.elapsed_seconds
        return ", ".join([*parts, f"{self.elapsed_seconds:.1f} s ({speed:.1f} frames/s)"])


def convert(
    source: str | os.PathLike[str],
    destination: str | os.PathLike[str],
    *,
    factor: Rate | None = None,
    fps: Rate | None = None,
    method: "str | torch.nn.Module" = "quality",
    device: "str | torch.device" = "cpu",
    scene_cuts: bool = True,
    cut_threshold: float | None = None,
    replace_repeats: bool = False,
    slow_motion: bool = False,
    loop: bool | None = None,
    stream: int | None = None,
    codec: str | None = None,
    quality: float | None = None,
    lossless: bool = False,
    encoder_options: Mapping[str, object] | None = None,
    size: str | None = None,
    pixel_format: str = "yuv420p",
    input_fps: Rate | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Conversion:
    """Write a video at another frame rate, keeping its duration, bit depth, tags and sound.

    The output gets its name only when it is complete. Whatever it cannot keep is named in a
    `VideoWarning`.

    Args:
        source: A video file, raw ``.yuv``, a folder of images, or "-" for Y4M on standard input.
        destination: An .mp4, .mkv, .webm, .mov, .y4m, .gif, .webp, .avif or .apng file, a folder
            for PNG images, or "-" for Y4M on standard output.
        factor: Output frames for each source frame, such as 2 or "5/2".
        fps: The output rate instead, such as 60, 59.94 or "60000/1001".
        method: A name from `list_methods`, or a module.
        device: Where to interpolate.
        scene_cuts: Show the nearer source frame across a cut.
        cut_threshold: From 0 to 1; higher finds fewer cuts.
        replace_repeats: Replace repeated frames by in-betweens.
        slow_motion: Play the new frames at the source's rate, with no sound.
        loop: Move on from the last frame to the first. By default, animations that loop do.
        stream: The number of the video stream among the file's streams, if it has several.
        codec: h264, hevc, vp9, av1, prores, ffv1 or another FFmpeg encoder.
        quality: The encoder's constant rate factor; lower is better and larger.
        lossless: Keep source frames bit for bit, or refuse.
        encoder_options: FFmpeg's options for the encoder, such as ``{"preset": "slow"}``.
        size: "WxH" of raw video.
        pixel_format: FFmpeg's name for the format of raw video.
        input_fps: The rate of a source that states none.
        overwrite: Replace an existing output.
        progress: Show a progress bar if standard error is a terminal.

    Raises:
        ValueError: A setting is wrong, or (`VideoError`) the video cannot be read or written.
        OSError: The source is missing, or the destination exists or cannot be created.

    Example::

        print(torchfruc.convert("in.mp4", "out.mp4", fps=60))
    """
    started = time.perf_counter()
    source, destination = os.fspath(source), os.fspath(destination)
    factor, fps = exact_rates(factor, fps)
    format = format_of(destination)
    encoding = Encoding(codec, quality, lossless, encoder_options or {})
    if destination != PIPE:
        original = None if source == PIPE else Path(source)
        check_destination(original, Path(destination), overwrite=overwrite)
    elif sys.stdout.isatty():
        raise VideoError("the output is a terminal; pipe it to a program, or name a file")

    with SignalGuard() as signals, ExitStack() as stack:
        reader = VideoReader(
            source,
            size=size,
            pixel_format=pixel_format,
            fps=input_fps,
            stream=stream,
            lossless=lossless,
        )
        stack.enter_context(reader)
        sampled, played = _output_rates(reader, format, factor, fps, slow_motion)
        described = reader.as_source()
        if loop is None:
            loop = reader.plays not in (None, 1)
        elif loop and reader.plays == 1:
            described = replace(described, plays=FOREVER)

        # Torch takes seconds to load, so it waits until the files have been checked.
        from torchfruc.video.resampler import Resampler

        resampler = Resampler(
            method=method,
            device=device,
            scene_cuts=scene_cuts,
            cut_threshold=cut_threshold,
            replace_repeats=replace_repeats,
        )
        path, name = PIPE, "standard output"
        if destination != PIPE:
            stage = staged(Path(destination), folder=format.name == "png", overwrite=overwrite)
            path, name = str(stack.enter_context(stage)), destination
        target = Target(path, name, format, encoding, fps=played, stretch=sampled / played)
        writer = stack.enter_context(VideoWriter(described, target))
        pictures = stack.enter_context(closing(read_ahead(_checked(reader))))
        bar = _Bar(
            resampler(pictures, sampled, 1 / reader.cadence.rate, loop=loop),
            total=round(reader.duration * sampled) if reader.duration else None,
            unit="frame",
            leave=False,
            disable=None if progress else True,
        )

        def write(planes: Planes) -> None:
            signals.check()
            writer.write(planes)

        write_behind(stack.enter_context(bar), write)

    return Conversion(
        source_frames=resampler.source_frames,
        frames=resampler.frames,
        source_fps=reader.fps,
        fps=played if reader.fps else None,
        cuts=len(resampler.cuts),
        elapsed_seconds=time.perf_counter() - started,
        repeats=len(resampler.repeats) if replace_repeats else None,
    )


def exact_rates(factor: Rate | None, fps: Rate | None) -> tuple[Fraction | None, Fraction | None]:
    """Check that just one of the two is given, and make it a fraction."""
    if fps is None and factor is not None:
        return as_factor(factor), None
    if factor is None and fps is not None:
        return None, as_fps(fps)
    raise VideoError("give either a factor or a frame rate (fps), not both or neither")


def _output_rates(
    reader: VideoReader,
    format: Format,
    factor: Fraction | None,
    fps: Fraction | None,
    slow_motion: bool,
) -> tuple[Fraction, Fraction]:
    """The rate at which the source is sampled, and the rate at which the samples are played."""
    if reader.fps is None and (fps or format.name != "png"):
        raise VideoError(f"{reader.name}: the frame rate is not stated; pass --input-fps")
    source = reader.fps or Fraction(1)
    sampled = fps or source * (factor or 1)
    played = (source if slow_motion else sampled).limit_denominator(100_000)  # FFmpeg's int32
    sampled = sampled if slow_motion else played
    if not 0 < sampled / source <= MAX_FACTOR or not played:
        raise VideoError(
            f"{reader.name}: from {float(source):g} to {float(sampled):g} fps is past the limit "
            f"of {MAX_FACTOR} frames for each"
        )
    if played > (limit := format.max_fps or MAX_FPS):
        raise VideoError(
            f"{reader.name}: {float(played):g} fps is past the limit of {limit} for {format.name}; "
            "ask for less, or pass --slow-motion"
        )
    if factor and factor >= 1 and (fastest := reader.cadence.fastest) > sampled * 1.1:
        warn(
            reader.name,
            f"parts run at {float(fastest):.4g} fps, so frames are skipped at "
            f"{float(sampled):.5g}; pass --fps for a higher rate",
        )
    return sampled, played


def _checked(reader: VideoReader) -> Iterator[Picture]:
    """The reader's pictures, checked for what interpolation cannot handle."""
    warned, previous = False, reader.first.time
    for picture in reader:
        if picture.frame.interlaced_frame and not warned:
            warned = True
            warn(
                reader.name,
                "the video is interlaced, so moving edges will comb; "
                "deinterlace it first, for example with ffmpeg -vf bwdif",
            )
        if max(picture.time - previous, picture.duration) * (reader.fps or 1) > _MAX_GAP_FRAMES:
            raise VideoError(
                f"{reader.name}: the frame at {float(previous):.2f} s lasts more than "
                f"{_MAX_GAP_FRAMES} frames; its timestamps are probably corrupt"
            )
        previous = picture.time
        yield picture
