"""The terms that the formulas share, and the checks of their assumptions."""

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import largest_errors
from predthresh_jax.kernels._arrays import tie_tolerance

TIE = tie_tolerance(np.float64)  # a risk this near a threshold is on it, as in `max_regret`
ROUNDING = 1e-12  # regrets are equal if they differ by less than this, relative to the size of the gains from B


def known_welfare(problem: Problem, call: str) -> Spec:
    """Return the problem's `Spec`, or raise an `InputError` that names the function `call` if welfare is unknown."""
    spec = spec_of(problem)
    if not spec.welfare_known:
        raise InputError(
            f"welfare is {checks.show(spec.welfare)}; {call} needs known welfare, as numbers or Payoffs. "
            "max_regret and minimax_thresholds accept UnknownWelfare."
        )
    return spec


def limit_box(problem: Problem, call: str) -> Spec:
    """Return the problem's `Spec`, or raise `InputError` unless it has known welfare, no sample and a box of risks.

    In a box, each risk varies freely within its own bounds. `call` names the caller in the error.
    """
    spec = known_welfare(problem, call)
    spec.space.refuse_unless_plain(call)
    if spec.sample is not None:
        raise InputError(
            f"sample is {spec.sample!r}; {call} holds only in the limit of large samples. Set "
            "sample=None, or use max_regret."
        )
    if spec.region is None or not spec.region.is_box:
        raise InputError(
            f"states is {checks.show(spec.states)}; {call} needs each risk to vary freely within its "
            "bounds: States without increasing, max_step or mean. Use max_regret or regret_bounds."
        )
    return spec


def worst_losses(spec: Spec, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most that one person in each cell can lose from A, and from B, for risks from `lower` to `upper`."""
    from_a, from_b = largest_errors(spec.stakes, lower, upper)
    return from_a.clip(0), from_b.clip(0)


def b_is_safer(spec: Spec, from_a: np.ndarray, from_b: np.ndarray) -> np.ndarray:
    """Whether B's worst-case loss `from_b` is less than A's, `from_a`, in each cell. A tie goes to A."""
    return from_b < from_a - ROUNDING * spec.stakes.slope
