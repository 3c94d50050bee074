"""One problem and one predictor, ready to give regret in any state."""

import copy
import dataclasses
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from predthresh_jax._errors import TooLargeError
from predthresh_jax._problem.checks import magnitude
from predthresh_jax._problem.models import checked_predictor
from predthresh_jax._problem.problem import Problem, checked_problem
from predthresh_jax._problem.welfare import unknown_stakes
from predthresh_jax._solvers.checkpoint import Checkpoint, digest
from predthresh_jax._solvers.chunks import Grid
from predthresh_jax._solvers.runtime import from_all_hosts
from predthresh_jax._solvers.samplers import choose_sampler
from predthresh_jax._solvers.samplers.base import Draws, Limit, Sampler
from predthresh_jax._solvers.samplers.exact import OwnCounts
from predthresh_jax._solvers.samplers.monte_carlo import MonteCarlo
from predthresh_jax._solvers.settings import Settings
from predthresh_jax.kernels._regret import cell_regrets, decide, option_regrets

MOST_WORK = 10**11  # linear fits in one sweep: about an hour on two CPU cores
_QUICK_WORK = 10**8
_FRESH = 2  # the stream of reported values. Nothing is ever chosen by its draws.


class Evaluation(NamedTuple):
    state: np.ndarray
    by_cell: np.ndarray
    treated: np.ndarray  # q
    welfare: np.ndarray | None  # the worst, if it is unknown
    std_error: float
    unconverged: int

    @property
    def value(self) -> float:
        return float(self.by_cell.sum())


