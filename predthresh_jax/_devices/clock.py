"""The clock for time limits. It stands still while a program compiles.

Otherwise a short limit would be spent before any work, and a first call would give a worse answer than a second.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_thread = threading.local()
_compiling: set[int] = set()  # the threads that are
_stopped_at = _lost = 0.0  # the reading while it stands, and the seconds that it has stood


def now() -> float:
    with _lock:
        return _stopped_at if _compiling else time.monotonic() - _lost


def stop() -> None:
    """Until this thread leaves `stoppable`. Outside it, this does nothing."""
    global _stopped_at
    with _lock:
        if getattr(_thread, "may_stop", False):
            _stopped_at = _stopped_at if _compiling else time.monotonic() - _lost
            _compiling.add(threading.get_ident())


@contextmanager
def stoppable() -> Iterator[None]:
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
    """For other work that must be done once, before anything can be found."""
    with stoppable():
        stop()
        yield
