"""Compile and run programs: the precision scope, devices and hosts.

A program is a function `(static..., shared, local)`. `shared` is the same on every device, and `local` is
one device's chunk. Chunks travel in groups, one for each local device, stacked on a first axis that is
sharded over the devices.
"""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, lru_cache, partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from predthresh_jax._devices import clock
from predthresh_jax._devices.chosen import chosen_devices
from predthresh_jax._devices.settings import MOST_CHUNK, checked_dtype
from predthresh_jax._devices.threads import cores, in_order, stop_if_abandoned
from predthresh_jax._types import DType, PyTree
from predthresh_jax.kernels._arrays import precision_scope

Item = TypeVar("Item")
Function = TypeVar("Function", bound=Callable)

_CPU_CHUNK = 1 << 14  # sizes are multiples of this, so that problems share compiled programs
_CPU_LEAST, _CPU_MOST = 1 << 11, 1 << 18  # above the second, cache misses cost more than dispatch does
_CPU_ROWS = 8  # numbers a state, beyond which CPU chunks shrink in proportion
_ACCELERATOR_LEAST = 1 << 16  # a smaller chunk leaves an accelerator idle
_COPIES = 4 * 64  # of a chunk that memory must hold: a logit fit has about 64, and a few are in flight
_UNKNOWN_MEMORY = 1 << 32  # bytes, for a device that does not say
_MOST_THREADS = 8
_CPU_OPTIONS: dict[str, int] = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
_QUICK_OPTIONS: dict[str, int] = {"xla_cpu_use_fusion_emitters": False}  # XLA's older generator of CPU code
_quickly_compiled: set[Callable] = set()


def compiled_quickly(function: Function) -> Function:
    """Mark a program whose speed is that of memory or of matrix products. On a CPU it compiles a third sooner."""
    _quickly_compiled.add(function)
    return function


def _mesh(devices: tuple) -> Mesh:
    return Mesh(np.array(devices), ("states",), axis_types=(AxisType.Auto,))


@cache
def _is_known(option: str, value: int) -> bool:
    """To this version of XLA."""
    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _cpu_options(function: Callable) -> dict[str, int]:
    wanted = _CPU_OPTIONS | (_QUICK_OPTIONS if function in _quickly_compiled else {})
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


class Program:
    """A jitted function. Its first call holds a lock, so that two threads do not both compile it."""

    def __init__(self, function: Callable, static: tuple, devices: tuple) -> None:
        def on_one_device(shared: PyTree, group: PyTree) -> PyTree:
            clock.stop()  # this runs only when JAX traces, which is when it is about to compile
            result = function(*static, shared, jax.tree.map(lambda leaf: leaf[0], group))
            return jax.tree.map(lambda leaf: leaf[None], result)

        on_one_device.__name__ = function.__name__
        spread: Callable = on_one_device
        if len(devices) > 1:
            split = PartitionSpec("states")
            spread = jax.shard_map(
                spread, mesh=_mesh(devices), in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
            )
        options = _cpu_options(function) if devices[0].platform == "cpu" else None
        self.jitted = jax.jit(spread, compiler_options=options)
        self._first_call, self._warm = threading.Lock(), False

    def __call__(self, shared: PyTree, group: PyTree) -> PyTree:
        with clock.stoppable():
            if self._warm:
                return self.jitted(shared, group)
            with self._first_call:
                result, self._warm = self.jitted(shared, group), True
                return result


_program = lru_cache(maxsize=256)(Program)
_programs_lock = threading.Lock()


