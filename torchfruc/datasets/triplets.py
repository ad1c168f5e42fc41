"""A dataset of frame triplets, for training and scoring interpolators."""

import os
from pathlib import Path
from typing import Any

from torch.utils.data import Dataset
from torchvision import tv_tensors

from torchfruc.datasets.transformed import Transform, check_transform
from torchfruc.datasets.triplet_files.folders import find_triplet_sets
from torchfruc.datasets.triplet_files.images import read_images
from torchfruc.datasets.triplet_files.layouts import Triplet, TripletSet


class NoTripletsError(ValueError):
    """A source exists, but is neither a list of triplets nor a folder that holds any."""


class TripletDataset(Dataset[Any]):
    """The triplets of Vimeo90K, UCF101, SNU-FILM, Middlebury, or a list of your own.

    A sample is `(frame0, truth, frame1)`, where the truth lies halfway between the other two. Each
    is a uint8 RGB `tv_tensors.Image` shaped (3, H, W), so a transform from
    `torchvision.transforms.v2` crops or flips all three alike. A septuplet gives its middle three
    frames.

    Args:
        source: A dataset's folder as it was unpacked, or a `.txt` list. A folder that has a test
            list gives only the test triplets, so name the training list to train on it. Each line
            of a list is a triplet's folder or its three images, relative to the list.
        transform: Called with each whole sample. What it returns takes the sample's place.

    Attributes:
        triplets: For each sample, its `name` and the `paths` of its images.
        sets: The same triplets in groups that are scored apart, such as the levels of SNU-FILM.

    Raises:
        FileNotFoundError: If the source, or an image of any triplet, is missing.
        ValueError: If the source holds no triplets, or a list cannot be read.

    Example:
        >>> import tempfile
        >>> from PIL import Image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name in ("im1.png", "im2.png", "im3.png"):
        ...         Image.new("RGB", (448, 256)).save(f"{folder}/{name}")
        ...     frame0, truth, frame1 = TripletDataset(folder)[0]
        >>> truth.shape
        torch.Size([3, 256, 448])
    """

    def __init__(
        self, source: str | os.PathLike[str], *, transform: Transform | None = None
    ) -> None:
        if not os.path.exists(source):
            raise FileNotFoundError(f"{source}: no such file or folder")
        self.transform = None if transform is None else check_transform(transform)
        self.source = Path(source)
        self.sets = [_with_absolute_paths(found) for found in find_triplet_sets(self.source)]
        self.triplets = [triplet for each_set in self.sets for triplet in each_set.triplets]
        if not self.triplets:
            raise NoTripletsError(
                f"{source}: found no triplets. Give a .txt list, or a folder whose subfolders hold "
                "im1.png, im2.png and im3.png. For videos, use VideoClipDataset(sources, 3)."
            )

    def __len__(self) -> int:
        return len(self.triplets)

    def __getitem__(self, index: int) -> Any:
        paths = self.triplets[index].paths
        if len(paths) == 5:
            paths = paths[1:-1]
        sample = tuple(tv_tensors.Image(frame) for frame in read_images(*paths))
        return sample if self.transform is None else self.transform(sample)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.source)!r}, {len(self)} triplets)"


def _with_absolute_paths(triplet_set: TripletSet) -> TripletSet:
    """Return a set that can still be read after the working directory has changed."""
    here = Path.cwd()
    triplets = [
        Triplet(name, tuple(here / path for path in paths)) for name, paths in triplet_set.triplets
    ]
    return triplet_set._replace(triplets=triplets)
