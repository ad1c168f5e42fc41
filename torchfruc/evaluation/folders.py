"""Finding the clips in a folder: its videos, and its sequences of numbered images."""

import itertools
import re
import string
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from torchfruc.datasets.triplet_files.finder import walk_folders
from torchfruc.evaluation.clips import is_video
from torchfruc.video.reading.folders import is_image, natural_keys

_MOST_NAMES_SHOWN = 5


class FolderClip(NamedTuple):
    """A clip in a folder. `label` is its path in there, and `files` a video or several images."""

    label: str
    files: Path | list[Path]


class _Frame(NamedTuple):
    """An image. Its `key` is its name split into text and numbers, which alternate."""

    key: tuple[str | Decimal, ...]
    path: Path


def find_clips(root: Path) -> tuple[list[FolderClip], tuple[str, ...]]:
    """Return the clips in and under a folder, and a note on any images that belong to none."""
    clips = []
    strays = []
    for folder, _ in walk_folders(root):
        prefix = folder.relative_to(root)
        files = sorted(path for path in folder.iterdir() if not path.is_dir())
        for path in files:
            if is_video(path):
                clips.append(FolderClip((prefix / path.stem).as_posix(), path))
        sequences = list(_split_into_sequences(_sorted_frames(files)))
        for frames in sequences:
            paths = [frame.path for frame in frames]
            if len(paths) == 1:
                strays += paths
            else:
                name = _sequence_name(paths) if len(sequences) > 1 else ""
                clips.append(FolderClip((prefix / name).as_posix(), paths))

    in_one_folder = len({path.parent for path in strays}) == 1
    if not clips and in_one_folder and not any(re.search(r"\d", path.stem) for path in strays):
        return [FolderClip(".", strays)], ()  # a.png, b.png, c.png
    if not clips:
        raise ValueError(f"{root}: found no videos, numbered images or triplets in the folder")
    if not strays:
        return clips, ()
    names = [path.relative_to(root).as_posix() for path in strays[:_MOST_NAMES_SHOWN]]
    more = f" and {len(strays) - len(names)} more" if len(strays) > len(names) else ""
    return clips, (f"skipped images that are in no sequence: {', '.join(names)}{more}.",)


def _sorted_frames(files: list[Path]) -> list[_Frame]:
    """Return the images among a folder's files, sorted by the values of the numbers in them."""
    images = [path for path in files if is_image(path)]
    point = "_" if _counts_after_a_point(images) else "."
    # Names with different counts of numbers are read apart. Beside "Market2-001", the hyphen in
    # "Market-001" would be taken for a minus sign.
    stems_by_count: dict[int, dict[Path, str]] = defaultdict(dict)
    for path in images:
        stem = path.stem.replace(".", point)
        stems_by_count[len(re.findall(r"\d+(?:\.\d+)?", stem))][path] = stem

    frames = []
    for stems in stems_by_count.values():
        keys = natural_keys(list(stems.values()))
        frames += [_Frame(tuple(key), path) for key, path in zip(keys, stems, strict=True)]
    frames.sort()
    for earlier, later in itertools.pairwise(frames):
        if earlier.key == later.key:
            raise ValueError(
                f"{earlier.path} and {later.path.name} are the same frame; move one away"
            )
    return frames


def _counts_after_a_point(images: list[Path]) -> bool:
    """Whether digits after a point count frames, as in shot1.0001, and are not decimals."""
    tails = {tail for path in images for tail in re.findall(r"\d\.(\d+)", path.stem)}
    values = {int(tail) for tail in tails}
    has_long_tail = any(len(tail) > 1 for tail in tails)
    return has_long_tail and max(values) - min(values) == len(values) - 1


def _split_into_sequences(frames: list[_Frame]) -> Iterator[list[_Frame]]:
    """Group sorted images into sequences, in each of which one number counts the frames.

    What decides is the first part of the name in which the images differ.
    """
    if not frames:
        return
    position = _shared_length([frame.key for frame in frames])
    by_part = _group(frames, lambda frame: frame.key[position : position + 1])
    is_number = position % 2 == 1

    if not is_number:  # Crosswalk-001, Tango-001
        groups = by_part
    elif len(by_part) == len(frames):  # frame_001, frame_002
        groups = [frames]
    elif any(_differ_in_numbers(group) for group in by_part):  # clip1_001, clip1_002, clip2_001
        groups = by_part
    else:  # 001_left, 001_right, 002_left
        groups = _group(frames, lambda frame: frame.key[position + 1 :])

    if len(groups) == 1:
        yield frames
        return
    for group in groups:
        yield from _split_into_sequences(group)


def _group(frames: list[_Frame], key: Callable[[_Frame], object]) -> list[list[_Frame]]:
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return list(groups.values())


def _differ_in_numbers(frames: list[_Frame]) -> bool:
    return len({frame.key[1::2] for frame in frames}) > 1


def _sequence_name(paths: list[Path]) -> str:
    """Return what the names of a sequence's images share, less the frame number."""
    stems = [path.stem for path in paths]
    backwards = [stem[::-1] for stem in stems]
    start = stems[0][: _shared_length(stems)]
    end = backwards[0][: _shared_length(backwards)][::-1]
    return (start.rstrip(string.digits) + end.lstrip(string.digits)).strip("-_. ")


def _shared_length(sequences: Sequence[Sequence[object]]) -> int:
    """Count the items at the start of some sequences that are the same in all of them."""
    columns = zip(*sequences, strict=False)
    return len(list(itertools.takewhile(lambda column: len(set(column)) == 1, columns)))
