"""Running a kernel's tasks on `torch.get_num_threads()` threads.

Numba's own pool is OpenMP, which kills DataLoader workers forked after its first use. This one is
made of Python threads, and a forked child starts its own.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np
import torch

from torchfruc.kernels.cpu.runtime.compiler import Kernel

_KEPT_SCRATCH = 64 << 20  # bytes that a thread holds on to between calls
_local = threading.local()


class _Offer:
    """Work for one more thread. Whoever takes `turn` first, a helper or the owner, decides."""

    def __init__(self, work: Callable[[], None]) -> None:
        self.work: Callable[[], None] | None = work
        self.error: BaseException | None = None
        self.turn = threading.Lock()

    def accept(self) -> None:
        with self.turn:
            try:
                if self.work:
                    self.work()
            except BaseException as error:
                self.error = error

    def withdraw(self) -> None:
        """Wait for the helper if it has started, and let go of the work's arrays."""
        with self.turn:
            self.work = None


class _Pool:
    """Threads that wait for offers. An executor's futures cost more than a small kernel does."""

    def __init__(self) -> None:
        self._offers: SimpleQueue[_Offer] = SimpleQueue()
        self._size = 0

    def offer(self, work: Callable[[], None], count: int) -> list[_Offer]:
        with contextlib.suppress(RuntimeError):  # the interpreter is closing, or has no thread
            while self._size < count:
                threading.Thread(target=self._serve, name="torchfruc", daemon=True).start()
                self._size += 1
        offers = [_Offer(work) for _ in range(min(count, self._size))]
        for offer in offers:
            self._offers.put(offer)
        return offers

    def _serve(self) -> None:
        while True:
            self._offers.get().accept()


_pool = functools.cache(_Pool)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _scratch(size: int, name: str = "scratch") -> np.ndarray:
    """This thread's working memory, aligned to a cache line. It is kept: new pages are slow."""
    buffer = getattr(_local, name, None)
    if buffer is None or len(buffer) < size:
        buffer = np.empty(size + 64, np.uint8)
        buffer = buffer[-buffer.ctypes.data % 64 :]
        if size <= _KEPT_SCRATCH:
            setattr(_local, name, buffer)
    return buffer


def shared_memory(size: int) -> np.ndarray:
    """Working memory that all tasks of this thread's next runs may use."""
    return _scratch(size, "shared")


def together(work: Callable[[], None], most: int) -> None:
    """Call `work` on up to `most` threads, this one included. Any one call must finish the job."""
    helpers = min(most, torch.get_num_threads()) - 1
    offers = _pool().offer(work, helpers) if helpers > 0 else []
    try:
        work()
    finally:
        for offer in offers:
            offer.withdraw()
    for offer in offers:
        if offer.error:
            raise offer.error


def run(kernel: Kernel, tasks: int, *args: Any, scratch: int = 0, alone: bool = False) -> None:
    """Have threads call `kernel(queue, scratch, *args)` until they have claimed all `tasks`.

    `alone` is for jobs shorter than waking a thread.
    """
    queue = np.array((tasks, 0), np.int64)
    entry = kernel.entry((queue, _scratch(0), *args))
    together(lambda: entry(queue, _scratch(scratch), *args), 1 if alone else tasks)


def bands(frames: int, most: int) -> int:
    """Into how many bands, up to `most`, to cut each frame so that all threads get equal shares."""
    threads = torch.get_num_threads()
    return max(1, min(most, threads // math.gcd(frames, threads)))
