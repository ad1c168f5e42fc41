"""Compiling kernels once, keeping them on disk, and sharing the work between processes."""

import contextlib
import functools
import gc
import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

if sys.platform != "win32":
    import fcntl

_PACKAGE = Path(__file__).parents[3]
_IMPORT = re.compile(r"^from torchfruc\.([\w.]+) import (\w*)", re.MULTILINE)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


@functools.cache
def _fingerprint(file: str) -> str:
    """A hash of a source file and of all that it imports from this package, however indirectly."""
    sources, pending = {}, [Path(file)]
    while pending:
        path = pending.pop()
        if path not in sources and path.is_file():
            sources[path] = path.read_text("utf-8")
            for module, name in _IMPORT.findall(sources[path]):
                place = _PACKAGE.joinpath(*module.split("."))
                pending += [place.with_suffix(".py"), place / f"{name}.py"]
    return hashlib.sha256("".join(sources.values()).encode()).hexdigest()[:12]


def _helper(function: Callable[..., Any], **options: bool) -> Any:
    dispatcher = numba.njit(function, no_cpython_wrapper=True, **options, **_OPTIONS)
    # Numba would compile a copy for each constant passed. LLVM folds constants anyway.
    template, unliteral = dispatcher.get_call_template, numba.types.unliteral
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Mark a helper that is compiled into the kernels that call it."""
    return _helper(function, forceinline=True)


def routine(function: Callable[..., Any]) -> Any:
    """Mark a helper that is large enough to stay a function of its own."""
    return _helper(function)


class Kernel:
    """A serial function that releases the GIL, compiled for each combination of dtypes.

    Its first two arguments are the task queue and a scratch buffer: see `threads.run`.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        # Numba notices edits to the kernel's own file only, not to the helpers it calls.
        function.__qualname__ += f"_{_fingerprint(function.__code__.co_filename)}"
        try:
            self._dispatcher = numba.njit(function, cache=True, **_OPTIONS)
        except RuntimeError:  # no folder can be written: compile in every process
            self._dispatcher = numba.njit(function, **_OPTIONS)
        self._entries: dict[tuple[Any, ...], Callable[..., None]] = {}

    def entry(self, args: tuple[Any, ...]) -> Callable[..., None]:
        """The machine code for these arguments' types."""
        key = tuple((a.dtype, a.ndim) if isinstance(a, np.ndarray) else type(a) for a in args)
        if key not in self._entries:
            signature = tuple(_type_of(arg) for arg in args)
            with _alone(self._dispatcher.stats.cache_path), _announced(), _without_gc():
                self._entries[key] = self._dispatcher.compile(signature)
        return self._entries[key]


def _type_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):  # one compilation serves all strides
        return numba.types.Array(numba.from_dtype(value.dtype), value.ndim, "A")
    return numba.typeof(value)


@contextlib.contextmanager
def _alone(folder: str | None) -> Iterator[None]:
    """Let one process compile while the others wait and then load its result.

    This also keeps two processes from numbering different versions of a kernel alike.
    """
    with contextlib.ExitStack() as stack:
        if folder is not None and sys.platform != "win32":
            with contextlib.suppress(OSError):  # a file system without locks
                lock = stack.enter_context(open(Path(folder) / "compile.lock", "w"))
                fcntl.lockf(lock, fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def _without_gc() -> Iterator[None]:
    """The compiler makes many objects, and each full collection also walks all of torch."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Notice(event.Listener):
    """Says on a terminal, once, why the first call takes a while."""

    said = False

    def on_start(self, _: Any) -> None:
        if not _Notice.said and sys.stderr is not None and sys.stderr.isatty():
            print("torchfruc: compiling CPU kernels; later runs reuse them.", file=sys.stderr)
        _Notice.said = True

    def on_end(self, _: Any) -> None:
        pass


def _announced() -> Any:
    return event.install_listener("numba:compile", _Notice())
