"""A user's dataset with a transform added."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch.utils.data import Dataset, IterableDataset

from torchfruc._utils.limits import check_integer

Transform = Callable[[Any], Any]


class TransformedDataset(Dataset[Any]):
    """A map-style dataset with a transform applied to each whole sample.

    Args:
        dataset: Anything with `len` and indexing.
        transform: Such as `UpconvertFrameRate(2)`, or a `v2.Compose`.
        seed: Gives each sample the same draws from torch's CPU generator in every epoch, worker
            and rank, as validation needs. By default they are new each time.

    Example:
        >>> from torchfruc.transforms import UpconvertFrameRate
        >>> samples = [(torch.zeros(4, 3, 32, 32), "still")]
        >>> clip, label = TransformedDataset(samples, UpconvertFrameRate(2))[0]
        >>> len(clip), label
        (7, 'still')
    """

    def __init__(self, dataset: Any, transform: Transform, *, seed: int | None = None) -> None:
        if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__getitem__"):
            raise TypeError(
                f"dataset must support indexing, but {type(dataset).__name__} does not. For an "
                "iterable, use TransformedIterable."
            )
        self.dataset = dataset
        self.transform = check_transform(transform)
        self.seed = None if seed is None else check_integer("seed", seed, 0, 2**64 - 1)

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: Any) -> Any:
        if self.seed is None:
            return self.transform(self.dataset[index])
        index = range(len(self))[index]  # so that -1 gets the draws of the last sample
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(zlib.crc32(f"{self.seed} {index}".encode()))
            return self.transform(self.dataset[index])


class TransformedIterable(IterableDataset[Any]):
    """An iterable dataset with a transform applied to each whole sample.

    Args:
        dataset: Any iterable. Sharing its samples out among a loader's workers is up to it.
        transform: Such as `UpconvertFrameRate(2)`, or a `v2.Compose`.

    Example:
        >>> from torchfruc.transforms import UpconvertFrameRate
        >>> clips = (torch.zeros(length, 3, 32, 32) for length in (2, 3))
        >>> [len(clip) for clip in TransformedIterable(clips, UpconvertFrameRate(2))]
        [3, 5]
    """

    def __init__(self, dataset: Iterable[Any], transform: Transform) -> None:
        self.dataset = dataset
        self.transform = check_transform(transform)

    def __iter__(self) -> Iterator[Any]:
        return map(self.transform, self.dataset)


def check_transform(transform: Transform) -> Transform:
    """Return the transform, if it can be called on a sample."""
    if isinstance(transform, type) or not callable(transform):
        raise TypeError(
            f"transform must be a callable such as UpconvertFrameRate(2), got {transform!r}."
        )
    return transform
