"""From the counts and the user's assumptions to a `Problem`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.data.levels import MOST_CELLS
from predthresh_jax._app.data.result import Counts
from predthresh_jax._app.data.words import as_list, fold, listing, quote, tidy
from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._problem.states import States
from predthresh_jax._problem.welfare import Payoffs, UnknownWelfare
from predthresh_jax._types import Numbers


class Links(NamedTuple):
    """Which cells the assumptions link."""

    covariates: np.ndarray  # [cells, features]
    rising: tuple[str, ...] = ()
    falling: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def checked_names(names: Sequence[str] | None) -> tuple[str, str] | None:
    if names is None:
        return None
    if len(given := [tidy(name) for name in as_list(names)]) != 2 or len(set(given) - {""}) != 2:
        raise InputError(f"names is {checks.show(names)}; it must be two different names, for A and then B.")
    return given[0], given[1]


def one_break_even(welfare: Numbers | Payoffs) -> float:
    try:
        return float(spec_of(Problem([0], welfare)).default_thresholds[0])
    except InputError as error:
        if "one a cell" not in str(error):
            raise
        raise InputError("A score has one cut, so the welfare must be the same for everyone: one number.") from None


def links_of(counts: Counts, states: States, decreasing: list[str]) -> Links:
    """A falling covariate changes sign. One with no order is joined by its negative, so that it links no cells."""
    ordered = [name for name in counts.by if counts.ordered[name]]
    for name in decreasing:
        if fold(name) not in map(fold, ordered):
            why = (
                "has no order: give it one with --order" if fold(name) in map(fold, counts.by) else "is not among --by"
            )
            raise InputError(f"--decreasing names {quote(name)}, which {why}.")
    if not (states.increasing or decreasing or states.max_step is not None):
        return Links(counts.covariates)
    counts.require_order("--increasing" if states.increasing else "--max-step")
    falling = tuple(name for name in ordered if fold(name) in map(fold, decreasing))
    linking = ordered if states.increasing or not falling else list(falling)
    if states.max_step is not None and linking != ordered:
        raise InputError(
            "--max-step with --decreasing needs a direction for every ordered covariate: add --increasing."
        )
    signed = counts.covariates * [-1 if name in falling else 1 for name in counts.features]
    unlinked = [name not in linking for name in counts.features]
    apart = [f.name for f in counts.factors if len(f.labels) > 1 and (f.name not in linking or f.has_apart)]
    note = f"Cells are not linked across the values of {listing(apart)} that have no assumed order."
    rising = tuple(name for name in linking if name not in falling) * states.increasing
    return Links(np.hstack([signed, -signed[:, unlinked]]) + 0.0, rising, falling, (note,) * bool(apart))


def problem_of(
    counts: Counts,
    welfare: Numbers | Payoffs,
    shares: Numbers | None,
    states: States,
    links: Links | None = None,
    shift: Numbers = 0.0,
    any_missing: bool = False,
) -> Problem:
    if isinstance(welfare, UnknownWelfare):
        raise InputError("welfare is UnknownWelfare, but the data hold no welfare responses. Give numbers or Payoffs.")
    links = links or links_of(counts, states, [])
    states = replace(states, increasing=states.increasing or bool(links.falling))
    lost = counts.missing.outcomes * any_missing
    people = counts.n + lost
    shares, missing = people / people.sum() if shares is None else shares, lost / people.clip(1) if lost.any() else 0.0
    try:
        return Problem(links.covariates, welfare, shares, states, Stratified(counts.n), missing, shift)
    except InputError as error:
        if "one a cell" not in str(error):
            raise
        labels = "; ".join(map(repr, counts.labels[:MOST_CELLS])) + "; and so on" * counts.has_many_cells
        raise InputError(f"{error} The cells are: {labels}.") from None
