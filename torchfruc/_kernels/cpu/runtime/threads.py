"""A pool of up to `torch.get_num_threads()` threads.

Numba's own pool is OpenMP, which kills DataLoader workers forked after its first use. This one is
made of Python threads, and a forked child starts its own.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable
from queue import SimpleQueue

import torch


class _Offer:
    """A task that a worker runs, unless the caller has withdrawn it first."""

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
