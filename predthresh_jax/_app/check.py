"""`predthresh check`: show the devices, verify values that are known by other means, and time one job."""

import math
import time
import warnings
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from predthresh_jax import __version__
from predthresh_jax._calls.comparison import compare
from predthresh_jax._calls.given_rule import max_regret, predict, regret
from predthresh_jax._common.placement import chosen_platform, cpu_devices, everything_on
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._devices.threads import cores
from predthresh_jax._errors import AccuracyWarning
from predthresh_jax._predictors.averages import Cell
from predthresh_jax._predictors.linear import Linear
from predthresh_jax._predictors.logit import Logit
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._types import DType

_WELFARES = 50


def _at_most(events: int, risk: Fraction) -> Fraction:
    return sum((math.comb(10, k) * risk**k * (1 - risk) ** (10 - k) for k in range(events + 1)), Fraction())


def _cases(dtype: np.dtype) -> Iterator[tuple[str, float, float, float]]:
    """A name, our value, the known value, and the error allowed."""
    rounding = 1e-10 if dtype == np.float64 else 3e-6  # a product in TF32 or bfloat16 is off by 1e-4 or more
    limit = Problem([0, 1, 2, 3], 0.5)
    yield "linear limit, 194,481 states", max_regret(limit, Linear(), dtype=dtype).value, 27 / 80, rounding

    sampled = Problem([0, 1, 2, 3], 0.5, sample=Stratified(10))
    half = Fraction(1, 2)
    worst = max((risk - half) * _at_most(5, risk) for risk in (Fraction(k, 20) for k in range(10, 21)))
    yield "exact samples of 40", max_regret(sampled, Cell(), dtype=dtype).value, float(worst), rounding

    tied = Problem([0, 1, 2, 3], 0.8, sample=Stratified(10))
    known = float(_at_most(2, Fraction(3, 10)) / 10)
    yield "a tie goes to A", regret(tied, Cell(), None, 0.3, dtype=dtype).value, known, rounding
    simulated = regret(tied, Cell(), None, 0.3, method="monte_carlo", dtype=dtype)
    yield "Monte Carlo", simulated.value, known, 4 * simulated.std_error

    curve = 1 / (1 + np.exp(2 - 1.5 * np.arange(4)))
    yield (
        "logit recovers its own curve",
        predict(limit, Logit(), curve, dtype=dtype)[2],
        curve[2],
        10 * rounding,
    )


def _seconds_for_a_wide_job(dtype: np.dtype) -> tuple[float, float]:
    """With compiling, and then without."""
    problems = [Problem([0, 1, 2, 3], welfare) for welfare in np.linspace(0.02, 0.98, _WELFARES)]
    times = []
    for _ in range(2):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            compare(problems, Logit(), ways="default", dtype=dtype)
        times.append(time.perf_counter() - start)
    return times[0], times[1]


def _speed_line(runtime: Runtime) -> str:
    """All that someone else needs to make sense of the times."""
    platforms = {runtime.devices[0].platform: runtime.devices[0].device_kind}
    if cpu_devices():
        platforms["cpu"] = f"{cores()} CPU cores"
    times = []
    for platform, name in platforms.items():
        with everything_on(platform):
            first, again = _seconds_for_a_wide_job(runtime.dtype)
        times.append(f"{name} {again:.2f} s (first run {first:.1f} s)")
    job = f"Logit() for {_WELFARES} welfare values on 194,481 states"
    return f"Speed of {job}: {'; '.join(times)}; {runtime.dtype.name}, {runtime.describe()}, version {__version__}"


def check(dtype: DType) -> bool:
    """On JAX's own first choice of devices, though such small cases would otherwise go to the CPU."""
    with everything_on(chosen_platform()):
        runtime = Runtime(dtype)
        print(f"predthresh_jax {__version__} in {runtime.dtype.name}, with {runtime.describe()}")
        passed = True
        for name, ours, known, allowed in _cases(runtime.dtype):
            agrees = bool(abs(ours - known) <= allowed)
            print(f"{'ok' if agrees else 'WRONG':5} {name:30} {ours:.8f} (known: {known:.8f})", flush=True)
            passed &= agrees
    print(_speed_line(runtime))
    print("All values are right." if passed else "Some values are wrong. Do not trust results from these devices.")
    return passed
