"""List files as editors and shells save them, and the files that they name."""

import codecs
import os
import unicodedata
from pathlib import Path

_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLANK = " \t\N{NO-BREAK SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\x1a"  # the last is DOS's end of file


def read_list(path: Path) -> list[tuple[int, str]]:
    """The entries of a list with their line numbers. Paths in them have forward slashes."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data:  # UTF-16 with no mark
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not Unicode text; save the list as UTF-8") from None
    lines = [line.replace('"', "").replace("\\", "/").strip(_BLANK) for line in text.splitlines()]
    entries = [(n, line) for n, line in enumerate(lines, 1) if line and not line.startswith("#")]
    if not entries:
        raise ValueError(f"{path}: the list is empty")
    return entries


def folded(name: str) -> str:
    """A name as Windows and macOS compare it."""
    return unicodedata.normalize("NFC", name).casefold()


class Finder:
    """Finds files whatever the letter case of their names. It reads each folder once."""

    def __init__(self) -> None:
        self._folders: dict[Path, dict[str, str]] = {}

    def names(self, folder: Path) -> dict[str, str]:
        """What a folder holds, by folded name. Nothing if there is no such folder."""
        if folder not in self._folders:
            found = sorted(os.listdir(folder)) if os.path.isdir(folder) else []
            self._folders[folder] = {folded(name): name for name in found}
        return self._folders[folder]

    def find(self, folder: Path, relative: str) -> Path:
        """`folder / relative` as it is spelt on disk, or as it is given where it is missing."""
        for part in Path(relative).parts:
            exact = os.path.exists(folder / part)
            folder /= part if exact else self.names(folder).get(folded(part), part)
        return folder
