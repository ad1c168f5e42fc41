"""The decorators for kernels and their helpers, and compiling each kernel once for an install."""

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

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_HELPER = {"no_cpython_wrapper": True, **_OPTIONS}

tally: Counter[str] = Counter()  # the kernels that this process "compiled", and "kept" on disk
_SECONDS_BETWEEN_NOTICES = 5


@functools.cache
def _helper_pipeline() -> Any:
    """The lean pipeline if it works with this Numba, or else the usual one."""
    with contextlib.suppress(Exception):
        lean = internals.lean_pipeline()
        double = numba.njit(lambda x: 2 * x, pipeline_class=lean, **_HELPER)
        if numba.njit(lambda x: double(x), **_OPTIONS)(3) == 6:
            return lean
    return numba.core.compiler.Compiler


def _helper(function: Callable[..., Any], **options: bool) -> Any:
    def pipeline(*args: Any, **named: Any) -> Any:  # so that loading from the cache tries nothing
        return _helper_pipeline()(*args, **named)

    dispatcher = numba.njit(function, pipeline_class=pipeline, **options, **_HELPER)
    with contextlib.suppress(ImportError, AttributeError):
        internals.ignore_constants(dispatcher)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Mark a helper that is compiled into the kernels that call it."""
    return _helper(function, forceinline=True)


def routine(function: Callable[..., Any]) -> Any:
    """Mark a helper that is large enough to stay a function of its own."""
    return _helper(function, forceinline=False)  # or it would inherit that from its caller


class Kernel:
    """A serial function that releases the GIL, compiled for each combination of dtypes."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._dispatcher = numba.njit(function, **_OPTIONS)
        self._source = cache.fingerprint()  # now, as the files may change while we run
        self._entries: dict[tuple[Any, ...], Callable[..., None]] = {}
        self._refusals: dict[tuple[Any, ...], str] = {}

    def entry(self, args: tuple[Any, ...]) -> Callable[..., None]:
        """The machine code for these arguments' types."""
        key = _kinds(args)
        if (entry := self._entries.get(key)) is None:
            with no_fork, _without_gc():
                entry = self._entries[key] = self._obtain(tuple(map(_type_of, args)))
        return entry

    def _obtain(self, signature: tuple[Any, ...]) -> Callable[..., None]:
        if self._source is None:
            return self._compile(signature)
        place = cache.Entry(self._function, self._source, [str(kind) for kind in signature])
        if entry := self._load(place):
            return entry
        with place.alone():
            if not (entry := self._load(place)):
                entry = self._compile(signature)
                with contextlib.suppress(Exception):
                    tally["kept"] += place.write(internals.dump(self._dispatcher, signature))
        return entry

    def _load(self, place: cache.Entry) -> Callable[..., None] | None:
        with contextlib.suppress(Exception):
            if data := place.read():
                return internals.restore(self._dispatcher, data)
        return None

    def _compile(self, signature: tuple[Any, ...]) -> Callable[..., None]:
        if signature not in self._refusals:
            _progress.report()
            try:
                with _keeping_interrupts():
                    entry = self._dispatcher.compile(signature)
            except MemoryError:
                raise
            except Exception as error:
                self._refusals[signature] = f"{type(error).__name__}: {error}"
            else:
                tally["compiled"] += 1
                return entry
        raise CompileError(
            f"Numba {numba.__version__} cannot compile the kernel {self._function.__name__} "
            f"({self._refusals[signature][:300]})."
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


def _kinds(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """What tells compiled variants apart, found more quickly than their types are."""
    kinds: list[Any] = []
    for value in values:
        if isinstance(value, np.ndarray):
            kinds.append((value.dtype, value.ndim))
        else:
            kinds.append(_kinds(value) if isinstance(value, tuple) else type(value))
    return tuple(kinds)


def _type_of(value: Any) -> Any:
    if isinstance(value, tuple):
        return numba.types.BaseTuple.from_types(list(map(_type_of, value)), type(value))
    if isinstance(value, np.ndarray):  # one compilation serves all strides
        return numba.types.Array(numba.from_dtype(value.dtype), value.ndim, "A")
    return numba.typeof(value)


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
