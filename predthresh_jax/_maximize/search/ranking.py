"""Score and rank points from the host, with the evaluator's own programs."""

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.bracket import distinct
from predthresh_jax._maximize.search.plan import Plan
from predthresh_jax._states.state_list import StateList
from predthresh_jax.kernels._regret import cell_regrets, margins

FIRST_DRAWS = 32  # for each of very many points, or if a fit is very slow
FEWEST_DRAWS = 256  # otherwise
ROUGH_DRAWS, FINE_DRAWS, FINAL_DRAWS = 256, 1024, 8192  # the most that still help, as fewer points are left
_HOST_COST = 4  # linear fits, for each coordinate of a point that the host makes or moves
_WORK_A_COORDINATE = 1.2e7  # linear fits in one step, beyond which it finds little more
_WORK_BETWEEN_LOOKS = 1.5e7  # linear fits on the host, between two looks at the clock
_MOST_APART = 256  # points that are kept apart, which takes their square in time. Any more go by value alone.
_HOPEFUL = 16  # times the points wanted, which are compared for nearness


class Ranker:
    def __init__(self, evaluator: Evaluator, thresholds: np.ndarray, plan: Plan, random: np.random.Generator) -> None:
        self.evaluator = evaluator
        self.thresholds = thresholds
        self.plan = plan
        self.random = random
        self.space = evaluator.spec.space
        self.coordinates = len(self.space.box.lower)
        self.host_cost = _HOST_COST * self.coordinates

    def work(self, budget: Budget) -> float:
        """For a step that the host drives. Few coordinates need little, unless every fit is made on the host."""
        if self.evaluator.model.needs_host:
            return budget.work
        enough = _WORK_A_COORDINATE * self.coordinates * self.plan.width * self.plan.depth
        return min(self.plan.host_part * self.plan.work(budget), enough)

    def cost(self, draws: int) -> float:
        """Of one point."""
        return self.evaluator.sampler.state_work(draws) + self.host_cost

    def draws(self, work: float, enough: int) -> Draws:
        """From a new stream, and as many as so much work for each point allows."""
        if self.cost(FEWEST_DRAWS) > 4 * work:
            return Draws.new(FIRST_DRAWS, self.random)
        number = FEWEST_DRAWS
        while number < enough * self.plan.depth and self.cost(2 * number) <= work:
            number *= 2
        return Draws.new(number, self.random)

    def values(self, points: np.ndarray, draws: Draws, budget: Budget) -> np.ndarray:
        """The rule's own regret. Fits on the host are slow, so points that the deadline leaves out then get 0."""
        states = self.space.states(points)
        if not self.evaluator.model.needs_host:
            return self.evaluator.values(states, self.thresholds, draws)
        values = np.zeros(len(points))
        step = max(int(_WORK_BETWEEN_LOOKS / self.cost(draws.number)), 1)
        for start in range(0, len(points), step):
            if start and budget.must_stop():
                break
            values[start : start + step] = self.evaluator.values(states[start : start + step], self.thresholds, draws)
        return values

    def blurred_values(self, states: StateList) -> np.ndarray:
        """Regret without noise, with decisions blurred by a quarter of it: one fit a state."""
        evaluator = self.evaluator
        predictions = evaluator.sampler.fitter.without_noise(states.sampled.T)
        above = margins(predictions[:, None], evaluator.cuts(self.thresholds)[..., None])
        treated = 0.5 + 0.5 * np.tanh(2 * above / self.space.scales.noise[:, None, None])
        return cell_regrets(evaluator.stakes, states.risks.T, treated).sum(0)

    def best_apart(self, points: np.ndarray, values: np.ndarray, number: int) -> np.ndarray:
        """The best, without those that are near a better one. There may be fewer than `number`."""
        spacing = np.tile(self.space.scales.noise, 2) / 2
        order = np.argsort(-values, kind="stable")
        apart = min(number, _MOST_APART)
        hopeful = order[: _HOPEFUL * apart]
        kept = hopeful[distinct(self.space.states(points[hopeful]).rows, values[hopeful], apart, spacing)]
        others = order[~np.isin(order, kept)][: number - apart]
        return points[np.append(kept, others)]
