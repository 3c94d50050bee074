"""Which devices get a piece of work: the user's choice, or else those that will finish it first."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Devices = tuple[jax.Device, ...]

_WORTH_A_PROGRAM = 2.5e7  # the linear fits that a CPU does in about the time to compile one program for an accelerator
# A grid of this many states goes to an accelerator. Its passes share a few programs, and most calls make many passes.
_WIDE_PASS = 1 << 13
_NAMED_PLATFORMS = ("cpu", "gpu", "tpu")  # the only names that `jax.default_device` takes


class Work(NamedTuple):
    """The estimated size of a job, from which its devices are chosen. The default is too small for an accelerator."""

    fits: float = 0.0  # its running time, in fits of `Linear()` to one small sample
    programs: int = 1  # the number of programs that it compiles
    grid_states: int = 0  # the number of states, if it passes over a grid

    @property
    def is_worth_sending(self) -> bool:
        """Whether the job is large enough to repay compiling it for an accelerator."""
        return self.grid_states >= _WIDE_PASS or self.fits >= self.programs * _WORTH_A_PROGRAM


class Placement(NamedTuple):
    """The devices for large jobs (`wide`, usually accelerators) and for small ones (`narrow`, usually the CPU).

    The two are the same if the user chose devices, or if JAX has only one backend.
    """

    wide: Devices
    narrow: Devices

    @classmethod
    def now(cls) -> "Placement":
        chosen = chosen_devices()
        if jax.default_device.value is not None:
            return cls(chosen, chosen)
        return cls(chosen, cpu_devices() or chosen)

    def devices_for(self, work: Work, dtype: np.dtype, needs_host: bool) -> Devices:
        suits_dtype = dtype != np.float64 or not lacks_float64(self.wide[0].platform)
        return self.wide if work.is_worth_sending and suits_dtype and not needs_host else self.narrow


def cpu_devices() -> Devices:
    """This process's CPU devices. There are none if `JAX_PLATFORMS` leaves the CPU out."""
    try:
        return tuple(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return ()


def without_callers_mesh() -> AbstractContextManager:
    """A context that suspends any mesh from `jax.set_mesh`, since the package places its own work on devices."""
    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


@contextmanager
def on_the_host(calls_back: bool) -> Iterator[None]:
    """A context that runs a small computation on the CPU, outside any mesh, unless the user chose another device.

    If the computation `calls_back` to Python and there is no CPU backend, it cannot be compiled, so `jit` is disabled.
    """
    narrow = Placement.now().narrow[0]
    on_cpu = jax.default_device(narrow) if narrow.platform == "cpu" else nullcontext()
    with without_callers_mesh(), on_cpu, jax.disable_jit() if calls_back and not cpu_devices() else nullcontext():
        yield


def everything_on(platform: str) -> AbstractContextManager:
    """A context in which all work goes to one platform, as if the user had chosen it."""
    if platform in _NAMED_PLATFORMS:
        return jax.default_device(platform)
    return jax.default_device(jax.local_devices(backend=platform)[0])


def lacks_float64(platform: str) -> bool:
    """Whether the platform has no native float64. A TPU only emulates it, and Apple's Metal has none."""
    return platform.lower() in ("tpu", "metal")


def chosen_devices() -> Devices:
    """The devices that `jax.default_device` selects: one device, or all the local devices of a named platform.

    If it is not set, they are the local devices of JAX's default backend.
    """
    choice = jax.default_device.value
    if choice is None or isinstance(choice, str):
        return tuple(jax.local_devices(backend=choice))
    return (choice,)


def chosen_platform() -> str:
    return chosen_devices()[0].platform


def with_this_threads_choice(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a function to use this thread's `jax.default_device`, which is thread-local, in any thread that runs it."""
    choice = jax.default_device.value

    def with_choice(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.default_device(choice):
            return function(*arguments, **keywords)

    return with_choice
