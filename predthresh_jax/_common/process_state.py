"""Borrow what a whole process shares, and put it back: the warning filters, and NumPy's global generator.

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
        """Python asks this of a filter's category, in the thread that warns."""
        caught = getattr(_thread, "caught", None)
        if caught is None:
            return False
        caught.append(category)
        return True


class _InCatchingThread(Warning, metaclass=_Catching):
    """A filter for this category matches every warning of a thread inside `caught_warnings`, and no other's."""


@contextmanager
def caught_warnings() -> Iterator[list[type[Warning]]]:
    """Inside, this thread's warnings are silent, and their categories are listed. Other threads warn as usual."""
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
    """Inside, NumPy's global generator starts from this seed."""
    with _lock:
        state = np.random.get_state()
        np.random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(state)
