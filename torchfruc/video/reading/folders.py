"""Which files in a folder are frames, and in what order."""

import re
from itertools import pairwise
from pathlib import Path

from torchfruc.video.errors import VideoError, warn

_IMAGE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".webp", ".bmp", ".tif", ".tiff", ".tga"),
    *(".pgm", ".ppm", ".pam", ".jp2", ".dpx", ".exr"),
)


def is_image(path: Path) -> bool:
    """Whether the name is a picture's. Hidden files, such as macOS's ``._1.png``, are not."""
    return path.suffix.lower() in _IMAGE_SUFFIXES and not path.name.startswith(".")


def is_numbered(path: Path) -> bool:
    """Whether the name holds a number."""
    return re.search(r"\d", path.stem) is not None


def natural_key(name: str) -> list[str | int]:
    """A sort key that puts 2 before 10 and ignores letter case."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def list_frames(folder: Path) -> list[Path]:
    """The folder's images in natural order. Beside numbered ones, the others are strays."""
    images = [path for path in folder.iterdir() if is_image(path) and not path.is_dir()]
    if not images:
        raise VideoError(f"{folder}: the folder has no images ({' '.join(_IMAGE_SUFFIXES)})")
    frames = [path for path in images if is_numbered(path)] or images
    if strays := sorted(path.name for path in set(images) - set(frames)):
        warn(folder, f"skipped images without a frame number: {', '.join(strays)}")
    frames.sort(key=lambda path: natural_key(path.stem))
    for first, second in pairwise(frames):
        if natural_key(first.stem) == natural_key(second.stem):
            raise VideoError(
                f"{folder}: {first.name} and {second.name} are the same frame; move one away"
            )
    return frames
