"""Finding triplets: two frames and the true one between them."""

import os
from pathlib import Path

Triplets = dict[str, tuple[Path, Path, Path]]

_MIDDLE = "frame10i11.png"
_SUFFIXES = (".png", ".jpg", ".jpeg")


def find_triplets(folder: Path) -> tuple[Triplets, tuple[str, ...]]:
    """The triplets in and under a folder by name, in order of time, and notes on the choice.

    Vimeo90K has `im1.png` to `im3.png` in each folder, and a list of those that are for testing.
    Middlebury has `frame10.png` and `frame11.png` under `other-data`, and `frame10i11.png` beside
    them or under `other-gt-interp`.
    """
    listing = folder / "tri_testlist.txt"
    notes: tuple[str, ...] = ()
    if listing.is_file():
        root = next((folder / n for n in ("sequences", "target") if (folder / n).is_dir()), folder)
        triplets = {name: _vimeo(root / name, ".png") for name in listing.read_text().split()}
        if not triplets:
            raise ValueError(f"{listing}: the list is empty")
        notes = (f"only the triplets in {listing.name}.",)
    else:
        triplets = _search(folder)
    for path in (path for triplet in triplets.values() for path in triplet):
        if not path.is_file():
            raise FileNotFoundError(f"{path}: missing from its triplet")
    return triplets, notes


def _search(folder: Path) -> Triplets:
    triplets, seen = {}, set()
    for parent, children, files in os.walk(folder, followlinks=True):
        here = Path(parent).resolve()
        children[:] = [] if here in seen else sorted(c for c in children if not c.startswith("."))
        if here not in seen and (triplet := _triplet(here, set(files))):
            name = Path(parent).relative_to(folder).as_posix()
            triplets[here.name if name == "." else name] = triplet
        seen.add(here)
    return triplets


def _triplet(folder: Path, files: set[str]) -> tuple[Path, Path, Path] | None:
    for suffix in _SUFFIXES:
        if len(files & {f"im{k}{suffix}" for k in (1, 2, 3)}) > 1 and f"im4{suffix}" not in files:
            return _vimeo(folder, suffix)
    if "frame10.png" in files:
        for home in (folder, folder.parent.parent / "other-gt-interp" / folder.name):
            if (home / _MIDDLE).is_file():
                return folder / "frame10.png", home / _MIDDLE, folder / "frame11.png"
    return None


def _vimeo(folder: Path, suffix: str) -> tuple[Path, Path, Path]:
    return folder / f"im1{suffix}", folder / f"im2{suffix}", folder / f"im3{suffix}"
