"""Turning what `evaluate` is given into rows of its table, and checking them before any work."""

import itertools
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset

from torchfruc._inputs.containers import unpack_clip
from torchfruc.evaluation.clips import Clip, ImageSequence, TensorClip, VideoFile, is_video
from torchfruc.evaluation.ranges import Peak, RangeCheck
from torchfruc.evaluation.samples import (
    Sample,
    fields_of,
    is_picture,
    read_sample,
)
from torchfruc.ops.checks import check_frames

# `torchfruc.datasets` is imported only where it is used. It loads torchvision, which takes seconds.
if TYPE_CHECKING:
    from torchfruc.datasets import TripletDataset
    from torchfruc.datasets.triplet_files.layouts import TripletSet

Footage = str | os.PathLike[str] | Tensor | Dataset[Any]


class Triplets(NamedTuple):
    """Samples that can be read once. They are either images as stored, or a user's tensors."""

    samples: Iterable[Sample]
    are_files: bool


class Row(NamedTuple):
    """What one row of the table is to score, with its name and any notes on how it was found."""

    name: str
    content: Clip | Triplets
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `evaluate` that say how to read the sources."""

    layout: str | None
    peak: Peak | None
    size: str | None
    pixel_format: str | None


def find_rows(sources: Any, options: ReadOptions) -> list[Row]:
    """Return the rows for the `sources` of `evaluate`. A folder may give several."""
    if isinstance(sources, np.ndarray) and sources.dtype.kind in "OU":  # an array of paths
        sources = sources.tolist()
    if isinstance(sources, IterableDataset | Iterator):
        sources = _sort_out_stream(sources, options.layout)
    elif _holds_samples(sources):
        sources = {_default_name(sources): sources}

    rows = []
    for name, source in with_names(sources, "clip").items():
        rows += _rows_of(str(name), source, options)
    names = _make_distinct([row.name for row in rows])
    return [row._replace(name=name) for row, name in zip(rows, names, strict=True)]


def with_names(items: Any, what: str) -> dict[str, Any]:
    """Turn one item, several items or a mapping into a mapping with distinct names."""
    if not isinstance(items, Mapping):
        is_single = isinstance(items, str | Tensor | np.ndarray | nn.Module | Dataset)
        listed = [items] if is_single or not isinstance(items, Iterable) else list(items)
        names = _make_distinct([_default_name(item) for item in listed])
        items = dict(zip(names, listed, strict=True))
    if not items:
        raise ValueError(f"Nothing to evaluate. Pass at least one {what}.")
    return dict(items)


def _rows_of(name: str, source: Any, options: ReadOptions) -> list[Row]:
    """Return the rows for one source."""
    if _is_path(source):
        return _rows_of_path(name, source, options)
    if isinstance(source, Tensor | np.ndarray) and not _holds_samples(source):
        return [Row(name, _tensor_clip(name, source, options))]

    from torchfruc.datasets import TripletDataset

    if type(source) is TripletDataset:  # a subclass may give other samples than its files
        return _rows_of_triplet_dataset(name, source, options)
    samples: Any
    if isinstance(source, IterableDataset | Iterator):
        samples = source
    elif _is_indexed(source) and (_holds_samples(source) or not isinstance(source, Iterable)):
        samples = (source[index] for index in range(len(source)))
    elif isinstance(source, Dataset):  # it has no length, so it ends with an IndexError
        samples = source
    else:
        raise TypeError(
            f"A source must be a path or a tensor, or a Dataset of triplets, got "
            f"{type(source).__name__}. Of a DataLoader, pass its .dataset."
        )
    read = (read_sample(sample, str(index), options.layout) for index, sample in enumerate(samples))
    return [Row(name, Triplets(read, are_files=False))]


def _tensor_clip(name: str, source: Tensor | np.ndarray, options: ReadOptions) -> TensorClip:
    frames, _ = unpack_clip(source, options.layout)
    check_frames(frames, "A clip", "(T, C, H, W)")
    range_check = RangeCheck(options.peak, name)
    pixel_range = range_check.add(frames)
    range_check.finish()
    return TensorClip(frames, pixel_range)


def _rows_of_path(name: str, path: str | os.PathLike[str], options: ReadOptions) -> list[Row]:
    """Return a row for a video, or a row for each set of triplets or clip in a list or a folder."""
    if path != "-" and not os.path.exists(path):  # "-" is standard input
        raise FileNotFoundError(f"{path}: no such file or folder")
    if not os.path.isdir(path) and Path(path).suffix.lower() != ".txt":
        return [Row(name, VideoFile(path, options.size, options.pixel_format))]

    from torchfruc.datasets.triplets import NoTripletsError, TripletDataset

    try:
        dataset = TripletDataset(path)
    except NoTripletsError:
        return _rows_of_clip_folder(name, Path(path), options)
    _refuse_videos_beside(dataset)
    return _rows_of_triplet_dataset(name, dataset, options)


def _refuse_videos_beside(dataset: "TripletDataset") -> None:
    """Refuse a folder of triplets and videos, unless a test list says what is to be scored."""
    from torchfruc.datasets.triplet_files.finder import walk_folders
    from torchfruc.datasets.triplet_files.folders import UNLISTED

    if all(triplet_set.label != UNLISTED for triplet_set in dataset.sets):
        return
    for folder, _ in walk_folders(dataset.source):
        for path in sorted(folder.iterdir()):
            if is_video(path):
                raise ValueError(
                    f"{dataset.source}: holds both triplets and videos, such as {path}. They share "
                    "no mean, so name the videos, or a folder or list of triplets alone."
                )


def _rows_of_clip_folder(name: str, folder: Path, options: ReadOptions) -> list[Row]:
    """Return a row for each video and each sequence of images in and under a folder."""
    from torchfruc.evaluation.folders import find_clips

    clips, notes = find_clips(folder)
    rows: list[Row] = []
    for label, files in clips:
        content: Clip
        if isinstance(files, list):
            content = ImageSequence(files)
        else:
            content = VideoFile(files, options.size, options.pixel_format)
        row_name = name if len(clips) == 1 or label == "." else f"{name}/{label}"
        rows.append(Row(row_name, content, () if rows else notes))
    return rows


def _rows_of_triplet_dataset(
    name: str, dataset: "TripletDataset", options: ReadOptions
) -> list[Row]:
    """Return a row for each of a dataset's sets, such as the four levels of SNU-FILM."""
    rows = []
    start = 0
    for triplet_set in dataset.sets:
        samples = _samples_of_set(dataset, triplet_set, start, options.layout)
        row_name = name if len(dataset.sets) == 1 else f"{name}/{triplet_set.label}"
        content = Triplets(samples, are_files=dataset.transform is None)
        rows.append(Row(row_name, content, triplet_set.notes))
        start += len(triplet_set.triplets)
    return rows


