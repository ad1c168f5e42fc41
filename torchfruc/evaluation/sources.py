"""Naming what `evaluate` is given, and checking it before any work starts."""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset, Subset

from torchfruc._inputs.containers import unpack_clip
from torchfruc.evaluation.samples import fields_of
from torchfruc.evaluation.triplets import find_triplets
from torchfruc.ops.checks import check_frames

Source = str | os.PathLike[str] | Tensor | Dataset[Any]


def is_path(source: object) -> TypeGuard[str | os.PathLike[str]]:
    """Whether a source names a file or a folder."""
    return isinstance(source, str | os.PathLike)


def find_sources(sources: Any, layout: str | None = None) -> dict[str, Any]:
    """For each row of the table: a tensor, a video's path, a `TripletSet` or a data set."""
    if isinstance(sources, np.ndarray) and sources.dtype.kind in "OU":  # of paths
        sources = sources.tolist()
    if isinstance(sources, IterableDataset | Iterator):
        sources = _streamed(sources, layout)
    elif _holds_samples(sources):
        sources = {_name(sources): sources}
    rows: dict[str, Any] = {}
    for name, source in named(sources, "clip").items():
        sets = {}
        if _holds_samples(source):
            source = Subset(source, range(len(source)))
        elif isinstance(source, Tensor | np.ndarray):
            source = unpack_clip(source, layout or "TCHW")[0]
            check_frames(source, "A clip", "(T, C, H, W)")
        elif is_path(source):
            if source != "-" and not os.path.exists(source):
                raise FileNotFoundError(f"{source}: no such file or folder")
            sets = find_triplets(Path(source))
        elif not isinstance(source, Dataset | Iterator) and not _is_dataset(source):
            raise TypeError(
                f"A source must be a path or a tensor, or a Dataset of triplets, got "
                f"{type(source).__name__}. Of a DataLoader, pass its .dataset."
            )
        rows |= {f"{name}{part}": found for part, found in sets.items()} or {name: source}
    return rows


def named(items: Any, what: str) -> dict[str, Any]:
    """One item, several or a mapping, as a mapping with distinct names."""
    if not isinstance(items, Mapping):
        single = isinstance(items, str | Tensor | np.ndarray | nn.Module | Dataset)
        listed = [items] if single or not isinstance(items, Iterable) else list(items)
        names = [_name(item) for item in listed]
        items = {
            f"{name} ({names[: n + 1].count(name)})" if names.count(name) > 1 else name: item
            for n, (name, item) in enumerate(zip(names, listed, strict=True))
        }
    if not items:
        raise ValueError(f"Nothing to evaluate. Pass at least one {what}.")
    return dict(items)


def _name(item: object) -> str:
    if not is_path(item):
        return getattr(item, "__name__", type(item).__name__)
    path = Path(os.path.abspath(item))
    return path.name if path.is_dir() else path.stem


def _is_indexed(source: object) -> bool:
    return hasattr(source, "__getitem__") and hasattr(source, "__len__")


def _is_dataset(source: object) -> bool:
    """Whether this is a data set in all but its base class."""
    return _is_indexed(source) and not isinstance(source, Iterable)


def _is_sample(item: Any) -> bool:
    """Whether this has named fields, or is a tuple that holds a picture."""
    parts = item if isinstance(item, list | tuple) else ()
    return bool(fields_of(item)) or any(hasattr(x, "shape") or hasattr(x, "mode") for x in parts)


def _holds_samples(source: Any) -> bool:
    """Whether this can be indexed, and holds samples and not sources."""
    if isinstance(source, Tensor | np.ndarray):
        return source.ndim == 5
    if not _is_indexed(source) or isinstance(source, str | bytes | Dataset):
        return False
    if isinstance(source, Mapping) and set(source) != set(range(len(source))):
        return False
    return len(source) > 0 and _is_sample(source[0])


def _streamed(stream: Iterable[Any], layout: str | None) -> Iterable[Any]:
    """A stream of samples is one source. One of paths or of clips is many."""
    rest = iter(stream)
    head = list(itertools.islice(rest, 1))
    items = itertools.chain(head, rest)
    if isinstance(stream, IterableDataset):  # there, a clip of three frames is a sample
        clips = (x for x in head if isinstance(x, Tensor) and x.ndim == 4)
        many = any(map(is_path, head)) or any(x.shape[layout == "CTHW"] > 3 for x in clips)
    else:
        many = not any(map(_is_sample, head))
    return items if many else {_name(stream): items}
