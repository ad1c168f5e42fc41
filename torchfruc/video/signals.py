"""Making sure that a signal ends a conversion, and leaves no half-written file.

Python's defaults do neither. SIGTERM and SIGHUP end the process without running any `finally`
block, and the `KeyboardInterrupt` of a Ctrl-C is lost if it is raised in a finalizer or in a
callback from C.
"""

import signal
import threading
from types import FrameType
from typing import Any

from torchfruc._utils.destinations import remove_unfinished

_ENDING_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")


class SignalGuard:
    """A context in which a signal removes the unfinished output, then has its usual effect.

    The program's own handlers still decide what a signal does, and are put back afterwards. Only
    the main thread can handle signals, so in other threads the guard does nothing.
    """

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._raised: BaseException | None = None

    def __enter__(self) -> "SignalGuard":
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, n) for n in _ENDING_SIGNALS if hasattr(signal, n)):
                handler = signal.getsignal(number)
                if handler not in (signal.SIG_IGN, None):  # None is a handler written in C
                    self._handlers[number] = handler
                    signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        self._restore_handlers()
        self.check()  # also in place of an error that only came of the output's removal

    def check(self) -> None:
        """Raise again what a handler has raised, in case that was lost."""
        if self._raised is not None:
            raise self._raised

    def _handle(self, number: int, frame: FrameType | None) -> None:
        handler = self._handlers[number]
        if handler == signal.SIG_DFL:
            remove_unfinished(all_threads=True)
            self._restore_handlers()
            signal.raise_signal(number)
            raise SystemExit(128 + number)  # a container's first process survives its own signal
        try:
            handler(number, frame)
        except BaseException as error:
            self._raised = error
            remove_unfinished(all_threads=False)
            self._restore_handlers()  # the exception may land where `__exit__` is not reached
            raise

    def _restore_handlers(self) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._handle:
                signal.signal(number, handler)
