"""The clock for time limits. It stands still while a program compiles.

Otherwise a short limit would be spent before any work, and a first call would give a worse answer than a second.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_thread = threading.local()
_compiling: set[int] = set()  # the threads that have paused the clock
_stopped_at = _lost = 0.0  # the clock's reading while it is paused, and the total seconds of its pauses


def now() -> float:
    with _lock:
        return _stopped_at if _compiling else time.monotonic() - _lost


def stop() -> None:
    """Pause the clock for time limits until this thread leaves its `stoppable` block. Outside one, do nothing."""
    global _stopped_at
    with _lock:
        if getattr(_thread, "may_stop", False):
            _stopped_at = _stopped_at if _compiling else time.monotonic() - _lost
            _compiling.add(threading.get_ident())


@contextmanager
def stoppable() -> Iterator[None]:
    """A context in which this thread may pause the clock for time limits with `stop`. The pause ends on exit."""
    global _lost
    _thread.may_stop = True
    try:
        yield
    finally:
        _thread.may_stop = False
        with _lock:
            if _compiling == {threading.get_ident()}:
                _lost = time.monotonic() - _stopped_at
            _compiling.discard(threading.get_ident())


@contextmanager
def stopped() -> Iterator[None]:
    """A context whose time does not count toward time limits, for setup that must precede any result."""
    with stoppable():
        stop()
        yield
