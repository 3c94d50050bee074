"""The fit that assumes only that risk rises with the covariates."""

from dataclasses import dataclass

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._errors import TooLargeError
from predthresh_jax._problem.predictors.base import Model, Predictor
from predthresh_jax._problem.predictors.designs import scaled_columns
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._isotonic import fit_chain, fit_order

_MOST_POINTS, _MOST_SETS = 128, 16_384  # with several covariates. Five binary ones have 7,581 lower sets.
_CHAIN_COST = 10  # linear fits, for each of a few cells. A longer chain pools in more rounds.


def _lower_sets(is_below: np.ndarray) -> np.ndarray | None:
    """`[sets, points]`, for sorted points: the sets that hold all below each of their members. None if too many."""
    sets = np.zeros((1, len(is_below)), bool)
    for point, below in enumerate(is_below):
        grown = sets[sets[:, :point][:, below[:point]].all(1)]
        grown[:, point] = True
        if len(sets := np.vstack([sets, grown])) > _MOST_SETS:
            return None
    return sets[1:]


@dataclass(frozen=True, repr=False)
class Isotonic(Predictor):
    """The weighted least-squares fit that does not fall when a covariate rises. It is not in the paper.

    With one covariate, an empty cell is interpolated. With several, it is midway between the values that the others
    allow, and the design may be about as large as 8 × 8, 4 × 3 × 3 or five binary covariates.

    Example:
        >>> import predthresh_jax as pt
        >>> pt.predict(pt.Problem([0, 1, 2], welfare=0.5), pt.Isotonic(), [0.5, 0.25, 1]).round(6).tolist()
        [0.375, 0.375, 1.0]
    """

    def _bind(self, spec: Spec) -> Model:
        columns = scaled_columns(spec.columns)
        places, points = np.unique(columns if columns.size else np.zeros((spec.cells, 1)), axis=0, return_inverse=True)
        if places.shape[1] == 1:
            rounds = max(spec.cells.bit_length() - 5, 1)
            return Model(Partial(fit_chain, points.ravel(), places[:, 0]), _CHAIN_COST * spec.cells * rounds)
        is_below = (places[:_MOST_POINTS] - places[:_MOST_POINTS, None]).max(-1) <= 0
        if len(places) > _MOST_POINTS or (sets := _lower_sets(is_below)) is None:
            raise TooLargeError(
                f"With several covariates, Isotonic takes at most {_MOST_POINTS} cells, which may be split into a "
                f"lower and an upper part in at most {_MOST_SETS:,} ways. These {len(places):,} cells go beyond that. "
                "Group the covariates, or order the cells by one score."
            )
        cost = _CHAIN_COST * spec.cells + len(sets) * len(places) // 4
        return Model(Partial(fit_order, points.ravel(), sets.astype(float), is_below), cost)
