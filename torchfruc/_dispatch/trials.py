"""Which Triton twins `"auto"` trusts on a device, and which it has given up."""

import errno
import os
import threading
import warnings
from collections.abc import Callable

import torch

from torchfruc._utils.isolation import in_new_thread
from torchfruc._utils.tables import WARM_UP, capturing

# Failures for lack of disk, memory, files or processes, which may be gone by the next call.
_TRANSIENT = errno.ENOSPC, errno.EDQUOT, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.EAGAIN
# Compilers run as other programs, so such a lack may show only in their messages.
_TRANSIENT_WORDS = ("out of memory", *(os.strerror(number).lower() for number in _TRANSIENT))

# Each of these raises unless the twin of an op is right on a device. The trial needs the ops, which
# lie in a higher layer, so `ops.selfcheck` adds itself here.
checks: list[Callable[[torch.device, str, torch.dtype], None]] = []

_passed: set[tuple[torch.device, str, torch.dtype]] = set()
_failed: set[tuple[torch.device, str]] = set()
_reported: set[tuple[torch.device, str]] = set()  # causes, which many ops may share
_checking = threading.Lock()


def trusted(device: torch.device, name: str, dtype: torch.dtype) -> bool:
    """Return whether the Triton twin of an op builds on `device` and agrees with the torch code.

    The first call for an op and a dtype runs the trial, and warns if it fails.
    """
    key = device, name, dtype
    if key not in _passed and (device, name) not in _failed:
        if capturing(device):  # the trial waits for the device, which a graph cannot
            raise RuntimeError(WARM_UP)
        try:
            with _checking:  # the new thread is outside the caller's autocast and tracers
                in_new_thread(lambda: [check(*key) for check in checks])
            _passed.add(key)
        except torch.OutOfMemoryError:
            raise  # a fallback would need more memory still
        except Exception as error:
            note_failure(device, name, error)
    return key in _passed and (device, name) not in _failed


def has_failures(device: torch.device) -> bool:
    """Return whether any op has been given up on `device`."""
    return any(place == device for place, _ in tuple(_failed))  # another thread may add one


def note_failure(device: torch.device, name: str, error: BaseException) -> None:
    """Give an op up unless the cause is transient, and warn once for each cause."""
    causes = _causes(error)
    lasting = not any(map(_is_transient, causes))
    if lasting:
        _failed.add((device, name))
    root_cause = device, str(causes[-1])
    if root_cause not in _reported:
        _reported.add(root_cause)
        warnings.warn(
            f"The Triton kernels of {name} failed on {device} ({type(error).__name__}: {error}). "
            f"It takes a slower way {'from now on' if lasting else 'until they work'}.",
            RuntimeWarning,
            stacklevel=1,
        )


def _causes(error: BaseException) -> list[BaseException]:
    """Return an error and those that led to it, ending with the first to be raised."""
    causes: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in causes:
        causes.append(cause)
        cause = cause.__cause__ or cause.__context__
    return causes


def _is_transient(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or getattr(error, "errno", None) in _TRANSIENT:
        return True
    killed = getattr(error, "returncode", None) == -9  # as the system does when memory runs out
    text = f"{error} {getattr(error, 'stderr', '')}".lower()
    return killed or any(words in text for words in _TRANSIENT_WORDS)
