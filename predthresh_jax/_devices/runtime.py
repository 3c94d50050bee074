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

_CPU_CHUNK = 1 << 14  # sizes are multiples of this, so that problems share compiled programs
_CPU_LEAST, _CPU_MOST = 1 << 11, 1 << 18  # above the second, cache misses cost more than dispatch does
_CPU_ROWS = 8  # numbers a state, beyond which CPU chunks shrink in proportion
_ACCELERATOR_CHUNK = 1 << 16  # a smaller chunk leaves an accelerator idle
_FEW_CHUNKS = 16  # a grid of no more keeps that size, so that grids and fits share their programs
_COPIES = 256  # of a chunk's states that memory must hold, for a pass of many rules with a few groups in flight
_UNKNOWN_MEMORY = 1 << 32  # bytes, for a device that does not say
_PROGRAM_PART = 0.4  # of the memory, for one program. Two may be in flight, beside the arrays that are kept.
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
        self.excess = excess  # how many times too much, if that is known


def _is_out_of_memory(error: Exception) -> bool:
    """XLA has no type for a failed allocation, and starts the text with its status code."""
    return "RESOURCE_EXHAUSTED" in str(error)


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
        self._first_call = threading.RLock()
        self._warm = False
        self._bytes: dict[tuple, float] = {}  # that it needs, by the shapes of its arguments

    def __call__(self, shared: PyTree, group: PyTree) -> PyTree:
        with clock.stoppable():
            if self._warm:
                return self.jitted(shared, group)
            with self._first_call:
                result = self.jitted(shared, group)
                self._warm = True
                return result

    def compiled(self, shared: PyTree, group: PyTree) -> jax.stages.Compiled:
        """A later call reuses it."""
        with clock.stoppable():
            clock.stop()
            return self.jitted.lower(shared, group).compile()

    def within(self, room: float, shared: PyTree, group: PyTree) -> PyTree:
        """Run it, unless the compiler plans more than `room` bytes for it, or the device runs out."""
        leaves, tree = jax.tree.flatten((shared, group))
        shapes = (tree, *map(np.shape, leaves), *map(jax.numpy.result_type, leaves))
        try:
            with self._first_call:
                if shapes not in self._bytes:
                    plan = self.compiled(shared, group).memory_analysis()
                    self._bytes[shapes] = _planned_bytes(plan)
            if self._bytes[shapes] <= room:
                return jax.block_until_ready(self(shared, group))  # or a failure would surface in a later fetch
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises the second after a first call
            if not _is_out_of_memory(error):
                raise
            self._bytes[shapes] = 2 * room  # so it is not tried again
            raise NoRoomError from error
        raise NoRoomError(self._bytes[shapes] / room)


def _planned_bytes(plan: Any) -> float:
    """A backend that does not say gets the benefit of the doubt."""
    return plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes if plan else 0.0


def narrowed(width: int, attempt: Callable[[int], Result]) -> Result:
    """`attempt` at this width, or at a half, a quarter and so on: the first that finds room."""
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
    """Devices at one precision, from those on offer when it is made. It takes narrow work until it is `placed`."""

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
        """Where that work is quickest. It is this very runtime if the devices are the same."""
        devices = self._placement.devices_for(work, self.dtype, self._needs_host)
        if devices == self.devices:
            return self
        return self._with(devices=devices, on_cpu=devices[0].platform == "cpu")

    def beside_the_host(self) -> "Runtime":
        """For programs that call back to Python, or that only feed a model there. It stays so when it is placed."""
        return self._with(_needs_host=True).placed(Work())

    def in_float32(self) -> "Runtime":
        """On the same devices, for programs of its own."""
        return self._with(dtype=np.dtype(np.float32), _needs_host=False)

    def describe(self) -> str:
        kinds = ", ".join(sorted({device.device_kind for device in self.devices}))
        devices = f"{len(self.devices)} {self.devices[0].platform} device(s) ({kinds})"
        return f"JAX {jax.__version__} on {devices}, host {self.host + 1} of {self.hosts}"

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Inside, NumPy arrays reach our first device in our dtype, whatever the caller's setting. It is per thread."""
        with (
            precision_scope(self.dtype),
            jax.numpy_rank_promotion("allow"),
            without_callers_mesh(),
            self._on_first_device(),
        ):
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

    def _run(
        self, devices: tuple, function: Callable, static: tuple, shared: PyTree, group: PyTree, room: float | None
    ) -> PyTree:
        stop_if_abandoned()
        with _programs_lock:
            program = _program(function, static, devices)
        with self.scope():
            if self._needs_host and not cpu_devices():  # which a callback needs
                with jax.disable_jit():
                    return program(*jax.device_put((shared, group)))
            return program(shared, group) if room is None else program.within(room, shared, group)

    def run_if_room(self, function: Callable, static: tuple, shared: PyTree, group: PyTree) -> PyTree:
        """As `run`, for a caller that is `narrowed`: a program with a predictor in it may need any memory."""
        return self._run(self.devices, function, static, shared, group, self.room)

    def run(self, function: Callable, static: tuple, shared: PyTree, group: PyTree) -> PyTree:
        """Run a program on a group. The result is a group, and stays on the devices."""
        return self._run_somewhere(self.devices, function, static, shared, group)

    def _run_somewhere(
        self, devices: tuple, function: Callable, static: tuple, shared: PyTree, group: PyTree
    ) -> PyTree:
        """Its caller has bounded its size. If an accelerator has no room even so, the host's CPU takes it."""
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
        """Run a program on the first device alone, from NumPy to NumPy."""
        result = self._run_somewhere(self.devices[:1], function, static, shared, self.stack([local], 1))
        return jax.tree.map(partial(_pick, 0), fetch(result))

    def run_once_if_room(self, function: Callable, static: tuple, shared: PyTree, local: PyTree) -> PyTree:
        """As `run_once`, for a caller that is `narrowed`."""
        result = self._run(self.devices[:1], function, static, shared, self.stack([local], 1), self.room)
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
    def _memory(self) -> int:
        return (self.devices[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)

    @property
    def room(self) -> float:
        """The bytes that one program may plan."""
        return _PROGRAM_PART * self._memory

    def chunk_size(self, rows: int, states: int = 0) -> int:
        """States in a chunk, when each has `rows` numbers. It follows the memory of an accelerator."""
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
