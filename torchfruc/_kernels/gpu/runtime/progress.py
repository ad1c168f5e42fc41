"""Saying that kernels are being compiled, so that a slow first call is no mystery."""

import contextlib
import sys
import time
from collections.abc import Callable
from typing import Any

import triton

_SECONDS_BETWEEN_NOTICES = 5


class CompileNotices:
    """A listener for Triton's compiler. It writes whole lines, which suit logs and notebooks too.

    Triton calls it after each build, and says whether that came from the cache on disk. Nothing
    tells that beforehand, so the first notice follows the first kernel.

    Args:
        other_listener: The one that Triton had before, since it keeps only one. It is still called.
    """

    def __init__(self, other_listener: Callable[..., None] | None = None) -> None:
        self._other_listener = other_listener
        self._compiled = 0
        self._last_notice: float | None = None

    def __call__(self, *, src: Any, cache_hit: bool, **details: Any) -> None:
        if self._other_listener:
            self._other_listener(src=src, cache_hit=cache_hit, **details)
        function = getattr(src, "fn", None)  # a kernel that is built from IR has none
        if not cache_hit and function and function.__module__.startswith("torchfruc."):
            self._compiled += 1
            self._report()

    def _report(self) -> None:
        now = time.monotonic()
        if self._last_notice is None:
            notice = "compiling GPU kernels, which can take a minute. Later runs reuse them."
        elif now - self._last_notice >= _SECONDS_BETWEEN_NOTICES:
            notice = f"compiling GPU kernels, {self._compiled} done so far."
        else:
            return
        self._last_notice = now
        with contextlib.suppress(OSError, ValueError):  # the stream may be closed
            print(f"torchfruc: {notice}", file=sys.stderr, flush=True)


def announce_compilation() -> None:
    """Make Triton report the builds of our kernels from now on."""
    triton.knobs.compilation.listener = CompileNotices(triton.knobs.compilation.listener)
