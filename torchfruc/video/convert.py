"""`convert`: a video, or a tree of them, at another frame rate."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

from torchfruc.video.jobs import Supervisor, run_jobs
from torchfruc.video.results import Conversion
from torchfruc.video.settings import Rate, Settings, exact_factor, exact_fps

if TYPE_CHECKING:
    import torch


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
    deinterlace: bool = True,
    stream: int | None = None,
    codec: str | None = None,
    quality: float | None = None,
    lossless: bool = False,
    encoder_options: Mapping[str, object] | None = None,
    format: str | None = None,
    size: str | None = None,
    pixel_format: str | None = None,
    input_fps: Rate | None = None,
    missing_frames: str = "error",
    overwrite: bool = False,
    progress: bool = False,
) -> Conversion:
    """Write a video, or every video under a folder, at another frame rate.

    The output keeps the source's duration, bit depth, colours, sound and subtitles, and gets its
    name only when it is complete. Whatever its format cannot hold is named in a `VideoWarning`.

    Args:
        source: A video file, raw ``.yuv``, a folder of images, a tree of videos, or "-" for Y4M on
            standard input.
        destination: An .mp4, .mkv, .webm, .mov, .y4m, .gif, .webp, .avif or .apng file, a folder
            for PNG images, or "-" for Y4M on standard output. For a tree, it is a folder.
        factor: The number of output frames for each source frame, such as 2 or "5/2".
        fps: The output's frame rate, such as 60, 59.94 or "60000/1001". Give this or `factor`.
        method: A name from `list_methods`, or a module.
        device: Where to interpolate.
        scene_cuts: Whether to show the nearer source frame across a cut, instead of a morph.
        cut_threshold: From 0 to 1. A higher threshold finds fewer cuts.
        replace_repeats: Whether to replace repeated frames by in-betweens.
        slow_motion: Whether to play the new frames at the source's rate, with no sound.
        loop: Whether the last frame moves on to the first. By default it does in animations that
            loop.
        deinterlace: Whether to deinterlace the frames that are marked as interlaced.
        stream: The number of the video stream, as ``ffprobe`` shows it, if the file has several.
        codec: h264, hevc, vp9, av1, prores, ffv1 or the name of another FFmpeg encoder.
        quality: The encoder's constant rate factor. A lower one is better, and gives a larger file.
        lossless: Whether source frames must come out bit for bit. If they cannot, it is an error.
        encoder_options: FFmpeg's options for the encoder, such as ``{"preset": "slow"}``.
        format: For a tree, the format of every output, such as "mkv". By default each keeps its
            own.
        size: The frame size of raw video, as "WxH". By default it is read from the file's name.
        pixel_format: FFmpeg's name for the pixel format of raw video. By default it is read from
            the file's name, or else is yuv420p.
        input_fps: The frame rate of a source that states none.
        missing_frames: What to do if the numbers in a folder of images have a gap: "error",
            "interpolate" across it, or "ignore" it.
        overwrite: Whether to replace an existing output.
        progress: Whether to show a progress bar, if standard error is a terminal.

    Returns:
        A `Conversion` with the frame counts and rates. For a tree it is a `TreeConversion`, which
        also lists the videos that were converted and those that were already done.

    Raises:
        ValueError: A setting is wrong.
        VideoError: The video cannot be read, or cannot be written as asked. In a tree, the other
            videos are converted first, and the error's `result` lists those that failed.
        OSError: The source is missing, or the destination exists or cannot be created.

    Example::

        result = torchfruc.convert("in.mp4", "out.mp4", fps=60)
        print(result.frames)

        torchfruc.convert("videos/", "videos_2x/", factor=2)
    """
    settings = Settings(
        factor=exact_factor(factor),
        fps=exact_fps(fps),
        method=method,
        device=device,
        scene_cuts=scene_cuts,
        cut_threshold=cut_threshold,
        replace_repeats=replace_repeats,
        slow_motion=slow_motion,
        loop=loop,
        deinterlace=deinterlace,
        stream=stream,
        codec=codec,
        quality=quality,
        lossless=lossless,
        encoder_options=dict(encoder_options or {}),
        format=format,
        size=size,
        pixel_format=pixel_format,
        input_fps=exact_fps(input_fps),
        missing_frames=missing_frames,
        overwrite=overwrite,
        progress=progress,
    )
    result = run_jobs(os.fspath(source), os.fspath(destination), settings, Supervisor())
    assert result is not None  # the plain supervisor takes every job
    return result
