"""Calling a function away from the caller's autocast, inference mode, transforms and tracers."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


def in_new_thread(function: Callable[[], Result]) -> Result:
    """Call `function` on a new thread, where none of torch's modes is on, and wait for it.

    An executor would not do: it refuses work once the main thread has ended.
    """
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name="torchfruc").start()
    return outcome.result()
