"""Isotonic regression, which assumes only that risk rises with the covariates."""

from dataclasses import dataclass

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._common.designs import scaled_columns
from predthresh_jax._predictors.base import Model, Predictor, SetChoice
from predthresh_jax._predictors.set_class import (
    MOST_LISTED_POINTS,
    fits_a_grid,
    lower_sets,
    unlisted_solver,
    upper_sets_of,
    varying_ranks,
)
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._isotonic import fit_by_splitting, fit_chain, fit_order
from predthresh_jax.kernels._links import links_of
from predthresh_jax.kernels._sets import jumps_of

_CHAIN_COST = 10  # linear fits for each cell, if they are few. A longer chain needs more rounds of pooling.
_SPLIT_COST = 1.5  # linear fits for each distinct covariate vector, in one round of splitting


def _by_splitting(columns: np.ndarray) -> Model:
    """Isotonic regression on many cells of several covariates, by recursive partitioning (Maxwell and Muckstadt)."""
    ranks, points = np.unique(varying_ranks(columns), axis=0, return_inverse=True)
    points = points.ravel()
    if fits_a_grid(ranks):  # the grid's places without a cell must belong to pools too
        shape = ranks.max(0) + 1
        points = np.ravel_multi_index(tuple(ranks[points].T), shape)
        ranks = np.indices(shape).reshape(2, -1).T
    solver = unlisted_solver(ranks)
    fit = Partial(fit_by_splitting, points, solver.best, jumps_of(links_of(ranks, True, None)))
    cost = len(ranks).bit_length() * (solver.cost + _SPLIT_COST * len(ranks))
    return Model(fit, int(cost), calls_back=solver.calls_back)


def _model(columns: np.ndarray) -> Model:
    cells = len(columns)
    places, points = np.unique(columns, axis=0, return_inverse=True)
    if places.shape[1] == 1:
        rounds = max(cells.bit_length() - 5, 1)
        return Model(Partial(fit_chain, points.ravel(), places[:, 0]), _CHAIN_COST * cells * rounds)
    if len(places) <= MOST_LISTED_POINTS:
        is_below = (places - places[:, None]).max(-1) <= 0
        sets = lower_sets(is_below)
        if sets is not None:
            cost = _CHAIN_COST * cells + (len(sets) - 1) * len(places) // 4
            return Model(Partial(fit_order, points.ravel(), sets[1:].astype(float), is_below), cost)
    return _by_splitting(columns)


@dataclass(frozen=True, repr=False)
class Isotonic(Predictor):
    """Isotonic regression: the weighted least-squares fit that does not fall when a covariate rises.

    With one covariate, an empty cell is interpolated. With several, it is midway between the values that the others
    allow. Many cells of three or more covariates are fitted on the host, which is slow. The fit falls along any
    covariate that the problem's `States` calls `decreasing`. It is not in the paper.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.predict(pt.Problem([0, 1, 2], welfare=0.5), pt.Isotonic(), [0.5, 0.25, 1]).round(6).tolist()
        [0.375, 0.375, 1.0]
    """

    def _bind(self, spec: Spec) -> Model:
        columns = scaled_columns(spec.oriented)
        columns = columns if columns.size else np.zeros((spec.cells, 1))
        sets = None if spec.region is None else upper_sets_of(spec.region)
        if sets is None or not np.array_equal(varying_ranks(columns), varying_ranks(spec.oriented)):
            return _model(columns)
        return _model(columns)._replace(choice=SetChoice(sets, spec.fit_weights / spec.fit_weights.sum()))
