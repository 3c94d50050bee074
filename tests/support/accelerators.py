"""Let calls plan as they would on an accelerator, on a machine that has none.

The package is shown a stand-in for the device. Each program that it sends there is compiled by XLA's real compiler for
that device, which gives its memory, or is only lowered to StableHLO, which needs no compiler. It is then run on the
CPU, or not at all. `.ci/compilers.py` installs the compilers. This file also works with release 159b399, for the
benchmark.
"""

import math
import os
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple
from unittest import mock

GIB = 2**30

# The figures of a Tesla T4, in the form of XLA's description of a GPU.
_T4_FIGURES = {
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "device_memory_size": 15_828_320_256,
    "memory_bandwidth": 320_064_000_000,
    "l2_cache_size": 4 << 20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 1024,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 64 << 10,
    "shared_memory_per_core": 64 << 10,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_T4 = f"""
platform_name: "CUDA"
device_description_str: "Tesla T4"
runtime_version {{ major: 12 minor: 8 }}
dnn_version_info {{ major: 9 minor: 8 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 7 minor: 5 }}
  {" ".join(f"{name}: {value}" for name, value in _T4_FIGURES.items())}
}}
"""


@dataclass(frozen=True)
class StandIn:
    """What the package reads of a device."""

    platform: str
    device_kind: str
    gib: float  # that JAX gets

    def memory_stats(self):
        return {"bytes_limit": int(self.gib * GIB)}


DEVICES = {"t4": StandIn("gpu", "Tesla T4", 11), "v5e": StandIn("tpu", "TPU v5 lite", 15.75)}
_COMPILERS = {"t4": ("jax_cuda12_plugin", "jax_cuda13_plugin"), "v5e": ("libtpu",)}


class Planned(NamedTuple):
    name: str
    on_accelerator: bool
    gib: float  # of arguments, results and working memory. It is 0 for a program on the host's CPU.
    compile_seconds: float  # for the accelerator, and likewise 0. Narrowed programs include their wider attempts.
    text: str = ""  # as lowered for the accelerator


def has_compiler(name):
    return any(map(find_spec, _COMPILERS[name]))


def prepare_environment():
    """Before JAX starts. The plugins then only compile, and libtpu does not look for a cloud's metadata server."""
    if not any(map(has_compiler, DEVICES)):
        return
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    os.environ["TPU_SKIP_MDS_QUERY"] = "1"
    os.environ["TPU_ACCELERATOR_TYPE"] = "v5litepod-4"
    os.environ["TPU_WORKER_HOSTNAMES"] = "localhost"
    if find_spec("nvidia") and (nvcc := find_spec("nvidia.cuda_nvcc") or find_spec("nvidia.cu13")):
        cuda = f"--xla_gpu_cuda_data_dir={nvcc.submodule_search_locations[0]}"
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {cuda}".strip()


@cache
def _target(name):
    """The device that the compiler sees."""
    prepare_environment()
    import jax
    from jax.experimental.topologies import get_topology_desc

    jax.devices()  # which finds the plugins
    if name == "t4":
        return get_topology_desc("t4", "cuda", target_config=_T4, topology="1x1x1").devices[0]
    return get_topology_desc("v5e:2x2", "tpu").devices[0]


@contextmanager
def standing_in(device, has_cpu=True):
    """JAX's default device seems to be this one, and its programs run on the CPU. That needs no compiler.

    It gives the list of the programs that are made for the device. Without a CPU backend, all of them are.
    """
    import jax

    from predthresh_jax._devices import runtime

    local_devices, make = jax.local_devices, runtime.Program.__init__
    sent = []

    def seen_devices(process_index=None, backend=None):
        if backend in (None, device.platform):
            return [device]
        if backend == "cpu" and not has_cpu:
            raise RuntimeError("Unknown backend cpu")
        return local_devices(process_index, backend)

    def make_and_note(program, function, static, devices):
        make(program, function, static, devices)
        if devices == (device,):
            sent.append(program)

    with (
        mock.patch.object(jax, "local_devices", seen_devices),
        mock.patch.object(runtime.Program, "__init__", make_and_note),
        mock.patch.object(runtime, "_program", cache(runtime.Program)),  # so that none is shared with other tests
    ):
        yield sent


def _shapes(arguments, device=None):
    import jax

    sharding = device and jax.sharding.SingleDeviceSharding(device)
    types = jax.tree.map(jax.typeof, arguments)
    return jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=sharding), types)


