"""The driver behind every table and curve: find several predictors' thresholds, in several ways, sharing the work."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.checkpoint import digest
from predthresh_jax._devices.progress import Progress
from predthresh_jax._devices.settings import Settings
from predthresh_jax._devices.threads import side_by_side
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.choose import nature_for
from predthresh_jax._maximize.nature import Nature, Query
from predthresh_jax._maximize.on_set import SetNature
from predthresh_jax._minimize.candidates import (
    best_candidates_together,
    candidates_of,
    with_candidate_notes,
)
from predthresh_jax._minimize.game import Choice
from predthresh_jax._predictors.averages import Cell, Marginal
from predthresh_jax._predictors.base import Predictor, name_of
from predthresh_jax._predictors.classifier import Classifier
from predthresh_jax._predictors.custom import PredictorLike, checked_predictor
from predthresh_jax._predictors.linear import Linear
from predthresh_jax._predictors.logit import Logit
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._states.state_list import StateList
from predthresh_jax._types import Numbers, Over, Way

Predictors: TypeAlias = PredictorLike | Sequence[PredictorLike] | Mapping[str, PredictorLike]
Result = TypeVar("Result")

PAPER_PREDICTORS = (Marginal(), Linear(), Logit(), Classifier(), Cell())


@dataclass(frozen=True, eq=False)
class Question:
    """A request for one rule's thresholds: how to choose them, and for which welfare."""

    way: Way | np.ndarray  # how to choose the thresholds, or the thresholds themselves
    welfare: np.ndarray | Payoffs | None = None  # replaces the problem's own welfare, on the grid only


@dataclass(frozen=True, eq=False)
class Entry:
    """One job: several requests for thresholds for one problem and predictor, which share fits and worst states."""

    spec: Spec
    predictor: Predictor
    questions: Sequence[Question]
    settings: Settings = field(default_factory=Settings)
    over: Over = "grid"
    budget: Budget = Budget()
    candidates: Numbers | None = None
    starts: StateList | None = None  # the user's starting states for a search of the set, at default thresholds


def named_predictors(predictors: Predictors | None) -> dict[str, Predictor]:
    """A dict of checked predictors by name, given one, several, a mapping, or None for the paper's five."""
    if isinstance(predictors, Mapping):
        named = {str(name): checked_predictor(predictor) for name, predictor in predictors.items()}
    else:
        given: list[PredictorLike] = checks.one_or_several(PAPER_PREDICTORS if predictors is None else predictors)
        named = {}
        for predictor in map(checked_predictor, given):
            name = name_of(predictor)
            named[f"{name} {len(named) + 1}" if name in named else name] = predictor
    if not named:
        raise InputError("predictors is empty; give at least one, or None for the paper's five.")
    return named


def _by_candidates(games: Sequence[tuple[Nature, bool]], candidates: Numbers | None) -> list[Choice]:
    """The minimax thresholds among the candidates, for several games that are solved together.

    Each game is the worst-case solver (nature), and whether all cells must have the same threshold.
    """
    choices = best_candidates_together(games, candidates_of(games[0][0].spec, candidates))
    return [
        with_candidate_notes(choice, candidates, common=common and candidates is not None)
        for choice, (_, common) in zip(choices, games, strict=True)
    ]


def _by_way(nature: Nature, way: Way, candidates: Numbers | None) -> Choice:
    """Choose minimax thresholds: by gradient descent ("searched"), or among the candidates ("common", "specific")."""
    if way == "searched":
        from predthresh_jax._minimize.thresholds import search, usual_descent  # imports optax

        return search(nature, usual_descent())
    return _by_candidates([(nature, way == "common")], candidates)[0]


def _key_of(welfare: np.ndarray | Payoffs | None) -> str:
    return digest(checks.arguments_of(welfare) if isinstance(welfare, Payoffs) else welfare)


def _natures_for(questions: Sequence[Question], nature: Nature) -> list[Nature]:
    """A worst-case solver (nature) for each question's welfare. Questions with the same welfare share one."""
    keys = [_key_of(each.welfare) for each in questions]
    welfares = {key: each.welfare for key, each in zip(keys, questions, strict=True)}
    natures = {key: nature if welfare is None else nature.with_welfare(welfare) for key, welfare in welfares.items()}
    return [natures[key] for key in keys]


