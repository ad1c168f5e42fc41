"""Tells from a name whether it is an image, a pipe or a pattern."""

import re
from pathlib import Path

PIPE = "-"
IMAGE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".webp", ".avif", ".bmp", ".tif", ".tiff", ".tga"),
    *(".pgm", ".ppm", ".pam", ".pfm", ".jp2", ".dpx", ".exr"),
)


def is_pipe(name: str) -> bool:
    """Return whether the input can be read only once."""
    return name == PIPE or Path(name).is_fifo() or Path(name).is_char_device()


def is_pattern(name: str) -> bool:
    """Return whether the name looks like one that other tools expand to numbered frames."""
    return re.search(r"%\d*d|\*|##", Path(name).name) is not None
