"""Count the data, compare rules at its cell sizes, and apply the best to its outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.analysis import on_score
from predthresh_jax._app.analysis.assumptions import links_of, problem_of
from predthresh_jax._app.analysis.deferred import Deferred
from predthresh_jax._app.analysis.findings import OPTIMAL, Details
from predthresh_jax._app.analysis.many_cells import compare_on_many
from predthresh_jax._app.analysis.missingness import missing_warnings
from predthresh_jax._app.analysis.recommending import guarantee
from predthresh_jax._app.analysis.refutation import observed_loss, refutations
from predthresh_jax._app.analysis.result import Analysis
from predthresh_jax._app.analysis.rivals import Comparison, beside_the_cut, compare_rules, for_an_analysis
from predthresh_jax._app.data.counts import count_cells
from predthresh_jax._app.data.keep import Keep
from predthresh_jax._app.data.levels import MOST_CELLS, MOST_LINKED_CELLS
from predthresh_jax._app.data.reading import Bins, Order, Values
from predthresh_jax._app.data.result import Counts
from predthresh_jax._app.data.rows import Data
from predthresh_jax._app.data.words import as_list, checked_names, fold
from predthresh_jax._calls import reporting
from predthresh_jax._calls.contest import Contest, Entry, Question
from predthresh_jax._calls.given_rule import predict
from predthresh_jax._common import checks
from predthresh_jax._common.designs import design_of
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.progress import say
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._minimize.worth import worth_in_data
from predthresh_jax._predictors.averages import Cell, Marginal
from predthresh_jax._predictors.base import Predictor, model_of, name_of
from predthresh_jax._predictors.classifier import Classifier
from predthresh_jax._predictors.empirical_welfare import EmpiricalWelfare
from predthresh_jax._predictors.isotonic import Isotonic
from predthresh_jax._predictors.linear import Linear
from predthresh_jax._predictors.logit import Logit
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.samples.base import MOST_OBSERVATIONS
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._results.results import Regret
from predthresh_jax._states.states import States
from predthresh_jax._types import DType, Numbers
from predthresh_jax.kernels._regret import decide

_MORE_DATA = (1, 2, 4, 10)  # factors on the sample: as it is, and up to what a new study might collect
_MORE_DATA_BUDGET = Budget(0.2, is_limit=False)  # for each size. A proof usually finds the state.
_NAMES = {  # as the user may choose predictors, and as results name them
    **{name: name for name in ("cell", "marginal", "linear", "logit", "classifier", "isotonic")},
    "logistic": "logit (likelihood)",
    "optimal": OPTIMAL[0],
}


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
    if spec.increasing:
        chosen.append(Isotonic())
    return {name_of(predictor): predictor for predictor in chosen}, notes


def _beyond_the_optimal_rule(spec: Spec) -> str:
    """The options that were given, and that it cannot take."""
    given = {
        "--near-logit": not spec.space.is_convex,
        "--shift": np.any(spec.shift),
        "--any-missing": np.any(spec.missing),
    }
    return " or ".join(option for option, is_given in given.items() if is_given)


def _wanted(spec: Spec, names: str | Sequence[str] | None) -> tuple[dict[str, Predictor], bool, list[str]]:
    """The predictors to compare, whether the optimal rule joins them, and notes."""
    if names is None:
        usual, notes = _predictors(spec)
        is_linked = not spec.convex_set().is_box
        if is_linked and not spec.space.is_plain:
            notes.append(f"The optimal rule is left out: it cannot take {_beyond_the_optimal_rule(spec)}.")
        return usual, is_linked and spec.space.is_plain, notes
    known = _NAMES | {name: name for name in _NAMES.values()}
    chosen = [known[checks.choice("--predictors", fold(name), tuple(known))] for name in as_list(names)]
    if not chosen:
        raise InputError(f"--predictors is empty; choose among {', '.join(_NAMES)}.")
    if OPTIMAL[0] in chosen and not spec.space.is_plain:
        raise InputError(
            f"--predictors names 'optimal', which an analysis cannot compare with {_beyond_the_optimal_rule(spec)}. "
            "Name other predictors, or leave --predictors out."
        )
    every = (Cell(), Marginal(), Linear(), Logit("likelihood"), Logit(), Classifier(), Isotonic())
    found: dict[str, Predictor] = {name_of(predictor): predictor for predictor in every if name_of(predictor) in chosen}
    for predictor in found.values():
        model_of(predictor, spec)  # refuses what is too large, before any work
    return found, OPTIMAL[0] in chosen, []


def _more_data(spec: Spec, settings: Settings) -> dict[int, Regret]:
    """Of the cell frequencies at break-even thresholds, the one rule whose regret always falls to 0."""
    sizes = spec.fit_weights
    factors = [factor for factor in _MORE_DATA if factor * sizes.max() <= MOST_OBSERVATIONS]
    larger = [replace(spec, sample=Stratified(factor * sizes)) for factor in factors]
    settings = for_an_analysis(settings)
    entries = [Entry(each, Cell(), [Question("default")], settings, "set", _MORE_DATA_BUDGET) for each in larger]
    return {factor: found for factor, (found,) in zip(factors, Contest(entries).run(reporting.reported), strict=True)}


class _Decision(NamedTuple):
    comparison: Comparison
    estimates: np.ndarray  # [cells]
    chosen_set: np.ndarray | None = None  # as in `Findings`
    worth: float | None = None
    more_data: Mapping[int, Regret] = {}
    notes: Sequence[str] = ()


def _on_few_cells(
    counts: Counts, problem: Problem, names: str | Sequence[str] | None, settings: Settings, budget: Budget
) -> _Decision:
    spec = spec_of(problem)
    cuts = on_score.cuts_in(counts)
    compared, with_optimal, notes = _wanted(spec, names)
    if cuts:
        row = on_score.row_of_cut(counts, cuts, spec, settings)
        comparison = beside_the_cut(row, counts, spec, compared, with_optimal, settings, budget)
        later = Deferred({}, partial(_more_data, spec, settings))
        estimates = on_score.risks_of_cells(counts, cuts)
        treated = on_score.treated_cells(counts, cuts)
        return _Decision(comparison, estimates, treated, None, later, notes)
    comparison = compare_rules(counts, spec, compared, with_optimal, settings, budget)
    more_data = _more_data(spec, settings)
    chosen = comparison.recommended
    rule = comparison.results[chosen]
    estimates = predict(problem, compared.get(chosen[0], Cell()), counts.frequencies, dtype=settings.dtype)
    borrows = spec.space.is_plain and chosen[0] != "cell" and rule.method != "no_data"
    worth = worth_in_data(spec, guarantee(chosen, rule)) if borrows else None
    return _Decision(comparison, estimates, None, worth, more_data, notes)


def _on_many_cells(
    counts: Counts, problem: Problem, names: str | Sequence[str] | None, settings: Settings, budget: Budget
) -> _Decision:
    spec = spec_of(problem)
    named = None
    if spec.space.is_convex and spec.convex_set().is_box:
        raise TooLargeError(f"The assumptions link none of these {spec.cells:,} cells, so the limit is {MOST_CELLS}.")
    if names is not None:
        named, with_optimal, _ = _wanted(spec, names)
        if with_optimal:
            raise InputError(
                f"--predictors names 'optimal', which an analysis compares on at most {MOST_CELLS} cells. Leave "
                "--predictors out to compare the rules that suit the assumptions."
            )
    say(f"Comparing rules on {spec.cells:,} cells, which can take a minute or more", settings.progress)
    comparison = compare_on_many(spec, named, settings, budget)
    rule = comparison.results[comparison.recommended]
    estimates = predict(problem, rule.predictor, counts.frequencies, dtype=settings.dtype)
    if not isinstance(rule.predictor, EmpiricalWelfare):
        return _Decision(comparison, estimates)
    risks = predict(problem, Isotonic(), counts.frequencies, dtype=settings.dtype)
    return _Decision(comparison, risks, decide(estimates, 0.5))


def _unused_draws(settings: Settings, results: list[Regret]) -> list[str]:
    if not reporting.unused_draws(settings, results):
        return []
    return [f"--draws {settings.draws} had no effect: every value could be computed exactly, so nothing was simulated."]


def analyze(
    data: Data,
    *,
    outcome: str,
    by: str | Sequence[str] = (),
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
    score: str | None = None,
    non_events: str | None = None,
    merge: Values | None = None,
    own_level: Values | None = None,
    category: str | Sequence[str] = (),
    decreasing: str | Sequence[str] = (),
    near_logit: float | None = None,
    shift: Numbers = 0.0,
    any_missing: bool = False,
    predictors: str | Sequence[str] | None = None,
    time_limit: float | None = None,
    names: Sequence[str] | None = None,
    fit: str | Sequence[str] = (),
    capacity: float | None = None,
) -> Analysis:
    """Recommend a predictor and thresholds for a table of people or of counts, and apply them.

    It solves the paper's problem 16 among the usual predictors, over the whole set of allowed risks. The choice
    uses the cell sizes and never the outcomes, since maximum regret is judged before the data.

    Args:
        data: A DataFrame, or the path of a text, xlsx, Stata or Parquet file, or of a folder of Parquet parts.
        outcome: The column that says who had the event; with `trials`, the number of events.
        by: The covariates, which may make up to 24 cells, or 4,096 if the assumptions link them.
        welfare: U_xB, the welfare of B where A gives 1 without the event and 0 with it (equation 9): one number
            or one a cell. Or `Payoffs`.
        trials: The column with the number of people, if each row is a group.
        count: Instead, the column with the number of people, if each row is a cell and one outcome.
        event: The outcome's value for the event, unless that is 1, yes or true.
        increasing: Assume that risk does not fall when a covariate rises. Cells with no order stay unlinked.
        drop_missing: Drop and count rows that lack a value in a used column, instead of refusing them. It
            assumes that they are missing at random, which censored outcomes are not.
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
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        progress: Say what is running, on standard error. By default it does on a terminal or in a notebook.
        warn: Issue each of the result's `warnings` as an `AccuracyWarning` too.
        score: The column of a number that orders people by risk, such as a predicted risk or points. Its best cut is
            recommended. With `by` or `bins` it is put in cells instead. Welfare by cell needs its edges in `bins`.
        non_events: In place of `trials`, the column with the number of people without the event.
        merge: Values that are one category, as in `{"shape": [[1, 2], [3, 4]]}`.
        own_level: Covariates whose missing values and special codes are a level, as in `{"income": [-9], "age": []}`.
        category: Covariates whose numbers are only codes.
        decreasing: Covariates with which risk is assumed not to rise.
        near_logit: Assume that the log odds are within this of a logit model.
        shift: The most by which the sampled risks may differ from the population's: one number or one a cell.
        any_missing: Let the people whose outcome is missing have any risk, as censored follow-up needs. It implies
            `drop_missing`.
        predictors: Compare only these: "cell", "marginal", "linear", "logistic", "logit", "classifier", "isotonic"
            or "optimal".
        time_limit: The searches are cut short after about this many seconds. Time spent compiling does not count.
        names: What to call the treatments A and B.
        fit: Covariates from which to make a score, by penalised logistic regression. It needs scikit-learn.
        capacity: With a score, the largest share of the people that may get B.

    Returns:
        An `Analysis`, with the recommended `rule`, each cell's treatment in `cells`, and the `comparison`.

    Examples:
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
    budget = Budget() if time_limit is None else Budget.of_limit(time_limit, "--time-limit")
    any_missing = checks.flag("any_missing", any_missing)
    treatments = checked_names(names)
    states = States(lower=lower, upper=upper, increasing=increasing, max_step=max_step, near_logit=near_logit)
    break_even = on_score.break_even_for(welfare, score, bool(as_list(fit)), bins)
    given = {
        "--by": bool(as_list(by)),
        "--bin": bool(bins) and score is not None,
        "--shares": shares is not None,
        "--shift": bool(np.any(checks.in_range("shift", shift))),
        "--any-missing": any_missing,
    }
    for_cells = on_score.options_for_cells(states, break_even, given)
    cutting = on_score.cutting_for(
        score, bool(as_list(fit)), for_cells, states.increasing, as_list(decreasing), capacity
    )
    is_linked = states.increasing or as_list(decreasing) or max_step is not None or near_logit is not None
    counts = count_cells(
        data, outcome=outcome, by=by, trials=trials, count=count, event=event, drop_missing=drop_missing,
        bins=bins, keep=keep, order=order, columns=columns, encoding=encoding, sheet=sheet, decimal=decimal,
        non_events=non_events, merge=merge, own_level=own_level, category=category, score=score,
        break_even=break_even, any_missing=any_missing, cutting=cutting, fit=fit, seed=settings.seed,
        most_cells=MOST_LINKED_CELLS if is_linked else MOST_CELLS,
    )  # fmt: skip
    falling = as_list(decreasing)
    cuts = on_score.cuts_in(counts)
    links = links_of(counts, states, falling or (list(counts.by) if cuts and not cuts.rises else []))
    problem = problem_of(counts, welfare, shares, states, links, shift, any_missing)
    if any_missing:  # nothing is then assumed of them
        counts = replace(counts, missing=replace(counts.missing, outcomes=0 * counts.n))
    spec = spec_of(problem)
    if break_even is None:
        counts = on_score.with_own_break_evens(counts, spec)

    choose = _on_many_cells if counts.has_many_cells else _on_few_cells
    budget = budget.start()
    found = choose(counts, problem, predictors, settings, budget)
    results = found.comparison.results
    chosen = found.comparison.recommended
    rule = results[chosen]
    refuted = refutations(counts, spec)
    more_data = found.more_data
    warnings = (
        *counts.warnings,
        *on_score.score_warnings(counts, cutting, for_cells, break_even is not None and not any_missing),
        *refuted,
        *(observed_loss(counts, spec, rule.predictor, rule, settings) if refuted and not cutting else []),
        *missing_warnings(counts, spec, rule, cutting is not None and cutting.has_capacity),
        *found.comparison.warnings(budget),
        *([] if cutting else _unused_draws(settings, [*results.values(), *more_data.values()])),
    )
    if warn:
        reporting.warn(warnings)
    notes = [*links.notes, *found.notes]
    if score is not None and not cutting:
        notes.append(f"The score was put in cells, and not cut where it gains most, because of {for_cells[0]}.")
    credit = getattr(data, "attrs", {}).get("credit")
    details = Details(treatments, links.rising, links.falling, found.comparison.quick, found.worth)
    return Analysis(
        counts, problem, results, chosen, found.comparison.tied, found.estimates, more_data, settings,
        tuple(notes), credit, warnings, bool(refuted), details, found.chosen_set,
    )  # fmt: skip
