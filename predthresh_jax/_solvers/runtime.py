"""Where programs run: the precision scope, devices, threads and hosts.

A program is a function `(static..., shared, local)`. `shared` is the same on every device, and `local` is
one device's chunk. Chunks travel in groups, one for each local device, stacked on a first axis that is
sharded over the devices.
"""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

import jax
import jax.experimental
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from predthresh_jax._solvers.settings import MOST_CHUNK

Item = TypeVar("Item")
Result = TypeVar("Result")

_CPU_CHUNK = 1 << 14  # sizes are multiples of this, so that problems share compiled programs
_CPU_MOST = 1 << 18  # below this, dispatch costs more than cache misses do


def _mesh(devices: tuple) -> Mesh:
    return Mesh(np.array(devices), ("states",), axis_types=(AxisType.Auto,))


@cache
def _cpu_options() -> dict[str, Any]:
    """The CPU compiler options that help, among those that this version of XLA knows."""
    known = {}
    for name, value in {"xla_cpu_prefer_vector_width": 512}.items():
        try:
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
            known[name] = value
        except jax.errors.JaxRuntimeError:
            continue
    return known


class Program:
    """A jitted function. Its first call holds a lock, so that two threads do not both compile it."""

    def __init__(self, function: Callable, static: tuple, devices: tuple) -> None:
        def on_one_device(shared: Any, group: Any) -> Any:
            result = function(*static, shared, jax.tree.map(lambda leaf: leaf[0], group))
            return jax.tree.map(lambda leaf: leaf[None], result)

        on_one_device.__name__ = function.__name__
        spread: Callable = on_one_device
        if len(devices) > 1:
            split = PartitionSpec("states")
            spread = jax.shard_map(
                spread,
                mesh=_mesh(devices),
                in_specs=(PartitionSpec(), split),
                out_specs=split,
                check_vma=False,
            )
        self.jitted = jax.jit(spread, compiler_options=_cpu_options() if devices[0].platform == "cpu" else None)
        self._first_call, self._warm = threading.Lock(), False

    def __call__(self, shared: Any, group: Any) -> Any:
        if self._warm:
            return self.jitted(shared, group)
        with self._first_call:
            result, self._warm = self.jitted(shared, group), True
            return result


_program = lru_cache(maxsize=256)(Program)
_programs_lock = threading.Lock()
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)  # in a thread of `overlap`


def _stop_if_abandoned() -> None:
    """After Ctrl-C or an error, nobody waits for the other jobs, and they end at their next step."""
    if (event := _abandoned.get()) is not None and event.is_set():
        raise CancelledError


