"""Build a `Problem` from the counts and the user's assumptions."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._app.analysis.request import Assumed
from predthresh_jax._app.data.levels import MOST_CELLS
from predthresh_jax._app.data.words import as_list, fold, listing, quote
from predthresh_jax._app.scores.welfare import parts_of_welfare, without_lists_of_one
from predthresh_jax._common import checks
from predthresh_jax._errors import CellCountError, InputError, NoStatesError
from predthresh_jax._problem.problem import Problem, checked_shares
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._states.states import States

_NOT_ON_THE_RISKS = ("--shares", "--shift", "--any-missing")


class AssumedLinks(NamedTuple):
    """The covariates, recoded so that two cells are comparable only if the user's assumptions relate their risks."""

    covariates: np.ndarray  # [cells, features]
    rising: tuple[str, ...] = ()  # the covariates with which risk does not fall
    falling: tuple[str, ...] = ()  # those with which it does not rise
    notes: tuple[str, ...] = ()


def links_of(counts: Counts, assumed: Assumed) -> AssumedLinks:
    """Recode the covariates so that "increasing" in the new columns means the monotonicity that the user assumed.

    A covariate with which risk falls changes sign. One with no assumed order gets its negative as an extra column, so
    that cells that differ in it are not comparable.
    """
    states = assumed.states
    decreasing = as_list(assumed.decreasing)
    if not decreasing and counts.cuts and not counts.cuts.rises:
        decreasing = list(counts.by)
    ordered = [name for name in counts.by if counts.ordered[name]]
    for name in decreasing:
        if fold(name) not in map(fold, ordered):
            why = f"is not among the covariates: {listing(counts.by)}"
            if fold(name) in map(fold, counts.by):
                why = "has no order: give it one with --order, in place of any --category"
            raise InputError(f"--decreasing names {quote(name)}, which {why}.")
    if not (states.increasing or decreasing or states.max_step is not None):
        return AssumedLinks(counts.covariates)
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
    rising = tuple(name for name in linking if name not in falling) if states.increasing else ()
    return AssumedLinks(np.hstack([signed, -signed[:, unlinked]]) + 0.0, rising, falling, (note,) if apart else ())


def states_of(spec: Spec) -> States:
    """The `States` of an analysis: its assumptions on the risks. An analysis never has an explicit array of states."""
    return cast(States, spec.states)


def problem_of(counts: Counts, assumed: Assumed, links: AssumedLinks) -> Problem:
    welfare = without_lists_of_one(assumed.welfare)
    shares = assumed.shares
    states = assumed.states
    by_option = {"--shares": shares, "--lower": states.lower, "--upper": states.upper, "--shift": assumed.shift}
    for part in parts_of_welfare(welfare):
        _check_length("--payoffs" if isinstance(welfare, Payoffs) else "--welfare", part, counts)
    for option, value in by_option.items():
        if value is not None:
            _check_length(option, checks.numeric(option, value), counts)
    checked_shares("--shares", shares, len(counts.n))
    states = replace(states, increasing=states.increasing or bool(links.falling))
    lost = counts.missing.outcomes if assumed.any_missing else np.zeros_like(counts.n)
    people = counts.n + lost
    if shares is None:
        shares = people / people.sum()
    missing = lost / people.clip(1) if lost.any() else 0.0
    try:
        return Problem(links.covariates, welfare, shares, states, Stratified(counts.n), missing, assumed.shift)
    except NoStatesError:
        raise NoStatesError(_no_risks(assumed)) from None


def _check_length(option: str, value: np.ndarray, counts: Counts) -> None:
    try:
        checks.per_cell(option, value, len(counts.n))
    except CellCountError as error:
        labels = "; ".join(map(repr, counts.labels[:MOST_CELLS]))
        rest = "; and so on" if counts.has_many_cells else ""
        raise CellCountError(f"{error} The cells are: {labels}{rest}.") from None


def _no_risks(assumed: Assumed) -> str:
    """The error message for assumptions that no risks can satisfy together."""
    options = " and ".join(flag for flag in assumed.given if flag not in _NOT_ON_THE_RISKS)
    return f"No risks were found that meet {options} together. Loosen one of them, or leave it out."
