"""Bounded queues that let decoding and encoding run beside interpolation."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

T = TypeVar("T")

_DEPTH = 4


def read_ahead(items: Iterable[T]) -> Generator[T, None, None]:
    """Iterate in another thread, a few items ahead. Its error is raised here, in order."""
    ready: queue.Queue[tuple[T] | BaseException | None] = queue.Queue(_DEPTH)
    stop = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                ready.put((item,))
                if stop.is_set():
                    return
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    # A daemon, joined with a timeout, because a silent pipe may block it for ever.
    thread = threading.Thread(target=produce, name="torchfruc-decode", daemon=True)
    thread.start()
    try:
        while (entry := ready.get()) is not None:
            if isinstance(entry, BaseException):
                raise entry
            yield entry[0]
    finally:
        stop.set()
        while not ready.empty():
            ready.get()
        thread.join(timeout=1)


def write_behind(items: Iterable[T], write: Callable[[T], object]) -> None:
    """Call `write` on each item in another thread, a few items behind. Its error is raised here."""
    pending: queue.Queue[tuple[T] | None] = queue.Queue(_DEPTH)
    errors: list[BaseException] = []

    def consume() -> None:
        while (entry := pending.get()) is not None:
            try:
                if not errors:
                    write(entry[0])
            except BaseException as error:
                errors.append(error)

    thread = threading.Thread(target=consume, name="torchfruc-encode")
    thread.start()
    try:
        for item in items:
            pending.put((item,))
            if errors:
                break
    finally:
        pending.put(None)
        thread.join()
    if errors:
        raise errors[0]