def _samples_of_set(
    dataset: "TripletDataset", triplet_set: "TripletSet", start: int, layout: str | None
) -> Iterator[Sample]:
    """Read the samples of a set whose first has the index `start` in the dataset."""
    from torchfruc.datasets.triplet_files.images import read_images

    for index, triplet in enumerate(triplet_set.triplets, start):
        if dataset.transform is None:
            # Unlike `dataset[index]`, this includes the neighbouring frames of a septuplet.
            frames = read_images(*triplet.paths)
            yield Sample(triplet.name, frames, truth_is_marked=triplet_set.has_fixed_order)
        else:
            yield read_sample(dataset[index], triplet.name, layout)


def _default_name(item: object) -> str:
    """Name a file by its stem, a folder or a function by its name, and all else by its class."""
    if not _is_path(item):
        return getattr(item, "__name__", type(item).__name__)
    path = Path(os.path.abspath(item))
    return path.name if path.is_dir() else path.stem


def _make_distinct(names: Sequence[str]) -> list[str]:
    """Number the names that occur more than once, as "clip (1)" and "clip (2)"."""
    totals = Counter(names)
    counters = {name: itertools.count(1) for name in totals}
    distinct = []
    for name in names:
        numbered = name
        # This also passes over a number that another name already has.
        while totals[name] > 1 and numbered in totals:
            numbered = f"{name} ({next(counters[name])})"
        distinct.append(numbered)
    return distinct


def _is_path(source: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(source, str | os.PathLike)


def _is_indexed(source: object) -> bool:
    return hasattr(source, "__getitem__") and hasattr(source, "__len__")


def _is_sample(item: Any) -> bool:
    """Whether this is a dataset's sample, and not a source: a record, or a tuple with a picture."""
    parts = item if isinstance(item, list | tuple) else ()
    return bool(fields_of(item)) or any(map(is_picture, parts))


def _holds_samples(source: Any) -> bool:
    """Whether this can be indexed, and its first item is a sample and not a source."""
    if isinstance(source, Tensor | np.ndarray):
        return source.ndim == 5
    if not _is_indexed(source) or isinstance(source, str | bytes | Dataset):
        return False
    if isinstance(source, Mapping) and set(source) != set(range(len(source))):
        return False  # its keys are the names of sources
    return len(source) > 0 and _is_sample(source[0])


def _sort_out_stream(stream: Iterable[Any], layout: str | None) -> Iterable[Any]:
    """Tell by its first item whether a stream is one source of samples, or yields many sources."""
    items = iter(stream)
    head = list(itertools.islice(items, 1))
    items = itertools.chain(head, items)
    if isinstance(stream, IterableDataset):
        yields_sources = any(_is_path(item) or _is_long_clip(item, layout) for item in head)
    else:
        yields_sources = not any(map(_is_sample, head))
    return items if yields_sources else {_default_name(stream): items}


def _is_long_clip(item: Any, layout: str | None) -> bool:
    """Whether this is a clip of more frames than a triplet has."""
    time_dim = 1 if layout == "CTHW" else 0
    return isinstance(item, Tensor) and item.ndim == 4 and item.shape[time_dim] > 3