class Runtime:
    def __init__(self, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)
        self.devices = tuple(jax.local_devices())
        self.on_cpu = self.devices[0].platform == "cpu"
        self.host, self.hosts = jax.process_index(), jax.process_count()

    def describe(self) -> str:
        kinds = ", ".join(sorted({device.device_kind for device in self.devices}))
        devices = f"{len(self.devices)} {self.devices[0].platform} device(s) ({kinds})"
        return f"JAX {jax.__version__} on {devices}, host {self.host + 1} of {self.hosts}"

    def scope(self) -> AbstractContextManager:
        """Inside, NumPy arrays reach JAX in our dtype, whatever the caller's setting. It is per thread."""
        home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
        return home.enable_x64(self.dtype == np.float64)

    def share(self, tree: Any) -> Any:
        """Copy arrays to every device once, for use as `shared`."""
        where = NamedSharding(_mesh(self.devices), PartitionSpec()) if len(self.devices) > 1 else None
        with self.scope():
            return jax.device_put(tree, where)

    def place(self, chunks: Sequence[np.ndarray]) -> Any:
        """Make a group that stays on the devices."""
        where = NamedSharding(_mesh(self.devices), PartitionSpec("states")) if len(self.devices) > 1 else None
        with self.scope():
            return jax.device_put(self.stack(chunks), where)

    def run(self, function: Callable, static: tuple, shared: Any, group: Any) -> Any:
        """Run a program on a group. The result is a group, and stays on the devices."""
        _stop_if_abandoned()
        with _programs_lock:
            program = _program(function, static, self.devices)
        with self.scope():
            return program(shared, group)

    def run_once(self, function: Callable, static: tuple, shared: Any, local: Any = ()) -> Any:
        """Run a program on the first device alone, from NumPy to NumPy."""
        with self.scope():
            result = _program(function, static, self.devices[:1])(shared, self.stack([local], 1))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[0], result)

    def stack(self, chunks: Sequence[Any], length: int | None = None) -> Any:
        """Make a group. A short one is filled with copies of its last chunk."""
        filled = [*chunks, *[chunks[-1]] * ((length or len(self.devices)) - len(chunks))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *filled)

    def batches(self, chunks: Iterable[Item]) -> Iterator[list[Item]]:
        remaining = iter(chunks)
        while batch := list(itertools.islice(remaining, len(self.devices))):
            yield batch

    def each(self, step: Callable[[Any], Any], chunks: Iterable[Any], threads: bool = False) -> Iterator[Any]:
        """Apply a step on groups to any number of chunks, and give each chunk's result in NumPy."""

        def on_batch(batch: list[Any]) -> list[Any]:
            group = jax.tree.map(np.asarray, step(self.stack(batch)))
            return [jax.tree.map(partial(_pick, i), group) for i in range(len(batch))]

        return itertools.chain.from_iterable(in_order(on_batch, self.batches(chunks), self.workers(threads)))

    def overlap(self, job: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Run long jobs side by side, so that one compiles while another computes.

        Several hosts must meet in the same order, so they take one job at a time.
        """
        abandoned = threading.Event()
        workers = 1 if self.hosts > 1 else self.workers(wanted=True) + 1
        pool = ThreadPoolExecutor(workers, initializer=_abandoned.set, initargs=(abandoned,))
        try:
            return list(pool.map(job, items))
        finally:
            abandoned.set()
            pool.shutdown(wait=False, cancel_futures=True)

    def workers(self, wanted: bool) -> int:
        """XLA runs a chunk's loops on one core, so CPUs get threads. Two keep an accelerator's queue full."""
        if not self.on_cpu:
            return 2
        return max(1, min(cores(), 8) // len(self.devices)) if wanted else 1

    def chunk_size(self, rows: int, states: int = 0) -> int:
        """States in a chunk, when each has `rows` numbers. It follows the memory of an accelerator."""
        if self.on_cpu:
            shrink = max((rows - 1).bit_length() - 3, 0)
            least, each = max(_CPU_CHUNK >> shrink, 1 << 11), -(-states // len(self.devices))
            return min(max(-(-each // least), 1) * least, max(_CPU_MOST >> shrink, least))
        memory = (self.devices[0].memory_stats() or {}).get("bytes_limit", 1 << 32)
        fitting = memory // (4 * 64 * rows * self.dtype.itemsize)  # a logit fit holds about 64 copies
        needed = max(states // len(self.devices), 1 << 16)
        return min(1 << max(fitting.bit_length() - 1, 8), 1 << (needed - 1).bit_length(), MOST_CHUNK)


def _pick(position: int, leaf: np.ndarray) -> np.ndarray:
    return leaf[position]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(function: Callable[[Item], Result], items: Iterable[Item], workers: int) -> Iterator[Result]:
    """`map` on threads, never far ahead of its reader."""
    remaining = iter(items)
    first = list(itertools.islice(remaining, 2))
    if workers == 1 or len(first) < 2:
        yield from map(function, itertools.chain(first, remaining))
        return
    pool, pending = ThreadPoolExecutor(workers), deque[Future]()
    try:
        for item in itertools.chain(first, remaining):
            _stop_if_abandoned()
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def from_all_hosts(array: np.ndarray) -> np.ndarray:
    """`[hosts, ...]`. The array travels as 32-bit words, so that no precision is lost on the way."""
    if jax.process_count() == 1:
        return array[None]
    from jax.experimental.multihost_utils import process_allgather

    words = process_allgather(np.ascontiguousarray(array).view(np.uint32))
    return np.array(words).view(array.dtype)


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """Lengthen the last axis with zeros, for a stable shape."""
    result = np.zeros((*array.shape[:-1], length), array.dtype)
    result[..., : array.shape[-1]] = array
    return result
