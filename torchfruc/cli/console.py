"""Messages and signals, as every subcommand handles them. Only results go to standard output."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

MISTAKES = (ValueError, OSError, ImportError, MemoryError)
"""What bad input or a bad set-up raises. Anything else is a bug, and keeps its traceback."""


def say(line: str) -> None:
    """Print a line on standard error, over the progress bar if there is one."""
    erase = "\r\x1b[K" if sys.stderr.isatty() else ""
    sys.stderr.write(f"{erase}{line}\n")


def describe(error: BaseException) -> str:
    """Put an exception in one line."""
    text = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(text.splitlines())


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Show warnings without their source location."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"torchfruc: warning: {message}")
        yield


@contextmanager
def stop_on_sigterm() -> Iterator[None]:
    """Unwind on SIGTERM as on Ctrl-C, so that temporary files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
