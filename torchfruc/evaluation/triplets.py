"""Finding triplets in the folders that data sets are distributed in."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchfruc.evaluation.lists import Finder, folded, read_list

# In order of time, with the true frame in the middle. Five are a triplet and its neighbours.
Triplet = tuple[Path, ...]

_VIMEO = ("im1", "im2", "im3")
_SEPTUPLET = ("im1", "im3", "im4", "im5", "im7")
_LAYOUTS = {  # by the file that tells them from a folder of frames
    "im7": _SEPTUPLET,
    "frame_01_gt": ("frame_00", "frame_01_gt", "frame_02"),  # UCF101
    "framet": ("frame0", "frame1", "framet", "frame2", "frame3"),  # UCF101, with neighbours
}
_LISTS = {"tri_testlist.txt": "triplets", "sep_testlist.txt": "septuplets"} | {
    f"test-{level}.txt": level for level in ("easy", "medium", "hard", "extreme")
}
_TRUTHS = ("other-gt-interp", "other-gt-interp/other-gt-interp", "gt")  # Middlebury
_SUFFIXES = (".png", ".jpg", ".jpeg")
_IMAGE_PATH = re.compile(r"([^\s,;].*?\.(?:png|jpe?g|bmp|tiff?|webp|ppm))(?=[\s,;]|$)", re.I)


class TripletSet(NamedTuple):
    """One row of the table: triplets by name, and notes on the choice."""

    triplets: dict[str, Triplet]
    notes: tuple[str, ...] = ()


def find_triplets(source: Path) -> dict[str, TripletSet]:
    """The sets that a list file names, or that are in and under a folder.

    Each comes under what to add to the source's name, which is nothing if it is the only one.
    """
    finder = Finder()
    if not source.is_dir():
        return {"": _listed(source, finder)} if source.suffix.lower() == ".txt" else {}
    sets, unlisted = {}, {}
    for name, folder, lists in _walk(source, finder):
        for label, path in lists.items():
            sets[Path(name, label).as_posix()] = _listed(path, finder)
        if not lists:
            unlisted[name] = folder
    if (rest := _search(unlisted, finder)).triplets:
        sets["unlisted"] = rest
    return {f"/{label}" if len(sets) > 1 else "": found for label, found in sets.items()}


def _walk(root: Path, finder: Finder) -> Iterator[tuple[str, Path, dict[str, Path]]]:
    """Each folder with its name and its test lists. A folder with a list is not entered."""
    seen = set()
    for parent, children, _ in os.walk(root, followlinks=True):
        here = Path(parent).resolve()
        if here in seen:
            children.clear()
            continue
        seen.add(here)
        lists = {
            label: home / finder.names(home)[file]
            for home in (Path(parent, finder.names(here).get("eval_modes", "")), Path(parent))
            for file, label in _LISTS.items()
            if file in finder.names(home)
        }
        children[:] = [] if lists else sorted(c for c in children if not c.startswith("."))
        yield Path(parent).relative_to(root).as_posix(), here, lists


def _search(folders: dict[str, Path], finder: Finder) -> TripletSet:
    """The triplets in folders that no list covers."""
    stems = {name: set(_images(folder, finder)) for name, folder in folders.items()}
    for name, found in stems.items():
        if "im8" in found or (name == "." and "im4" in found):  # a video's frames
            stems[name] = set()
    known = {mark for found in stems.values() for mark in found & _LAYOUTS.keys()}
    triplets, untrue = {}, []
    for name, folder in folders.items():
        shown = folder.name if name == "." else name
        if layout := _layout(stems[name], known):
            triplets[shown] = _files(layout, [folder], finder)
        elif "frame10" in stems[name] and (middle := _middlebury_truth(folder, finder)):
            first, last = _files(("frame10", "frame11"), [folder], finder)
            triplets[shown] = first, middle, last
        elif {"frame10", "frame11"} <= stems[name]:
            untrue.append(shown)
        _check(triplets.get(shown, ()))
    notes = (f"skipped for want of frame10i11.png: {', '.join(untrue)}.",) if untrue else ()
    return TripletSet(triplets, notes)


def _layout(stems: set[str], known: set[str]) -> tuple[str, ...] | None:
    """The names in a folder's triplet. Beside others of a `known` kind, it may lack their mark."""
    for mark, names in _LAYOUTS.items():
        if mark in stems or (mark in known and len(set(names) - stems) == 1):
            return names
    return _VIMEO if len(stems & set(_VIMEO)) > 1 and "im4" not in stems else None


