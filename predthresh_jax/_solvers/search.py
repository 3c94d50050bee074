"""Search continuous thresholds.

A cell's regret depends on its own threshold alone. So regret is tabulated on a fine ladder of thresholds,
once for each state that matters, and a sigmoid decision becomes a weighted average of the table's rows. A
gradient step then costs the same for any predictor, sample size or sampler.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax._problem.problem import Problem
from predthresh_jax._solvers.annealing import anneal, checked_optimizer, schedule
from predthresh_jax._solvers.game import Nature
from predthresh_jax._solvers.minimax import (
    Combinations,
    Ladder,
    best_candidates,
    can_list,
    candidates_of,
    play_thresholds,
)
from predthresh_jax._solvers.results import Regret
from predthresh_jax._solvers.runtime import padded
from predthresh_jax.kernels._arrays import einsum

_STATES = 256  # that the gradient sees
_ROUNDS = 60
_BLOCK, _REACH = 4, 5  # the exact step varies this many cells at once, by this many rungs either way


def threshold_span(problem: Problem) -> tuple[float, float]:
    """Where thresholds can matter: the range of the risks, plus any estimate of welfare."""
    low, high = problem._risk_range
    offsets, best = problem._stakes.offsets, problem._best_thresholds
    start, end = min(low.min() + offsets.min(), best.min()), max(high.max() + offsets.max(), best.max())
    return float(start), float(max(end, start + 1e-6))


def first_rungs(problem: Problem) -> np.ndarray:
    best = problem._best_thresholds[:, None]
    near = best + np.minimum(best, problem._highest_threshold - best) * np.linspace(-0.5, 0.5, 21)
    even = np.append(np.linspace(*threshold_span(problem), 201), [-np.inf, np.inf])
    return np.sort(np.hstack([np.tile(even, (problem.cells, 1)), near, candidates_of(problem, None)]).round(15))


def _smooth_regrets(data: tuple, thresholds: Array, width: Array) -> Array:
    table, edges = data
    above = jnp.pad(
        jax.nn.sigmoid((thresholds[:, None] - edges) / width),
        ((0, 0), (1, 1)),
        constant_values=((0, 0), (1, 0)),
    )
    return einsum("xt,xts->s", above[:, :-1] - above[:, 1:], table)


class _Searcher(Ladder):
    """Proposes thresholds by descent, and then improves the hard rule exactly among nearby rungs."""

    def __init__(self, nature: Nature, rungs: np.ndarray, start: np.ndarray, descent: tuple | None) -> None:
        super().__init__(nature.engine, rungs, nature.known_states())
        self.tried, self.descent, self.tolerance = [self.picks(start)], descent, nature.tolerance
        self.random = np.random.default_rng(self.engine.settings.seed)
        self.traces: list[np.ndarray] = []

    def _worst(self, picks: np.ndarray) -> float:
        return float(self.values(picks).max())

    def _descend(self, best: np.ndarray, optimizer: Any, restarts: int, steps: int) -> list[np.ndarray]:
        problem, value = self.engine.problem, max(self._worst(best), 1e3 * self.engine.quantum)
        low, high = threshold_span(problem)
        rungs = ((self.rungs - low) / (high - low)).clip(-0.02, None)
        rungs[:, -1] = rungs[:, -2] + 0.02
        here = rungs[np.arange(len(best)), best]
        spread = np.append(0, np.geomspace(0.02, 0.4, restarts - 1))[:, None]
        starts = (here + spread * self.random.normal(size=(restarts, len(best)))).clip(0, 1)
        table = self.table[..., np.argsort(-self.values(best))[:_STATES]]
        data = (padded(table, _STATES), (rungs[:, 1:] + rungs[:, :-1]) / 2)
        temperatures = schedule((0.05, 0.003), (value / 8, value / 200), steps)
        shared = (data, np.arange(_STATES) < table.shape[-1], value, temperatures)
        ends, trace = self.engine.runtime.run_once(anneal, (_smooth_regrets, optimizer), shared, starts)
        self.traces.append(trace)
        return [np.abs(rungs - end[:, None]).argmin(1) for end in np.nan_to_num(ends)]

    def _improve(self, picks: np.ndarray) -> np.ndarray:
        cells = len(picks)
        changes = np.abs(np.diff(self.table, axis=1)).max(-1) > 0  # rungs between changes act alike
        for stride in (12, 4, 1, 1):
            for block in np.array_split(self.random.permutation(cells), -(-cells // _BLOCK)):
                options = []
                for cell in block:
                    firsts = np.append(0, np.flatnonzero(changes[cell]) + 1)
                    middles = (firsts + np.append(firsts[1:], len(changes[cell]) + 1) - 1) // 2
                    here = np.searchsorted(firsts, picks[cell], "right") - 1
                    step = max(1, round(stride * len(firsts) / len(changes[cell])))
                    near = (here + step * np.arange(-_REACH, _REACH + 1)).clip(0, len(firsts) - 1)
                    options.append(np.append(middles[np.unique(near[near != here])], picks[cell]))
                tables = [self.table[cell, rungs] for cell, rungs in zip(block, options, strict=True)]
                tables[0] = tables[0] + self.values(picks) - sum(table[-1] for table in tables)
                distances = [np.abs(rungs - rungs[-1]) for rungs in options]
                chosen, _ = Combinations(distances, 4 * self.engine.quantum).best(tables)
                picks = picks.copy()
                picks[block] = [rungs[pick] for rungs, pick in zip(options, chosen, strict=True)]
        return picks

    def choose(self) -> tuple[np.ndarray, float]:
        best = min(self.tried, key=self._worst)
        proposals = sorted(self._descend(best, *self.descent), key=self._worst)[:2] if self.descent else []
        rival = min(map(self._improve, [best, *proposals]), key=self._worst)
        if self._worst(rival) < self._worst(best) - self.tolerance:
            best = rival
            self.tried.append(rival)
        return self.thresholds(best), self._worst(best)


def search_from(
    nature: Nature, starts: list[np.ndarray], optimizer: Any, restarts: int, steps: int, rounds: int = _ROUNDS
) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds no worse than any of `starts`, and the trace."""
    engine, problem = nature.engine, nature.engine.problem
    descent: tuple | None = (checked_optimizer(optimizer, 0.02, steps), restarts, steps)
    for start in starts:
        nature(start)

    def worst(thresholds: np.ndarray) -> float:
        return float(engine.values(nature.known_states(), thresholds).max())

    best, traces = min(starts, key=worst), []
    rungs = np.sort(np.column_stack([first_rungs(problem), best]))
    for _ in range(1 if engine.simulates else 2):
        planner = _Searcher(nature, rungs, best, descent)
        found, _ = play_thresholds(planner, nature, rounds)
        nature(found)
        best = found if worst(found) < worst(best) - nature.tolerance else best
        traces += planner.traces
        # The second pass is twenty times finer, about the first one's answer.
        zoom = np.ptp(threshold_span(problem)) * np.linspace(-0.005, 0.005, 41)
        rungs, descent = (best[:, None] + zoom).clip(0, problem._highest_threshold).round(15), None
        rungs[:, len(zoom) // 2] = best
    return best, np.concatenate(traces)


def search(nature: Nature, optimizer: Any, restarts: int, steps: int) -> Regret:
    problem = nature.engine.problem
    checked_optimizer(optimizer, 0.02, steps)
    candidates = candidates_of(problem, None)
    listed, notes = best_candidates(nature, candidates, common=not can_list(candidates))
    best, trace = search_from(nature, [problem._best_thresholds, listed], optimizer, restarts, steps)
    return nature.verdict(best, notes, trace=trace)
