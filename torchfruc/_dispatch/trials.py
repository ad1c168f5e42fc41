"""Which Triton twins `"auto"` trusts on a device, and which it has given up."""

import errno
import os
import threading
import warnings
from collections.abc import Callable

import torch

from torchfruc._utils.isolation import in_new_thread
from torchfruc._utils.tables import WARM_UP, capturing

# Compilers run as other programs, so a lack of room may show only in their messages.
_PASSING = errno.ENOSPC, errno.EDQUOT, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.EAGAIN
_PASSING_WORDS = ("out of memory", *(os.strerror(number).lower() for number in _PASSING))

# Each raises unless the twin of an op is right on a device. `ops.selfcheck` adds the one there is.
checks: list[Callable[[torch.device, str, torch.dtype], None]] = []

_passed: set[tuple[torch.device, str, torch.dtype]] = set()
_failed: set[tuple[torch.device, str]] = set()
_reported: set[tuple[torch.device, str]] = set()  # causes, which many ops may share
_checking = threading.Lock()


def trusted(device: torch.device, name: str, dtype: torch.dtype) -> bool:
    """Whether the Triton twin of an op builds on `device` and agrees with the torch code."""
    key = device, name, dtype
    if key not in _passed and (device, name) not in _failed:
        if capturing(device):  # the trial waits for the device, which a graph cannot
            raise RuntimeError(WARM_UP)
        try:
            with _checking:
                in_new_thread(lambda: [check(*key) for check in checks])
            _passed.add(key)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            note_failure(device, name, error)
    return key in _passed and (device, name) not in _failed


def has_failures(device: torch.device) -> bool:
    """Whether any op has been given up on `device`."""
    return any(place == device for place, _ in tuple(_failed))


def note_failure(device: torch.device, name: str, error: BaseException) -> None:
    """Give an op up if the cause will last, and warn once for each cause."""
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    if lasting := not any(map(_may_pass, chain)):
        _failed.add((device, name))
    if (device, str(chain[-1])) not in _reported:
        _reported.add((device, str(chain[-1])))
        warnings.warn(
            f"The Triton kernels of {name} failed on {device} ({type(error).__name__}: {error}). "
            f"It takes a slower way {'from now on' if lasting else 'until they work'}.",
            RuntimeWarning,
            stacklevel=1,
        )


def _may_pass(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or getattr(error, "errno", None) in _PASSING:
        return True
    killed = getattr(error, "returncode", None) == -9  # as the system does when memory runs out
    text = f"{error} {getattr(error, 'stderr', '')}".lower()
    return killed or any(words in text for words in _PASSING_WORDS)
