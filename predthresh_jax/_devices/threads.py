"""Keep the cores busy. XLA runs most programs on one core, and compiles while another computes."""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from predthresh_jax._common.placement import with_this_threads_choice

Item = TypeVar("Item")
Result = TypeVar("Result")

_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)  # set by `side_by_side`


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def stop_if_abandoned() -> None:
    """Raise `CancelledError` in a worker thread whose caller has stopped waiting, after Ctrl-C or another error."""
    if (event := _abandoned.get()) is not None and event.is_set():
        raise CancelledError


def side_by_side(job: Callable[[Item], Result], items: Iterable[Item], workers: int) -> list[Result]:
    """Run a few long jobs in threads, one for each item, and return their results in order."""
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(workers, initializer=_abandoned.set, initargs=(abandoned,))
    try:
        return list(pool.map(with_this_threads_choice(job), items))
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def in_order(function: Callable[[Item], Result], items: Iterable[Item], workers: int) -> Iterator[Result]:
    """Yield `function(item)` for each item in order, computed in threads that run only a few items ahead."""
    remaining = iter(items)
    first = list(itertools.islice(remaining, 2))
    if workers == 1 or len(first) < 2:
        yield from map(function, itertools.chain(first, remaining))
        return
    step = with_this_threads_choice(function)
    pool = ThreadPoolExecutor(workers)
    pending = deque[Future]()
    try:
        for item in itertools.chain(first, remaining):
            stop_if_abandoned()
            pending.append(pool.submit(step, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
