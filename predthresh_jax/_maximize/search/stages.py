"""The stages of a search. Each takes the work that it may spend, in linear fits, and the part of the time left."""

import jax
import numpy as np

from predthresh_jax._devices import clock
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.bracket import Bracket, Restarts
from predthresh_jax._maximize.search.blocks import block_terrain
from predthresh_jax._maximize.search.terrains import (
    HARD,
    limit_terrain,
    moves_of,
    regression_terrain,
    simulated_terrain,
)
from predthresh_jax._maximize.search.walk import Phase, Terrain, Walk
from predthresh_jax._problem.samples.base import CellSizes
from predthresh_jax.kernels._regret import cell_regrets, margins

# The costs of one step of one restart, in linear fits, as measured on a CPU.
_BLOCK_COST = {"identity": 30, "logit": 170}
_CELL_COST = {"identity": (0.25, 0.01), "logit": (0.8, 0.12)}  # for each cell, and for each of its terms
_STEP_COST = 20  # besides the score
# The most steps that still help, from trials on regular and uneven designs.
_BLOCK_JUMPS = {True: 2500, False: 12_000}  # by `increasing`, which leaves far fewer patterns
_BLOCK_RESTARTS = 1024
_JUMPS_A_CELL = {"regression": 600, "limit": 150, "draws": 40}
_CLIMBS = 500
_FEWEST_CLIMBS = 20  # on draws, since fewer cannot average out their noise
_DRAWS_TO_BEAT_EXACT = 64  # a walk on fewer finds nothing that polishing exact values does not, and must compile
_RANKING = 5  # the stream of the draws that rank states
_OFFERED = 4  # states that a search ends with
_NEAR_BEST = 0.98


def best_of(states: np.ndarray, values: np.ndarray, number: int) -> np.ndarray:
    return states[np.argsort(-np.nan_to_num(values), kind="stable")[:number]]


