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
from predthresh_jax._app.data.score import Score
from predthresh_jax._calls.contest import Contest, Entry, Question
from predthresh_jax._calls.reporting import reported, result_of
from predthresh_jax._calls.screening import Screened, screen, telling_states
from predthresh_jax._devices import clock
from predthresh_jax._devices.progress import someone_watches
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._devices.settings import TIME_LIMIT, Effort, Settings
from predthresh_jax._devices.threads import side_by_side
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.verdict import Verdict
from predthresh_jax._minimize.block_game import LARGEST_BLOCK
from predthresh_jax._minimize.game import Choice
from predthresh_jax._minimize.no_data import best_without_data, nature_without_data
from predthresh_jax._minimize.rule_on_set import BlockGames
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
    quick: tuple[str, ...]  # the predictors that got only a quick look, which showed that they cannot win
    cut_short: tuple[str, ...]  # those whose time ran out

    @property
    def contenders(self) -> dict[RuleKey, Regret]:
        return {key: each for key, each in self.results.items() if key[0] not in (*self.quick, *self.cut_short)}

    @property
    def warnings(self) -> list[str]:
        names = ", ".join(self.cut_short)
        return [
            f"Time ran out before a full search for {names}, whose values may be far too low, and which could "
            "therefore not be recommended. Raise --time-limit."
        ] * bool(names)


def guarantee(key: RuleKey, result: Regret) -> float:
    """What a rule is ranked by. The blocks of an optimal rule bound it better than any search can."""
    return (result.upper or result.value) if key == OPTIMAL else result.value


class _Rivals:
    def __init__(self, spec: Spec, settings: Settings, time_limit: float) -> None:
        # Someone is waiting, so this deadline is by the wall clock. Only a stage's own share leaves compiling aside.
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

    def without_data(self, score: Score | None) -> dict[RuleKey, Regret]:
        exact = Settings(dtype=self.settings.dtype, effort=_EFFORT)
        choices = {NO_DATA: best_without_data(self.spec, exact, self.seconds(0.2, _PROOF_SECONDS))}
        if score is not None:
            nature = nature_without_data(self.spec, exact, self.seconds(0.2, _PROOF_SECONDS))
            choices[SCORE] = Choice(nature, np.where(score.treat, -np.inf, np.inf))
        return {key: replace(reported(choice), method="no_data") for key, choice in choices.items()}

    def first_round(
        self,
        favourites: Mapping[str, Predictor],
        models: Mapping[str, Predictor],
        with_optimal: bool,
        score: Score | None,
    ) -> tuple[dict[RuleKey, Regret], dict[str, Screened]]:
        """Side by side: the likely winners in full, and a quick look at each of the models."""
        states = telling_states(self.spec, self.settings.seed)
        jobs: dict[str, Callable[[], Any]] = {OPTIMAL[0]: lambda: {OPTIMAL: self.optimal()}} if with_optimal else {}
        jobs |= {name: partial(self.in_full, {name: each}, part=0.6) for name, each in [*favourites.items()][::-1]}
        jobs["fixed treatments"] = partial(self.without_data, score)
        for name in sorted(models, key=lambda name: not name.startswith("logit")):  # the slowest first
            jobs[name] = partial(screen, self.spec, models[name], self.settings, states)

        def run(name: str) -> Any:
            self.say("Finding the optimal rule, which can take a minute" if name == OPTIMAL[0] else f"Judging {name}")
            return jobs[name]()

        workers = Runtime(self.settings.dtype).workers(wanted=True) + 1
        found = dict(zip(jobs, side_by_side(run, jobs, workers), strict=True))
        looks = {name: found.pop(name) for name in models}
        return {key: result for rows in reversed(found.values()) for key, result in rows.items()}, looks

    def second_round(self, hopeful: Mapping[str, Predictor]) -> dict[RuleKey, Regret]:
        if not hopeful or time.monotonic() > self.deadline:
            self.cut_short += hopeful
            return {}
        self.say(f"Searching thresholds and worst cases for: {', '.join(hopeful)}")
        return self.in_full(hopeful, part=1.0)

    def in_full(self, predictors: Mapping[str, Predictor], part: float) -> dict[RuleKey, Regret]:
        seconds, entries = self.seconds(part / len(predictors), _PROOF_SECONDS), []
        for predictor in predictors.values():
            entries.append(
                Entry(self.spec, predictor, list(map(Question, _ways_of(predictor))), self.settings, "set", seconds)
            )
        started, answers = clock.now(), Contest(entries).run(reported, threads=True)
        if self.is_timed and clock.now() - started > seconds:
            found = zip(predictors, answers, strict=True)
            self.cut_short += [name for name, rows in found if name != "cell" and not all(row.proven for row in rows)]
        return {
            (name, way): each
            for name, found in zip(predictors, answers, strict=True)
            for way, each in zip(WAYS, found, strict=False)
        }

    def optimal(self) -> Regret:
        seconds = self.seconds(0.7, TIME_LIMIT if self.spec.cells <= LARGEST_BLOCK else _BLOCKS_SECONDS)
        games = BlockGames(self.spec, self.settings.seed, _GAP, seconds)
        best = games.best(may_randomise=False, time_part=1.0)
        evaluator = Evaluator.build(self.spec, best.rule, replace(self.settings, draws=None))
        found = evaluator.evaluate(best.state, cuts := np.full(self.spec.cells, 0.5))
        self.cut_short += [OPTIMAL[0]] * (self.is_timed and not best.proven)
        notes = [note.replace("time_limit", "--time-limit") for note in games.notes if self.is_timed]
        upper = max(best.value if best.proven else self.spec.most_regret(cuts), found.value)
        return result_of(evaluator, cuts, Verdict(found, upper, upper - found.value <= _GAP * upper), "set", notes)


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
    rivals, likely = _Rivals(spec, settings, time_limit), ("cell", "isotonic") if spec.increasing else ("cell",)
    favourites = {name: each for name, each in predictors.items() if name in likely}
    models = {name: each for name, each in predictors.items() if name not in likely}
    results, looks = rivals.first_round(favourites, models, with_optimal, counts.score)
    bar, hopeful = (
        _FAR_ABOVE * min(guarantee(*item) for item in results.items() if item[0][0] not in rivals.cut_short),
        {},
    )
    for name, look in looks.items():
        rows: dict[RuleKey, Regret] = {(name, way): look.results[way] for way in _ways_of(models[name])}
        results |= rows
        if min(look.least, *(row.value - 2 * row.std_error for row in rows.values())) < bar:
            hopeful[name] = models[name]
    results |= rivals.second_round(hopeful)
    return Comparison(results, tuple(name for name in models if name not in hopeful), tuple(sorted(rivals.cut_short)))
