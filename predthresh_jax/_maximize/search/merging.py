"""Small copies of a problem, in which the cells are merged into *pools* that share one risk.

The worst states of a regression tend to depend on a few covariates, or on the sums of two or three sets of them.
Each restart picks such sets at random, and merges the cells that have the same sums. A step then costs the same
however many cells there are.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from predthresh_jax._maximize.search.landscapes import RegressionRegret, RegressionRule, finite_thresholds, landscape_of
from predthresh_jax._maximize.search.walk import Landscape
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.space import RISKS_AS_STATES
from predthresh_jax.kernels._approximation import Regression
from predthresh_jax.kernels._arrays import ratio
from predthresh_jax.kernels._linear import orthonormal_design
from predthresh_jax.kernels._moves import Box
from predthresh_jax.kernels._sets import RiskSet

POOLS = 32  # the most merged cells in a copy
_SUMS = 3
_SPLITS = (0, 1, 1, 1, 2, 2)  # how many times the covariates in use are split into sets: one of these, at random


class _Copy(NamedTuple):
    """One small copy of the problem, with its cells merged into pools that share a risk. Arrays are `[..., pools]`."""

    rule: RegressionRule
    lower: np.ndarray
    upper: np.ndarray
    noise: np.ndarray
    ranks: np.ndarray  # [sums, pools]
    shares: np.ndarray
    used: np.ndarray  # the number of pools that have cells


class Copies(NamedTuple):
    """Small copies of a problem with merged cells, one for each restart of a search."""

    landscape: Landscape  # with one copy for each restart, on the last axis
    pools: np.ndarray  # [restarts, cells]: each cell's pool in each copy


def _random_sums(spec: Spec, restarts: int, random: np.random.Generator) -> np.ndarray:
    """Each cell's signed sums of covariate ranks over random sets of covariates, as `[restarts, sums, cells]`.

    Small sets are likelier, and some are empty.
    """
    ranks = spec.convex_set().links.ranks
    features = ranks.shape[1]
    signs = np.zeros((restarts, _SUMS, features))
    for sets in signs:
        used = random.integers(min(2, features), features + 1)
        splits = min(random.choice(_SPLITS), used - 1)
        ends = np.sort(random.choice(np.arange(1, used), splits, replace=False))
        for own, chosen in zip(sets, np.split(random.permutation(features)[:used], ends), strict=False):
            own[chosen] = 1 if spec.increasing or random.random() < 0.5 else random.choice([-1, 1], len(chosen))
    return (signs @ ranks.T).astype(int)


def _levels(sums: np.ndarray) -> np.ndarray:
    """Bin each row of `sums[sums, cells]` into integers from 0, so that cells have at most `POOLS` combinations."""
    levels = sums - sums.min(1, keepdims=True)
    counts = levels.max(1) + 1
    kept = np.minimum(counts, POOLS)
    while kept.prod() > POOLS:
        kept[kept.argmax()] -= 1
    return levels * kept[:, None] // counts[:, None]


def _pools(levels: np.ndarray) -> np.ndarray:
    """The number of the merged cell that each cell joins: one for each combination of `levels` that occurs."""
    numbers = np.ravel_multi_index(tuple(levels), levels.max(1) + 1)
    return (np.cumsum(np.bincount(numbers) > 0) - 1)[numbers]


def _copy(spec: Spec, thresholds: np.ndarray, sums: np.ndarray, levels: np.ndarray, pool: np.ndarray) -> _Copy:
    scales = spec.space.scales
    region = spec.convex_set()

    def sum_of(values: np.ndarray) -> np.ndarray:
        return np.bincount(pool, values, POOLS)

    influence = sum_of(scales.influence)

    def mean(values: np.ndarray) -> np.ndarray:
        return ratio(sum_of(scales.influence * values), influence)

    sizes = sum_of(spec.fit_weights)
    weights = sizes / sizes.sum()
    cuts = mean(thresholds)
    design = np.stack([mean(each) for each in sums], 1)
    model = Regression(
        basis=np.concatenate(orthonormal_design(design, weights[:, None]), 1).T,
        weights=weights,
        sizes=np.where(spec.sample is None, np.inf, sizes.clip(1)),
        thresholds=cuts,
        blur=np.sqrt((mean(thresholds**2) - cuts**2).clip(0)),
    )
    level_means = [
        ratio(np.bincount(level, each), 1.0 * np.bincount(level))[level]
        for level, each in zip(levels, sums, strict=True)
    ]
    return _Copy(
        rule=RegressionRule(model, sum_of(spec.shares * spec.stakes.slope), mean(scales.break_even)),
        lower=mean(region.lower),
        upper=mean(region.upper),
        noise=mean(scales.noise).clip(1e-12),
        ranks=np.stack([mean(each) for each in level_means]).round(6),
        shares=sum_of(spec.shares),
        used=pool.max() + 1,
    )


def merged_copies(spec: Spec, thresholds: np.ndarray, link: str, restarts: int, random: np.random.Generator) -> Copies:
    """Build a small copy of the problem for each restart, with cells merged at random and a regression's regret.

    The set of risks must be convex and welfare known. The copies ignore any difference between samples and population.
    """
    pools = []
    copies = []
    for sums in _random_sums(spec, restarts, random):
        levels = _levels(sums)
        pools.append(_pools(levels))
        copies.append(_copy(spec, finite_thresholds(thresholds), sums, levels, pools[-1]))
    copy: _Copy = jax.tree.map(lambda *leaves: np.stack(leaves, -1).astype(float), *copies)
    neighbours = spec.space.box.neighbours
    box = Box(
        lower=copy.lower,
        upper=copy.upper,
        centre=copy.rule.break_even,
        scale=copy.noise,
        influence=np.ones((1, 1)),
        picks=np.arange(POOLS, dtype=np.int32),
        pick_count=copy.used,
        risks=RiskSet(copy.lower, copy.upper, None, copy.shares, spec.convex_set().as_arrays.mean),
        neighbours=neighbours and neighbours._replace(ranks=copy.ranks),
    )
    landscape = landscape_of(spec, Partial(RegressionRegret(link), copy.rule), RISKS_AS_STATES)
    return Copies(landscape._replace(box=box), np.array(pools))
