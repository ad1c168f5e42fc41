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
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba

from torchfruc.kernels.cpu.runtime.target import MACHINE

if sys.platform != "win32":
    import fcntl

_PACKAGE = Path(__file__).parents[3]
_IN_TREE = _PACKAGE / "kernels" / "cpu" / "__pycache__"
# A test checks that kernels import nothing else.
_SOURCES = "kernels/cpu/**/*.py", "kernels/arguments.py", "tuning/*.py"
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


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (probe := folder / f"{uuid.uuid4().hex}.tmp").touch()
        probe.unlink()
    except OSError:
        return False
    return True


def _choices() -> Iterator[Path]:
    yield Path(numba.config.CACHE_DIR, "torchfruc") if numba.config.CACHE_DIR else _IN_TREE
    with contextlib.suppress(RuntimeError):  # a user with no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchfruc")


@functools.cache
def folders() -> tuple[list[Path], Path | None]:
    """Where entries are looked for, and the last of those, where they are written, if any."""
    tried = []
    for folder in _choices():
        tried.append(folder)
        if _writable(folder):
            return tried, folder
    return tried, None


class Entry:
    """The place of one kernel, compiled for one signature and this processor."""

    def __init__(self, function: Callable[..., Any], source: str, signature: object) -> None:
        settings = int(numba.config.OPT), numba.config.BOUNDSCHECK
        variant = _digest(function.__module__, signature, MACHINE, _VERSIONS, settings)
        self._kernel = f"{function.__module__.removeprefix('torchfruc.')}.{function.__name__}"
        self._source = source
        self._name = f"{self._kernel}-{source}-{variant}.nbc"

    def read(self) -> bytes | None:
        """What was written, if a whole copy is there."""
        for folder in folders()[0]:
            with contextlib.suppress(OSError):
                data = (folder / self._name).read_bytes()
                if data[:32] == self._checksum(data[32:]):
                    return data[32:]
        return None

    def write(self, data: bytes) -> bool:
        """Keep `data` if there is room, and say whether there was."""
        if (folder := folders()[1]) is None:
            return False
        partial = folder / f"{uuid.uuid4().hex}.tmp"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if folder == _IN_TREE:  # any other may serve several installs
                self._drop_outdated(folder)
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
