"""Choosing the index for a source."""

import functools
import os
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from torchfruc._utils.printable import printable
from torchfruc.video.clips import even
from torchfruc.video.clips.folders import FolderIndex
from torchfruc.video.clips.index import FrameIndex
from torchfruc.video.clips.scanned import ScannedIndex
from torchfruc.video.clips.sequential import SequentialIndex
from torchfruc.video.errors import VideoError
from torchfruc.video.names import is_pattern, is_pipe
from torchfruc.video.reading.animations import image_kind
from torchfruc.video.reading.demuxer import Demuxer
from torchfruc.video.reading.folders import is_image
from torchfruc.video.tree import is_tree

_KEPT_INDEXES = 64  # in each process. An hour of video takes about 2 MB.


class FileState(NamedTuple):
    """What changes when a file is written to, or when a folder gains or loses an image."""

    size: int
    modified_ns: int

    @classmethod
    def of(cls, path: str) -> "FileState":
        """Return the state of a file or a folder."""
        status = os.stat(path)
        return cls(status.st_size, status.st_mtime_ns)


def check_source(path: str) -> None:
    """Refuse a name that is not that of a file or a folder, and say what to pass instead."""
    if is_pipe(path):
        raise VideoError(f"{path}: a pipe can be read only once; save it to a file")
    if os.path.exists(path):
        return
    hint = ""
    if is_pattern(path) or "*" in path:
        hint = (
            "; patterns are not expanded. For videos, pass sorted(glob.glob(pattern)), and for "
            "the numbered images of one video, pass their folder"
        )
    elif ":/" in path:
        hint = "; only local files are read"
    raise FileNotFoundError(printable(f"{path}: no such file or folder{hint}"))


def indexes(path: str) -> Generator[FrameIndex, None, None]:
    """Yield a source's indexes, from the cheapest to the surest.

    The next one is for a caller who has met an `IndexMismatchError` with the one before.
    """
    check_source(path)
    if path.lower().endswith(even.SUFFIXES) and os.path.isfile(path):
        with closing(Demuxer(path)) as demuxer:
            if (index := even.EvenIndex.probe(demuxer)) is not None:
                yield index
    yield _remembered_index(os.path.abspath(path), FileState.of(path))
    yield SequentialIndex.scan(path)


def full_index(path: str) -> FrameIndex:
    """Return an index that has counted every frame, and can be pickled."""
    check_source(path)
    if os.path.isdir(path):
        if is_tree(Path(path)):
            raise VideoError(
                f"{path}: a folder of videos; pass a list of its files or, if it has a folder for "
                "each class, use VideoDataset.from_folders"
            )
        return FolderIndex.scan(path)
    index = None
    if not (is_image(Path(path)) or image_kind(path)):
        index = ScannedIndex.scan(path)
    return SequentialIndex.scan(path) if index is None else index


@functools.lru_cache(maxsize=_KEPT_INDEXES)
def _remembered_index(path: str, state: FileState) -> FrameIndex:
    """Spare a long file a scan for each clip. The `state` is there to tell its versions apart."""
    return full_index(path)
