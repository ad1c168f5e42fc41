"""A pool of worker threads, so that a kernel runs on up to `torch.get_num_threads()` threads.

Numba's own pool is OpenMP, which kills DataLoader workers forked after its first use. This one is
made of Python threads, and a forked child starts its own. `concurrent.futures` is not used because
a future costs more than a small kernel does.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable
from queue import SimpleQueue

import torch


class Workers:
    """While the caller does a job inside this context, up to `count` workers call `work` to help.

    A worker may be too busy to start, so the caller must be able to finish the job by itself.
    Leaving the context waits for the workers that have started, cancels the others, and raises any
    error from `work`.
    """

    def __init__(self, work: Callable[[], None], count: int) -> None:
        self._work: Callable[[], None] | None = work
        self._count = min(count, torch.get_num_threads() - 1)
        self._locks: list[threading.Lock] = []  # each worker holds its own while it works
        self._error: BaseException | None = None

    def __enter__(self) -> None:
        pool = _pool()
        if pool.size < self._count:
            pool.grow(self._count)
        for _ in range(min(self._count, pool.size)):
            lock = threading.Lock()
            self._locks.append(lock)
            pool.requests.put((self, lock))

    def __exit__(self, error_type: object, *_: object) -> None:
        self._work = None  # this cancels the requests still in the queue, and frees their arrays
        for lock in self._locks:
            with lock:
                pass
        if self._error and error_type is None:
            raise self._error

    def assist(self, lock: threading.Lock) -> None:
        """Do the work on a worker's thread, unless the caller has cancelled it."""
        with lock:
            try:
                if work := self._work:
                    work()
            except BaseException as error:
                self._error = error
            finally:
                work = None  # the caller may expect its arrays to be freed once it has the lock


class _Pool:
    """Daemon threads that wait for requests from `Workers`."""

    def __init__(self) -> None:
        self.requests: SimpleQueue[tuple[Workers, threading.Lock]] = SimpleQueue()
        self.size = 0

    def grow(self, size: int) -> None:
        # Starting a thread fails while the interpreter is closing, or at the system's limit.
        with contextlib.suppress(RuntimeError):
            while self.size < size:
                threading.Thread(target=self._serve, name="torchfruc", daemon=True).start()
                self.size += 1

    def _serve(self) -> None:
        while True:
            Workers.assist(*self.requests.get())


_pool = functools.cache(_Pool)
if hasattr(os, "register_at_fork"):  # a forked child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)
