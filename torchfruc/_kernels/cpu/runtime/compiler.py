"""The decorators for compiled helpers, and compiling a kernel or loading it from the cache."""

import contextlib
import functools
import gc
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

from torchfruc._kernels.cpu.runtime import cache, internals
from torchfruc._utils.errors import CompileError
from torchfruc._utils.forks import no_fork

# The "numpy" error model leaves out checks for division by zero. Without Numba's runtime (`_nrt`),
# compiled code cannot allocate, but it also counts no references to the arrays that it slices.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_HELPER_OPTIONS = {"no_cpython_wrapper": True, **_OPTIONS}

# How many kernels this process has "compiled", and how many of those it has "kept" on disk.
tally: Counter[str] = Counter()
_SECONDS_BETWEEN_NOTICES = 5


@functools.cache
def _helper_pipeline() -> Any:
    """Return the lean pipeline if it works with this Numba, or else the usual one."""
    with contextlib.suppress(Exception):
        lean = internals.lean_pipeline()
        double = numba.njit(lambda x: 2 * x, pipeline_class=lean, **_HELPER_OPTIONS)
        if numba.njit(lambda x: double(x), **_OPTIONS)(3) == 6:
            return lean
    return numba.core.compiler.Compiler


def _helper(function: Callable[..., Any], **options: bool) -> Any:
    # The pipeline is chosen on first use, since that compiles a trial that a warm cache can skip.
    def pipeline(*args: Any, **named: Any) -> Any:
        return _helper_pipeline()(*args, **named)

    dispatcher = numba.njit(function, pipeline_class=pipeline, **options, **_HELPER_OPTIONS)
    with contextlib.suppress(ImportError, AttributeError):
        internals.ignore_constants(dispatcher)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Mark a helper that is compiled into the kernels that call it."""
    return _helper(function, forceinline=True)


def routine(function: Callable[..., Any]) -> Any:
    """Mark a helper that is large enough to stay a function of its own."""
    return _helper(function, forceinline=False)  # explicit, or Numba copies the caller's flag


class Kernel:
    """A serial function that releases the GIL, compiled for each combination of dtypes."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._dispatcher = numba.njit(function, **_OPTIONS)
        self._source = cache.fingerprint()  # taken now, as the files may change while we run
        self._entries: dict[tuple[Any, ...], Callable[..., None]] = {}
        self._failures: dict[tuple[Any, ...], str] = {}  # so that none is tried twice

    def entry(self, args: tuple[Any, ...]) -> Callable[..., None]:
        """Return the machine code for these arguments' types, as a function to call with them."""
        # Numba's own types are slow to build, so variants are looked up by a flat list of what
        # tells them apart. The loop goes on to the items that it appends.
        values = list(args)
        kinds: list[Any] = []
        for value in values:
            if isinstance(value, np.ndarray):
                kinds += value.dtype, value.ndim
            elif isinstance(value, tuple):
                kinds.append(len(value))
                values += value
            else:
                kinds.append(type(value))
        key = tuple(kinds)
        entry = self._entries.get(key)
        if entry is None:
            # A child that was forked now would inherit Numba's lock, with no thread to release it.
            with no_fork, _without_gc():
                entry = self._load_or_compile(tuple(map(_numba_type, args)))
            self._entries[key] = entry
        return entry

    def _load_or_compile(self, signature: tuple[Any, ...]) -> Callable[..., None]:
        if self._source is None:
            return self._compile(signature)
        file = cache.Entry(self._function, self._source, [str(kind) for kind in signature])
        if entry := self._load(file):
            return entry
        with file.lock():
            if entry := self._load(file):  # another process compiled it while we waited
                return entry
            entry = self._compile(signature)
            with contextlib.suppress(Exception):
                tally["kept"] += file.write(internals.dump(self._dispatcher, signature))
        return entry

    def _load(self, file: cache.Entry) -> Callable[..., None] | None:
        with contextlib.suppress(Exception):
            if data := file.read():
                return internals.restore(self._dispatcher, data)
        return None

    def _compile(self, signature: tuple[Any, ...]) -> Callable[..., None]:
        if signature not in self._failures:
            _progress.report()
            try:
                with _keeping_interrupts():
                    entry = self._dispatcher.compile(signature)
            except MemoryError:
                raise
            except Exception as error:
                reason = " ".join(str(error).split())  # on one line
                self._failures[signature] = f"{type(error).__name__}: {reason}"
            else:
                tally["compiled"] += 1
                return entry
        raise CompileError(
            f"Numba {numba.__version__} cannot compile the kernel {self._function.__name__} "
            f"({self._failures[signature][:300]})."
        )


class _Progress:
    """Says why a first call is slow. It writes whole lines, which suit logs and notebooks too."""

    def __init__(self) -> None:
        self._last_notice: float | None = None

    def report(self) -> None:
        """Call this before compiling each kernel."""
        now = time.monotonic()
        if self._last_notice is None:
            notice = "compiling CPU kernels, which can take a minute. Later runs reuse them."
        elif now - self._last_notice >= _SECONDS_BETWEEN_NOTICES:
            notice = f"compiling CPU kernels, {tally['compiled']} done so far."
        else:
            return
        self._last_notice = now
        with contextlib.suppress(OSError, ValueError):  # the stream may be closed
            print(f"torchfruc: {notice}", file=sys.stderr, flush=True)


_progress = _Progress()


@contextlib.contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """Raise a Ctrl-C that landed in one of LLVM's callbacks or finalizers, which only print it."""
    usual_hook = sys.unraisablehook
    interrupts: list[BaseException] = []

    def hook(unraisable: Any) -> None:
        if isinstance(unraisable.exc_value, (KeyboardInterrupt, SystemExit)):
            interrupts.append(unraisable.exc_value)
        else:
            usual_hook(unraisable)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual_hook
        if interrupts:
            raise interrupts[0]


def _numba_type(value: Any) -> Any:
    if isinstance(value, tuple):
        return numba.types.BaseTuple.from_types(list(map(_numba_type, value)), type(value))
    if isinstance(value, np.ndarray):  # layout "A" is any, so one compilation serves all strides
        return numba.types.Array(numba.from_dtype(value.dtype), value.ndim, "A")
    return numba.typeof(value)


@contextlib.contextmanager
def _without_gc() -> Iterator[None]:
    """Pause garbage collection. Numba makes many objects, and each collection walks all torch."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