def _choices(entry: Entry, nature: Nature) -> list[Choice]:
    """Choose the thresholds for each of the entry's requests, in order, sharing passes over the grid of states."""
    if entry.starts is not None and isinstance(nature, SetNature):
        nature.suspect(entry.starts, entry.spec.default_thresholds)
    asked = list(zip(_natures_for(entry.questions, nature), (each.way for each in entry.questions), strict=True))
    choices: dict[int, Choice] = {}
    games: dict[int, tuple[Nature, bool]] = {}
    for number, (its, way) in enumerate(asked):
        if not isinstance(way, str) or way == "default":
            choices[number] = Choice(its, its.spec.default_thresholds if isinstance(way, str) else way)
        elif way != "searched" and nature.answers_together:
            games[number] = its, way == "common"
    nature.prepare([Query(choice.nature, choice.thresholds) for choice in choices.values()])
    if games:
        choices.update(zip(games, _by_candidates(list(games.values()), entry.candidates), strict=True))
    for number, (its, way) in enumerate(asked):
        if isinstance(way, str) and number not in choices:
            choices[number] = _by_way(its, way, entry.candidates)
    return [choices[number] for number in range(len(asked))]


def _precompute_reports(choices: Sequence[Choice]) -> None:
    """Cache the chances of B in each choice's worst state, in batches, so that reporting them later is quick."""
    if choices and choices[0].nature.answers_together:
        states = np.array([choice.nature.worst_case(choice.thresholds).states.risks[0] for choice in choices])
        cuts = np.array([choice.nature.evaluator.cuts(choice.thresholds) for choice in choices])
        choices[0].nature.evaluator.shared.foresee(states, cuts)


def _nature(entry: Entry) -> Nature:
    evaluator = Evaluator.build(entry.spec, entry.predictor, entry.settings)
    chooses = any(isinstance(question.way, str) and question.way != "default" for question in entry.questions)
    return nature_for(evaluator, entry.over, entry.budget, chooses=chooses, verdicts=len(entry.questions))


class Agenda:
    """A list of jobs (entries), each of which asks for one predictor's thresholds in one problem, in several ways.

    The constructor raises an error for any job that cannot be done, before work starts.
    """

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._entries = entries
        self._natures = dict(enumerate(map(_nature, entries)))

    @property
    def evaluators(self) -> list[Evaluator]:
        """The regret evaluators of the entries that have not been answered yet."""
        return [nature.evaluator for nature in self._natures.values()]

    def answer(self, number: int, finish: Callable[[Choice], Result], *, reports: bool = True) -> list[Result]:
        """Choose the thresholds that job `number` asks for, return `finish` of each choice, and free the job's fits.

        Set `reports` if `finish` evaluates the worst states, as `reported` does, so that they are batched first.
        """
        choices = _choices(self._entries[number], self._natures.pop(number))
        if reports:
            _precompute_reports(choices)
        return list(map(finish, choices))

    def run(
        self,
        finish: Callable[[Choice], Result],
        *,
        reports: bool = True,
        threads: bool = False,
        progress: bool | None = False,
    ) -> list[list[Result]]:
        """Answer every entry, and return for each a list with the result of `finish` for each of its questions.

        With `threads`, one predictor compiles while another computes, and the slowest starts first.
        """
        results: dict[int, list[Result]] = {}
        by_predictor: dict[int, list[int]] = {}
        for number, entry in enumerate(self._entries):
            by_predictor.setdefault(id(entry.predictor), []).append(number)
        runtime = self._natures[0].evaluator.runtime

        with Progress(sum(len(entry.questions) for entry in self._entries), "rules", progress) as bar:

            def work(numbers: list[int]) -> None:
                for number in numbers:
                    results[number] = self.answer(number, finish, reports=reports)
                    bar.advance(len(results[number]))

            if threads and runtime.hosts == 1:  # several hosts must all work in the same order
                jobs = sorted(by_predictor.values(), key=lambda job: -self._natures[job[0]].evaluator.model.cost)
                side_by_side(work, jobs, runtime.workers(wanted=True) + 1)
            else:
                work(list(self._natures))
        return [results[number] for number in range(len(self._entries))]
