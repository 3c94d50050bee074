"""Compare rules at the data's cell sizes, with the work going to those that can win.

The likely winners get short games, and the other models a quick look, after which those that may still win get short
games too. Thresholds can hide from the searches that chose them, so the winner is then judged by a full one.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.analysis.deferred import Deferred
from predthresh_jax._app.analysis.findings import CUT, NO_DATA, OPTIMAL, SCORE, RuleKey
from predthresh_jax._app.analysis.recommending import WAYS, Recommendation, guarantee, is_guaranteed, recommend
from predthresh_jax._app.data.result import Counts
from predthresh_jax._app.data.score import Score
from predthresh_jax._calls.contest import Contest, Entry, Question
from predthresh_jax._calls.reporting import reported, result_of
from predthresh_jax._calls.screening import screen, telling_states
from predthresh_jax._devices.budget import FULL_SEARCH, TIME_LIMIT, Budget
from predthresh_jax._devices.progress import say
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._devices.settings import Settings
from predthresh_jax._devices.threads import side_by_side
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.on_set import SetNature, fitting_tolerance
from predthresh_jax._maximize.verdict import Verdict
from predthresh_jax._minimize.block_game import LARGEST_BLOCK
from predthresh_jax._minimize.block_rules import BlockGames
from predthresh_jax._minimize.game import Choice
from predthresh_jax._minimize.no_data import best_without_data, nature_without_data
from predthresh_jax._predictors.base import Predictor
from predthresh_jax._predictors.classifier import Classifier
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.results import Regret
from predthresh_jax._states.state_list import StateList
from predthresh_jax._types import Way

_COMPARING_DRAWS = 2048  # enough to rank states, since the value reported comes from fresh draws
_MOST_LISTED = 1 << 15  # samples: a proof over more is slower than a simulation
_GAMES_SECONDS = 12.0  # for each predictor's short games
_BLOCKS_SECONDS = 36.0  # for the optimal rule, when the cells are more than one block
_LEAST_SECONDS = 0.5  # that a step gets, even when none are left
_FIRST_ROUND = 0.6  # of the time that is left
_SECOND_ROUND = 0.5  # likewise
_GAP = 0.01  # of the optimal rule's game, and between its bounds if they count as a proof
_FAR_ABOVE = 1.2  # times the best guarantee: a model that loses this much in known states cannot win
_CHALLENGE_SECONDS = 8.0
_SHORTEST_VERDICT = 10.0  # seconds, for a search that counts as full
_MOST_VERDICTS = 3  # full searches, after which only the rules that had one or a proof can win
_HURRIED = "The time limit shortened some searches, so another run may give other values, or recommend another rule."


class Comparison(NamedTuple):
    results: Mapping[RuleKey, Regret]
    recommended: RuleKey
    tied: tuple[RuleKey, ...]
    quick: tuple[str, ...]  # the predictors that got only a quick look, which showed that they cannot win
    cut_short: tuple[str, ...]  # those whose time ran out

    def warnings(self, budget: Budget) -> list[str]:
        """Without a time limit, only a proof can run out of time, and its rule has a note."""
        if not self.cut_short:
            return [budget.note(_HURRIED)] if budget.option and budget.was_cut_short else []
        return [
            f"Time ran out before a full search for {', '.join(self.cut_short)}, whose values may be far too low, and "
            "which could therefore not be recommended. Raise --time-limit."
        ]


def for_an_analysis(settings: Settings) -> Settings:
    """Someone is waiting, whatever the cell sizes."""
    return replace(settings, comparing_draws=_COMPARING_DRAWS, most_listed=_MOST_LISTED, progress=False)


def _ways_of(predictor: Predictor) -> tuple[Way, ...]:
    return WAYS[:1] if isinstance(predictor, Classifier) else WAYS  # it is the same at every threshold


class _Rivals:
    """Each step adds its rules to `results`."""

    def __init__(self, spec: Spec, settings: Settings, budget: Budget) -> None:
        self.spec = spec
        self.settings = for_an_analysis(settings)
        self.budget = budget
        self.say = partial(say, wanted=settings.progress)
        self.results: dict[RuleKey, Regret] = {}
        self.choices: dict[RuleKey, Choice] = {}  # of the rules from short games that have had no verdict
        self.least_seen: dict[str, float] = {}  # by each model that has had only a quick look
        self.challenged: set[RuleKey] = set()
        self.cut_short: set[str] = set()

    def _part(self, fraction: float, most_seconds: float) -> Budget:
        """Without a time limit it has no deadline, so that the seed fixes the answer."""
        planned = self.budget.at_most(most_seconds, fraction)
        seconds = max(planned.seconds, _LEAST_SECONDS)
        return replace(planned, seconds=seconds, deadline=np.inf, is_limit=self.budget.seconds < np.inf)

    def without_data(self, score: Score | None) -> None:
        exact = replace(self.settings, draws=None)
        budget = self._part(_FIRST_ROUND / 2, 2 * _GAMES_SECONDS)
        choices = {NO_DATA: best_without_data(self.spec, exact, budget)}
        if score is not None and score.treat is not None:
            nature = nature_without_data(self.spec, exact, budget, chooses=False)
            choices[SCORE] = Choice(nature, np.where(score.treat, -np.inf, np.inf))
        self.results |= {key: replace(reported(choice), method="no_data") for key, choice in choices.items()}

    def quick_look(self, name: str, model: Predictor, states: StateList) -> None:
        look = screen(self.spec, model, self.settings, states)
        rows: dict[RuleKey, Regret] = {(name, way): look.results[way] for way in _ways_of(model)}
        self.results |= rows
        self.least_seen[name] = min(look.least, *(row.value - 2 * row.std_error for row in rows.values()))

    def short_games(self, name: str, predictor: Predictor, fraction: float) -> None:
        budget = self._part(fraction, _GAMES_SECONDS)
        if self.budget.seconds < np.inf:
            budget = budget.start()
        ways = _ways_of(predictor)
        entry = Entry(self.spec, predictor, list(map(Question, ways)), self.settings, "set", budget, short_games=True)
        (choices,) = Contest([entry]).run(lambda choice: choice)
        for way, choice in zip(ways, choices, strict=True):
            self.choices[name, way] = choice
            self.results[name, way] = reported(choice, afresh=False)
        self.least_seen.pop(name, None)

    def optimal(self) -> None:
        budget = self._part(_FIRST_ROUND, TIME_LIMIT if self.spec.cells <= LARGEST_BLOCK else _BLOCKS_SECONDS)
        games = BlockGames(self.spec, self.settings.seed, _GAP, budget)
        best = games.best(may_randomise=False, time_part=1.0)
        cuts = np.full(self.spec.cells, 0.5)
        evaluator = Evaluator.build(self.spec, best.rule, replace(self.settings, draws=None))
        found = evaluator.evaluate(StateList.of(best.state), cuts)
        notes = []
        if budget.is_limit:
            notes = games.notes
            if not best.in_time:
                self.cut_short.add(OPTIMAL[0])
        upper = max(best.upper, found.value)
        verdict = Verdict(found, upper, proven=upper - found.value <= _GAP * upper)
        self.results[OPTIMAL] = result_of(evaluator, cuts, verdict, "set", notes)

    def side_by_side(self, jobs: Mapping[str, Callable[[], None]]) -> None:
        """By what to say as each begins."""

        def run(what: str) -> None:
            self.say(what)
            jobs[what]()

        side_by_side(run, jobs, Runtime(self.settings.dtype).workers(wanted=True) + 1)

    def in_order(self, names: list[str]) -> dict[RuleKey, Regret]:
        """The threads added the rows as they ended."""
        return dict(sorted(self.results.items(), key=lambda row: names.index(row[0][0])))

    @property
    def contenders(self) -> dict[RuleKey, Regret]:
        left_out = {*self.least_seen, *self.cut_short}
        return {key: result for key, result in self.results.items() if key[0] not in left_out}

    def _searched(self, key: RuleKey, seconds: float) -> Choice:
        """The rule with a nature of its own, which has judged it. Its states may be bad for the other rules too."""
        nature = self.choices[key].nature
        thresholds = self.choices[key].thresholds
        judge = SetNature(nature.evaluator, self._part(1.0, seconds), chooses=False)
        judge.learn(nature.known_states)
        states = judge.judge(thresholds).states
        for other, choice in self.choices.items():
            if not self.results[other].proven:
                self._try_in(other, choice.nature, states)
        return Choice(judge, thresholds)

    def challenge(self, key: RuleKey) -> None:
        """A middling search, which is usually enough to show that thresholds were hiding."""
        self._searched(key, _CHALLENGE_SECONDS)
        self.challenged.update(self._twins(key))

    def judge(self, key: RuleKey) -> None:
        self.say(f"Searching in full for the worst case of {key[0]}")
        judged = self._searched(key, FULL_SEARCH)
        result = reported(judged)
        budget = judged.nature.budget
        was_full = budget.seconds >= _SHORTEST_VERDICT and not budget.must_stop()
        if not (was_full or result.proven or key[0] == "cell"):  # whose proof gives all but the worst state
            self.cut_short.add(key[0])
        for twin in self._twins(key):
            self.results[twin] = result
            del self.choices[twin]

    def _twins(self, key: RuleKey) -> list[RuleKey]:
        """The rule itself, and the other ways that chose the same thresholds for its predictor."""
        own = self.choices[key].thresholds
        return [other for other, each in self.choices.items() if other[0] == key[0] and (each.thresholds == own).all()]

    def _try_in(self, key: RuleKey, nature: Nature, states: StateList) -> None:
        if nature.evaluator.values(states, self.choices[key].thresholds).max() > self.results[key].value:
            nature.learn(states)
            self.results[key] = reported(self.choices[key], afresh=False)

    def judged_recommendation(self) -> Recommendation:
        def needs_verdict(key: RuleKey) -> bool:
            return key in self.choices and not is_guaranteed(key, self.results[key])

        tolerance = fitting_tolerance(self.spec)
        verdicts = 0
        while verdicts < _MOST_VERDICTS:
            found = recommend(self.contenders, tolerance)
            if not needs_verdict(found.rule):
                return found
            if found.rule[1] == "searched" and found.rule not in self.challenged:
                self.challenge(found.rule)
            else:
                self.judge(found.rule)
                verdicts += 1
        return recommend({key: result for key, result in self.contenders.items() if not needs_verdict(key)}, tolerance)


def _favourites(spec: Spec, predictors: Mapping[str, Predictor]) -> list[str]:
    return [name for name in ("isotonic", "cell") if name in predictors and (name == "cell" or spec.increasing)]


def _models(spec: Spec, predictors: Mapping[str, Predictor]) -> list[str]:
    """Those that start with a quick look."""
    return [name for name in predictors if name not in _favourites(spec, predictors)]


def _after_a_first_look(
    counts: Counts,
    spec: Spec,
    predictors: Mapping[str, Predictor],
    with_optimal: bool,
    settings: Settings,
    budget: Budget,
) -> _Rivals:
    rivals = _Rivals(spec, settings, budget)
    favourites = _favourites(spec, predictors)
    models = _models(spec, predictors)
    jobs: dict[str, Callable[[], None]] = {}  # the slowest first
    if with_optimal:
        jobs["Finding the optimal rule, which can take a minute"] = rivals.optimal
    for name in favourites:
        jobs[f"Judging {name}"] = partial(rivals.short_games, name, predictors[name], _FIRST_ROUND)
    jobs["Judging fixed treatments"] = partial(rivals.without_data, counts.score)
    states = telling_states(spec, settings.seed)
    for name in sorted(models, key=lambda name: not name.startswith("logit")):
        jobs[f"Judging {name}"] = partial(rivals.quick_look, name, predictors[name], states)
    rivals.side_by_side(jobs)
    rivals.results = rivals.in_order([NO_DATA[0], SCORE[0], *reversed(favourites), OPTIMAL[0], *models])
    return rivals


def beside_the_cut(
    cut: Regret,
    counts: Counts,
    spec: Spec,
    predictors: Mapping[str, Predictor],
    with_optimal: bool,
    settings: Settings,
    budget: Budget,
) -> Comparison:
    """The cut is recommended, so the other rules need only a first look, and only once someone reads them."""

    def others() -> dict[RuleKey, Regret]:
        afresh = replace(budget, deadline=np.inf).start()
        return _after_a_first_look(counts, spec, predictors, with_optimal, settings, afresh).results

    return Comparison(Deferred({CUT: cut}, others), CUT, (CUT,), tuple(_models(spec, predictors)), ())


def compare_rules(
    counts: Counts,
    spec: Spec,
    predictors: Mapping[str, Predictor],
    with_optimal: bool,
    settings: Settings,
    budget: Budget,
) -> Comparison:
    """The worst case found over the whole set, for each predictor and way of choosing thresholds."""
    rivals = _after_a_first_look(counts, spec, predictors, with_optimal, settings, budget)
    models = _models(spec, predictors)
    bar = _FAR_ABOVE * min(guarantee(key, result) for key, result in rivals.contenders.items())
    hopeful = [name for name in models if rivals.least_seen[name] < bar]
    quick = tuple(name for name in models if name not in hopeful)
    if budget.must_stop():
        rivals.cut_short.update(hopeful)
    elif hopeful:
        games = partial(rivals.short_games, fraction=_SECOND_ROUND / len(hopeful))
        what = "Searching thresholds and worst cases for"
        rivals.side_by_side({f"{what} {name}": partial(games, name, predictors[name]) for name in hopeful})

    recommended, tied = rivals.judged_recommendation()
    return Comparison(rivals.results, recommended, tied, quick, tuple(sorted(rivals.cut_short)))
