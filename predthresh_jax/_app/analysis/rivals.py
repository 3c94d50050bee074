"""Compare rules at the data's cell sizes, with the effort going to those that can win."""

import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from predthresh_jax._app.analysis.findings import NO_DATA, OPTIMAL, SCORE, RuleKey
from predthresh_jax._app.data.result import Counts
from predthresh_jax._calls.contest import Contest, Entry, Question
from predthresh_jax._calls.reporting import reported, result_of
from predthresh_jax._calls.screening import screen, telling_states
from predthresh_jax._devices.progress import someone_watches
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._devices.settings import TIME_LIMIT, Effort, Settings
from predthresh_jax._devices.threads import side_by_side
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.verdict import Verdict
from predthresh_jax._minimize.block_game import LARGEST_BLOCK
from predthresh_jax._minimize.game import Choice
from predthresh_jax._minimize.no_data import best_without_data, nature_without_data
from predthresh_jax._minimize.rule_on_set import best_on_set
from predthresh_jax._problem.predictors.base import Predictor
from predthresh_jax._problem.predictors.classifier import Classifier
from predthresh_jax._problem.results import Regret
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import Way

WAYS: tuple[Way, ...] = ("default", "common", "searched")  # simplest first

# Someone is waiting for an analysis, whatever its cell sizes, so it works less than a call about one rule does.
_EFFORT = Effort(
    search_work=8e6,  # a search for a bad state runs in every round, for every predictor
    search_draws=2048,  # enough to rank states, since the value reported comes from fresh draws
    most_listed=1 << 15,  # a proof over more samples than these is slower than a simulation
    short_games=True,  # thresholds gain little after the first few rounds
)
_PROOF_SECONDS = 16.0  # for each predictor whose samples are listed, since a proof can be slow to close
_BLOCKS_SECONDS = 36.0  # for the optimal rule, when the cells are more than one block
_GAP = 0.01  # of the optimal rule's game, and between its bounds if they count as a proof
_FAR_ABOVE = 1.2  # times the best guarantee: a model that loses this much in known states cannot win
_LEAST_SECONDS = 0.5  # that a stage gets, even when none are left


class Comparison(NamedTuple):
    results: dict[RuleKey, Regret]
    quick: tuple[str, ...]  # the predictors that got only a quick look, or whose time ran out
    notes: tuple[str, ...]


def guarantee(key: RuleKey, result: Regret) -> float:
    """What a rule is ranked by. The blocks of an optimal rule bound it better than any search can."""
    return (result.upper or result.value) if key == OPTIMAL else result.value


class _Rivals:
    def __init__(self, spec: Spec, settings: Settings, time_limit: float) -> None:
        self.spec, self.deadline, self.is_timed = spec, time.monotonic() + time_limit, time_limit < np.inf
        self.cut_short: list[str] = []  # predictors whose search the time limit ended, so it may be far too low
        self.speaks = someone_watches() if settings.progress is None else settings.progress
        self.settings = replace(settings, effort=replace(_EFFORT, is_timed=self.is_timed), progress=False)

    def say(self, what: str) -> None:
        if self.speaks:
            print(f"{what}...\n", end="", file=sys.stderr, flush=True)  # in one piece, since threads speak

    def seconds(self, part: float, most: float) -> float:
        left = max(part * (self.deadline - time.monotonic()), _LEAST_SECONDS)
        return min(left, most)

    def in_full(self, predictors: Mapping[str, Predictor], part: float) -> dict[RuleKey, Regret]:
        seconds, entries = self.seconds(part / len(predictors), _PROOF_SECONDS), []
        for predictor in predictors.values():
            entries.append(
                Entry(self.spec, predictor, list(map(Question, _ways_of(predictor))), self.settings, "set", seconds)
            )
        started, answers = time.monotonic(), Contest(entries).run(reported, threads=True)
        if self.is_timed and time.monotonic() - started > seconds:
            found = zip(predictors, answers, strict=True)
            self.cut_short += [name for name, rows in found if name != "cell" and not all(row.proven for row in rows)]
        return {
            (name, way): each
            for name, found in zip(predictors, answers, strict=True)
            for way, each in zip(WAYS, found, strict=False)
        }

    def optimal(self) -> Regret:
        seconds = self.seconds(0.7, TIME_LIMIT if self.spec.cells <= LARGEST_BLOCK else _BLOCKS_SECONDS)
        best = best_on_set(self.spec, self.settings.seed, _GAP, seconds, may_randomise=False)
        evaluator = Evaluator.build(self.spec, best.deterministic or best.rule, replace(self.settings, draws=None))  # type: ignore[arg-type]
        found = evaluator.evaluate(np.asarray(best.deterministic_state), cuts := np.full(self.spec.cells, 0.5))
        upper = max(best.upper if best.proven else self.spec.most_regret(cuts), found.value)
        return result_of(evaluator, cuts, Verdict(found, upper, upper - found.value <= _GAP * upper), "set", best.notes)


