"""Reading list files, in which each line names a triplet's folder or its three images."""

import os
import re
from pathlib import Path

from torchfruc.datasets.triplet_files import layouts
from torchfruc.datasets.triplet_files.finder import FileFinder
from torchfruc.datasets.triplet_files.layouts import Triplet, TripletSet

SNU_FILM_LISTS = {f"test-{level}.txt": level for level in ("easy", "medium", "hard", "extreme")}

# Where Vimeo90K keeps the listed folders. Its test archive divides each between the last two.
_VIMEO_ROOTS = ("sequences", "target", "input")

# Paths may contain spaces, so a line is split after each image's suffix.
_IMAGE_SUFFIX = re.compile(r"(\.(?:png|jpe?g|bmp|tiff?|webp|ppm))(?=[\s,;]|$)", re.IGNORECASE)
_BLANKS = " \t\N{NO-BREAK SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\x1a"  # 0x1a ends a DOS file
_SEPARATORS = _BLANKS + ",;"


def read_list(list_file: Path, finder: FileFinder, label: str = "") -> TripletSet:
    """Return a triplet for each line of a list, after checking that all its images exist."""
    vimeo_roots = [finder.find(list_file.parent, name) for name in _VIMEO_ROOTS]
    roots = [root for root in vimeo_roots if root.is_dir()] + [list_file.parent]

    triplets = []
    used_names = set()
    has_fixed_order = True
    for number, line in _read_lines(list_file):
        listed_at = f"{list_file}, line {number}"
        if images := _split_images(line, listed_at):
            paths = tuple(_find_image(image, list_file, finder) for image in images)
            name = "/".join(paths[1].parts[-2:])
            has_fixed_order = False
        else:
            paths = _images_in_folder(line, roots, list_file, finder)
            name = line
        layouts.check_complete(paths, listed_at)
        if name in used_names:
            name = f"{name} ({number})"
        used_names.add(name)
        triplets.append(Triplet(name, paths))

    if not triplets:
        raise ValueError(f"{list_file}: the list is empty")
    notes = (f"only the triplets in {list_file.name}.",)
    return TripletSet(label, triplets, notes, has_fixed_order)


def _read_lines(list_file: Path) -> list[tuple[int, str]]:
    """Return the numbered lines that are not blank or comments, with forward slashes in paths."""
    not_utf8 = f"{list_file}: cannot be read as UTF-8 text; save the list as UTF-8"
    try:
        text = list_file.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError(not_utf8) from None
    if "\0" in text:  # UTF-16 without a byte order mark decodes, but to nonsense
        raise ValueError(not_utf8)

    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        line = line.replace('"', "").replace("\\", "/").strip(_BLANKS)
        if line and not line.startswith("#"):
            lines.append((number, line))
    return lines


def _split_images(line: str, listed_at: str) -> list[str]:
    """Return the three images on a line, or nothing if it names a folder."""
    *parts, rest = _IMAGE_SUFFIX.split(line)
    if not parts:
        return []
    stems = [stem.lstrip(_SEPARATORS) for stem in parts[::2]]
    suffixes = parts[1::2]
    # A further column could be the truth's time, so ignoring it could give a wrong score.
    has_further_column = rest.partition("#")[0].strip(_SEPARATORS) != ""
    if len(stems) != 3 or has_further_column:
        raise ValueError(
            f"{listed_at}: expected a folder or three images and nothing else, got {line!r}"
        )
    return [stem + suffix for stem, suffix in zip(stems, suffixes, strict=True)]


def _images_in_folder(
    name: str, roots: list[Path], list_file: Path, finder: FileFinder
) -> tuple[Path, ...]:
    """Return the images of the folder that a line names, which may be under any of the `roots`."""
    candidates = [finder.find(root, name) for root in roots]
    folders = [folder for folder in candidates if os.path.isdir(folder)] or candidates[:1]

    is_septuplet_list = list_file.name.lower().startswith("sep_")
    layout: layouts.Layout = layouts.VIMEO_SEPTUPLET if is_septuplet_list else layouts.VIMEO_TRIPLET
    for marker, marked_layout in layouts.LAYOUT_BY_MARKER.items():
        if finder.image(folders[0], marker):
            layout = marked_layout
    return layouts.layout_paths(layout, folders, finder)


def _find_image(image: str, list_file: Path, finder: FileFinder) -> Path:
    """Return the path of a listed image, or the path that it should have had."""
    path = finder.find(list_file.parent, image)
    is_snu_film = list_file.name.lower() in SNU_FILM_LISTS or "snu-film/" in image.lower()
    if os.path.isfile(path) or not is_snu_film:
        return path

    # SNU-FILM's lists begin each path with its authors' own folders, "data/SNU-FILM/test/". The
    # lists lie beside the images, beside their folder "test", or in a subfolder "eval_modes".
    parts = Path(image).parts
    home = list_file.absolute().parent
    for dropped in range(len(parts) - 1):
        for root in (home, home / "test", home.parent, home.parent / "test"):
            candidate = finder.find(root, os.path.join(*parts[dropped:]))
            if os.path.isfile(candidate):
                return candidate
    return path
