"""A folder tree of videos: which of its entries are videos, and what their outputs are called."""

import mimetypes
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from torchfruc.video.errors import VideoError
from torchfruc.video.names import PIPE
from torchfruc.video.reading.animations import play_count
from torchfruc.video.reading.codecs import is_lossless_video
from torchfruc.video.reading.demuxer import Demuxer
from torchfruc.video.reading.folders import is_image, is_numbered, natural_keys
from torchfruc.video.writing.formats import FORMATS, format_of_suffix

_VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".3gp", ".3g2", ".mkv", ".webm", ".avi", ".divx", ".gif", ".apng"),
    *(".mpg", ".mpeg", ".vob", ".ts", ".mts", ".m2ts", ".mxf", ".dv", ".ogv", ".nut", ".ivf"),
    *(".wmv", ".asf", ".flv", ".f4v", ".rm", ".rmvb", ".qt", ".ogm", ".wtv", ".mj2"),
    *(".m1v", ".m2t", ".mpe", ".mjpg"),
    *(".y4m", ".yuv", ".264", ".h264", ".265", ".h265", ".hevc", ".m2v", ".mjpeg", ".obu"),
)
_MAYBE_ANIMATED = (".avif", ".png", ".webp")
_MAYBE_LOSSLESS = (".avi", ".mxf", ".nut", ".qt", ".mj2")  # of the formats that cannot be written


class Job(NamedTuple):
    """One video to convert. A `destination` that is a folder ends with a separator."""

    source: Path
    destination: str


def is_tree(source: Path) -> bool:
    """Return whether `source` is a folder of videos, and not one video stored as images.

    Raises:
        VideoError: It could be either, as it has a video and a larger number of images.
    """
    if not source.is_dir():
        return False
    videos = list(find_videos(source))
    images = [path for path in set(source.iterdir()) - set(videos) if is_image(path)]
    if videos and len(images) <= len(videos):
        return True
    if video := next(filter(_is_readable_video, videos), None):
        raise VideoError(
            f"{source}: the folder holds both {len(images)} images and the video "
            f"{video.relative_to(source)}; name the video, or move the images to a folder of "
            "their own"
        )
    return False


def plan_jobs(source: Path, destination: str, format: str | None = None) -> list[Job]:
    """Mirror the videos under `source` in `destination`, in an order that every process shares.

    Args:
        source: The root of the tree.
        destination: The folder for the outputs. It may lie inside the tree.
        format: The name of every output's format. Without it, see `_default_format`.

    Returns:
        A job for each video.
    """
    root = Path(destination)
    if format is not None and format not in FORMATS:
        raise VideoError(f"unknown --format {format!r}; use one of {', '.join(FORMATS)}")
    names_a_video = format_of_suffix(os.path.splitext(destination)[1]) and not root.is_dir()
    if destination == PIPE or names_a_video or (root.exists() and not root.is_dir()):
        raise VideoError(f"{source} is a tree of videos, so the output must be a folder")
    if _real(source).is_relative_to(_real(root)):
        raise VideoError(f"{root}: the output is or holds the input; choose another folder")
    formats = {
        video: format or _default_format(video) for video in find_videos(source, _real(root))
    }
    if not formats:
        raise VideoError(f"{source}: the folder has no videos")

    def output_name(video: Path, *, keep_suffix: bool) -> str:
        path = root / video.relative_to(source)
        if formats[video] == _own_format(video):
            return f"{path}{os.sep}" if video.is_dir() else str(path)
        stem = path if keep_suffix or video.is_dir() else path.with_name(path.stem)
        return f"{stem}{os.sep}" if formats[video] == "png" else f"{stem}.{formats[video]}"

    # Beside a.mp4, a.avi becomes a.avi.mp4. Some file systems ignore letter case.
    short_names = {video: output_name(video, keep_suffix=False).casefold() for video in formats}
    uses = Counter(short_names.values())
    jobs = [
        Job(video, output_name(video, keep_suffix=uses[short_names[video]] > 1))
        for video in formats
    ]
    name, count = Counter(job.destination for job in jobs).most_common(1)[0]
    if count > 1:
        raise VideoError(f"{name}: two inputs would get this name; rename one of them")
    return jobs


def _own_format(video: Path) -> str | None:
    """Return the name of a video's format, if that can be written under the same suffix."""
    if video.is_dir():
        return "png"
    format = format_of_suffix(video.suffix)
    return format.name if format and video.suffix.lower() != ".m4v" else None


def _default_format(video: Path) -> str:
    """A video keeps its format. If that cannot be written, it becomes MP4, or MKV if lossless."""
    if own := _own_format(video):
        return own
    is_lossless = video.suffix.lower() == ".yuv"
    if video.suffix.lower() in _MAYBE_LOSSLESS and video.is_file():
        with suppress(VideoError, OSError), closing(Demuxer(str(video))) as demuxer:
            is_lossless = is_lossless_video(demuxer)
    return "mkv" if is_lossless else "mp4"


def find_videos(
    folder: Path, outputs: Path | None = None, ancestors: tuple[Path, ...] = ()
) -> Iterator[Path]:
    """Yield the video files and the folders of numbered images, in natural order.

    What might hold videos but cannot be opened is yielded too, so that it is listed as failed.

    Args:
        folder: Where to look. Links are followed.
        outputs: The real path of the output folder. Nothing in it is a source, even through a link.
        ancestors: The real paths of the folders above, to which a link could loop back.
    """
    ancestors = (*ancestors, _real(folder))
    paths = list(folder.iterdir())
    for _, path in sorted(zip(natural_keys([path.name for path in paths]), paths, strict=True)):
        if path.name.startswith(".") or (outputs and _real(path).is_relative_to(outputs)):
            continue
        if not os.path.isdir(path):
            if path.suffix.lower() in _VIDEO_SUFFIXES or _is_animation(path) or _is_lost(path):
                yield path
        elif _real(path) not in ancestors:
            try:
                inside = list(find_videos(path, outputs, ancestors))
                frames = sum(is_image(file) and is_numbered(file) for file in path.iterdir())
            except PermissionError:
                yield path
                continue
            if frames > max(1, len(inside)):
                yield path
            yield from inside


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # unlike `Path.resolve`, it does not raise at a loop


def _is_lost(path: Path) -> bool:
    """Return whether a link leads nowhere, and its name does not rule out a folder."""
    is_broken = os.path.islink(path) and not os.path.exists(path)
    return is_broken and not is_image(path) and mimetypes.guess_type(path.name)[0] is None


def _is_animation(path: Path) -> bool:
    with suppress(OSError):
        is_candidate = path.suffix.lower() in _MAYBE_ANIMATED and path.is_file()
        return is_candidate and play_count(path) is not None
    return False


def _is_readable_video(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    if path.suffix.lower() == ".yuv" or _is_animation(path):
        return True
    with suppress(VideoError, OSError), closing(Demuxer(str(path))):
        return True
    return False
