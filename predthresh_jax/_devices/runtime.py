"""Compile and run programs: the precision scope, devices and hosts.

A program is a function `(static..., shared, local)`. `shared` is the same on every device, and `local` is
one device's chunk. Chunks travel in groups, one for each local device, stacked on a first axis that is
sharded over the devices.
"""

import copy
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from predthresh_jax._common.placement import Placement, Work, chosen_devices, cpu_devices, without_callers_mesh
from predthresh_jax._devices import clock
from predthresh_jax._devices.settings import MOST_CHUNK, Settings, checked_dtype
from predthresh_jax._devices.threads import cores, in_order, stop_if_abandoned
from predthresh_jax._errors import TooLargeError
from predthresh_jax._types import DType, PyTree
from predthresh_jax.kernels._arrays import precision_scope

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable)

_CPU_CHUNK = 1 << 14  # states: the usual step between chunk sizes on a CPU, so that problems share compiled programs
_CPU_LEAST, _CPU_MOST = 1 << 11, 1 << 18  # limits on that size; above the second, cache misses outweigh dispatch
_CPU_ROWS = 8  # numbers a state, beyond which CPU chunks shrink in proportion
_ACCELERATOR_CHUNK = 1 << 16  # a smaller chunk leaves an accelerator idle
_FEW_CHUNKS = 16  # a grid of at most this many chunks keeps that size, so that grids and fits share their programs
_COPIES = 256  # copies of a chunk that memory must hold, for a pass of many rules with a few groups in flight
_UNKNOWN_MEMORY = 1 << 32  # bytes, for a device that does not say
_PROGRAM_PART = 0.4  # one program's share of the memory. Two may be in flight, beside the arrays that are kept.
_MOST_THREADS = 8
_CPU_OPTIONS: dict[str, int] = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
_QUICK_OPTIONS: dict[str, int] = {"xla_cpu_use_fusion_emitters": False}  # XLA's older generator of CPU code
_quickly_compiled: set[Callable] = set()


def compiled_quickly(function: Function) -> Function:
    """Mark a function for XLA's older CPU code generator, which compiles a third sooner.

    Use it for programs whose speed is limited by memory or by matrix products.
    """
    _quickly_compiled.add(function)
    return function


def _mesh(devices: tuple) -> Mesh:
    return Mesh(np.array(devices), ("states",), axis_types=(AxisType.Auto,))


@cache
def _is_known(option: str, value: int) -> bool:
    """Whether this version of XLA accepts the compiler option with this value."""
    try:
        with jax.default_device(cpu_devices()[0]):
            jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _cpu_options(function: Callable) -> dict[str, int]:
    wanted = _CPU_OPTIONS | (_QUICK_OPTIONS if function in _quickly_compiled else {})
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


class NoRoomError(TooLargeError):
    """A program needs more memory than its device has for it."""

    def __init__(self, excess: float = 2.0) -> None:
        super().__init__(
            "The device has too little memory for this work. Pass a smaller chunk_size, or run it on the CPU."
        )
        self.excess = excess  # the ratio of memory needed to memory allowed, or 2 if that is unknown


def _is_out_of_memory(error: Exception) -> bool:
    """Whether an error is a failed allocation. XLA has no type for that, so look for its status code in the text."""
    return "RESOURCE_EXHAUSTED" in str(error)


class Program:
    """A function, jitted with its static arguments bound, that runs on one chunk of data on each device.

    Its first call holds a lock, so that two threads do not both compile it.
    """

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
        self._first_call = threading.RLock()
        self._warm = False
        self._bytes: dict[tuple, float] = {}  # the memory that it needs, by the shapes of its arguments

    def __call__(self, shared: PyTree, group: PyTree) -> PyTree:
        with clock.stoppable():
            if self._warm:
                return self.jitted(shared, group)
            with self._first_call:
                result = self.jitted(shared, group)
                self._warm = True
                return result

    def compiled(self, shared: PyTree, group: PyTree) -> jax.stages.Compiled:
        """Compile the program for these arguments without running it. A later call reuses the compilation."""
        with clock.stoppable():
            clock.stop()
            return self.jitted.lower(shared, group).compile()

    def within(self, room: float, shared: PyTree, group: PyTree) -> PyTree:
        """Run the program, or raise `NoRoomError` if it needs more than `room` bytes or the device runs out."""
        leaves, tree = jax.tree.flatten((shared, group))
        shapes = (tree, *map(np.shape, leaves), *map(jax.numpy.result_type, leaves))
        try:
            with self._first_call:
                if shapes not in self._bytes:
                    plan = self.compiled(shared, group).memory_analysis()
                    self._bytes[shapes] = _planned_bytes(plan)
            if self._bytes[shapes] <= room:
                return jax.block_until_ready(self(shared, group))  # or a failure would surface in a later fetch
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # it is a ValueError after the first call
            if not _is_out_of_memory(error):
                raise
            self._bytes[shapes] = 2 * room  # so it is not tried again
            raise NoRoomError from error
        raise NoRoomError(self._bytes[shapes] / room)


