"""`predthresh check`: show the devices, verify values that are known by other means, and time one job."""

import math
import time
import warnings
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from predthresh_jax import __version__
from predthresh_jax._calls.best_rule import minimax_thresholds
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


class _Case(NamedTuple):
    """One check: the package's value, and the known value that it should match."""

    name: str
    ours: float
    known: float
    allowed: float  # the largest difference that passes


def _at_most(events: int, risk: Fraction) -> Fraction:
    """The exact binomial probability of at most this many events among 10 people with this risk."""
    return sum((math.comb(10, k) * risk**k * (1 - risk) ** (10 - k) for k in range(events + 1)), Fraction())


def _cases(dtype: np.dtype) -> Iterator[_Case]:
    rounding = 1e-10 if dtype == np.float64 else 3e-6  # a product in TF32 or bfloat16 is off by 1e-4 or more
    limit = Problem([0, 1, 2, 3], 0.5)
    yield _Case("linear limit, 194,481 states", max_regret(limit, Linear(), dtype=dtype).value, 27 / 80, rounding)

    sampled = Problem([0, 1, 2, 3], 0.5, sample=Stratified(10))
    half = Fraction(1, 2)
    worst = max((risk - half) * _at_most(5, risk) for risk in (Fraction(k, 20) for k in range(10, 21)))
    yield _Case("exact samples of 40", max_regret(sampled, Cell(), dtype=dtype).value, float(worst), rounding)

    tied = Problem([0, 1, 2, 3], 0.8, sample=Stratified(10))
    known = float(_at_most(2, Fraction(3, 10)) / 10)
    yield _Case("a tie goes to A", regret(tied, Cell(), None, 0.3, dtype=dtype).value, known, rounding)
    simulated = regret(tied, Cell(), None, 0.3, method="monte_carlo", dtype=dtype)
    yield _Case("Monte Carlo", simulated.value, known, 4 * simulated.std_error)

    curve = 1 / (1 + np.exp(2 - 1.5 * np.arange(4)))
    yield _Case(
        "logit recovers its own curve",
        predict(limit, Logit(), curve, dtype=dtype)[2],
        curve[2],
        10 * rounding,
    )


class _Timed(NamedTuple):
    values: np.ndarray
    first_seconds: float  # of the first run, which includes compiling
    seconds: float


def _wide_job(platform: str, dtype: np.dtype) -> _Timed:
    """Time a large job twice on one platform: the maximum regret of `Logit()` for many welfare values."""
    problems = [Problem([0, 1, 2, 3], welfare) for welfare in np.linspace(0.02, 0.98, _WELFARES)]
    times = []
    for _ in range(2):
        start = time.perf_counter()
        with everything_on(platform), warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            table = compare(problems, Logit(), ways="default", dtype=dtype, progress=False)
        times.append(time.perf_counter() - start)
    return _Timed(table["value"].to_numpy(), *times)


def _against_the_cpu(timed: _Timed, on_cpu: _Timed, dtype: np.dtype) -> Iterator[_Case]:
    """Yield the checks that compare an accelerator's results with the CPU's results for the same jobs."""
    allowed = 1e-9 if dtype == np.float64 else 5e-4
    row = int(np.abs(np.nan_to_num(timed.values - on_cpu.values, nan=np.inf)).argmax())
    yield _Case("the timed job, as on the CPU", timed.values[row], on_cpu.values[row], allowed)

    # Left to choose, the package fits these samples on the CPU, and passes over the grid on the accelerator.
    problem = Problem([0, 1, 2, 3], [0.1, 0.3, 0.7, 0.9], sample=Stratified(10))
    with everything_on("cpu"):
        known = minimax_thresholds(problem, Linear(), dtype=dtype).value
    yield _Case("a job on both devices", minimax_thresholds(problem, Linear(), dtype=dtype).value, known, allowed)


def _all_agree(cases: Iterator[_Case]) -> bool:
    """Whether every case is within tolerance of its known value. Each is printed as soon as it is computed."""
    passed = True
    for name, ours, known, allowed in cases:
        agrees = bool(abs(ours - known) <= allowed)
        print(f"{'ok' if agrees else 'WRONG':5} {name:30} {ours:.8f} (known: {known:.8f})", flush=True)
        passed &= agrees
    return passed


def _speed_line(runtime: Runtime, timed: dict[str, _Timed]) -> str:
    """One line that reports the times, which are given by platform, with the job, hardware, dtype and version."""
    times = []
    for platform, each in timed.items():
        name = f"{cores()} CPU cores" if platform == "cpu" else runtime.devices[0].device_kind
        times.append(f"{name} {each.seconds:.2f} s (first run {each.first_seconds:.1f} s)")
    job = f"Logit() for {_WELFARES} welfare values on 194,481 states"
    return f"Speed of {job}: {'; '.join(times)}; {runtime.dtype.name}, {runtime.describe()}, version {__version__}"


def check(dtype: DType) -> bool:
    """Verify known values, time one job, print the results, and return whether every value was right.

    The cases run on JAX's default platform, although jobs so small would otherwise go to the CPU.
    """
    platform = chosen_platform()
    with everything_on(platform):
        runtime = Runtime(dtype)
        print(f"predthresh_jax {__version__} in {runtime.dtype.name}, with {runtime.describe()}")
        passed = _all_agree(_cases(runtime.dtype))
    timed = {platform: _wide_job(platform, runtime.dtype)}
    if platform != "cpu" and cpu_devices():
        timed["cpu"] = _wide_job("cpu", runtime.dtype)
        passed &= _all_agree(_against_the_cpu(timed[platform], timed["cpu"], runtime.dtype))
    print(_speed_line(runtime, timed))
    print("All values are right." if passed else "Some values are wrong. Do not trust results from these devices.")
    return passed
