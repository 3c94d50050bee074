"""Count the data, compare rules at its cell sizes, and apply the best to its outcomes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from predthresh_jax._app.analysis.missingness import missing_warnings
from predthresh_jax._app.analysis.refutation import observed_loss, refutations
from predthresh_jax._app.analysis.result import NO_DATA, Analysis
from predthresh_jax._app.data.counts import Data, count_cells
from predthresh_jax._app.data.keep import Keep
from predthresh_jax._app.data.result import Counts
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._problem import checks
from predthresh_jax._problem.designs import design_of
from predthresh_jax._problem.models import Predictor
from predthresh_jax._problem.predictors import Cell, Classifier, Linear, Logit, Marginal
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.samples import MOST_OBSERVATIONS, Stratified
from predthresh_jax._problem.states import States
from predthresh_jax._problem.welfare import UnknownWelfare
from predthresh_jax._solvers import reporting
from predthresh_jax._solvers.calls import predict
from predthresh_jax._solvers.choices import no_data_regret
from predthresh_jax._solvers.game import fitting_tolerance
from predthresh_jax._solvers.results import Regret
from predthresh_jax._solvers.settings import Settings
from predthresh_jax._solvers.sizes import quick_worst
from predthresh_jax._solvers.survey import survey

_MORE_DATA = (1, 2, 4, 10)
_WAYS = ("none", "default", "common", "searched")  # simplest first


def _predictors(problem: Problem) -> tuple[dict[str, Predictor], list[str]]:
    chosen: list[Predictor] = [Cell(), Marginal()]
    notes = []
    if design_of(problem.covariates).shape[1] + 1 < problem.cells:
        chosen += [Linear(), Logit("likelihood"), Logit()]
    else:
        notes.append(
            "Linear and logit models are left out: with a parameter for each cell, they fit its own frequency."
        )
    try:
        Classifier()._bind(problem)
        chosen.append(Classifier())
    except TooLargeError as error:
        notes.append(f"The classifier is left out. {error}")
    return {predictor._name(): predictor for predictor in chosen}, notes


def _choose(results: dict[tuple[str, str], Regret], tolerance: float) -> tuple[tuple[str, str], list[tuple[str, str]]]:
    """The rules that the errors cannot tell from the best, and the one to recommend among them.

    That is the one whose value is best established, and then the one with the simplest thresholds.
    """
    best = min(results.values(), key=lambda result: result.value)
    tied = [
        key
        for key, result in results.items()
        if result.value - best.value <= 2 * math.hypot(result.std_error, best.std_error) + tolerance
    ]
    return min(tied, key=lambda key: (results[key].method == "monte_carlo", _WAYS.index(key[1]))), tied


def _more_data(problem: Problem, settings: Settings) -> dict[int, Regret]:
    """Of the cell frequencies at break-even thresholds, the one rule whose regret always falls to 0."""
    sizes = problem._fit_weights
    factors = [factor for factor in _MORE_DATA if factor * sizes.max() <= MOST_OBSERVATIONS]
    larger = {factor: replace(problem, sample=Stratified(factor * sizes)) for factor in factors}
    return {
        factor: quick_worst(each, Cell(), problem._best_thresholds, "set", settings) for factor, each in larger.items()
    }


def _unused_draws(settings: Settings, results: list[Regret]) -> list[str]:
    if settings.draws is None or any(result.method == "monte_carlo" for result in results):
        return []
    return [f"--draws {settings.draws} had no effect: every value could be computed exactly, so nothing was simulated."]


def _problem(counts: Counts, welfare: Any, shares: Any, states: States) -> Problem:
    if isinstance(welfare, UnknownWelfare):
        raise InputError("welfare is UnknownWelfare, but the data hold no welfare responses. Give numbers or Payoffs.")
    if states.increasing or states.max_step is not None:
        counts.require_order("--increasing" if states.increasing else "--max-step")
    covariates = counts.covariates if counts.covariates.size else np.zeros(len(counts.n))
    shares = counts.n / counts.n.sum() if shares is None else shares
    try:
        return Problem(covariates, welfare, shares, states, Stratified(counts.n))
    except InputError as error:
        if "one a cell" not in str(error):
            raise
        raise InputError(f"{error} The cells are: {'; '.join(map(repr, counts.labels))}.") from None


def analyze(
    data: Data,
    *,
    outcome: str,
    by: str | Sequence[str],
    welfare: Any,
    trials: str | None = None,
    count: str | None = None,
    event: object = None,
    increasing: bool = False,
    drop_missing: bool = False,
    shares: Any = None,
    lower: Any = 0.0,
    upper: Any = 1.0,
    max_step: float | None = None,
    bins: Mapping[str, float | Sequence[float]] | None = None,
    keep: Keep | None = None,
    order: Mapping[str, Sequence[Any]] | None = None,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    progress: bool | None = None,
    warn: bool = True,
) -> Analysis:
    """Recommend a predictor and thresholds for a table of people or of counts, and apply them.

    The choice uses the cell sizes and never the outcomes, since maximum regret is judged before the data.

    Args:
        data: A DataFrame, or the path of a CSV, TSV or xlsx file.
        outcome: The column that says who had the event; with `trials`, the number of events.
        by: The covariates, which may make up to 24 cells.
        welfare: U_xB (one number or one a cell), or `Payoffs`.
        trials: The column with the number of people, if each row is a group.
        count: Instead, the column with the number of people, if each row is a cell and one outcome.
        event: The outcome's value for the event, unless that is 1, yes or true.
        increasing, lower, upper, max_step: What is known of the risks, as in `States`.
        drop_missing: Drop and count rows that lack a value in a used column, instead of refusing them.
        shares: The cells' shares of the population. By default, their shares of the data.
        bins: Edges that cut a number, as in `{"age": [40, 60]}`.
        keep: Conditions on rows, as in `["birads=4,5", "age>=40"]`.
        order: Categories from first to last, as in `{"grade": ["low", "high"]}`.
        columns, encoding, sheet, decimal: For files that do not make these clear.
        warn: Issue each of the result's `warnings` as an `AccuracyWarning` too.
    """
    settings = Settings(draws=draws, seed=seed, dtype=dtype, progress=progress)
    warn = checks.flag("warn", warn)
    states = States(lower=lower, upper=upper, increasing=checks.flag("increasing", increasing), max_step=max_step)
    counts = count_cells(
        data, outcome=outcome, by=by, trials=trials, count=count, event=event, drop_missing=drop_missing, bins=bins,
        keep=keep, order=order, columns=columns, encoding=encoding, sheet=sheet, decimal=decimal,
    )  # fmt: skip
    problem = _problem(counts, welfare, shares, states)
    predictors, notes = _predictors(problem)
    results = {NO_DATA: no_data_regret(problem, dtype=dtype), **survey(problem, predictors, settings)}
    chosen, tied = _choose(results, fitting_tolerance(problem))
    rule, predictor = results[chosen], predictors.get(chosen[0], Cell())
    estimates = predict(problem, predictor, counts.frequencies, dtype=dtype)
    more_data = _more_data(problem, settings)
    credit = getattr(data, "attrs", {}).get("credit")
    refuted = refutations(counts, problem)
    warnings = (
        *counts.warnings,
        *refuted,
        *(observed_loss(counts, problem, predictor, rule, settings) if refuted else []),
        *missing_warnings(counts, problem, rule),
        *_unused_draws(settings, [*results.values(), *more_data.values()]),
    )
    if warn:
        reporting.warn(warnings)
    return Analysis(
        counts, problem, results, chosen, tuple(tied), estimates, more_data, settings, tuple(notes), credit,
        warnings, bool(refuted),
    )  # fmt: skip
