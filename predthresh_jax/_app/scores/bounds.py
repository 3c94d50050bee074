"""Upper bounds on the expected regret of choosing the cut of a score that is best in the data."""

import math

import numpy as np

from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._maximize.near_break_even import bound_on_a_line

_SLACK = 1e-9  # added to a bound, to allow for ties between cuts and for rounding


def benchmark(cuts: Cuts, people: str = "people with the same scores as in these data") -> str:
    """Sentences that say which population the regret figures are for, and which rule they are measured against."""
    if cuts.capacity == 1:
        return (
            f"The figures are for {people}. They are measured against the best cut, which is the best of all rules on "
            "this score if it orders the risks."
        )
    return (
        f"The figures are for {people}. They are measured against the best of the cuts that keep within the capacity "
        "in these data. A wider cut that fits it among new people may gain more, and so may a rule that splits equal "
        "scores."
    )


def bound_of_cut(cuts: Cuts, risk_range: tuple[float, float] = (0.0, 1.0)) -> float:
    """An upper bound on the expected regret of the empirically best cut, for any true risks in `risk_range`.

    It is for a stake of 1, where B gains the risk less break-even. It is proven unless sampling weights depend on the
    outcomes. To allow roughly for that, a weighted bound is at least the widest cut's standard error at break-even.
    """
    tally = cuts.tally
    everyone = cuts.people[-1]
    may_get_b = cuts.riskiest_first(tally.all_squares)[:, : cuts.widest].sum(1)
    squared_weights = may_get_b.sum() / everyone**2
    if not squared_weights:
        return 0.0
    noisiest = float(np.clip(0.5, *risk_range))
    at_noisiest = _SLACK + math.sqrt(squared_weights * noisiest * (1 - noisiest))
    if tally.squares is None:
        return min(at_noisiest, bound_on_a_line(squared_weights, 1 / everyone, cuts.break_even, _SLACK))
    by_outcome = cuts.riskiest_first(tally.by_outcome)[:, : cuts.widest].sum(1)
    design_effect = tally.design_effects_of(by_outcome[:, None], may_get_b[:, None]).at(cuts.break_even).item()
    return max(
        at_noisiest, math.sqrt(cuts.break_even * (1 - cuts.break_even) * design_effect * by_outcome.sum()) / everyone
    )


def bound_for_cases_and_controls(cuts: Cuts) -> float:
    """An upper bound on the expected regret of the empirically best cut, in a case-control sample of known prevalence.

    It is for new people and a stake of 1. By the Dvoretzky-Kiefer-Wolfowitz inequality, the share of n people above a
    cut is too high by at most √(π / 8n) on average, even at the worst cut (Massart, 1990). With a capacity the data
    also choose the benchmark, whose error then counts too.
    """
    by_outcome = cuts.tally.by_outcome.sum(1)
    people = by_outcome**2 / cuts.tally.all_squares.sum(1)
    at_stake = by_outcome / by_outcome.sum() * [cuts.break_even, 1 - cuts.break_even]
    return (1 if cuts.capacity == 1 else 2) * float(at_stake @ np.sqrt(np.pi / 8 / people)) + _SLACK
