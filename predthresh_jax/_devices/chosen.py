"""The devices that the user has chosen with `jax.default_device`, or with the option `jax_default_device`."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def chosen_devices() -> tuple[jax.Device, ...]:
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
