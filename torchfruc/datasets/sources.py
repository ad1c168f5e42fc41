"""What the datasets of video files share: their sources, and what to do about a bad one.

PyAV is an optional dependency, so this package imports `torchfruc.video` only inside functions.
"""

import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from pathlib import Path
from typing import Any, TypeVar

VideoPath = str | os.PathLike[str]
Clip = TypeVar("Clip")
Result = TypeVar("Result")

MAX_COUNT = 1 << 30
"""The most frames in a clip, and the most clips of a video."""


def as_paths(sources: VideoPath | Iterable[VideoPath]) -> list[str]:
    """Return one source or many as absolute paths. Of many, none is looked at."""
    from torchfruc.video.clips.sources import check_source

    if isinstance(sources, str | os.PathLike):
        check_source(os.fspath(sources))  # a pattern, most likely, if it does not exist
        sources = [sources]
    working_folder = os.getcwd()
    paths = []
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            raise TypeError(
                f"Each source must be a path, got {source!r}. Pass the labels as labels=, and the "
                "frames of one video as their folder."
            )
        paths.append(os.path.join(working_folder, source))
    if not paths:
        raise ValueError("sources is empty. Pass at least one video file.")
    return paths


def as_labels(labels: Iterable[Any] | None, count: int) -> list[Any] | None:
    """Return the labels of `count` sources as a list."""
    if labels is None:
        return None
    if isinstance(labels, Mapping | Set):  # listing one would give its keys, or any order
        raise TypeError(
            f"labels must be a list in the order of the sources, got a {type(labels).__name__}."
        )
    listed = list(labels)
    if len(listed) != count:
        raise ValueError(
            f"labels must have one entry for each of the {count} sources, got {len(listed)}."
        )
    return listed


def check_on_error(on_error: str) -> str:
    """Check the option `on_error`."""
    if on_error not in ("raise", "skip"):
        raise ValueError(f"on_error must be raise or skip, got {on_error!r}.")
    return on_error


def check_index(index: int, length: int) -> int:
    """Return a sample's index counted from the start, also if it was counted from the end."""
    if not -length <= index < length:
        raise IndexError(f"There is no clip {index}: the dataset has {length}.")
    return range(length)[index]


def others_in_turn(own: int, count: int) -> Iterator[int]:
    """Yield the numbers under `count` that follow `own`, and then those before it."""
    return itertools.chain(range(own + 1, count), range(own))


def first_readable(
    candidates: Iterable[tuple[str | Path, Clip]],
    read: Callable[[Clip], Result],
    skipped: list[Path],
) -> tuple[Clip, Result]:
    """Read clips until one is not damaged, as `on_error="skip"` asks.

    Args:
        candidates: The clip that was asked for and then its stand-ins, each after its file.
        read: Reads a clip.
        skipped: The files that are known to be damaged. Any other is added, with a warning.

    Returns:
        The clip that could be read, and what `read` made of it.
    """
    from torchfruc.video import VideoError, VideoWarning

    first_problem = None
    for path, clip in candidates:
        try:
            return clip, read(clip)
        except (VideoError, OSError) as error:
            first_problem = first_problem or str(error)
            if Path(path) not in skipped:
                skipped.append(Path(path))
                message = f"{error}. Other clips stand in for its damaged ones."
                warnings.warn(message, VideoWarning, stacklevel=2)
    raise VideoError(f"{first_problem}, and no other clip can be read in its place")
