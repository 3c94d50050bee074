"""The worst states of the grid when `missing` or `shift` lets the sampled risks differ from the population's."""

import numpy as np

from predthresh_jax._common.checks import magnitude
from predthresh_jax._devices.budget import Budget
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._evaluate.chunks import Grid
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.sweep import FINALISTS
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._states.state_list import StateList

_MOST_STATES = 1 << 22
_AT_ONCE = 1 << 16  # states that are evaluated together


class MismatchNature(Nature):
    """Finds the worst states by trying each grid state with each sampled risk at either end of its allowed range."""

    over = "grid"

    def __init__(self, evaluator: Evaluator, budget: Budget) -> None:
        super().__init__(evaluator, budget)
        self.grid: Grid = Grid(self.spec, evaluator.runtime, None, lambda split: None)
        hint = "Drop the grid: regret_bounds, or over='set'."
        if self.spec.region is None:
            hint = "Describe the states with States(...), and use regret_bounds or over='set'."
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
        cells = self.spec.cells
        is_greatest = np.array(list(np.ndindex(*[2] * cells)))  # [ways, cells]: which end each sampled risk is at
        kept = StateList.empty(cells)
        values = np.zeros(0)
        for group in self.grid.groups():
            listed = self.grid.states_of(self.grid.ready(group))
            batches = min(-(-len(listed) * len(is_greatest) // _AT_ONCE), len(listed))
            for risks in np.array_split(listed, batches):
                least, most = (end.T[:, None] for end in self.spec.space.sampled_ends(risks.T))
                sampled = np.where(is_greatest, most, least).reshape(-1, cells)
                states = StateList(np.repeat(risks, len(is_greatest), 0), sampled)
                values = np.append(values, self.evaluator.values(states, thresholds))
                order = np.argsort(-np.round(values / self.evaluator.resolution), kind="stable")[:FINALISTS]
                kept = (kept + states)[order]
                values = values[order]
        return WorstCase(kept, values[0])
