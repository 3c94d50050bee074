"""Choose the rule, in the way that suits a score, a few cells or many, and apply it to the counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.analysis.choosing import on_score
from predthresh_jax._app.analysis.choosing.deferred import Deferred
from predthresh_jax._app.analysis.choosing.entrants import entrants_for
from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._app.analysis.request import Request
from predthresh_jax._app.data.levels import MOST_CELLS
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._calls.agenda import Agenda, Entry, Question
from predthresh_jax._calls.given_rule import predict
from predthresh_jax._calls.reporting import reported, result_of_rival
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import FEW_CELLS
from predthresh_jax._devices.progress import say
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._minimize.tournament.few_cells import Entrants, compare_on_few, first_round, guarantee
from predthresh_jax._minimize.tournament.many_cells import compare_on_many
from predthresh_jax._minimize.tournament.rival import Rival
from predthresh_jax._minimize.tournament.tournament import RuleKey, Standings
from predthresh_jax._minimize.worth import worth_in_data
from predthresh_jax._predictors.averages import Cell
from predthresh_jax._predictors.empirical_welfare import EmpiricalWelfare
from predthresh_jax._predictors.isotonic import Isotonic
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.samples.base import MOST_OBSERVATIONS
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.results import Regret
from predthresh_jax.kernels._regret import decide

CUT: RuleKey = ("best cut", "scores")

_MORE_DATA = (1, 2, 4, 10)  # multiples of the sample size, up to what a new study might collect
_MORE_DATA_BUDGET = Budget(0.2, is_limit=False)  # seconds a sample size. A proof usually finds the worst state.
_HURRIED = "The time limit shortened some searches, so a longer run may recommend another rule."


class Chosen(NamedTuple):
    """The recommended rule, its estimated risks, and every rule's result. See `Findings` and `Details` for fields."""

    results: Mapping[RuleKey, Regret]
    recommended: RuleKey
    tied: tuple[RuleKey, ...]
    quick: tuple[str, ...]
    estimates: np.ndarray
    chosen_set: np.ndarray | None = None
    worth_in_data: float | None = None
    larger_samples: Mapping[int, Regret] = {}
    left_out: Sequence[str] = ()
    time_warnings: Sequence[str] = ()

    @property
    def rule(self) -> Regret:
        return self.results[self.recommended]


def _results_of(rivals: Mapping[RuleKey, Rival]) -> dict[RuleKey, Regret]:
    return {key: result_of_rival(rival) for key, rival in rivals.items()}


def _time_warnings(standings: Standings, budget: Budget) -> list[str]:
    """A warning if the time limit cut any search short.

    Without a time limit, only a proof can run out of time, and its rule then has its own note.
    """
    if standings.cut_short:
        return [
            f"Time ran out before a full search for {', '.join(standings.cut_short)}, whose values may be far too "
            "low, and which could therefore not be recommended. Raise --time-limit."
        ]
    return [budget.note(_HURRIED, may_vary=True)] if budget.option and budget.was_cut_short else []


def _larger_samples(spec: Spec, settings: Settings) -> dict[int, Regret]:
    """The maximum regret of cell frequencies at break-even thresholds, keyed by the factor on every cell's size.

    That rule is used because it is consistent whatever the risks.
    """
    sizes = spec.fit_weights
    factors = [factor for factor in _MORE_DATA if factor * sizes.max() <= MOST_OBSERVATIONS]
    larger = [replace(spec, sample=Stratified(factor * sizes)) for factor in factors]
    settings = replace(settings, effort=FEW_CELLS, progress=False)
    entries = [Entry(each, Cell(), [Question("default")], settings, "set", _MORE_DATA_BUDGET) for each in larger]
    return {factor: found for factor, (found,) in zip(factors, Agenda(entries).run(reported), strict=True)}


