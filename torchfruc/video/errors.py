"""What goes wrong with video files, in words that name the file."""

import errno
import logging
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import av
import av.logging

from torchfruc._utils.limits import check_size
from torchfruc._utils.printable import printable

Log = list[tuple[int, str, str]]
"""FFmpeg's messages: level, source and text."""

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

logging.getLogger("libav").addHandler(logging.NullHandler())  # for what codecs' threads log


class VideoError(ValueError):
    """A video cannot be read or written as asked."""

    def __str__(self) -> str:
        return printable(super().__str__())


class VideoWarning(UserWarning):
    """Something in a video was changed or left out."""


def warn(name: object, message: str) -> None:
    """Issue a `VideoWarning` about a file."""
    warnings.warn(printable(f"{name}: {message}"), VideoWarning, stacklevel=2)


class Losses:
    """Names each loss in a file once. With `lossless`, a loss of sample values is an error."""

    def __init__(self, name: str, *, lossless: bool) -> None:
        self.name = name
        self.lossless = lossless
        self._named: set[str] = set()

    def warn(self, message: str) -> None:
        """Report something that leaves the samples as they are."""
        if message not in self._named:
            self._named.add(message)
            warn(self.name, message)

    def of_samples(self, message: str) -> None:
        """Report a change to sample values."""
        self.refuse_if_lossless(message)
        self.warn(message)

    def refuse_if_lossless(self, message: str) -> None:
        """Allow a change that loses nothing, unless the samples must stay bit for bit."""
        if self.lossless:
            raise VideoError(f"{self.name}: --lossless cannot be met: {message}")


class _Listener:
    """Keeps FFmpeg's log on while any thread reads it, then puts the caller's settings back.

    FFmpeg explains most errors only there, and reports some damage nowhere else.
    """

    def __init__(self) -> None:
        # It is reentrant, as a block that Ctrl-C has abandoned is closed by the garbage collector.
        self._lock = threading.RLock()
        self._levels: dict[object, int] = {}  # for each block that is listening
        self._original_level: int | None = None
        self._original_skip_repeated = True

    @contextmanager
    def __call__(self, level: int = av.logging.WARNING) -> Iterator[Log]:
        block = object()
        try:
            self._enter(block, level)
            with av.logging.Capture() as log:
                yield log
            self._leave(block)
        except BaseException:  # unlike `finally`, this also covers a Ctrl-C in the first `_leave`
            self._leave(block)
            raise

    def _enter(self, block: object, level: int) -> None:
        with self._lock:
            if not self._levels:
                self._original_level = av.logging.get_level()
                self._original_skip_repeated = av.logging.get_skip_repeated()
            self._levels[block] = level
            self._apply(self._levels)

    def _leave(self, block: object) -> None:
        with self._lock:
            if block in self._levels:
                others = self._levels.copy()
                del others[block]
                self._apply(others)
                del self._levels[block]

    def _apply(self, levels: dict[object, int]) -> None:
        if levels:
            av.logging.set_level(max(self._original_level or 0, *levels.values()))
            av.logging.set_skip_repeated(False)
        else:
            av.logging.set_level(self._original_level)
            av.logging.set_skip_repeated(self._original_skip_repeated)

    def after_fork(self) -> None:
        """Replace the lock, which a thread that does not exist in the child may be holding."""
        self._lock = threading.RLock()


listening = _Listener()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=listening.after_fork)


@contextmanager
def explained(name: object, problem: str) -> Iterator[Log]:
    """Turn FFmpeg's and the disk's errors into a `VideoError`: "name: problem (cause)".

    Yields:
        The list that collects FFmpeg's messages from this thread.
    """
    with listening() as log:
        try:
            yield log
        except av.FFmpegError as error:
            check_logged_size(name, log)
            causes = [text.strip() for level, _, text in log if level <= av.logging.ERROR]
            cause = causes[0] if causes and error.errno not in _NO_ROOM else error.strerror
            raise VideoError(f"{name}: {problem} ({cause})") from error
        except OSError as error:
            raise VideoError(f"{name}: {problem} ({error.strerror})") from error


def check_logged_size(name: object, log: Log) -> None:
    """Apply the size limits to a frame that FFmpeg has refused. Only its log tells the size."""
    for _, _, text in log:
        if found := re.match(r"Picture size (\d+)x(\d+)", text):
            check_frame_size(name, int(found[1]), int(found[2]))


def check_frame_size(name: object, width: int, height: int) -> None:
    """Apply the size limits, naming the file."""
    try:
        check_size(height, width)
    except ValueError as error:
        raise VideoError(f"{name}: {error}") from None