class Stages:
    def __init__(self, bracket: Bracket) -> None:
        self.bracket, self.evaluator, self.spec = bracket, bracket.evaluator, bracket.evaluator.spec
        self.thresholds, self.cells, self.moves = bracket.thresholds, self.spec.cells, moves_of(self.spec)
        self.random = np.random.default_rng([self.evaluator.settings.seed, len(bracket.states)])
        self.link = self.evaluator.model.link or "identity"
        self.rough = Runtime("float32")  # an approximation has no ties to keep
        offsets = self.evaluator.stakes.offsets.shape[1]
        model = self.evaluator.model
        self.fit_cost = (
            max(model.cost, model.snapshot.cost if model.snapshot else 0, self.cells / 8) + self.cells * offsets / 8
        )
        each, by_term = _CELL_COST[self.link]
        self.regression_cost = self.cells * (each + by_term * self.spec.columns.shape[1]) + _STEP_COST
        self.draw_cost = self.fit_cost + self.cells / 2

    def _until(self, part: float) -> float:
        return clock.now() + part * self.bracket.seconds_left

    def _walked(self, walk: Walk, states: np.ndarray, phases: list[Phase], time_part: float) -> np.ndarray:
        if self.bracket.seconds_left <= 0 or not any(phase.steps for phase in phases):
            return states
        return self.bracket.region.retract(walk.run(states, phases, self.random, self._until(time_part))[0])

    def most_offered(self) -> int:
        """Of a search's best states, each of which costs a full evaluation."""
        return _OFFERED if self.bracket.seconds_left > 0 else 1

    def count_restarts(self, values: np.ndarray) -> None:
        self.bracket.restarts = Restarts(len(values), int((values >= _NEAR_BEST * values.max()).sum()))

    # Scores

    def blurred_values(self, states: np.ndarray) -> np.ndarray:
        """Regret in the limit, with decisions blurred by a quarter of the sample's noise: one fit a state."""
        evaluator = self.evaluator
        above = margins(
            evaluator.sampler.fitter.without_noise(states.T[-self.cells :])[:, None],
            evaluator.cuts(self.thresholds)[..., None],
        )
        treated = 0.5 + 0.5 * np.tanh(2 * above / self.moves.noise[..., None])
        return cell_regrets(evaluator.stakes, states.T[: self.cells], treated).sum(0)

    def values(self, states: np.ndarray, work: float) -> np.ndarray:
        """The rule's own regret, on as many common draws as the work allows."""
        draws = 2 ** int(np.clip(np.log2(work / len(states) / self.draw_cost), 4, 13))
        return self.evaluator.values(states, self.thresholds, Draws(draws, _RANKING))

    # As a regression

    def _regression_walk(self) -> Walk:
        return Walk(self.rough, regression_terrain(self.spec, self.thresholds, self.link), together=16, can_climb=True)

    def among_blocks(self, number: int, work: float, time_part: float) -> np.ndarray:
        """The best ends of many restarts, half by their own scores and half by those of all the cells."""
        steps = work / _BLOCK_COST[self.link]
        restarts = 64 * int(np.clip(steps / _BLOCK_JUMPS[self.spec.increasing], 64, _BLOCK_RESTARTS) // 64)
        jumps, deadline = int(min(steps / restarts, _BLOCK_JUMPS[self.spec.increasing])) + 6, self._until(time_part)
        terrain, blocks = block_terrain(self.spec, self.thresholds, self.link, restarts, self.random)
        phases = [
            Phase(False, jumps, widths=(0.03, 0.002), sizes=(1.5, 0.1)),
            Phase(False, jumps // 6, widths=(0.002, 0.001), sizes=(0.1, 0.001)),
        ]
        walk = Walk(self.rough, terrain, together=32, can_climb=False, is_separate=True)
        risks, values = walk.run(((terrain.moves.lower + terrain.moves.upper) / 2).T, phases, self.random, deadline)
        best = np.argsort(-np.nan_to_num(values), kind="stable")[: restarts // 4 + number]
        states = self.bracket.region.retract(np.take_along_axis(risks[best], blocks[best], 1))
        first, rest = np.split(states, [number // 2])
        _, values = self._regression_walk().run(
            rest, [Phase(False, 1, (0.002, 0.002), (1.0, 1.0))], self.random, np.inf
        )
        return np.vstack([first, best_of(rest, values, number - len(first))])

    def as_regression(self, states: np.ndarray, work: float, time_part: float) -> list[np.ndarray]:
        """Where the states end after annealing, and after climbing from there and from where they began."""
        steps = work / self.regression_cost / len(states)
        jumps = int(min(steps / 2, _JUMPS_A_CELL["regression"] * self.cells)) * (steps > 20 * self.cells)
        walk, climbs = self._regression_walk(), int(min(steps / (12 if jumps else 3), _CLIMBS))
        annealed = self._walked(walk, states, [Phase(False, jumps, (0.004, 0.001), (0.5, 0.02))], time_part / 2)
        phases = [
            Phase(True, climbs, (0.004, 0.0003), (0.2, 0.003)),
            Phase(False, jumps // 8, (0.0003, 0.0002), (0.02, 0.001)),
        ]
        starts = np.vstack([annealed, states]) if jumps else states
        # Cells in one block have the same gradient, though it is best to put all their noise in one of them.
        starts = starts + 0.1 * self.moves.noise.T * self.random.normal(size=starts.shape) * self.bracket.is_free(
            starts
        )
        climbed = self._walked(walk, self.bracket.region.retract(starts), phases, time_part)
        return [annealed] * bool(jumps) + np.split(climbed, len(starts) // len(states))

    # As the rule itself

    def has_gradient(self, terrain: Terrain) -> bool:
        """A user's function need not have a reverse derivative."""
        if self.evaluator.model.snapshot is None:
            return True
        try:
            with self.evaluator.runtime.scope():
                jax.eval_shape(jax.grad(lambda states: terrain.score(states, 1.0, 0).sum()), np.zeros((self.cells, 2)))
        except (ValueError, TypeError, NotImplementedError):
            return False
        return True

    def in_the_limit(self, states: np.ndarray, work: float, time_part: float) -> np.ndarray:
        """For a finite sample, blurred decisions stand for its noise."""
        if self.evaluator.model.host:  # a compiled loop cannot call it
            return states
        steps, terrain = (
            work / (2 * self.fit_cost + _STEP_COST) / len(states),
            limit_terrain(self.evaluator, self.thresholds),
        )
        most = _JUMPS_A_CELL["limit"] * self.cells
        jumps, climbs = int(min(0.35 * steps, most)), int(min(0.3 * steps, _CLIMBS))
        if self.spec.sample is None:
            phases = [
                Phase(False, jumps, widths=(0.02, 0.003), sizes=(0.2, 0.01)),
                Phase(True, climbs, widths=(0.005, 0.0001), sizes=(0.5, 0.002)),
                Phase(False, jumps, widths=(HARD, HARD), sizes=(1e-3, 1e-6)),
            ]
        else:
            width = float(np.mean(self.moves.noise) / 4 / max(np.max(self.moves.upper - self.moves.lower), 1e-12))
            phases = [
                Phase(False, min(5 * jumps, 2 * most), widths=(width, width), sizes=(1.0, 0.01))
            ]  # with no gradient
        can_climb = self.spec.sample is None and self.has_gradient(terrain)
        walk = Walk(self.evaluator.runtime, terrain, together=16, can_climb=can_climb, always_differentiates=True)
        return self._walked(walk, states, phases, time_part)

    def on_draws(self, states: np.ndarray, sizes: CellSizes, draws: int, work: float, time_part: float) -> np.ndarray:
        steps = work / (draws * self.draw_cost) / len(states)
        jumps, climbs = int(min(0.4 * steps, _JUMPS_A_CELL["draws"] * self.cells)), int(min(0.6 * steps, _CLIMBS))
        model = self.evaluator.model
        if climbs < _FEWEST_CLIMBS or (model.link and steps < self.cells / 2) or model.host:
            return states
        if draws < _DRAWS_TO_BEAT_EXACT and not self.evaluator.simulates:
            return states
        terrain = simulated_terrain(self.evaluator, self.thresholds, sizes, draws, self.random)
        phases = [
            Phase(False, jumps, (HARD, HARD), sizes=(0.02, 0.002)),
            Phase(True, climbs, (HARD, HARD), sizes=(0.3, 0.01)),
        ]
        walk = Walk(self.evaluator.runtime, terrain, together=2, can_climb=True, always_differentiates=True)
        return self._walked(walk, states, phases, time_part)
