"""A classification tree."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._common import checks
from predthresh_jax._common.designs import scaled_columns
from predthresh_jax._errors import TooLargeError
from predthresh_jax._predictors.base import Model, Predictor
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._tree import fit_tree

_MOST_BINS = 1 << 18  # nodes × covariates × values, in one level of one sample's tree
_DEEPEST = 32  # each level is compiled

_fit_of_depth = cache(lambda depth: partial(fit_tree, depth))  # made once, so that programs are shared


@dataclass(frozen=True, repr=False)
class Tree(Predictor):
    """Greedy splits by Gini impurity, and each leaf's frequency. It is not in the paper.

    Among equal splits it takes the first covariate and the lowest cut. A cut lies midway between observed values.

    Args:
        depth: The most splits from the root to a leaf.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.predict(pt.Problem([0, 1, 2], welfare=0.5), pt.Tree(1), [0.5, 0.25, 1]).round(6).tolist()
        [0.375, 0.375, 1.0]
    """

    depth: int

    def __post_init__(self) -> None:
        checks.assign(self, depth=checks.count("depth", self.depth, 0))

    def _bind(self, spec: Spec) -> Model:
        columns = [np.unique(column, return_inverse=True) for column in scaled_columns(spec.columns).T]
        levels = max((len(values) for values, _ in columns), default=1)
        depth = min(self.depth, spec.cells - 1, sum(len(values) - 1 for values, _ in columns))
        bins = [min(2**level, spec.cells) * len(columns) * levels for level in range(depth)]
        if depth > _DEEPEST or max(bins, default=0) > _MOST_BINS:
            most = min(sum(each <= _MOST_BINS for each in bins), _DEEPEST)
            raise TooLargeError(f"depth is {self.depth}; the limit for these covariates is {most}.")
        places = np.array([np.pad(values, (0, levels - len(values)), "edge") for values, _ in columns])
        ranks = np.array([ranks for _, ranks in columns], np.int32)
        cost = 1 + depth * spec.cells * (len(columns) + 4) // 2 + 2 * sum(bins)
        return Model(Partial(_fit_of_depth(depth), ranks, places), cost)

    def _name(self) -> str:
        return f"tree (depth {self.depth})"
