"""Turning a signal into a KeyboardInterrupt that cannot get lost, and that spares clean-ups.

Python raises it wherever the main thread happens to be. A finaliser, a weak reference's callback or
a library may swallow it there, so it is raised again and again until the program has unwound.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = [signal.Signals[n] for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
_REPEAT_SECONDS = 0.05


class _State(threading.local):
    """Handlers run in the main thread, so no other thread ever has a signal pending."""

    pending: int | None = None
    deferrals = 0


_state = _State()


@contextmanager
def orderly_termination() -> Iterator[None]:
    """After Ctrl-C, `kill` or a hang-up, the block ends with KeyboardInterrupt and nothing else."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    ended, report_unraisable = threading.Event(), sys.unraisablehook

    def repeat(number: signal.Signals) -> None:
        while not ended.wait(_REPEAT_SECONDS):
            _thread.interrupt_main(number)

    def handle(number: int, _: object) -> None:
        if not _state.pending:
            _state.pending = number
            # Not `Thread.start`, whose locks the interrupted code may hold.
            _thread.start_new_thread(repeat, (signal.Signals(number),))
        raise_if_pending()

    def drop_interrupts(unraisable: Any) -> None:
        if not issubclass(unraisable.exc_type, KeyboardInterrupt):
            report_unraisable(unraisable)

    # `nohup` and a shell's `&` ask for a signal to be ignored.
    wanted = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, handle) for number in wanted}
    sys.unraisablehook = drop_interrupts
    try:
        yield
    finally:
        with hold_signals():
            ended.set()
            if was_interrupted := _state.pending:
                threading.Event().wait(_REPEAT_SECONDS)  # for a repetition that is under way
            for number, handler in previous.items():
                signal.signal(number, handler)
            _state.pending, sys.unraisablehook = None, report_unraisable
        if was_interrupted:
            raise KeyboardInterrupt


@contextmanager
def hold_signals() -> Iterator[None]:
    """Let no signal interrupt the block. One that arrives takes effect shortly after it."""
    _state.deferrals += 1
    try:
        yield
    finally:
        _state.deferrals -= 1


def raise_if_pending() -> None:
    """Raise KeyboardInterrupt if a signal has arrived, unless one is being dealt with."""
    if not _state.pending or _state.deferrals:
        return
    error = sys.exception()
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    if error is None:
        raise KeyboardInterrupt
