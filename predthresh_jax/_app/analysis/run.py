"""Count the data, compare rules at its cell sizes, and apply the best to its outcomes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from predthresh_jax._app.analysis.findings import NO_DATA, RuleKey
from predthresh_jax._app.analysis.missingness import missing_warnings
from predthresh_jax._app.analysis.refutation import observed_loss, refutations
from predthresh_jax._app.analysis.result import Analysis
from predthresh_jax._app.data.counts import Bins, Data, Order, count_cells
from predthresh_jax._app.data.keep import Keep
from predthresh_jax._app.data.result import Counts
from predthresh_jax._calls import reporting
from predthresh_jax._calls.best_rule import no_data_regret
from predthresh_jax._calls.contest import Contest, Entry, Question
from predthresh_jax._calls.given_rule import predict
from predthresh_jax._calls.sample_sizes import quick_worst
from predthresh_jax._devices.settings import Effort, Settings
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._maximize.on_set import fitting_tolerance
from predthresh_jax._problem import checks
from predthresh_jax._problem.predictors.averages import Cell, Marginal
from predthresh_jax._problem.predictors.base import Predictor, model_of, name_of
from predthresh_jax._problem.predictors.classifier import Classifier
from predthresh_jax._problem.predictors.designs import design_of
from predthresh_jax._problem.predictors.linear import Linear
from predthresh_jax._problem.predictors.logit import Logit
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.results import Regret
from predthresh_jax._problem.samples.base import MOST_OBSERVATIONS
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.states import States
from predthresh_jax._problem.welfare import Payoffs, UnknownWelfare
from predthresh_jax._types import DType, Numbers, Way

_MORE_DATA = (1, 2, 4, 10)  # factors on the sample: as it is, and up to what a new study might collect
_WAYS: tuple[Way, ...] = ("default", "common", "searched")  # simplest first

# Someone is waiting for an analysis, whatever its cell sizes, so it works less than a call about one rule does.
_EFFORT = Effort(
    search_work=8e6,  # a search for a bad state runs in every round, for every predictor
    search_draws=2048,  # enough to rank states, since the value reported comes from fresh draws
    most_listed=1 << 15,  # a proof over more samples than these is slower than a simulation
    short_games=True,  # thresholds gain little after the first few rounds
)
_PROOF_SECONDS = 16.0  # for each predictor whose samples are listed, since a proof can be slow to close


def _predictors(spec: Spec) -> tuple[dict[str, Predictor], list[str]]:
    """Those worth comparing, by name, and a sentence on any that are left out."""
    chosen: list[Predictor] = [Cell(), Marginal()]
    notes = []
    if design_of(spec.covariates).shape[1] + 1 < spec.cells:
        chosen += [Linear(), Logit("likelihood"), Logit()]
    else:
        notes.append(
            "Linear and logit models are left out: with a parameter for each cell, they fit its own frequency."
        )
    try:
        model_of(Classifier(), spec)
        chosen.append(Classifier())
    except TooLargeError as error:
        notes.append(f"The classifier is left out. {error}")
    return {name_of(predictor): predictor for predictor in chosen}, notes


def _compare(spec: Spec, predictors: Mapping[str, Predictor], settings: Settings) -> dict[RuleKey, Regret]:
    """The worst case found over the whole set, for each predictor and way of choosing thresholds."""
    quick, entries = replace(settings, effort=_EFFORT), []
    for predictor in predictors.values():
        ways = _WAYS[:1] if isinstance(predictor, Classifier) else _WAYS  # it is the same at every threshold
        entries.append(Entry(spec, predictor, list(map(Question, ways)), quick, "set", _PROOF_SECONDS))
    answers = Contest(entries).run(reporting.reported, threads=True, progress=settings.progress)
    return {
        (name, way): result
        for name, results in zip(predictors, answers, strict=True)
        for way, result in zip(_WAYS, results, strict=False)
    }


def _choose(results: dict[RuleKey, Regret], tolerance: float) -> tuple[RuleKey, list[RuleKey]]:
    """The rules that the errors cannot tell from the best, and the one to recommend among them.

    That is the one whose value is best established, and then the one with the simplest thresholds.
    """
    best = min(results.values(), key=lambda result: result.value)
    tied = [
        key
        for key, result in results.items()
        if result.value - best.value <= 2 * math.hypot(result.std_error, best.std_error) + tolerance
    ]
    return min(tied, key=lambda key: (results[key].method == "monte_carlo", (NO_DATA[1], *_WAYS).index(key[1]))), tied


def _more_data(spec: Spec, settings: Settings) -> dict[int, Regret]:
    """Of the cell frequencies at break-even thresholds, the one rule whose regret always falls to 0."""
    sizes = spec.fit_weights
    factors = [factor for factor in _MORE_DATA if factor * sizes.max() <= MOST_OBSERVATIONS]
    larger = {factor: replace(spec, sample=Stratified(factor * sizes)) for factor in factors}
    return {
        factor: quick_worst(each, Cell(), spec.default_thresholds, "set", settings) for factor, each in larger.items()
    }


def _unused_draws(settings: Settings, results: list[Regret]) -> list[str]:
    if not reporting.unused_draws(settings, results):
        return []
    return [f"--draws {settings.draws} had no effect: every value could be computed exactly, so nothing was simulated."]


def _problem(counts: Counts, welfare: Numbers | Payoffs, shares: Numbers | None, states: States) -> Problem:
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
    welfare: Numbers | Payoffs,
    trials: str | None = None,
    count: str | None = None,
    event: object = None,
    increasing: bool = False,
    drop_missing: bool = False,
    shares: Numbers | None = None,
    lower: Numbers = 0.0,
    upper: Numbers = 1.0,
    max_step: float | None = None,
    bins: Bins | None = None,
    keep: Keep | None = None,
    order: Order | None = None,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    progress: bool | None = None,
    warn: bool = True,
) -> Analysis:
    """Recommend a predictor and thresholds for a table of people or of counts, and apply them.

    It solves the paper's problem 16 among the usual predictors, over the whole set of allowed risks. The choice
    uses the cell sizes and never the outcomes, since maximum regret is judged before the data.

    Args:
        data: A DataFrame, or the path of a CSV, TSV or xlsx file.
        outcome: The column that says who had the event; with `trials`, the number of events.
        by: The covariates, which may make up to 24 cells.
        welfare: U_xB, the welfare of B where A gives 1 without the event and 0 with it (equation 9): one number
            or one a cell. Or `Payoffs`.
        trials: The column with the number of people, if each row is a group.
        count: Instead, the column with the number of people, if each row is a cell and one outcome.
        event: The outcome's value for the event, unless that is 1, yes or true.
        increasing: Assume that risk does not fall when a covariate rises.
        drop_missing: Drop and count rows that lack a value in a used column, instead of refusing them.
        shares: The cells' shares of the population. By default, their shares of the data.
        lower: The least possible risk: one number or one a cell.
        upper: The greatest possible risk: one number or one a cell.
        max_step: The most that the risks of neighbouring cells can differ.
        bins: Edges that cut a number, as in `{"age": [40, 60]}`.
        keep: Conditions on rows, as in `["birads=4,5", "age>=40"]`.
        order: Categories from first to last, as in `{"grade": ["low", "high"]}`.
        columns: A name for every column, for a file with no header.
        encoding: That of a text file that is neither Unicode nor Windows-1252.
        sheet: The name of a workbook's sheet.
        decimal: "." or ",", for when the numbers themselves do not show the decimal mark.
        draws: Fresh draws behind each simulated value (20,000).
        seed: Of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        progress: Show a bar. By default long runs do, on a terminal or in a notebook.
        warn: Issue each of the result's `warnings` as an `AccuracyWarning` too.

    Returns:
        An `Analysis`, with the recommended `rule`, each cell's treatment in `cells`, and the `comparison`.

    Example:
        >>> import pandas as pd
        >>> import predthresh_jax as pt
        >>> data = pd.DataFrame({"smoker": [0, 1], "ill": [1, 4], "people": [6, 6]})
        >>> analysis = pt.analyze(data, outcome="ill", trials="people", by="smoker", welfare=0.5)
        >>> analysis.cells[["label", "estimate", "treat"]].round(2)
               label  estimate  treat
        0  smoker: 0      0.17  False
        1  smoker: 1      0.67   True
    """
    settings = Settings(draws=draws, seed=seed, dtype=dtype, progress=progress)
    warn = checks.flag("warn", warn)
    states = States(lower=lower, upper=upper, increasing=checks.flag("increasing", increasing), max_step=max_step)
    counts = count_cells(
        data, outcome=outcome, by=by, trials=trials, count=count, event=event, drop_missing=drop_missing, bins=bins,
        keep=keep, order=order, columns=columns, encoding=encoding, sheet=sheet, decimal=decimal,
    )  # fmt: skip
    problem = _problem(counts, welfare, shares, states)
    spec = spec_of(problem)
    predictors, notes = _predictors(spec)
    results = {NO_DATA: no_data_regret(problem, dtype=dtype), **_compare(spec, predictors, settings)}
    chosen, tied = _choose(results, fitting_tolerance(spec))
    rule, predictor = results[chosen], predictors.get(chosen[0], Cell())
    estimates = predict(problem, predictor, counts.frequencies, dtype=dtype)
    more_data = _more_data(spec, settings)
    credit = getattr(data, "attrs", {}).get("credit")
    refuted = refutations(counts, spec)
    warnings = (
        *counts.warnings,
        *refuted,
        *(observed_loss(counts, spec, predictor, rule, settings) if refuted else []),
        *missing_warnings(counts, spec, rule),
        *_unused_draws(settings, [*results.values(), *more_data.values()]),
    )
    if warn:
        reporting.warn(warnings)
    return Analysis(
        counts, problem, results, chosen, tuple(tied), estimates, more_data, settings, tuple(notes), credit,
        warnings, bool(refuted),
    )  # fmt: skip
