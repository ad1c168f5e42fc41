"""Messages and signals, as every subcommand handles them. Only results go to standard output."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from torchfruc._utils.destinations import remove_unfinished
from torchfruc._utils.printable import printable

MISTAKES = (ValueError, OSError, ImportError, MemoryError)
"""What bad input or a bad set-up raises. Anything else is a bug, and keeps its traceback."""

INTERRUPTED = "torchfruc: interrupted"

_ERASE_LINE = "\r\x1b[K"
_STDERR = 2


def say(line: str) -> None:
    """Print one line on standard error, over the progress bar if there is one.

    Line breaks and control codes, as a file's name may hold, are shown as escapes.
    """
    erase = _ERASE_LINE if sys.stderr.isatty() else ""
    sys.stderr.write(f"{erase}{printable(line)}\n")


def describe(error: BaseException) -> str:
    """Return what an exception says, without the number that an `OSError` starts with."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Show warnings without their source location."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"torchfruc: warning: {message}")
        yield


@contextmanager
def unwind_on_signals() -> Iterator[None]:
    """Raise `SystemExit` on SIGTERM and SIGHUP, so that `finally` blocks run as after Ctrl-C."""
    previous = {
        number: signal.signal(number, lambda number, _: sys.exit(128 + number))
        for number in _unhandled("SIGTERM", "SIGHUP")
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def exit_on_signals() -> None:
    """From now on, let a signal remove the unfinished outputs and end the process on the spot.

    Unwinding would not be as sure. It can wait for ever on a pipe that nobody reads, and libraries
    can swallow the exception while they are being imported.
    """

    def exit_now(number: int, _: object) -> None:
        remove_unfinished(all_threads=True)
        if number == signal.SIGINT:
            # The signal may have come in the middle of a call to `sys.stderr`, so that is bypassed.
            with suppress(OSError):
                erase = _ERASE_LINE if os.isatty(_STDERR) else ""
                os.write(_STDERR, f"{erase}{INTERRUPTED}\n".encode())
        os._exit(128 + number)

    for number in _unhandled("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"):
        signal.signal(number, exit_now)


def _unhandled(*names: str) -> list[int]:
    """Return the signals that still have Python's default. ``nohup`` has SIGHUP ignored."""
    if threading.current_thread() is not threading.main_thread():
        return []
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    defaults = (signal.SIG_DFL, signal.default_int_handler)
    return [number for number in numbers if signal.getsignal(number) in defaults]
