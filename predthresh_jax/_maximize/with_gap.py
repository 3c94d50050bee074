"""The grid where nature also picks the sampled risks: each of its states, with each of those at either end."""

import numpy as np

from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._evaluate.chunks import Grid
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.nature import Nature, WorstCase
from predthresh_jax._maximize.sweep import FINALISTS
from predthresh_jax._problem.checks import magnitude
from predthresh_jax.kernels._shapes import sampled_range

_MOST_STATES = 1 << 22
_AT_ONCE = 1 << 16  # states


class GapNature(Nature):
    over = "grid"

    def __init__(self, evaluator: Evaluator, seconds: float = np.inf) -> None:
        super().__init__(evaluator, seconds)
        self.grid = Grid(self.spec, evaluator.runtime, None, lambda split: None)
        hint = "Drop the grid: regret_bounds, or over='set'."
        if evaluator.simulates:
            raise InputError(f"With missing or shift, the grid needs samples that can be listed. {hint}")
        if evaluator.settings.checkpoint is not None:
            raise InputError("checkpoint cannot be used with missing or shift, whose grid is limited to short runs.")
        if (states := self.grid.count * 2**self.spec.cells) > _MOST_STATES:
            raise TooLargeError(
                f"With missing or shift, the grid has {magnitude(states)} states; the limit is {_MOST_STATES:,}. {hint}"
            )
        evaluator.sampler.fitter.expect(states * (self.spec.sample is None))

    def _answer(self, thresholds: np.ndarray, claim: float, earlier: WorstCase | None) -> WorstCase:
        if earlier is not None:
            return earlier
        cells, gap = self.spec.cells, self.spec.gap
        assert gap is not None
        ends, kept, values = np.array(list(np.ndindex(*[2] * cells))), np.zeros((0, 2 * cells)), np.zeros(0)
        for group in self.grid.groups():
            listed = self.grid.states_of(self.grid.ready(group))
            for risks in np.array_split(listed, min(-(-len(listed) * len(ends) // _AT_ONCE), len(listed))):
                least, most = (each.T[:, None] for each in sampled_range(gap, risks.T))
                states = np.hstack([np.repeat(risks, len(ends), 0), np.where(ends, most, least).reshape(-1, cells)])
                values = np.append(values, self.evaluator.values(states, thresholds))
                order = np.argsort(-np.round(values / self.evaluator.resolution), kind="stable")[:FINALISTS]
                kept, values = np.vstack([kept, states])[order], values[order]
        return WorstCase(kept, values[0])
