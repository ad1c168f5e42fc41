"""Compiled kernels on disk. Whatever goes wrong here means compiling again, never an error.

An entry is one file, which is written atomically and starts with a checksum. Its name is a hash of
all that the code depends on, so there is no index to keep in step, and writers need no lock.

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
_CHECKSUM_BYTES = 32
# An edit to any of these files outdates all entries. A test checks that kernels import no others.
_SOURCES = "_kernels/cpu/**/*.py", "_kernels/arguments.py", "_tuning/*.py"
_VERSIONS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def fingerprint() -> str | None:
    """Return a hash of the kernels' source files, or None if there is no source to read."""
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
        probe = folder / f"{uuid.uuid4().hex}.tmp"
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True


def _world_writable(status: os.stat_result) -> bool:
    return sys.platform != "win32" and bool(status.st_mode & stat.S_IWOTH)


def _is_safe(folder: Path) -> bool:
    """Return whether no other user can put a file in `folder`. Loading an entry runs its code."""
    if folder == _IN_TREE:
        return True  # whoever can write here can change the package itself
    if not os.path.exists(folder.parent):
        return True  # `_make` will create it with safe permissions
    parent = folder.parent.stat()
    # In a sticky folder such as /tmp, anyone may add a name but only its owner can replace it.
    if _world_writable(parent) and not parent.st_mode & stat.S_ISVTX:
        return False
    if not os.path.exists(folder):
        return True
    if _world_writable(parent) and folder.lstat().st_uid not in (0, os.getuid()):
        return False
    return not _world_writable(folder.stat())


def _choices() -> Iterator[Path]:
    """Yield the folders that the cache may use, from the most to the least preferred."""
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
    """Return the folders to read entries from, and the one to write to, if any is writable."""
    readable = []
    for folder in filter(_is_safe, _choices()):
        writable = _writable(folder)
        if _is_safe(folder):  # again, since another user may have just created it
            readable.append(folder)
            if writable:
                return readable, folder
    return readable, None


class Entry:
    """The cache file of one kernel, compiled for one signature and this processor."""

    def __init__(self, function: Callable[..., Any], source: str, signature: object) -> None:
        settings = int(numba.config.OPT), numba.config.BOUNDSCHECK
        variant = _digest(function.__module__, signature, MACHINE, _VERSIONS, settings)
        self._kernel = f"{function.__module__.removeprefix('torchfruc._')}.{function.__name__}"
        self._source = source
        self._name = f"{self._kernel}-{source}-{variant}.nbc"

    def read(self) -> bytes | None:
        """Return what was written, if an undamaged copy is there."""
        readable, _ = folders()
        for folder in readable:
            with contextlib.suppress(OSError):
                path = folder / self._name
                if folder != _IN_TREE and _world_writable(path.stat()):
                    continue
                contents = path.read_bytes()
                data = contents[_CHECKSUM_BYTES:]
                if contents[:_CHECKSUM_BYTES] == self._checksum(data):
                    return data
        return None

    def write(self, data: bytes) -> bool:
        """Store `data`, and return whether that succeeded."""
        _, folder = folders()
        if folder is None:
            return False
        partial = folder / f"{uuid.uuid4().hex}.tmp"
        with contextlib.suppress(OSError):
            _make(folder)
            if folder == _IN_TREE:  # any other folder may serve other installs, with other sources
                self._drop_outdated(folder)
            partial.touch(0o644)
            partial.write_bytes(self._checksum(data) + data)
            partial.replace(folder / self._name)
            return True
        _remove(partial)
        return False

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Let one process compile while the others wait for its result, where there are locks."""
        _, folder = folders()
        with contextlib.ExitStack() as stack:
            if folder and sys.platform != "win32":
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
