"""A classification tree, and gradient-boosted trees."""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._common import checks
from predthresh_jax._common.designs import scaled_columns
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._predictors.base import Model, Predictor
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._tree import FEW_BINS, fit_boosting, fit_tree

_MOST_BINS = 1 << 18  # nodes × covariates × values, in one level of one sample's tree
_DEEPEST = 32  # each level is compiled
_MOST_TREES = 10_000

# The costs of a tree in linear fits, as measured on a CPU.
_CELL_COST = 0.4
_MASK_COST = 0.06  # for each cell and node
_PRODUCT_COST = 0.008  # for each cell, node and split
_HISTOGRAM_COST = 0.2  # for each cell and covariate
_BIN_COST = 0.6

# These are made once, so that programs are shared.
_tree_of_depth = cache(lambda depth: partial(fit_tree, depth))
_boosting_of = cache(lambda trees, depth: partial(fit_boosting, trees, depth))


class _Splits(NamedTuple):
    """The tree splits that a problem's covariates allow, in the form that the kernels take."""

    ranks: np.ndarray  # [features, cells]: each cell's rank on each covariate
    places: np.ndarray  # [features, levels]: each covariate's distinct values, scaled and padded
    depth: int  # the depth asked for, or less if no split is left beyond that

    @classmethod
    def of(cls, spec: Spec, asked: int) -> "_Splits":
        columns = [np.unique(column, return_inverse=True) for column in scaled_columns(spec.columns).T]
        levels = max((len(values) for values, _ in columns), default=1)
        depth = min(asked, spec.cells - 1, sum(len(values) - 1 for values, _ in columns))
        bins = [min(2**level, spec.cells) * len(columns) * levels for level in range(depth)]
        if depth > _DEEPEST or max(bins, default=0) > _MOST_BINS:
            most = min(sum(each <= _MOST_BINS for each in bins), _DEEPEST)
            raise TooLargeError(f"depth is {asked}; the limit for these covariates is {most}.")
        places = np.array([np.pad(values, (0, levels - len(values)), "edge") for values, _ in columns])
        return cls(np.array([ranks for _, ranks in columns], np.int32), places, depth)

    def cost(self, cells: int) -> float:
        """The time to fit one tree, in linear fits."""
        features, levels = len(self.places), self.places.shape[-1]
        cost = _CELL_COST * cells
        for nodes in (min(2**level, cells) for level in range(self.depth)):
            by_product = nodes * (_MASK_COST + _PRODUCT_COST * features * (levels - 1))
            cost += cells * (by_product if nodes * levels <= FEW_BINS else _HISTOGRAM_COST * features)
            cost += _BIN_COST * nodes * features * levels
        return cost


@dataclass(frozen=True, repr=False)
class Tree(Predictor):
    """A classification tree, grown greedily by Gini impurity, that predicts each leaf's frequency.

    Among equal splits it takes the first covariate and the lowest cut. A cut lies midway between observed values.
    It is not in the paper.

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
        splits = _Splits.of(spec, self.depth)
        fit = Partial(_tree_of_depth(splits.depth), splits.ranks, splits.places)
        return Model(fit, 1 + round(splits.cost(spec.cells)))

    def _name(self) -> str:
        return f"tree (depth {self.depth})"


@dataclass(frozen=True, repr=False)
class Boosting(Predictor):
    """Gradient-boosted trees on the log odds, as scikit-learn's `GradientBoostingClassifier` fits them.

    It is not in the paper. Equal splits and empty cells go as in `Tree`. A sample with only one outcome gets that
    outcome as every cell's risk.

    Args:
        trees: The number of trees, at most 10,000.
        depth: The most splits from the root of a tree to a leaf.
        rate: The learning rate, by which each tree's Newton step is multiplied. It is above 0 and at most 1.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1, 2], welfare=0.5)
        >>> pt.predict(problem, pt.Boosting(trees=20), [0.5, 0.25, 1]).round(2).tolist()
        [0.51, 0.29, 0.94]
    """

    trees: int = 100
    depth: int = 3
    rate: float = 0.1

    def __post_init__(self) -> None:
        trees, depth = checks.count("trees", self.trees, 1), checks.count("depth", self.depth, 1)
        checks.assign(self, trees=trees, depth=depth, rate=checks.positive("rate", self.rate))
        if self.rate > 1:
            raise InputError(f"rate is {self.rate:g}; it must be at most 1, which is a whole Newton step.")
        if trees > _MOST_TREES:
            raise TooLargeError(f"trees is {trees:,}; the limit is {_MOST_TREES:,}.")

    def _bind(self, spec: Spec) -> Model:
        splits = _Splits.of(spec, self.depth)
        fit = Partial(_boosting_of(self.trees, splits.depth), splits.ranks, splits.places, np.array(self.rate))
        return Model(fit, round(self.trees * (1 + splits.cost(spec.cells))))

    def _name(self) -> str:
        rate = "" if self.rate == Boosting.rate else f", rate {self.rate:g}"
        return f"boosting ({self.trees} trees of depth {self.depth}{rate})"