def _planned_bytes(plan: Any) -> float:
    """The bytes that a compiled program needs, from XLA's memory analysis, or 0 if the backend gives none."""
    return plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes if plan else 0.0


def narrowed(width: int, attempt: Callable[[int], Result]) -> Result:
    """Return `attempt(width)`. If it runs out of memory, retry with the batch width divided by a power of two."""
    while True:
        try:
            return attempt(width)
        except NoRoomError as error:
            if width == 1:
                raise
            width = max(width >> math.ceil(math.log2(error.excess)), 1)


_program = lru_cache(maxsize=256)(Program)
_programs_lock = threading.Lock()


class Runtime:
    """Runs compiled programs on a set of devices, at one precision.

    It chooses among the devices available when it is made. It starts on those for small jobs, usually the CPU, and
    `placed` gives a runtime for a larger job.
    """

    def __init__(self, dtype: DType) -> None:
        self.dtype = checked_dtype(dtype)
        self._placement = Placement.now()
        self.devices = self._placement.narrow
        self.on_cpu = self.devices[0].platform == "cpu"
        self.host = jax.process_index()
        self.hosts = jax.process_count()
        self.most_at_once = MOST_CHUNK  # states, samples or boxes in one step of a program
        self._needs_host = False

    @classmethod
    def of(cls, settings: Settings) -> "Runtime":
        runtime = cls(settings.dtype)
        runtime.most_at_once = settings.chunk_size or MOST_CHUNK
        return runtime

    def _with(self, **changes: object) -> "Runtime":
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def placed(self, work: Work) -> "Runtime":
        """A runtime on the devices where `work` is quickest. It is this very object if the devices are the same."""
        devices = self._placement.devices_for(work, self.dtype, self._needs_host)
        if devices == self.devices:
            return self
        return self._with(devices=devices, on_cpu=devices[0].platform == "cpu")

    def beside_the_host(self) -> "Runtime":
        """A runtime that stays on the CPU even for large jobs, unless the user chose a device or JAX has no CPU.

        It is for programs that call back to Python, or that only feed a model there.
        """
        return self._with(_needs_host=True).placed(Work())

    def in_float32(self) -> "Runtime":
        """A float32 copy of this runtime on the same devices, for programs that do not call back to Python."""
        return self._with(dtype=np.dtype(np.float32), _needs_host=False)

    def describe(self) -> str:
        kinds = ", ".join(sorted({device.device_kind for device in self.devices}))
        devices = f"{len(self.devices)} {self.devices[0].platform} device(s) ({kinds})"
        return f"JAX {jax.__version__} on {devices}, host {self.host + 1} of {self.hosts}"

    @contextmanager
    def scope(self) -> Iterator[None]:
        """A context in which NumPy arrays go to this runtime's first device in its dtype.

        It overrides the caller's JAX settings, in this thread only.
        """
        with (
            precision_scope(self.dtype),
            jax.numpy_rank_promotion("allow"),
            without_callers_mesh(),
            self._on_first_device(),
        ):
            yield

    def _on_first_device(self) -> AbstractContextManager:
        """A context that makes this runtime's first device JAX's default, even if the user's choice has changed.

        A default that already starts with that device is left alone, since it may stand for several devices.
        """
        if chosen_devices()[0] == self.devices[0]:
            return nullcontext()
        return jax.default_device(self.devices[0])

    def _sharding(self, *axes: str) -> NamedSharding | None:
        return NamedSharding(_mesh(self.devices), PartitionSpec(*axes)) if len(self.devices) > 1 else None

    def share(self, tree: PyTree) -> PyTree:
        """Copy arrays to every device once, for use as a program's `shared` argument."""
        with self.scope():
            return jax.device_put(tree, self._sharding())

    def place(self, chunks: Sequence[np.ndarray]) -> Array:
        """Stack one chunk for each device, and put each on its device, where it stays for later programs."""
        with self.scope():
            return jax.device_put(self.stack(chunks), self._sharding("states"))

    def _run(
        self, devices: tuple, function: Callable, static: tuple, shared: PyTree, group: PyTree, room: float | None
    ) -> PyTree:
        stop_if_abandoned()
        with _programs_lock:
            program = _program(function, static, devices)
        with self.scope():
            if self._needs_host and not cpu_devices():  # a compiled callback needs the CPU backend
                with jax.disable_jit():
                    return program(*jax.device_put((shared, group)))
            return program(shared, group) if room is None else program.within(room, shared, group)

    def run_if_room(self, function: Callable, static: tuple, shared: PyTree, group: PyTree) -> PyTree:
        """Run a program on one chunk a device, as `run` does, but raise `NoRoomError` if memory is short.

        The caller retries with a smaller batch (`narrowed`), since a predictor may need any amount of memory.
        """
        return self._run(self.devices, function, static, shared, group, self.room)

    def run(self, function: Callable, static: tuple, shared: PyTree, group: PyTree) -> PyTree:
        """Run `function(*static, shared, chunk)` on each device's chunk of `group`. The results stay on the devices."""
        return self._run_somewhere(self.devices, function, static, shared, group)

    def _run_somewhere(
        self, devices: tuple, function: Callable, static: tuple, shared: PyTree, group: PyTree
    ) -> PyTree:
        """Run a program on these devices, or on the host's CPU if an accelerator has too little memory.

        It never retries with a smaller batch, so the caller must have bounded the program's size.
        """
        if self.on_cpu:
            return self._run(devices, function, static, shared, group, room=None)
        try:
            return self._run(devices, function, static, shared, group, self.room)
        except NoRoomError:
            host = self.placed(Work())
            if not host.on_cpu:
                raise
        chunks = (jax.tree.map(partial(_pick, device), fetch(group)) for device in range(len(devices)))
        return self.stack([host.run_once(function, static, fetch(shared), chunk) for chunk in chunks], len(devices))

    def run_once(self, function: Callable, static: tuple, shared: PyTree, local: PyTree = ()) -> PyTree:
        """Run `function(*static, shared, local)`, compiled, on the first device alone, from NumPy to NumPy."""
        result = self._run_somewhere(self.devices[:1], function, static, shared, self.stack([local], 1))
        return jax.tree.map(partial(_pick, 0), fetch(result))

    def run_once_if_room(self, function: Callable, static: tuple, shared: PyTree, local: PyTree) -> PyTree:
        """Run a program on the first device, from NumPy to NumPy, or raise `NoRoomError` if memory is short."""
        result = self._run(self.devices[:1], function, static, shared, self.stack([local], 1), self.room)
        return jax.tree.map(partial(_pick, 0), fetch(result))

    def stack(self, chunks: Sequence[PyTree], length: int | None = None) -> PyTree:
        """Stack chunks on a new first axis, repeating the last to reach `length`, by default the number of devices."""
        filled = [*chunks, *[chunks[-1]] * ((length or len(self.devices)) - len(chunks))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *filled)

    def batches(self, chunks: Iterable[Item]) -> Iterator[list[Item]]:
        """Split the chunks into lists with one for each device. The last list may be shorter."""
        remaining = iter(chunks)
        while batch := list(itertools.islice(remaining, len(self.devices))):
            yield batch

    def each(
        self, step: Callable[[PyTree], PyTree], chunks: Iterable[PyTree], threads: bool = False
    ) -> Iterator[PyTree]:
        """Apply `step` to the chunks, stacked one for each device, and yield each chunk's result in NumPy, in order."""

        def on_batch(batch: list[PyTree]) -> list[PyTree]:
            group = fetch(step(self.stack(batch)))
            return [jax.tree.map(partial(_pick, i), group) for i in range(len(batch))]

        return itertools.chain.from_iterable(in_order(on_batch, self.batches(chunks), self.workers(threads)))

    def workers(self, wanted: bool) -> int:
        """How many threads should launch programs. On a CPU it is 1 unless threads are `wanted`.

        XLA runs a chunk's loops on one core, so CPUs gain from threads. Two keep an accelerator's queue full.
        """
        if not self.on_cpu:
            return 2
        return max(1, min(cores(), _MOST_THREADS) // len(self.devices)) if wanted else 1

    @property
    def _memory(self) -> int:
        return (self.devices[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)

    @property
    def room(self) -> float:
        """The bytes of device memory that one program may use."""
        return _PROGRAM_PART * self._memory

    def chunk_size(self, rows: int, states: int = 0) -> int:
        """How many of a grid's `states` a device should take at once, when each state needs `rows` numbers.

        On an accelerator it depends on the device's memory.
        """
        each = -(-states // len(self.devices))
        if self.on_cpu:
            halvings = (-(-rows // _CPU_ROWS) - 1).bit_length()
            least = max(_CPU_CHUNK >> halvings, _CPU_LEAST)
            return min(max(-(-each // least), 1) * least, max(_CPU_MOST >> halvings, least))
        fitting = self._memory // (_COPIES * rows * self.dtype.itemsize)
        wanted = _ACCELERATOR_CHUNK if each <= _FEW_CHUNKS * _ACCELERATOR_CHUNK else each
        return min(1 << max(fitting.bit_length() - 1, 8), 1 << (wanted - 1).bit_length(), MOST_CHUNK)


def _pick(position: int, leaf: np.ndarray) -> np.ndarray:
    return leaf[position]


def fetch(tree: PyTree) -> PyTree:
    """Wait for the devices, and bring their arrays to the host. Every result comes back through here."""
    return jax.tree.map(np.asarray, tree)


def from_all_hosts(array: np.ndarray) -> np.ndarray:
    """Gather every host's array into `[hosts, ...]`. It travels as 32-bit words, so that no precision is lost."""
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
