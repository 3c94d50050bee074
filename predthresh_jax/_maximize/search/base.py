"""What every search shares: its plan, its optimisation of a surrogate regression, and its report."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.search.finishing import Leaders
from predthresh_jax._maximize.search.merging import POOLS
from predthresh_jax._maximize.search.plan import plan_for
from predthresh_jax._maximize.search.ranking import Ranker
from predthresh_jax._maximize.search.stages import Stages
from predthresh_jax._maximize.worst_case import SearchRecord

FEW_CELLS = 6  # up to this many cells, starts and polishing need no surrogate regression
MOST_STARTS = 8192
_FEWEST_CORNERS = 32
_MOST_CORNERS = 1 << 15  # the most corners of a sparse set that are tried
_START_NUMBERS = 1 << 21  # the most numbers in all the starts together, which the host makes
_NEAR_BEST = 0.98  # a restart with this fraction of the highest regret counts as near the best
_ENOUGH_STATES, _ENOUGH_A_CELL = 1000, 16  # a search has hardly run if it tries fewer states than both ask for


class Step(NamedTuple):
    run: Callable[[Budget], None]
    weight: float  # its relative share of the budget


class Search(ABC):
    """One search for a rule's worst states. Its steps run in turn, and pass candidates on through its fields."""

    fewest_starts: ClassVar[int]

    def __init__(self, bracket: Bracket, budget: Budget, random: np.random.Generator) -> None:
        self.bracket = bracket
        self.random = random
        self.evaluator = bracket.evaluator
        self.spec = self.evaluator.spec
        self.space = self.spec.space
        self.plan = plan_for(budget, self.evaluator.runtime, self.evaluator.model.needs_host)
        self.stages = Stages(self.evaluator, bracket.thresholds, self.plan, random)
        self.ranker = Ranker(self.evaluator, bracket.thresholds, self.plan, random)
        self.ends: list[np.ndarray] = []  # each restart's point at first, and after each stage
        self.scored = np.zeros(0)  # the regret at the end of each restart that was scored
        self.leaders = Leaders(self.ranker, self.space.points_of(bracket.states))

    @abstractmethod
    def steps(self, budget: Budget) -> list[Step]:
        """The search's steps in order. Their shares of the budget come from trials on regular and uneven designs."""

    @property
    def _can_err_in_many_cells(self) -> bool:
        """Whether the model can be wrong in many cells at once, and not only by noise."""
        model = self.evaluator.model
        errs_by_noise = model.own_frequency or (model.errs_by_noise and self.space.samples_population)
        return self.spec.cells > FEW_CELLS and not errs_by_noise

    @property
    def _walks_as_regression(self) -> bool:
        """Whether the search should first maximise the regret of a surrogate regression, in compiled loops."""
        model = self.evaluator.model
        is_an_average = model.affine and model.link is None
        return self.plan.can_walk and self._can_err_in_many_cells and self.spec.welfare_known and not is_an_average

    @property
    def _has_close_surrogate(self) -> bool:
        """Whether the search uses a surrogate regression, and the model is close to it."""
        return self._walks_as_regression and self.evaluator.model.link is not None

    def _regression_walks(self, trust: float) -> list[Step]:
        """The steps that maximise a surrogate regression's regret. `trust`, from 0 to 1, scales their budget."""
        walks = []
        if self._walks_as_regression and self.spec.cells > POOLS and self.space.is_convex:
            walks.append(Step(self.merge_cells, 6.5 * trust))
        if self._walks_as_regression:
            walks.append(Step(self.walk_as_regression, 8 * trust))
        return walks

    def _starts(self, affordable: float, enough: int = MOST_STARTS) -> np.ndarray:
        """Starting points of many kinds: as many as are `affordable`, up to `enough` in a search of the usual size."""
        return self.space.starts(self._number(affordable, enough), self.random)

    def _corners(self, affordable: float) -> np.ndarray:
        most = _MOST_CORNERS * self.plan.width if self.space.sparse else self._number(affordable, MOST_STARTS)
        return self.space.corners(int(max(min(affordable, most), _FEWEST_CORNERS)), self.random)

    def _number(self, affordable: float, enough: int) -> int:
        number = min(affordable, enough * self.plan.width, _START_NUMBERS / self.spec.cells)
        return int(max(number, self.fewest_starts))

    def _restart_from(self, points: np.ndarray) -> None:
        """Give each restart one of these points. If they are too few, the later restarts repeat them."""
        self.ends = [np.resize(points, (self.plan.restarts, points.shape[1]))]

    def merge_cells(self, budget: Budget) -> None:
        self.ends.append(self.stages.with_merged_cells(self.ends[0], budget))

    def walk_as_regression(self, budget: Budget) -> None:
        self.ends += self.stages.as_regression(self.ends[-1], budget)

    def offer(self, budget: Budget) -> None:
        """Report the worst states found, which raise the lower bound, with a record of how thorough the search was."""
        self.bracket.offer(self.leaders.states(budget))
        tried = self.ranker.tried
        is_little = tried < min(_ENOUGH_STATES, _ENOUGH_A_CELL * self.spec.cells) and not self._has_close_surrogate
        near_best = int(np.count_nonzero(self.scored >= _NEAR_BEST * self.scored.max(initial=0)))
        record = SearchRecord(tried, is_little, len(self.scored), near_best)
        self.bracket.found = self.bracket.found._replace(search=record)
