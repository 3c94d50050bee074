"""Temporarily change state that a whole process shares: the warning filters, and NumPy's global generator.

Saving and restoring either is safe for only one thread at a time, and libraries save and restore the filters
themselves. So one lock guards both.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

_lock = threading.RLock()
_thread = threading.local()


class _Catching(type):
    def __subclasscheck__(cls, category: type) -> bool:
        """Record the warning's category and match it, if this thread is inside `caught_warnings`.

        Python calls this on a filter's category, in the thread that warns.
        """
        caught = getattr(_thread, "caught", None)
        if caught is None:
            return False
        caught.append(category)
        return True


class _InCatchingThread(Warning, metaclass=_Catching):
    """A warning category that matches every warning of a thread inside `caught_warnings`, and no other thread's."""


@contextmanager
def caught_warnings() -> Iterator[list[type[Warning]]]:
    """A context that silences this thread's warnings and lists their categories. Other threads warn as usual."""
    with _lock:
        outer = getattr(_thread, "caught", None)
        _thread.caught = []
        warnings.simplefilter("ignore", _InCatchingThread)
        added = warnings.filters[0]
        try:
            yield _thread.caught
        finally:
            _thread.caught = outer
            if outer is None:
                with suppress(ValueError):  # the filters were reset meanwhile
                    warnings.filters.remove(added)  # type: ignore[attr-defined]


@contextmanager
def seeded_generator(seed: int) -> Iterator[None]:
    """A context that seeds NumPy's global generator, and restores its state afterwards."""
    with _lock:
        state = np.random.get_state()
        np.random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(state)
