"""Search continuous thresholds.

A cell's regret depends on its own threshold alone. So regret is tabulated for a few hundred candidates,
once for each state that matters, and a sigmoid decision becomes a weighted average of the table's rows. A
gradient step then costs the same for any predictor, sample size or sampler.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from predthresh_jax._common.placement import Work
from predthresh_jax._devices.runtime import padded
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._minimize.candidates import (
    best_candidates,
    can_list_vectors,
    candidates_of,
    fine_candidates,
    threshold_span,
)
from predthresh_jax._minimize.descent import Descent, descent_of
from predthresh_jax._minimize.game import Choice, best_known, judged_best, play_thresholds
from predthresh_jax._minimize.improving import ImprovingPlanner
from predthresh_jax.kernels._arrays import einsum

_RATE = 0.02  # the default optimiser's learning rate, for thresholds scaled to their span
_ENTRY_COST = 0.1  # the cost in linear fits of one table entry in one gradient step, over all the rounds
_STATES = 256  # the most states that the gradient sees
_MOST_NUMBERS = 1 << 24  # the most entries in their table, so the gradient sees fewer states when the cells are many
ROUNDS = 60  # the most rounds of constraint generation, since a search need not converge
_ZOOM = np.linspace(-0.005, 0.005, 41)  # offsets for a second pass, twenty times finer, as fractions of the span
_EDGE = 0.02  # how far outside the span the descent places the infinite thresholds, as a fraction of it
_SCATTER = (0.02, 0.4)  # the least and most noise added to the restarts' first thresholds, as fractions of the span
_PROPOSALS = 2  # how many of the best restarts go on to the exact local search


def threshold_descent(optimizer: optax.GradientTransformation | None = None, *, restarts: int, steps: int) -> Descent:
    return descent_of(optimizer, rate=_RATE, restarts=restarts, steps=steps)


def usual_descent() -> Descent:
    """The gradient descent settings that `search_thresholds` uses by default."""
    return threshold_descent(restarts=8, steps=150)


def short_descent() -> Descent:
    """Settings for a shorter gradient descent, for thresholds that start near a good answer."""
    return threshold_descent(restarts=4, steps=100)


def _smooth_regrets(data: tuple, thresholds: Array, width: Array) -> Array:
    """Regret in each state, as a sigmoid-weighted average of the tabulated regrets of nearby candidates."""
    table, edges = data
    above = jax.nn.sigmoid((thresholds[:, None] - edges) / width)
    above = jnp.pad(above, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))
    return einsum("xt,xts->s", above[:, :-1] - above[:, 1:], table)


class _DescendingPlanner(ImprovingPlanner):
    """A planner that proposes thresholds by gradient descent, then refines them by local search on exact regret."""

    def __init__(self, nature: Nature, start: np.ndarray, descent: Descent) -> None:
        candidates = np.sort(np.column_stack([fine_candidates(nature.spec), start]))
        super().__init__(nature.evaluator, candidates, nature.known_states, start, nature.slack(0.0))
        self.descent = descent
        self.traces: list[np.ndarray] = []

    def proposals(self, best: np.ndarray) -> list[np.ndarray]:
        return sorted(self._descend(best, self.descent), key=self.worst)[:_PROPOSALS]

    def _descend(self, best: np.ndarray, descent: Descent) -> list[np.ndarray]:
        low, high = threshold_span(self.evaluator.spec)
        places = ((self.candidates - low) / (high - low)).clip(-_EDGE, None)
        places[:, -1] = places[:, -2] + _EDGE
        spread = np.append(0, np.geomspace(*_SCATTER, descent.restarts - 1))[:, None]
        starts = places[np.arange(len(best)), best] + spread * self.random.normal(size=(descent.restarts, len(best)))
        room = int(np.clip(_MOST_NUMBERS // self.candidates.size, 8, _STATES))
        table = self.table[..., np.argsort(-self.values(best))[:room]]
        ends, trace = descent.run(
            self.evaluator.runtime.placed(Work(room * self.candidates.size * descent.steps * _ENTRY_COST)),
            _smooth_regrets,
            data=(padded(table, room), (places[:, 1:] + places[:, :-1]) / 2),
            starts=starts.clip(0, 1),
            present=np.arange(room) < table.shape[-1],
            scale=max(self.worst(best), 1e3 * self.evaluator.resolution),
            widths=(0.05, 0.003),
            softness=(1 / 8, 1 / 200),
        )
        self.traces.append(trace)
        return [np.abs(places - end[:, None]).argmin(1) for end in np.nan_to_num(ends)]


def search_from(nature: Nature, starts: list[np.ndarray], descent: Descent, rounds: float = ROUNDS) -> Choice:
    """Search for minimax-regret thresholds by constraint generation, from the best of `starts`.

    The result is no worse than any of `starts`, in the states that nature finds along the way.
    """
    spec = nature.spec

    def better_of(best: np.ndarray, planner: ImprovingPlanner) -> np.ndarray:
        found = play_thresholds(planner, nature, rounds).thresholds
        nature.worst_case(found)
        return best_known(nature, [best, found])

    for start in starts:
        nature.worst_case(start)
    best = min(starts, key=nature.known_worst)
    planner = _DescendingPlanner(nature, best, descent)
    best = better_of(best, planner)
    if not nature.evaluator.simulates:
        near = (best[:, None] + np.ptp(threshold_span(spec)) * _ZOOM).clip(0, spec.highest_threshold).round(15)
        near[:, len(_ZOOM) // 2] = best
        best = better_of(best, ImprovingPlanner(nature.evaluator, near, nature.known_states, best, nature.slack(0.0)))
    return Choice(nature, best, trace=np.concatenate(planner.traces))


def search(nature: Nature, descent: Descent) -> Choice:
    """Search for minimax-regret thresholds, one for each cell.

    By nature's full search, the result is no worse than the default thresholds or the best of the default candidates.
    """
    candidates = candidates_of(nature.spec, None)
    listed = best_candidates(nature, candidates, common=not can_list_vectors(candidates))
    starts = [nature.spec.default_thresholds, listed.thresholds]
    found = search_from(nature, starts, descent)
    return found._replace(thresholds=judged_best(nature, [found.thresholds, *starts]), notes=listed.notes)


def search_common(nature: Nature) -> Choice:
    """Search for the minimax-regret threshold common to all cells, on a fine grid and then on a finer local one."""
    spec = nature.spec

    def best_of(candidates: np.ndarray) -> np.ndarray:
        return best_candidates(nature, np.tile(candidates, (spec.cells, 1)), common=True, rounds=ROUNDS).thresholds

    typical = np.argsort(spec.default_thresholds)[[0, spec.cells // 2, -1]]
    listed = best_of(spec.default_candidates)
    fine = best_of(np.unique(fine_candidates(spec)[typical]))
    near = (fine[0] + np.ptp(threshold_span(spec)) * _ZOOM).clip(0, spec.highest_threshold).round(15)
    return Choice(nature, judged_best(nature, [best_of(np.append(near, fine[0])), listed]))
