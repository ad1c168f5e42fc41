"""Telling whether a video file, or a folder of frames, is still what it was."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchfruc.video.errors import VideoError
from torchfruc.video.reading.folders import is_image


def content_digest(path: Path) -> str:
    """Return a digest of every byte, and of the frames' names in a folder."""
    digest = hashlib.sha256()
    for name, file in _files(path):
        with open(file, "rb") as opened:
            digest.update(os.fsencode(name) + hashlib.file_digest(opened, "sha256").digest())
    return digest.hexdigest()


def stat_digest(path: Path, *, strict: bool) -> str:
    """Return a digest of the sizes and the times of writing, which is quick.

    Args:
        path: A file, or a folder of frames.
        strict: Whether to include the time of any change to the file's entry. No program can set
            that back, but it also moves on a rename or a change of permissions.
    """
    digest = hashlib.sha256()
    for name, file in _files(path):
        status = file.stat()
        changed = status.st_ctime_ns if strict else None
        digest.update(ascii((name, status.st_size, status.st_mtime_ns, changed)).encode())
    return digest.hexdigest()


@contextmanager
def must_not_change(source: Path) -> Iterator[None]:
    """Raise `VideoError` if `source` is replaced or written to during the block.

    The picture and the sound are read through separate handles, so they could come from two files.
    The error also takes the place of any other, since the change is the likely cause of that.
    """

    def state() -> tuple[int, str] | None:
        try:
            is_stored = source.is_file() or source.is_dir()
            return (source.stat().st_ino, stat_digest(source, strict=False)) if is_stored else None
        except OSError:  # reading will name what is wrong
            return None

    def check() -> None:
        if state() != before:
            raise VideoError(f"{source}: the input changed while it was being read; try again")

    before = state()
    try:
        yield
    except Exception:
        check()
        raise
    check()


def _files(path: Path) -> list[tuple[str, Path]]:
    """Return each image of a folder with its name, or a lone file with none."""
    if not path.is_dir():
        return [("", path)]
    return sorted((file.name, file) for file in path.iterdir() if is_image(file) and file.is_file())
