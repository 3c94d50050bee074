"""Which devices get a piece of work: the user's choice, or else those that will finish it first."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Devices = tuple[jax.Device, ...]

_WORTH_A_PROGRAM = 2.5e7  # linear fits, which a CPU does in about the time that one compiles for an accelerator
_WIDE_PASS = 1 << 13  # states of a grid. Its passes share a few programs, and most calls make many passes.
_NAMED_PLATFORMS = ("cpu", "gpu", "tpu")  # the only names that `jax.default_device` takes


class Work(NamedTuple):
    """What is known of a job before it starts. By default it is narrow, or is done once."""

    fits: float = 0.0  # its time, in linear fits
    programs: int = 1  # that it compiles
    grid_states: int = 0  # if it passes over a grid

    @property
    def is_worth_sending(self) -> bool:
        return self.grid_states >= _WIDE_PASS or self.fits >= self.programs * _WORTH_A_PROGRAM


class Placement(NamedTuple):
    """The devices on offer. They are the same two if the user chose some, or if JAX has only one backend."""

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
    """There are none if `JAX_PLATFORMS` leaves the CPU out."""
    try:
        return tuple(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return ()


def without_callers_mesh() -> AbstractContextManager:
    """A scope in which a mesh from `jax.set_mesh` does not apply, since the calls place their own work."""
    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


@contextmanager
def on_the_host(calls_back: bool) -> Iterator[None]:
    """A scope for a little work that compiles on its own. Without the CPU backend, a callback cannot be compiled."""
    narrow = Placement.now().narrow[0]
    on_cpu = jax.default_device(narrow) if narrow.platform == "cpu" else nullcontext()
    with without_callers_mesh(), on_cpu, jax.disable_jit() if calls_back and not cpu_devices() else nullcontext():
        yield


def everything_on(platform: str) -> AbstractContextManager:
    """A scope in which all work goes to one platform, as if the user had chosen it."""
    if platform in _NAMED_PLATFORMS:
        return jax.default_device(platform)
    return jax.default_device(jax.local_devices(backend=platform)[0])


def lacks_float64(platform: str) -> bool:
    """A TPU only emulates it, and Apple's Metal has none."""
    return platform.lower() in ("tpu", "metal")


def chosen_devices() -> Devices:
    """A device means that one alone, and a platform's name all of this process's there. By default they are JAX's."""
    choice = jax.default_device.value
    if choice is None or isinstance(choice, str):
        return tuple(jax.local_devices(backend=choice))
    return (choice,)


def chosen_platform() -> str:
    return chosen_devices()[0].platform


def with_this_threads_choice(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For work in another thread, which would not see the choice: JAX keeps one for each thread."""
    choice = jax.default_device.value

    def with_choice(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.default_device(choice):
            return function(*arguments, **keywords)

    return with_choice