def _ways_of(predictor: Predictor) -> tuple[Way, ...]:
    return WAYS[:1] if isinstance(predictor, Classifier) else WAYS  # it is the same at every threshold


def compare_rules(
    counts: Counts,
    spec: Spec,
    predictors: Mapping[str, Predictor],
    with_optimal: bool,
    settings: Settings,
    time_limit: float,
) -> Comparison:
    """The worst case found over the whole set, for each predictor and way of choosing thresholds."""
    rivals, exact = _Rivals(spec, settings, time_limit), Settings(dtype=settings.dtype, effort=_EFFORT)
    rivals.say("Judging the treatments that use no data")
    without = best_without_data(spec, exact, rivals.seconds(0.2, _PROOF_SECONDS))
    results = {NO_DATA: replace(reported(without), method="no_data")}
    if counts.score is not None:
        nature = nature_without_data(spec, exact, rivals.seconds(0.2, _PROOF_SECONDS))
        results[SCORE] = replace(
            reported(Choice(nature, np.where(counts.score.treat, -np.inf, np.inf))), method="no_data"
        )
    favourites = {
        name: each for name, each in predictors.items() if name == "cell" or (name == "isotonic" and spec.increasing)
    }
    models, states = (
        {name: each for name, each in predictors.items() if name not in favourites},
        telling_states(spec, settings.seed),
    )
    jobs: dict[str, Callable[[], Any]] = {OPTIMAL[0]: lambda: {OPTIMAL: rivals.optimal()}} if with_optimal else {}
    jobs |= {name: partial(rivals.in_full, {name: each}, part=0.6) for name, each in reversed(favourites.items())}
    for name in sorted(models, key=lambda name: not name.startswith("logit")):  # the slowest first
        jobs[name] = partial(screen, spec, models[name], rivals.settings, states)

    def run(name: str) -> Any:
        rivals.say("Finding the optimal rule, which can take a minute" if name == OPTIMAL[0] else f"Judging {name}")
        return jobs[name]()

    looks = dict(zip(jobs, side_by_side(run, jobs, Runtime(settings.dtype).workers(wanted=True) + 1), strict=True))
    for name in reversed([name for name in jobs if name not in models]):
        results |= looks[name]

    bar, hopeful = _FAR_ABOVE * min(guarantee(*item) for item in results.items()), {}
    for name, model in models.items():
        look = looks[name]
        rows: dict[RuleKey, Regret] = {(name, way): look.results[way] for way in _ways_of(model)}
        results |= rows
        if min(look.least, *(row.value - 2 * row.std_error for row in rows.values())) < bar:
            hopeful[name] = model
    quick = tuple(name for name in models if name not in hopeful)
    if hopeful and time.monotonic() > rivals.deadline:
        rivals.cut_short += hopeful
    elif hopeful:
        rivals.say(f"Searching thresholds and worst cases for: {', '.join(hopeful)}")
        results |= rivals.in_full(hopeful, part=1.0)
    late = sorted(rivals.cut_short)
    note = (
        f"Time ran out before a full search for {', '.join(late)}, whose values may be far too low, and which "
        "could therefore not be recommended. Raise --time-limit."
    )
    return Comparison(results, (*quick, *late), (note,) * bool(late))