def _entrants(counts: Counts, spec: Spec, request: Request) -> tuple[Entrants, list[str]]:
    entrants, left_out = entrants_for(spec, request.predictors)
    return entrants._replace(by_score=counts.score.treat if counts.score else None), left_out


def _by_a_cut(counts: Counts, cuts: Cuts, spec: Spec, request: Request) -> Chosen:
    """Recommend the score's best cut.

    The other rules cannot win, so they get only a first round of evaluation, and only when their results are read.
    """
    settings = request.settings
    entrants, left_out = _entrants(counts, spec, request)

    def others() -> dict[RuleKey, Regret]:
        return _results_of(first_round(spec, entrants, settings, request.budget.start()))

    return Chosen(
        results=Deferred({CUT: on_score.row_of_cut(counts, cuts, spec, settings)}, others),
        recommended=CUT,
        tied=(CUT,),
        quick=tuple(entrants.others(spec)),
        estimates=on_score.risks_of_cells(counts, cuts),
        chosen_set=on_score.treated_cells(counts, cuts),
        larger_samples=Deferred({}, partial(_larger_samples, spec, settings)),
        left_out=left_out,
    )


def _on_few_cells(counts: Counts, problem: Problem, request: Request) -> Chosen:
    spec = spec_of(problem)
    settings = request.settings
    budget = request.budget.start()
    entrants, left_out = _entrants(counts, spec, request)
    standings = compare_on_few(spec, entrants, settings, budget)
    results = _results_of(standings.rivals)
    winner = standings.winner
    name, _ = winner
    worth = None
    if spec.space.is_plain and name != "cell" and results[winner].method != "no_data":
        worth = worth_in_data(spec, guarantee(winner, standings.rivals[winner].found))
    return Chosen(
        results=results,
        recommended=winner,
        tied=standings.tied,
        quick=standings.quick,
        estimates=predict(problem, entrants.predictors.get(name, Cell()), counts.frequencies, dtype=settings.dtype),
        worth_in_data=worth,
        larger_samples=_larger_samples(spec, settings),
        left_out=left_out,
        time_warnings=_time_warnings(standings, budget),
    )


def _on_many_cells(counts: Counts, problem: Problem, request: Request) -> Chosen:
    spec = spec_of(problem)
    settings = request.settings
    if spec.space.is_convex and spec.convex_set().is_box:
        raise TooLargeError(f"The assumptions link none of these {spec.cells:,} cells, so the limit is {MOST_CELLS}.")
    named = Entrants({}) if request.predictors is None else entrants_for(spec, request.predictors)[0]
    if named.with_optimal:
        raise InputError(
            f"--predictors names 'optimal', which an analysis compares on at most {MOST_CELLS} cells. Leave "
            "--predictors out to compare the rules that suit the assumptions."
        )
    say(f"Comparing rules on {spec.cells:,} cells, which can take a minute or more", settings.progress)
    budget = request.budget.start()
    standings = compare_on_many(spec, list(named.predictors.values()), replace(settings, progress=False), budget)
    results = _results_of(standings.rivals)
    predictor = results[standings.winner].predictor
    estimates = predict(problem, predictor, counts.frequencies, dtype=settings.dtype)
    chosen_set = None
    if isinstance(predictor, EmpiricalWelfare):  # it predicts 1 for B, so it gives no estimate of risk
        chosen_set = decide(estimates, 0.5)
        estimates = predict(problem, Isotonic(), counts.frequencies, dtype=settings.dtype)
    return Chosen(
        results=results,
        recommended=standings.winner,
        tied=standings.tied,
        quick=standings.quick,
        estimates=estimates,
        chosen_set=chosen_set,
        time_warnings=_time_warnings(standings, budget),
    )


def choose(counts: Counts, problem: Problem, request: Request) -> Chosen:
    if counts.cuts:
        return _by_a_cut(counts, counts.cuts, spec_of(problem), request)
    if counts.has_many_cells:
        return _on_many_cells(counts, problem, request)
    return _on_few_cells(counts, problem, request)