def _key(program, arguments):
    import jax

    leaves, tree = jax.tree.flatten(_shapes(arguments))
    return program, tree, tuple(leaves)


class _Planner:
    """It compiles one program at a time, so that each has its own seconds."""

    def __init__(self, name, compiles):
        self.target = _target(name) if compiles else None
        self._platform = DEVICES[name].platform
        self.programs = []
        self._compiled = {}
        self._listed = set()
        self._unlisted_seconds = Counter()  # by thread
        self._lock = threading.RLock()

    def lowered(self, program, *arguments):
        from predthresh_jax._devices import clock

        with clock.stopped():
            return program.jitted.trace(*_shapes(arguments)).lower(lowering_platforms=(self._platform,))

    def compiled(self, program, *arguments):
        from predthresh_jax._devices import clock

        with clock.stopped(), self._lock:
            if (key := _key(program, arguments)) not in self._compiled:
                lowered = program.jitted.lower(*_shapes(arguments, self.target))
                start = time.perf_counter()
                try:
                    self._compiled[key] = lowered, lowered.compile()
                finally:
                    self._unlisted_seconds[threading.get_ident()] += time.perf_counter() - start
            return self._compiled[key]

    def note(self, program, on_accelerator, *arguments):
        if (key := _key(program, arguments)) in self._listed:
            return
        with self._lock:
            if key in self._listed:
                return
            planned = Planned(program.jitted.__name__, on_accelerator, 0.0, 0.0)
            if on_accelerator and self.target is None:
                lowered = self.lowered(program, *arguments)
                planned = planned._replace(gib=math.nan, compile_seconds=math.nan, text=lowered.as_text())
            elif on_accelerator:
                lowered, compiled = self.compiled(program, *arguments)
                plan = compiled.memory_analysis()
                gib = (plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes) / GIB
                seconds = self._unlisted_seconds.pop(threading.get_ident(), 0.0)
                planned = planned._replace(gib=gib, compile_seconds=seconds, text=lowered.as_text())
            self._listed.add(key)
            self.programs.append(planned)


@contextmanager
def planned_for(name, run=True, compiles=True) -> Iterator[list[Planned]]:
    """Calls plan as they would on a "t4" or a "v5e". It gives the list of their programs, which grows as they run.

    With `run=False`, programs return zeros. With `compiles=False` they are only lowered, so their memory is nan, and
    the CPU's compiler decides whether they are narrowed.
    """
    planner = _Planner(name, compiles)
    import jax
    import numpy as np

    from predthresh_jax._devices import clock
    from predthresh_jax._devices.runtime import Program

    call = Program.__call__
    results = {}

    def note_and_call(program, shared, group):
        planner.note(program, program in sent, shared, group)
        if run:
            return call(program, shared, group)
        if (key := _key(program, (shared, group))) not in results:
            with clock.stopped():
                results[key] = program.jitted.eval_shape(shared, group)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), results[key])

    with ExitStack() as stack:
        sent = stack.enter_context(standing_in(DEVICES[name]))
        stack.enter_context(mock.patch.object(Program, "__call__", note_and_call))
        if compiles and hasattr(Program, "compiled"):
            for_the_cpu = Program.compiled

            def compiled(program, shared, group):
                if program in sent:
                    return planner.compiled(program, shared, group)[1]
                return for_the_cpu(program, shared, group)

            stack.enter_context(mock.patch.object(Program, "compiled", compiled))
        yield planner.programs
