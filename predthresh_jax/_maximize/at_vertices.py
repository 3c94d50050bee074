"""The worst state when treatments ignore the data. Regret is then convex in the risks, so it peaks at a vertex."""

import numpy as np

from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.state_list import StateList
from predthresh_jax._states.states import States
from predthresh_jax.kernels._regret import cell_regrets

_STATES = 32  # the most states in an answer


def is_plain_chain(spec: Spec) -> bool:
    """Whether risks increase along one covariate within common bounds, and nothing else restricts them."""
    states = spec.states
    if not isinstance(states, States) or not spec.increasing or (states.max_step, states.mean) != (None, None):
        return False
    has_common_bounds = np.asarray(states.lower).ndim == np.asarray(states.upper).ndim == 0
    return has_common_bounds and spec.columns.shape[1] == 1 and len(np.unique(spec.columns)) == spec.cells


class VertexNature(Nature):
    """Finds the exact worst case of a rule that ignores the data, by trying the vertices of the set of states.

    The thresholds must all be infinite, and the risks must lie in a box or increase along one covariate.
    """

    over = "set"

    def _vertices(self, treated: np.ndarray) -> np.ndarray:
        """The vertices `[states, cells]` that may be worst when the `treated` cells get B."""
        region = self.spec.convex_set()
        covariate = self.spec.oriented[:, 0]
        if region.is_box:
            return np.where(treated, region.lower, region.upper)[None]
        return np.where(np.append(covariate, np.inf)[:, None] <= covariate, region.upper, region.lower)

    def _answer(self, thresholds: np.ndarray, claim: float, earlier: WorstCase | None) -> WorstCase:
        stakes = self.evaluator.stakes
        states = self._vertices(thresholds < 0)
        values = cell_regrets(stakes, states.T, (thresholds < 0)[:, None, None].astype(float)).sum(0)
        order = np.argsort(-np.round(values / self.evaluator.resolution), kind="stable")[:_STATES]
        return WorstCase(StateList.of(states[order]), values[order[0]], upper=values[order[0]])