class Runtime:
    """The devices that are chosen when it is made, at one precision."""

    def __init__(self, dtype: DType) -> None:
        self.dtype = checked_dtype(dtype)
        self.devices = chosen_devices()
        self.on_cpu = self.devices[0].platform == "cpu"
        self.host, self.hosts = jax.process_index(), jax.process_count()

    def describe(self) -> str:
        kinds = ", ".join(sorted({device.device_kind for device in self.devices}))
        devices = f"{len(self.devices)} {self.devices[0].platform} device(s) ({kinds})"
        return f"JAX {jax.__version__} on {devices}, host {self.host + 1} of {self.hosts}"

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Inside, NumPy arrays reach our first device in our dtype, whatever the caller's setting. It is per thread."""
        with precision_scope(self.dtype), jax.numpy_rank_promotion("allow"), self._on_first_device():
            yield

    def _on_first_device(self) -> AbstractContextManager:
        """Even if the choice has changed since. One that fits stays, since it may stand for several devices."""
        if chosen_devices()[0] == self.devices[0]:
            return nullcontext()
        return jax.default_device(self.devices[0])

    def _sharding(self, *axes: str) -> NamedSharding | None:
        return NamedSharding(_mesh(self.devices), PartitionSpec(*axes)) if len(self.devices) > 1 else None

    def share(self, tree: PyTree) -> PyTree:
        """Copy arrays to every device once, for use as `shared`."""
        with self.scope():
            return jax.device_put(tree, self._sharding())

    def place(self, chunks: Sequence[np.ndarray]) -> Array:
        """Make a group that stays on the devices."""
        with self.scope():
            return jax.device_put(self.stack(chunks), self._sharding("states"))

    def _run(self, devices: tuple, function: Callable, static: tuple, shared: PyTree, group: PyTree) -> PyTree:
        stop_if_abandoned()
        with _programs_lock:
            program = _program(function, static, devices)
        with self.scope():
            return program(shared, group)

    def run(self, function: Callable, static: tuple, shared: PyTree, group: PyTree) -> PyTree:
        """Run a program on a group. The result is a group, and stays on the devices."""
        return self._run(self.devices, function, static, shared, group)

    def run_once(self, function: Callable, static: tuple, shared: PyTree, local: PyTree = ()) -> PyTree:
        """Run a program on the first device alone, from NumPy to NumPy."""
        result = self._run(self.devices[:1], function, static, shared, self.stack([local], 1))
        return jax.tree.map(partial(_pick, 0), fetch(result))

    def stack(self, chunks: Sequence[PyTree], length: int | None = None) -> PyTree:
        """Make a group. A short one is filled with copies of its last chunk."""
        filled = [*chunks, *[chunks[-1]] * ((length or len(self.devices)) - len(chunks))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *filled)

    def batches(self, chunks: Iterable[Item]) -> Iterator[list[Item]]:
        """The chunks of each group."""
        remaining = iter(chunks)
        while batch := list(itertools.islice(remaining, len(self.devices))):
            yield batch

    def each(
        self, step: Callable[[PyTree], PyTree], chunks: Iterable[PyTree], threads: bool = False
    ) -> Iterator[PyTree]:
        """Apply a step on groups to any number of chunks, and give each chunk's result in NumPy."""

        def on_batch(batch: list[PyTree]) -> list[PyTree]:
            group = fetch(step(self.stack(batch)))
            return [jax.tree.map(partial(_pick, i), group) for i in range(len(batch))]

        return itertools.chain.from_iterable(in_order(on_batch, self.batches(chunks), self.workers(threads)))

    def workers(self, wanted: bool) -> int:
        """XLA runs a chunk's loops on one core, so CPUs get threads. Two keep an accelerator's queue full."""
        if not self.on_cpu:
            return 2
        return max(1, min(cores(), _MOST_THREADS) // len(self.devices)) if wanted else 1

    @property
    def room(self) -> int:
        """The numbers that an accelerator's memory holds."""
        return (self.devices[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) // self.dtype.itemsize

    def chunk_size(self, rows: int, states: int = 0) -> int:
        """States in a chunk, when each has `rows` numbers. It follows the memory of an accelerator."""
        if self.on_cpu:
            halvings = (-(-rows // _CPU_ROWS) - 1).bit_length()
            least, each = max(_CPU_CHUNK >> halvings, _CPU_LEAST), -(-states // len(self.devices))
            return min(max(-(-each // least), 1) * least, max(_CPU_MOST >> halvings, least))
        fitting = self.room // (_COPIES * rows)
        needed = max(states // len(self.devices), _ACCELERATOR_LEAST)
        return min(1 << max(fitting.bit_length() - 1, 8), 1 << (needed - 1).bit_length(), MOST_CHUNK)


def _pick(position: int, leaf: np.ndarray) -> np.ndarray:
    return leaf[position]


def fetch(tree: PyTree) -> PyTree:
    """Wait for the devices, and bring their arrays to the host. Every result comes back through here."""
    return jax.tree.map(np.asarray, tree)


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
