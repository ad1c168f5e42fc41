"""The output formats, and which of them a name asks for."""

import os
from dataclasses import dataclass
from pathlib import Path

from torchfruc.video.errors import VideoError
from torchfruc.video.names import IMAGE_SUFFIXES, PIPE, is_pattern
from torchfruc.video.timestamps import BROWSERS_SHORTEST


@dataclass(frozen=True)
class Format:
    """A container, with its encoders in order of preference."""

    name: str
    muxer: str
    encoders: tuple[str, ...]
    lossless_encoders: tuple[str, ...]
    audio_encoder: str | None = None
    subtitle_encoder: str | None = None
    max_fps: int | None = None  # set by the container's clock, or by browsers

    @property
    def is_animation(self) -> bool:
        """Whether it is an image that browsers play, with a loop count and square pixels."""
        return self.name in ("gif", "apng", "webp", "avif")

    @property
    def is_matroska(self) -> bool:
        return self.name in ("mkv", "webm")

    @property
    def holds_tracks(self) -> bool:
        """Whether it has room for sound, subtitles and chapters."""
        return self.audio_encoder is not None

    @property
    def holds_icc_profile(self) -> bool:
        """Whether an ICC profile can be written to it."""
        return self.name in ("png", "apng", "webp")

    @property
    def alpha_is_optional(self) -> bool:
        """Whether it can hold transparency, but is written in a plainer way if there is none."""
        return self.name in ("mkv", "mov", "avif")


# Browsers stretch a shorter delay to 0.1 s. A GIF counts in steps of 10 ms, so its limit is lower.
_BROWSERS_FPS = int(1 / BROWSERS_SHORTEST)

H26X = ("libx264", "libx265")
VP9 = ("libvpx-vp9",)
FORMATS = {
    format.name: format
    for format in (
        Format("mp4", "mp4", H26X, ("libx264", "libx264rgb", "libx265", *VP9), "aac", "mov_text"),
        Format("mov", "mov", (*H26X, "prores_ks"), (*H26X, "png"), "aac", "mov_text"),
        Format("mkv", "matroska", (*H26X, "ffv1"), ("ffv1", *H26X), "flac", "ass", 1000),
        Format("webm", "webm", VP9, VP9, "libopus", "webvtt", 1000),
        Format("gif", "gif", ("gif",), (), max_fps=50),
        Format("apng", "apng", ("apng",), ("apng",), max_fps=_BROWSERS_FPS),
        Format("webp", "webp", ("libwebp",), ("libwebp",), max_fps=_BROWSERS_FPS),
        Format("avif", "avif", ("libsvtav1",), (), max_fps=_BROWSERS_FPS),
        Format("y4m", "yuv4mpegpipe", ("wrapped_avframe",), ("wrapped_avframe",)),
        Format("png", "image2", ("png",), ("png",)),  # a folder of numbered images
    )
}
_OTHER_SUFFIXES = {"m4v": "mp4", "png": "apng"}


def format_of_suffix(suffix: str) -> Format | None:
    """The format of a file whose name ends so, such as ".MP4"."""
    name = suffix.lower()[1:]
    return FORMATS.get(_OTHER_SUFFIXES.get(name, name))


def format_of(destination: str) -> Format:
    """The format that a destination's name asks for."""
    path = Path(destination)
    if destination == PIPE:
        return FORMATS["y4m"]
    if not path.suffix or destination.endswith(("/", os.sep)) or os.path.isdir(destination):
        return FORMATS["png"]
    if path.suffix.lower() in IMAGE_SUFFIXES and is_pattern(destination):
        folder = path.parent if path.parent.name else "frames"
        raise VideoError(
            f"{destination}: patterns are not expanded; for numbered PNG images, name the "
            f"folder: {folder}{os.sep}"
        )
    if not (format := format_of_suffix(path.suffix)):
        suffixes = ", ".join(f".{name}" for name in FORMATS if name != "png")
        raise VideoError(
            f"{destination}: cannot write {path.suffix.lower()}; use one of {suffixes}, "
            "or end the name with / for a folder of PNG images"
        )
    return format
