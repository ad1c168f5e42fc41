"""Opening one file with the library that reads it right: FFmpeg, or else Pillow."""

import os
from collections.abc import Generator
from pathlib import Path

import av

from torchfruc._utils.printable import printable
from torchfruc.video.errors import Losses, VideoError
from torchfruc.video.names import PIPE, is_pattern, is_pipe
from torchfruc.video.reading import images
from torchfruc.video.reading.decoder import decode
from torchfruc.video.reading.demuxer import Demuxer

Frames = Generator[av.VideoFrame, None, None]


def check_exists(name: str) -> None:
    """Raise `FileNotFoundError` for a missing source, with a hint if it is a URL or a pattern."""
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


def open_file(name: str, stream: int | None, losses: Losses) -> tuple[Demuxer | None, Frames]:
    """Open a video, an image or a pipe.

    Args:
        name: The file, or "-" for standard input.
        stream: The index of the video stream, if the user chose one.
        losses: Where to report changes to the samples.

    Returns:
        The demuxer, or None if Pillow reads the file, and the decoded frames.
    """
    can_use_pillow = not is_pipe(name) and not stream
    if can_use_pillow and images.needs_pillow(name):
        return None, images.decode(name, losses)

    demuxer = None
    try:
        demuxer = Demuxer(name, stream=stream)
        frames = decode(demuxer)
        first = next(frames, None)  # only decoding shows whether FFmpeg supports an image
        return demuxer, _with_first(first, frames)
    except VideoError:
        if demuxer:
            demuxer.close()
        if not (can_use_pillow and images.is_readable(name)):
            raise
    return None, images.decode(name, losses)


def _with_first(first: av.VideoFrame | None, rest: Frames) -> Frames:
    if first:
        yield first
        yield from rest
