"""Search any state space for bad states, with any predictor and any sample. It proves nothing from above.

The steps go from cheap and rough to costly and true:

1. Rank starts of many kinds.
2. Walk from the best of them, on whichever cheap scores suit the rule.
3. Rank the ends by the rule's own regret, and climb that on simulated samples.
4. Polish the best few.

With little work, only the first and the last are worth their time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.bracket import Bracket, Restarts, distinct
from predthresh_jax._maximize.polish import Polishing, polished
from predthresh_jax._maximize.search.merging import POOLS
from predthresh_jax._maximize.search.plan import plan_for
from predthresh_jax._maximize.search.stages import Stages, best_of
from predthresh_jax._maximize.search.walk import Fall
from predthresh_jax._problem.state_list import StateList
from predthresh_jax.kernels._regret import cell_regrets, margins

_FEW_CELLS = 6  # starts and polishing cover these without a regression's help
_FEWEST_STARTS, _MOST_STARTS = 96, 8192
_MOST_SIMULATED_STARTS = 2048
_START_NUMBERS = 1 << 21  # in all the starts together, which the host makes
_HOST_COST = 4  # linear fits, for each coordinate of a point that the host makes or moves
_WORK_A_COORDINATE = 1.2e7  # linear fits in one step, beyond which it finds little more
_FIRST_DRAWS = 32  # for each of many starts
_FEWEST_DRAWS = 256  # otherwise, unless a fit is very slow
_ROUGH_DRAWS, _FINE_DRAWS, _FINAL_DRAWS = 256, 1024, 8192  # the most that still help, as fewer points are left
_WIDER_IN_THE_LIMIT = 8  # times the restarts, for few cells: a fit that jumps can hide its worst state in a sliver
_WIDE_WALK = 2500  # moves that each of those should still get
_GENERATIONS, _MOST_GENERATIONS = 20, 80  # of a round of polishing, which has more for more coordinates
_FEWEST_TRIES, _TRIES = 8, 32  # for each leader in a generation
_MANY_LEADERS, _FEW_LEADERS = 8, 2
_LARGE_MOVES, _SMALL_MOVES = Fall(2.0, 0.3), Fall(1.0, 0.03)  # in those two rounds
_IF_CHEAP, _LITTLE_WORK = 3, 5e7  # times the leaders and the generations, if that is still so little work
_POLISHING_PART = 0.85  # of a step that polishes or climbs. The rest ranks its ends.
_MOST_CLIMBERS = 32  # on draws
_OFFERED = 4  # states that a search ends with
_NEAR_BEST = 0.98
_AS_BAD = 0.999  # of a state's regret: a tamer state that loses this much is reported in its place


class _Step(NamedTuple):
    run: Callable[[Budget], None]
    weight: float  # of its part of the budget


class _Search:
    def __init__(self, bracket: Bracket, budget: Budget, random: np.random.Generator) -> None:
        self.bracket, self.random = bracket, random
        self.evaluator = bracket.evaluator
        self.spec = self.evaluator.spec
        self.space = self.spec.space
        self.plan = plan_for(budget, self.evaluator.runtime)
        self.stages = Stages(self.evaluator, bracket.thresholds, self.plan, random)
        self.host_cost = _HOST_COST * self.stages.coordinates
        self.ends: list[np.ndarray] = []  # each restart's point after each walk
        self.spare = np.zeros((0, self.stages.coordinates))  # the next best starts
        self.leaders = self.space.points_of(bracket.states)  # the best points by the rule's own regret

    def _walks(self) -> list[_Step]:
        """On cheap scores. A regression's stands in for most models on many cells, and best for one with a link."""
        spec, model = self.spec, self.evaluator.model
        pools_many_cells = spec.cells > _FEW_CELLS and not model.own_frequency
        is_an_average = model.affine and model.link is None
        as_regression = pools_many_cells and spec.welfare_known and not is_an_average
        trust = 1.0 if model.link else 0.3
        walks = []
        if as_regression and spec.cells > POOLS and self.space.is_convex:
            walks.append(_Step(self.merge_cells, 6.5 * trust))
        if as_regression:
            walks.append(_Step(self.walk_as_regression, 8 * trust))
        if model.host:  # a compiled loop cannot call it
            return walks
        is_covered = as_regression and model.link is not None
        if spec.sample is None:
            walks.append(_Step(self.walk_without_noise, 4 if is_covered else 12))
        elif pools_many_cells and not (is_covered and model.is_regression):
            walks.append(_Step(self.walk_without_noise, 2 if is_covered else 4))
        return walks

    def steps(self) -> list[_Step]:
        """Their weights come from trials on regular and uneven designs."""
        model = self.evaluator.model
        finishing = 1.5 if model.link else 4
        steps = [_Step(self.rank_starts, 1.5)]
        if self.plan.can_walk:
            steps += self._walks()
        if self.evaluator.sampler.has_noisy_ranks and self.spec.cells <= _FEW_CELLS:
            steps.append(_Step(self.polish_without_noise, 1))
        steps.append(_Step(self.rank_ends, 0.7))
        if self.plan.can_walk and self.evaluator.simulates and self.spec.cells > _FEW_CELLS and not model.host:
            steps.append(_Step(self.climb_on_draws, finishing))
        steps += [_Step(self.polish_many, finishing / 2), _Step(self.polish_few, finishing / 2)]
        return [*steps, _Step(self.offer, 0.5)]

    # Scores

    def _state_cost(self, draws: int) -> float:
        return self.evaluator.sampler.state_work(draws) + self.host_cost

    def _host_work(self, budget: Budget) -> float:
        """For a step that the host drives. Few coordinates need little, however slow the rule."""
        enough = _WORK_A_COORDINATE * self.stages.coordinates * self.plan.width * self.plan.depth
        return min(self.plan.host_part * self.plan.work(budget), enough)

    def _draws(self, work: float, enough: int) -> Draws:
        """From a new stream, and as many as so much work for each state allows."""
        number = _FIRST_DRAWS if self._state_cost(_FEWEST_DRAWS) > 4 * work else _FEWEST_DRAWS
        while number >= _FEWEST_DRAWS and number < enough * self.plan.depth and self._state_cost(2 * number) <= work:
            number *= 2
        return Draws.new(number, self.random)

    def _values(self, points: np.ndarray, draws: Draws) -> np.ndarray:
        return self.evaluator.values(self.space.states(points), self.bracket.thresholds, draws)

    def _blurred_values(self, states: StateList) -> np.ndarray:
        """Regret without noise, with decisions blurred by a quarter of it: one fit a state."""
        evaluator = self.evaluator
        predictions = evaluator.sampler.fitter.without_noise(states.sampled.T)
        above = margins(predictions[:, None], evaluator.cuts(self.bracket.thresholds)[..., None])
        treated = 0.5 + 0.5 * np.tanh(2 * above / self.space.scales.noise[:, None, None])
        return cell_regrets(evaluator.stakes, states.risks.T, treated).sum(0)

    def _starts(self, affordable: float, enough: int) -> np.ndarray:
        number = min(affordable, enough * self.plan.width, _START_NUMBERS / self.spec.cells)
        return self.space.starts(int(max(number, _FEWEST_STARTS)), self.random)

    def _best_apart(self, points: np.ndarray, values: np.ndarray, number: int) -> np.ndarray:
        """The best, without those that are near a better one. There may be fewer than `number`."""
        spacing = np.tile(self.space.scales.noise, 2) / 2
        hopeful = np.argsort(-values, kind="stable")[: 16 * number]
        return points[hopeful[distinct(self.space.states(points[hopeful]).rows, values[hopeful], number, spacing)]]

    # Steps

    def rank_starts(self, budget: Budget) -> None:
        """By the rule's own regret, which a simulation estimates roughly first. Without noise, many more compete."""
        work, restarts = self._host_work(budget), self.plan.restarts
        is_noisy = self.evaluator.sampler.has_noisy_ranks
        enough = _MOST_SIMULATED_STARTS if is_noisy else _MOST_STARTS
        points = self._starts(work / 3 / self._state_cost(_FIRST_DRAWS), enough)
        values = self._values(points, Draws.new(_FIRST_DRAWS, self.random)._replace(common=False))
        if is_noisy and not budget.is_spent:
            draws = self._draws(work / 3 / (len(points) / 8), _ROUGH_DRAWS)
            points = best_of(points, values, max(len(points) // 8, restarts // 2))
            values = self._values(points, draws)
        found = self._best_apart(points, values, restarts * _WIDER_IN_THE_LIMIT)
        if self.spec.sample is not None and self.plan.can_walk and not budget.is_spent:
            others = self._starts(work / 3 / (self.stages.fit_cost + self.host_cost), _MOST_STARTS)
            blurred = self._best_apart(others, self._blurred_values(self.space.states(others)), restarts // 2)
            found = np.insert(found, np.arange(1, len(blurred) + 1).clip(max=len(found)), blurred, 0)
        self.ends = [np.resize(found, (restarts, found.shape[1]))]
        self.spare = found[restarts:]

    def merge_cells(self, budget: Budget) -> None:
        self.ends.append(self.stages.with_merged_cells(self.ends[0], budget))

    def walk_as_regression(self, budget: Budget) -> None:
        self.ends += self.stages.as_regression(self.ends[-1], budget)

    def walk_without_noise(self, budget: Budget) -> None:
        """From each restart's best point so far. With few cells, polishing does what a gradient would."""
        restarts, ends = self.plan.restarts, np.stack(self.ends)
        values = self._blurred_values(self.space.states(np.vstack(self.ends))).reshape(-1, restarts)
        points = ends[values.argmax(0), np.arange(restarts)]
        has_few_cells = self.spec.cells <= _FEW_CELLS
        if has_few_cells:
            affordable = self.plan.work(budget) / (self.stages.fit_cost + self.stages.move_cost) / _WIDE_WALK
            more = min(int(affordable) - restarts, len(self.spare)) // restarts
            points = np.vstack([points, self.spare[: max(more, 0) * restarts]])
        self.ends += np.split(
            self.stages.without_noise(points, budget, may_climb=not has_few_cells), len(points) // restarts
        )

    def polish_without_noise(self, budget: Budget) -> None:
        """With few cells, this does on the host what a walk would."""
        points = self.ends[0]
        affordable = self.plan.work(budget) / (len(points) * _TRIES * (self.stages.fit_cost + self.host_cost))
        polishing = Polishing(int(min(affordable, 2 * _GENERATIONS)), _TRIES, *_LARGE_MOVES)
        self.ends.append(polished(self.space, self._blurred_values, points, polishing, self.random, budget))

    def rank_ends(self, budget: Budget) -> None:
        known, restarts = self.leaders, self.plan.restarts
        points = np.vstack([*self.ends, known])
        values = self._values(points, self._draws(self._host_work(budget) / len(points), _FINE_DRAWS))
        by_restart = values[: len(points) - len(known)].reshape(-1, restarts).max(0)
        self.bracket.restarts = Restarts(restarts, int((by_restart >= _NEAR_BEST * by_restart.max()).sum()))
        self.leaders = self._best_apart(points, values, 2 * restarts)

    def _add_leaders(self, ends: np.ndarray, work: float) -> None:
        """They compete with the leaders that they came from."""
        points = np.vstack([ends, self.leaders[: max(len(ends), _OFFERED)]])
        values = self._values(points, self._draws(work / len(points), _FINAL_DRAWS))
        self.leaders = self._best_apart(points, values, len(points))

    def climb_on_draws(self, budget: Budget) -> None:
        assert self.spec.sizes is not None
        starts = np.resize(self.leaders, (min(self.plan.restarts // 2, _MOST_CLIMBERS), self.leaders.shape[1]))
        ends = self.stages.on_draws(starts, self.spec.sizes, budget.part(_POLISHING_PART))
        self._add_leaders(ends, (1 - _POLISHING_PART) * self._host_work(budget))

    def _polish(self, leaders: int, sizes: Fall, enough_draws: int, budget: Budget) -> None:
        work = _POLISHING_PART * self._host_work(budget)
        leaders *= self.plan.width
        generations = min(_GENERATIONS + self.stages.coordinates, _MOST_GENERATIONS)
        if self.evaluator.runtime.on_cpu:
            generations = int(generations * self.plan.depth)
        draws = max(self._draws(work / (generations * _TRIES * leaders), enough_draws).number, _FEWEST_DRAWS)
        cost = self._state_cost(draws)
        if min(work, _LITTLE_WORK) > _IF_CHEAP**2 * generations * _TRIES * leaders * cost:
            leaders *= _IF_CHEAP
            generations *= _IF_CHEAP
        evaluations = work / cost
        leaders = int(np.clip(evaluations / (generations * _TRIES / 2), 1, leaders))
        tries = int(np.clip(evaluations / (generations * leaders), _FEWEST_TRIES, _TRIES))
        polishing = Polishing(min(generations, int(evaluations / tries)), tries, *sizes)

        def score(states: StateList) -> np.ndarray:
            return self.evaluator.values(states, self.bracket.thresholds, Draws.new(draws, self.random))

        if polishing.generations and not budget.is_spent:
            points = self.leaders[:leaders]
            ends = polished(self.space, score, points, polishing, self.random, budget.part(_POLISHING_PART))
            self._add_leaders(ends, self._host_work(budget) - work)

    def polish_many(self, budget: Budget) -> None:
        self._polish(_MANY_LEADERS, _LARGE_MOVES, _ROUGH_DRAWS, budget)

    def polish_few(self, budget: Budget) -> None:
        self._polish(_FEW_LEADERS, _SMALL_MOVES, _FINE_DRAWS, budget)

    def offer(self, budget: Budget) -> None:
        points = self.leaders[: 1 if budget.is_spent else _OFFERED]
        tamed = self.space.tamed(points)
        if (tamed != points).any():
            draws = self._draws(self.plan.work(budget) / (2 * len(points)), _FINAL_DRAWS)
            is_as_bad = self._values(tamed, draws) >= _AS_BAD * self._values(points, draws)
            points = np.where(is_as_bad[:, None], tamed, points)
        self.bracket.offer(self.space.states(points))


def search(bracket: Bracket, budget: Budget, random: np.random.Generator) -> None:
    """Raise the bracket's lower bound."""
    steps = _Search(bracket, budget, random).steps()
    for step, part in zip(steps, budget.divide([step.weight for step in steps]), strict=True):
        step.run(part)
