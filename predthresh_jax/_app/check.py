"""`predthresh check`: show the devices, and verify values that are known by other means."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from predthresh_jax import __version__
from predthresh_jax._calls.given_rule import max_regret, predict, regret
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._problem.predictors.averages import Cell
from predthresh_jax._problem.predictors.linear import Linear
from predthresh_jax._problem.predictors.logit import Logit
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._types import DType


def _at_most(events: int, risk: Fraction) -> Fraction:
    return sum((math.comb(10, k) * risk**k * (1 - risk) ** (10 - k) for k in range(events + 1)), Fraction())


def _cases(dtype: np.dtype) -> Iterator[tuple[str, float, float, float]]:
    """A name, our value, the known value, and the error allowed."""
    rounding = 1e-10 if dtype == np.float64 else 3e-6  # a product in TF32 or bfloat16 is off by 1e-4 or more
    limit = Problem([0, 1, 2, 3], 0.5)
    yield "linear limit, 194,481 states", max_regret(limit, Linear(), dtype=dtype).value, 27 / 80, rounding

    sampled, half = Problem([0, 1, 2, 3], 0.5, sample=Stratified(10)), Fraction(1, 2)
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


def check(dtype: DType) -> bool:
    runtime = Runtime(dtype)
    print(f"predthresh_jax {__version__} in {runtime.dtype.name}, with {runtime.describe()}")
    passed = True
    for name, ours, known, allowed in _cases(runtime.dtype):
        agrees = bool(abs(ours - known) <= allowed)
        print(f"{'ok' if agrees else 'WRONG':5} {name:30} {ours:.8f} (known: {known:.8f})", flush=True)
        passed &= agrees
    print("All values are right." if passed else "Some values are wrong. Do not trust results from these devices.")
    return passed
