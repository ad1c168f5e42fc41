"""Running a kernel's tasks on `torch.get_num_threads()` threads.

Numba's own pool is OpenMP, which kills DataLoader workers forked after its first use. This one is
made of Python threads, and a forked child starts its own.
"""

import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from torchfruc.kernels.cpu.runtime.compiler import Kernel

_KEPT_SCRATCH = 64 << 20  # bytes that a thread holds on to between calls
_local = threading.local()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchfruc")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _scratch(size: int) -> np.ndarray:
    """This thread's working memory, aligned to a cache line. It is kept: new pages are slow."""
    buffer = getattr(_local, "scratch", None)
    if buffer is None or len(buffer) < size:
        buffer = np.empty(size + 64, np.uint8)
        buffer = buffer[-buffer.ctypes.data % 64 :]
        if size <= _KEPT_SCRATCH:
            _local.scratch = buffer
    return buffer


def together(work: Callable[[], None], most: int) -> None:
    """Call `work` on up to `most` threads, this one included. Any one call must finish the job."""
    helpers = []
    try:
        for _ in range(min(most, torch.get_num_threads()) - 1):
            helpers.append(_pool().submit(work))
    except RuntimeError:  # the interpreter is closing, or has no thread to give
        pass
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def run(kernel: Kernel, tasks: int, *args: Any, scratch: int = 0, alone: bool = False) -> None:
    """Have threads call `kernel(queue, scratch, *args)` until they have claimed all `tasks`.

    `alone` is for jobs shorter than waking a thread.
    """
    queue = np.array([tasks], np.int64)
    entry = kernel.entry((queue, _scratch(0), *args))
    together(lambda: entry(queue, _scratch(scratch), *args), 1 if alone else tasks)


def bands(frames: int, most: int) -> int:
    """Into how many bands, up to `most`, to cut each frame so that all threads get equal shares."""
    threads = torch.get_num_threads()
    return max(1, min(most, threads // math.gcd(frames, threads)))
