"""A folder tree of videos, as a list of conversions."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from torchfruc.video.errors import VideoError
from torchfruc.video.reading.animations import play_count
from torchfruc.video.reading.folders import is_image, is_numbered, natural_keys
from torchfruc.video.writing.formats import format_of_suffix

_VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".3gp", ".3g2", ".mkv", ".webm", ".avi", ".divx", ".gif", ".apng"),
    *(".mpg", ".mpeg", ".vob", ".ts", ".mts", ".m2ts", ".mxf", ".dv", ".ogv", ".nut", ".ivf"),
    *(".wmv", ".asf", ".flv", ".f4v", ".rm", ".rmvb"),
    *(".y4m", ".yuv", ".264", ".h264", ".265", ".h265", ".hevc", ".m2v", ".mjpeg", ".obu"),
)
_MAYBE_ANIMATED = (".avif", ".png", ".webp")


class Job(NamedTuple):
    """The arguments of one `convert` call."""

    source: Path
    destination: str


def is_tree(source: Path) -> bool:
    """Whether `source` is a folder of clips, and not one clip stored as images."""
    if not source.is_dir():
        return False
    clips = list(_clips(source, skip=None))
    return bool(clips) and sum(map(is_image, set(source.iterdir()) - set(clips))) <= len(clips)


def plan(source: Path, destination: Path, format: str | None = None) -> list[Job]:
    """Mirror the clips under `source` in `destination`, in an order that every process shares.

    Without `format`, a clip keeps its own, or becomes MP4 if its own cannot be written.
    """
    if source.resolve().is_relative_to(destination.resolve()):
        raise VideoError(f"{destination}: the output is or holds the input; choose another folder")
    if destination.exists() and not destination.is_dir():
        raise VideoError(f"{destination}: a tree of videos needs a folder as its output")
    clips = list(_clips(source, skip=destination.resolve()))
    if not clips:
        raise VideoError(f"{source}: the folder has no videos")

    def output(clip: Path, *, keep_suffix: bool) -> str:
        written = format_of_suffix(clip.suffix) if clip.suffix.lower() != ".m4v" else None
        own = "png" if clip.is_dir() else written and written.name
        chosen = format or own or "mp4"
        name = clip.name if keep_suffix or clip.is_dir() or chosen == own else clip.stem
        ending = os.sep if chosen == "png" else "" if chosen == own else f".{chosen}"
        return f"{destination / clip.parent.relative_to(source) / name}{ending}"

    # Beside a.mp4, a.avi becomes a.avi.mp4.
    uses = Counter(output(clip, keep_suffix=False).casefold() for clip in clips)
    jobs = [
        Job(clip, output(clip, keep_suffix=uses[output(clip, keep_suffix=False).casefold()] > 1))
        for clip in clips
    ]
    name, count = Counter(job.destination for job in jobs).most_common(1)[0]
    if count > 1:
        raise VideoError(f"{name}: two inputs would get this name; rename one of them")
    return jobs


def _clips(folder: Path, skip: Path | None, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Video files and folders of numbered images, following links but not their loops."""
    above = (*above, folder.resolve())
    paths = list(folder.iterdir())
    for _, path in sorted(zip(natural_keys([path.name for path in paths]), paths, strict=True)):
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            if path.suffix.lower() in _VIDEO_SUFFIXES or _is_animation(path):
                yield path
        elif path.resolve() not in (skip, *above):
            try:
                inside = list(_clips(path, skip, above))
                frames = sum(is_image(file) and is_numbered(file) for file in path.iterdir())
            except PermissionError:
                yield path  # to fail, and be listed, in its turn
                continue
            if frames > max(1, len(inside)):
                yield path
            yield from inside


def _is_animation(path: Path) -> bool:
    with suppress(OSError):
        is_candidate = path.suffix.lower() in _MAYBE_ANIMATED and path.is_file()
        return is_candidate and play_count(path) is not None
    return False
