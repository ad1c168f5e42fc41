"""What goes wrong with video files, in words that name the file."""

import errno
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import av
import av.logging

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

# FFmpeg explains most errors only in its log, and reports some damage nowhere else. PyAV mutes
# the log by default; with these settings it can be read, and still prints nothing.
if av.logging.get_level() is None:
    av.logging.set_level(av.logging.WARNING)
    logging.getLogger("libav").addHandler(logging.NullHandler())
av.logging.set_skip_repeated(False)


class VideoError(ValueError):
    """A video cannot be read or written as asked."""


class VideoWarning(UserWarning):
    """Something in a video was changed or left out."""


def warn(name: object, message: str) -> None:
    """Issue a `VideoWarning` about a file."""
    warnings.warn(f"{name}: {message}", VideoWarning, stacklevel=2)


@contextmanager
def explained(name: object, problem: str) -> Iterator[list[tuple[int, str, str]]]:
    """Turn FFmpeg's errors into `VideoError`. Gives this thread's log: (level, source, text)."""
    with av.logging.Capture() as log:
        try:
            yield log
        except av.FFmpegError as error:
            causes = [text.strip() for level, _, text in log if level <= av.logging.ERROR]
            cause = causes[0] if causes and error.errno not in _NO_ROOM else error.strerror
            raise VideoError(f"{name}: {problem} ({cause})") from error
