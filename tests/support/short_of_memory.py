"""A script whose allocations really fail after a program's first call. It prints the values before and after."""

import json
import resource
import warnings
from pathlib import Path

import jax.numpy as jnp

import predthresh_jax as pt
from predthresh_jax._devices import runtime

SPARE = 150 << 20  # bytes that the process may still take


def wide_function(frequencies, weights):
    spread = jnp.cos(frequencies[:, None] * jnp.arange(256.0)).ravel()
    pairs = jnp.tanh(spread[:, None] + spread)
    return frequencies**2 + 1e-6 * (pairs @ spread)[:4]


if __name__ == "__main__":
    warnings.simplefilter("ignore", pt.AccuracyWarning)
    problem = pt.Problem(range(4), 0.7, states=pt.States(3))
    before = pt.max_regret(problem, wide_function).value

    call, failures = runtime.Program.__call__, []
    plain = resource.getrlimit(resource.RLIMIT_AS)

    def with_little_memory(program, shared, group):
        """The limit holds only while a program runs, since the compiler cannot survive one."""
        program.compiled(shared, group)
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + SPARE, plain[1]))
        return call(program, shared, group)

    def noted(error):
        resource.setrlimit(resource.RLIMIT_AS, plain)
        failures.append(type(error).__name__)
        return is_out_of_memory(error)

    is_out_of_memory = runtime._is_out_of_memory
    runtime._is_out_of_memory = noted
    runtime.Program.__call__ = with_little_memory
    print(json.dumps({"before": before, "after": pt.max_regret(problem, wide_function).value, "failures": failures}))
