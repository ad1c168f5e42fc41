"""What the public datasets call the images of a triplet."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchfruc.datasets.triplet_files.finder import FileFinder

# A layout gives the images' names in order of time, with the true frame in the middle. Where it
# has five, the first and the last are the neighbours of frame0 and frame1.
Layout = tuple[str, ...]

VIMEO_TRIPLET = ("im1", "im2", "im3")
VIMEO_SEPTUPLET = ("im1", "im3", "im4", "im5", "im7")
UCF101 = ("frame_00", "frame_01_gt", "frame_02")
UCF101_WITH_NEIGHBOURS = ("frame0", "frame1", "framet", "frame2", "frame3")

# The layouts that can be recognised by one image, which the other layouts do not have.
LAYOUT_BY_MARKER = {
    "im7": VIMEO_SEPTUPLET,
    "frame_01_gt": UCF101,
    "framet": UCF101_WITH_NEIGHBOURS,
}


class Triplet(NamedTuple):
    """A triplet's name, and its three or five images in order of time."""

    name: str
    paths: tuple[Path, ...]


class TripletSet(NamedTuple):
    """Triplets that are scored together, such as one level of SNU-FILM.

    Attributes:
        label: What tells this set from the others under the same folder.
        triplets: In the order of their list, or else of their names.
        notes: Sentences that say what was left out.
        has_fixed_order: Whether the images' names say which one is the truth. In a list of
            images, only their order on the line does.
    """

    label: str
    triplets: list[Triplet]
    notes: tuple[str, ...] = ()
    has_fixed_order: bool = True


def layout_paths(layout: Layout, folders: Sequence[Path], finder: FileFinder) -> tuple[Path, ...]:
    """Take each image of a layout from the first of the `folders` that has it.

    For a missing image, this gives the path that it should have had.
    """
    paths = []
    for stem in layout:
        candidates = (finder.image(folder, stem) for folder in folders)
        paths.append(next(filter(None, candidates), folders[0] / f"{stem}.png"))
    return tuple(paths)


def check_complete(paths: Sequence[Path], listed_at: str | None = None) -> None:
    """Refuse a triplet that lacks an image. `listed_at` is the line of a list that names it."""
    for path in paths:
        if not os.path.isfile(path):
            where = f" ({listed_at})" if listed_at else ""
            raise FileNotFoundError(f"{path}: missing from its triplet{where}")
