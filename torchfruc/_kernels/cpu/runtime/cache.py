"""Compiled kernels on disk. Whatever goes wrong here means compiling again, never an error.

An entry is one file that appears whole and starts with a checksum. Its name says all that the code
depends on, so there is no index to keep in step, and writers need no lock to be safe.

Numba's own cache does not serve: it misses edits to helpers in other files, runs damaged machine
code, raises on a full disk, and ignores a warm cache that has become read-only.
"""

import contextlib
import functools
import hashlib
import os
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba

from torchfruc._kernels.cpu.runtime.target import MACHINE

if sys.platform != "win32":
    import fcntl

_PACKAGE = Path(__file__).parents[3]
_IN_TREE = _PACKAGE / "_kernels" / "cpu" / "__pycache__"
_TEMPORARY = "torchfruc-kernels"
# A test checks that kernels import nothing else.
_SOURCES = "_kernels/cpu/**/*.py", "_kernels/arguments.py", "_tuning/*.py"
_VERSIONS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def fingerprint() -> str | None:
    """A hash of all that kernels are made from, or None if there is no source to read."""
    paths = sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern))
    return _digest(*(path.read_bytes() for path in paths)) if paths else None


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _make(folder: Path) -> None:
    """Make a folder that others cannot write to, whatever the umask allows."""
    mode = 0o700 if folder.name.startswith(_TEMPORARY) else 0o755
    folder.parent.mkdir(mode, parents=True, exist_ok=True)
    folder.mkdir(mode, exist_ok=True)


def _writable(folder: Path) -> bool:
    try:
        _make(folder)
        (probe := folder / f"{uuid.uuid4().hex}.tmp").touch()
        probe.unlink()
    except OSError:
        return False
    return True


def _open_to_all(status: os.stat_result) -> bool:
    return sys.platform != "win32" and bool(status.st_mode & stat.S_IWOTH)


def _is_safe(folder: Path) -> bool:
    """Whether no stranger can put a file in `folder`. Loading an entry runs the code in it."""
    if folder == _IN_TREE or not os.path.exists(folder.parent):
        return True  # Python itself runs what lies beside the package
    parent = folder.parent.stat()
    # In a sticky folder such as /tmp, anyone may add a name but only its owner can replace it.
    if _open_to_all(parent) and not parent.st_mode & stat.S_ISVTX:
        return False
    if not os.path.exists(folder):
        return True
    if _open_to_all(parent) and folder.lstat().st_uid not in (0, os.getuid()):
        return False
    return not _open_to_all(folder.stat())


def _choices() -> Iterator[Path]:
    yield Path(numba.config.CACHE_DIR, "torchfruc") if numba.config.CACHE_DIR else _IN_TREE
    with contextlib.suppress(RuntimeError):  # a user with no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchfruc")
    with contextlib.suppress(OSError):
        yield temporary_folder()


def temporary_folder() -> Path:
    """Return this user's own folder among the temporary files, which is the last resort.

    Its name is fixed, so that workers and later runs find what an earlier process compiled.
    """
    user = "" if sys.platform == "win32" else f"-{os.getuid()}"
    return Path(tempfile.gettempdir(), _TEMPORARY + user)


@functools.cache
def folders() -> tuple[list[Path], Path | None]:
    """Return where entries are looked for, and the last of those, where they are written."""
    readable = []
    for folder in filter(_is_safe, _choices()):
        writable = _writable(folder)
        if _is_safe(folder):  # a stranger may have made it first
            readable.append(folder)
            if writable:
                return readable, folder
    return readable, None


class Entry:
    """The place of one kernel, compiled for one signature and this processor."""

    def __init__(self, function: Callable[..., Any], source: str, signature: object) -> None:
        settings = int(numba.config.OPT), numba.config.BOUNDSCHECK
        variant = _digest(function.__module__, signature, MACHINE, _VERSIONS, settings)
        self._kernel = f"{function.__module__.removeprefix('torchfruc._')}.{function.__name__}"
        self._source = source
        self._name = f"{self._kernel}-{source}-{variant}.nbc"

    def read(self) -> bytes | None:
        """What was written, if a whole copy is there."""
        for folder in folders()[0]:
            with contextlib.suppress(OSError):
                path = folder / self._name
                if folder != _IN_TREE and _open_to_all(path.stat()):
                    continue
                data = path.read_bytes()
                if data[:32] == self._checksum(data[32:]):
                    return data[32:]
        return None

    def write(self, data: bytes) -> bool:
        """Keep `data` if there is room, and say whether there was."""
        if (folder := folders()[1]) is None:
            return False
        partial = folder / f"{uuid.uuid4().hex}.tmp"
        with contextlib.suppress(OSError):
            _make(folder)
            if folder == _IN_TREE:  # any other may serve several installs
                self._drop_outdated(folder)
            partial.touch(0o644)
            partial.write_bytes(self._checksum(data) + data)
            partial.replace(folder / self._name)
            return True
        _remove(partial)
        return False

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """Let one process compile while the others wait for its result, where there are locks."""
        with contextlib.ExitStack() as stack:
            if (folder := folders()[1]) and sys.platform != "win32":
                with contextlib.suppress(OSError):
                    path = (folder / self._name).with_suffix(".lock")
                    fcntl.lockf(stack.enter_context(path.open("w")), fcntl.LOCK_EX)
                    stack.callback(_remove, path)
            yield

    def _checksum(self, data: bytes) -> bytes:
        return hashlib.sha256(self._name.encode() + data).digest()

    def _drop_outdated(self, folder: Path) -> None:
        for path in folder.glob(f"{self._kernel}-*.nbc"):
            if self._source not in path.name:
                _remove(path)
