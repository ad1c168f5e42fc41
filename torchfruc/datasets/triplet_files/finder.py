"""Looking up files in datasets that were made on another operating system."""

import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg")  # in order of preference


class FileFinder:
    """Finds files whatever the letter case of their names, as Windows and macOS do.

    Each folder is listed once, however many files are looked up in it.
    """

    def __init__(self) -> None:
        self._listings: dict[Path, dict[str, str]] = {}

    def names(self, folder: Path) -> dict[str, str]:
        """Map the lower-case names in a folder to their real spelling. A missing one is empty."""
        if folder not in self._listings:
            names = sorted(os.listdir(folder)) if os.path.isdir(folder) else []
            self._listings[folder] = {_lower_case(name): name for name in names}
        return self._listings[folder]

    def find(self, folder: Path, relative: str) -> Path:
        """Return `folder / relative` as it is spelt on disk, or as given if it does not exist."""
        path = folder / relative
        if os.path.exists(path):
            return path
        path = folder
        for part in Path(relative).parts:
            if os.path.exists(path / part):
                path = path / part
            else:
                path = path / self.names(path).get(_lower_case(part), part)
        return path

    def image(self, folder: Path, stem: str) -> Path | None:
        """Return the PNG or JPEG image in a folder whose name, less its suffix, is `stem`."""
        names = self.names(folder)
        for suffix in _IMAGE_SUFFIXES:
            if stem + suffix in names:
                return folder / names[stem + suffix]
        return None

    def count_images(self, folder: Path) -> int:
        """Count the PNG and JPEG images in a folder, less the hidden ones."""
        names = self.names(folder)
        return sum(name.endswith(_IMAGE_SUFFIXES) and not name.startswith(".") for name in names)


def walk_folders(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Yield `root` and each folder under it that is not hidden, in order of name.

    Each comes with the names of its subfolders. As with `os.walk`, clear that list to skip them.
    Links are followed, but no folder is visited twice.
    """
    visited = set()
    for parent, subfolders, _ in os.walk(root, onerror=_reraise, followlinks=True):
        real_path = os.path.realpath(parent)
        if real_path in visited:
            subfolders.clear()
            continue
        visited.add(real_path)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        yield Path(parent), subfolders


def _reraise(error: OSError) -> None:
    # By default, `os.walk` silently leaves out a folder that it cannot read.
    raise error


def _lower_case(name: str) -> str:
    # macOS stores an accented letter as two code points, where an editor saves one.
    return unicodedata.normalize("NFC", name).casefold()