def _middlebury_truth(folder: Path, finder: Finder) -> Path | None:
    """Find a scene's truth. It has its own archive, and each may be unpacked in a subfolder."""
    others = [f"{truths}/{folder.name}" for truths in _TRUTHS]
    homes = [folder, *(finder.find(top, other) for top in folder.parents[1:3] for other in others)]
    (middle,) = _files(("frame10i11",), homes, finder)
    return middle if middle.is_file() else None


def _images(folder: Path, finder: Finder) -> dict[str, Path]:
    return {
        key.removesuffix(suffix): folder / name
        for suffix in reversed(_SUFFIXES)
        for key, name in finder.names(folder).items()
        if key.endswith(suffix)
    }


def _files(stems: tuple[str, ...], folders: list[Path], finder: Finder) -> Triplet:
    """Each image from the first of the folders that has it, or where it should have been."""
    found = {k: v for folder in reversed(folders) for k, v in _images(folder, finder).items()}
    return tuple(found.get(stem, folders[0] / f"{stem}.png") for stem in stems)


def _listed(listing: Path, finder: Finder) -> TripletSet:
    """A line names a folder, as in Vimeo90K, or three images, as in SNU-FILM."""
    named: dict[Triplet, str] = {}
    for number, line in read_list(listing):
        where = f"{listing}, line {number}"
        if images := _IMAGE_PATH.findall(line):
            if len(images) != 3:
                raise ValueError(f"{where}: expected a folder or three images, got {line!r}")
            triplet = tuple(_locate(image, listing, finder, where) for image in images)
            name = "/".join(triplet[1].parts[-2:])
            named.setdefault(triplet, f"{name} ({number})" if name in named.values() else name)
            continue
        for name in [line] if _homes(line, listing, finder)[0].is_dir() else line.split():
            homes = _homes(name, listing, finder)
            usual = _SEPTUPLET if folded(listing.name).startswith("sep_") else _VIMEO
            marks = _images(homes[0], finder).keys() & _LAYOUTS.keys()
            triplet = _files(_LAYOUTS[min(marks)] if marks else usual, homes, finder)
            _check(triplet, f" ({where})")
            named.setdefault(triplet, name)
    notes = (f"only the triplets in {listing.name}.",)
    return TripletSet({name: triplet for triplet, name in named.items()}, notes)


def _homes(name: str, listing: Path, finder: Finder) -> list[Path]:
    """Where a listed folder's images are. Vimeo90K's test archive divides them between two."""
    tops = [finder.find(listing.parent, top) for top in ("sequences", "target", "input")]
    homes = [finder.find(top, name) for top in [*filter(Path.is_dir, tops), listing.parent]]
    return [*filter(os.path.isdir, homes)] or homes[:1]


def _locate(image: str, listing: Path, finder: Finder, where: str) -> Path:
    """Find a listed image. SNU-FILM's paths begin with its authors' folders, so try without."""
    parts, home = Path(image).parts, listing.absolute().parent
    for start in range(max(len(parts) - 1, 1)):
        for top in (home, home.parent):
            for inner in ("", "test"):
                if os.path.isfile(path := finder.find(top, str(Path(inner, *parts[start:])))):
                    return path
    raise FileNotFoundError(f"{image}: missing from its triplet ({where})")


def _check(triplet: Triplet, where: str = "") -> None:
    for path in triplet:
        if not os.path.isfile(path):
            raise FileNotFoundError(f"{path}: missing from its triplet{where}")