class Engine:
    def __init__(self, problem: Problem, predictor: Any, settings: Settings) -> None:
        self.problem, self.predictor = checked_problem(problem), checked_predictor(predictor)
        self.settings, self.stakes = settings, problem._stakes
        self.sampler: Sampler = choose_sampler(problem, self.predictor, settings)
        self.runtime = self.sampler.runtime
        self.checkpoint: Checkpoint | None = None
        self._grid: Grid | None = None

    def with_welfare(self, welfare: Any) -> "Engine":
        """An engine for other known welfare that shares this one's grid, fits and probabilities."""
        _ = self.grid
        other = copy.copy(self)
        other.problem = dataclasses.replace(self.problem, welfare=welfare)
        other.stakes = other.problem._stakes
        for helper in ("coarse", "quick"):
            vars(other).pop(helper, None)
        return other

    def with_options(self, options: np.ndarray) -> "Engine":
        """An engine in which nature picks unknown welfare among `options[cells, options]`. It shares the fits."""
        other = copy.copy(self)
        other.stakes = unknown_stakes(options, self.problem.welfare.responses, self.problem.shares)
        return other

    def with_predictor(self, predictor: Any) -> "Engine":
        """An engine for the same kind of predictor with other parameters, on the same grid."""
        other = Engine(self.problem, predictor, self.settings)
        other._grid = self.grid
        return other

    @property
    def simulates(self) -> bool:
        return self.sampler.method == "monte_carlo"

    @property
    def quantum(self) -> float:
        """Regrets are ranked in these units, so that rounding does not choose among equal ones."""
        scale = float(self.stakes.shares @ self.stakes.slope)
        return scale * 2.0 ** (-38 if self.runtime.dtype == np.float64 else -23)

    @property
    def rounding(self) -> float:
        """What a proven bound adds for floating-point error."""
        return float(self.stakes.shares @ self.stakes.slope) * (1e-11 if self.sampler.precision == np.float64 else 1e-5)

    @property
    def grid(self) -> Grid:
        if self._grid is None:
            grid = self._new_grid(stride=1, size=self._chunk_size())
            if (work := self.sampler.work(grid)) > MOST_WORK:
                about = "" if grid.is_product or not grid.levels else "about "
                raise TooLargeError(
                    f"The grid of {self.problem.cells} cells has {about}{magnitude(grid.count)} states, and one "
                    f"pass over it is {magnitude(int(work) // MOST_WORK + 1)} times the limit on work. Lower "
                    "States(points=...), restrict the states, or drop the grid: regret_bounds, or over='set'."
                )
            self._grid = grid
        return self._grid

    def _chunk_size(self) -> int | None:
        """Hosts take chunks in turn, so all use the size that fits on the smallest."""
        if self.runtime.hosts == 1:
            return self.settings.chunk_size
        return int(from_all_hosts(np.array([self._new_grid(1, self.settings.chunk_size).size])).min())

    def _new_grid(self, stride: int, size: int | None) -> Grid:
        most_heads = self.sampler.most_heads if self.sampler.uses_products else None
        return Grid(self.problem, self.runtime, size, most_heads, stride)

    @cached_property
    def coarse(self) -> "Engine | None":
        """For a large grid, an engine on a part of it that is a few hundred times quicker to sweep."""
        if self.grid.is_small or not self.grid.levels or self.problem.states.mean is not None:
            return None
        size = self.grid.size if self.runtime.hosts > 1 else self.settings.chunk_size  # so that hosts find the same
        other = self._helper(math.ceil(2000 ** (1 / self.problem.cells)), size)
        return other if 0 < other.grid.count < self.grid.count / 4 else None

    @cached_property
    def quick(self) -> "Engine | None":
        """An engine on the grid, if a sweep takes about a second. A search of the set starts from its answer."""
        if self.simulates or self.problem.cells > 16:
            return None
        other = self._helper(1, self.settings.chunk_size)
        other.stakes = self.problem._stakes  # with unknown welfare, its grid
        is_quick = other.grid.count and other.grid.is_small and self.sampler.work(other.grid) <= _QUICK_WORK
        return other if is_quick else None

    def _helper(self, stride: int, size: int | None) -> "Engine":
        """For side work, which each host does alone and in silence."""
        other = copy.copy(self)
        other.checkpoint, other.settings = None, dataclasses.replace(self.settings, progress=False)
        other._grid, other.runtime = self._new_grid(stride, size), copy.copy(self.runtime)
        other.runtime.host, other.runtime.hosts = 0, 1
        return other

    def keep_checkpoint(self, call: Any) -> None:
        """Open the checkpoint, if one was asked for. `call` is whatever else identifies the work."""
        if self.settings.checkpoint is None:
            return
        problem, grid, hosts = self.problem, self.grid, self.runtime.hosts
        probes = np.random.default_rng(0).integers(0, 11, (problem.cells, 256)) / 10
        states = (problem._region, grid.levels) if grid.levels else problem.states
        work = [
            (call, problem.covariates, problem._stakes, states, repr(problem.sample), problem._fit_weights),
            (
                self.predictor._name(),
                self.sampler.fitter.model.fit,
                self.sampler.fitter(probes)[0].round(5) + 0.0,
            ),
            (self.sampler.method, self.settings.draws, self.settings.seed, self.runtime.dtype.name),
        ]
        layout = f"chunk_size={grid.size} on {len(self.runtime.devices)} device(s) of {hosts} host(s)"
        snapshot = self.sampler.fitter.model.snapshot
        self.checkpoint = Checkpoint(
            self.settings.checkpoint, digest(work), layout, snapshot.digest if snapshot else ""
        )

    def cuts(self, ladder: np.ndarray) -> np.ndarray:
        """`[cells, offsets × thresholds]`: what the prediction must pass, for each estimate of welfare."""
        return (ladder.reshape(len(ladder), 1, -1) - self.stakes.offsets[..., None]).reshape(len(ladder), -1)

    def _treat(self, states: np.ndarray, ladder: np.ndarray, draws: Draws | None) -> np.ndarray:
        return self.sampler.treat(states.T, self.cuts(ladder), draws).reshape(
            *self.stakes.offsets.shape, -1, len(states)
        )

    def table(self, states: np.ndarray, ladder: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        """Each cell's part in regret, `[cells, thresholds, states]`, for `ladder[cells, thresholds]`."""
        return cell_regrets(self.stakes, states.T, self._treat(states, ladder, draws))

    def values(self, states: np.ndarray, thresholds: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        """Regret in each of `states[states, cells]`."""
        return self.table(states, thresholds, draws).sum((0, 1))

    def by_draw(self, states: np.ndarray, thresholds: np.ndarray, predictions: np.ndarray) -> np.ndarray:
        """`[options, cells, draws, states]`: regret on each of `predictions[cells, states, draws]`."""
        cuts = self.cuts(thresholds)[..., None, None].astype(predictions.dtype)
        return option_regrets(self.stakes, states.T, decide(predictions.swapaxes(1, 2)[:, None], cuts).astype(float))

    def evaluate(self, state: np.ndarray, thresholds: np.ndarray) -> Evaluation:
        """Regret in one state, from draws that chose nothing if it is simulated."""
        sampler, cells, std_error, stalled = self.sampler, np.arange(len(state)), 0.0, 0
        worst = np.zeros(len(state), int)
        if not self.simulates or not self.problem._welfare_known:
            treated = self._treat(state[None], thresholds, None)[..., 0, :]
            worst = np.round(option_regrets(self.stakes, state[:, None], treated)[..., 0] / self.quantum).argmax(0)
        if isinstance(sampler, MonteCarlo) and self.simulates:
            *_, predictions, stalled = sampler.samples(state[:, None], Draws(sampler.draws, _FRESH))
            treated = decide(predictions, self.cuts(thresholds)[..., None].astype(predictions.dtype))
        elif isinstance(sampler, Limit) and sampler.fitter.model.cost > 10:
            stalled = sampler.fitter(state[:, None])[1]
        chosen = self.stakes._replace(
            intercept=self.stakes.intercept[cells, worst, None],
            chances=self.stakes.chances[cells, worst, None],
        )
        parts = cell_regrets(chosen, state[:, None], treated.astype(float))  # [cells, draws or 1]
        if self.simulates:
            std_error = round(float(parts.sum(0).std(ddof=1) / np.sqrt(parts.shape[1])), 15)
        chance = (chosen.chances[:, 0] * treated.mean(-1)).sum(1)
        if isinstance(sampler, OwnCounts):
            chance = np.where(self.problem._fit_weights > 0, chance, np.nan)
        welfare = None if self.problem._welfare_known else (chosen.intercept[:, 0] + 1).round(15)
        by_cell = parts.mean(1).round(15) + 0.0
        return Evaluation(state, by_cell, chance, welfare, std_error, stalled + sampler.unconverged)
