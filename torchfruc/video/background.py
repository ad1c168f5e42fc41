"""Threads that let decoding and encoding run beside interpolation.

They talk through `queue.SimpleQueue`, whose calls are single steps in C. The bounded `queue.Queue`
is written in Python, and a Ctrl-C in the middle of its `put` leaves the other thread asleep for
ever. To bound a queue here, the sender takes a ticket for each item, and the receiver returns it.
"""

import threading
from collections.abc import Callable, Generator, Iterable
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")

_QUEUE_LENGTH = 4


def read_ahead(items: Iterable[T]) -> Generator[T, None, None]:
    """Iterate in another thread, a few items ahead. Its error is raised here, in order."""
    ready: SimpleQueue[tuple[T] | BaseException | None] = SimpleQueue()  # None marks the end
    tickets = _tickets()
    is_stopped = False

    def produce() -> None:
        try:
            for item in items:
                tickets.get()
                if is_stopped:
                    return
                ready.put((item,))
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    thread = threading.Thread(target=produce, name="torchfruc-decode", daemon=True)
    try:
        thread.start()
        while (entry := ready.get()) is not None:
            if isinstance(entry, BaseException):
                raise entry
            tickets.put(None)
            yield entry[0]
    finally:
        is_stopped = True
        tickets.put(None)
        if thread.is_alive():
            thread.join(timeout=1)  # a silent pipe may block it for ever


def write_behind(items: Iterable[T], write: Callable[[T], object]) -> None:
    """Call `write` on each item in another thread, a few items behind. Its error is raised here.

    No call of `write` is under way once this has returned or raised.
    """
    pending: SimpleQueue[tuple[T] | None] = SimpleQueue()  # None marks the end
    tickets = _tickets()
    writing = threading.Lock()
    errors: list[BaseException] = []
    is_stopped = False

    def consume() -> None:
        while (entry := pending.get()) is not None:
            try:
                with writing:
                    if not (errors or is_stopped):
                        write(entry[0])
            except BaseException as error:
                errors.append(error)
            tickets.put(None)

    thread = threading.Thread(target=consume, name="torchfruc-encode", daemon=True)
    try:
        thread.start()
        for item in items:
            tickets.get()
            if errors:
                break
            pending.put((item,))
        pending.put(None)
        thread.join()
    finally:
        is_stopped = True
        pending.put(None)
        # Wait on a lock of our own: once interrupted, `join` takes a running thread for finished.
        with writing:
            pass
    if errors:
        raise errors[0]


def _tickets() -> SimpleQueue[None]:
    tickets: SimpleQueue[None] = SimpleQueue()
    for _ in range(_QUEUE_LENGTH):
        tickets.put(None)
    return tickets
