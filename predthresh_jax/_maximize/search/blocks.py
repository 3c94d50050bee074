"""Small copies of a problem, in which the cells are merged into blocks.

The worst states of a regression tend to depend on a few covariates, or on the sums of two or three groups of them.
Each restart picks such groups at random, and gives one risk to all cells with the same sums. A step then costs
the same however many cells there are.
"""

import jax
import numpy as np
from jax.tree_util import Partial

from predthresh_jax._maximize.search.terrains import ApproximateRegret, finite_thresholds, moves_of
from predthresh_jax._maximize.search.walk import Moves, Terrain
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._approximation import Regression
from predthresh_jax.kernels._arrays import ratio
from predthresh_jax.kernels._linear import orthonormal_design
from predthresh_jax.kernels._sets import RiskSet

BLOCKS = 32
_GROUPS = 3


def _random_sums(spec: Spec, restarts: int, random: np.random.Generator) -> np.ndarray:
    """`[restarts, groups, cells]`: sums of the covariates' ranks. Small groups are likelier, and some are empty."""
    ranks = spec.convex_set().links.ranks
    features, members = ranks.shape[1], np.zeros((restarts, _GROUPS, ranks.shape[1]))
    for groups in members:
        used = random.integers(min(2, features), features + 1)
        ends = np.sort(random.choice(np.arange(1, used), min(random.choice([0, 1, 1, 1, 2, 2]), used - 1), False))
        for group, chosen in zip(groups, np.split(random.permutation(features)[:used], ends), strict=False):
            group[chosen] = 1 if spec.increasing or random.random() < 0.5 else random.choice([-1, 1], len(chosen))
    return (members @ ranks.T).astype(int)


def _levels(sums: np.ndarray) -> np.ndarray:
    """`[groups, cells]` from 0, with neighbouring sums merged until their combinations fit in the blocks."""
    levels = sums - sums.min(1, keepdims=True)
    counts = levels.max(1) + 1
    kept = np.minimum(counts, BLOCKS)
    while kept.prod() > BLOCKS:
        kept[kept.argmax()] -= 1
    return levels * kept[:, None] // counts[:, None]


def _merged(spec: Spec, thresholds: np.ndarray, moves: Moves, sums: np.ndarray) -> tuple[np.ndarray, tuple]:
    """Each cell's block, and the blocks' arrays."""
    levels = _levels(sums)
    numbers = np.ravel_multi_index(tuple(levels), levels.max(1) + 1)
    is_used = np.bincount(numbers) > 0
    block, stakes = (np.cumsum(is_used) - 1)[numbers], spec.shares * spec.stakes.slope

    def mean(values: np.ndarray, weights: np.ndarray = moves.influence[:, 0]) -> np.ndarray:
        return ratio(np.bincount(block, weights * values, BLOCKS), np.bincount(block, weights, BLOCKS))

    def sum_of(values: np.ndarray) -> np.ndarray:
        return np.bincount(block, values, BLOCKS)

    sizes, cuts = sum_of(spec.fit_weights), mean(thresholds)
    weights = sizes / sizes.sum()
    basis = np.concatenate(orthonormal_design(np.stack([mean(each) for each in sums], 1), weights[:, None]), 1).T
    blur = np.sqrt((mean(thresholds**2) - cuts**2).clip(0))
    model = Regression(basis, weights, np.where(spec.sample is None, np.inf, sizes.clip(1)), cuts, blur)
    places = [
        ratio(np.bincount(level, each), 1.0 * np.bincount(level))[level]
        for level, each in zip(levels, sums, strict=True)
    ]
    bounds = [mean(values[:, 0]) for values in (moves.lower, moves.upper, moves.noise)]
    ranks = np.stack([mean(place) for place in places]).round(6)
    return block, (
        model,
        sum_of(stakes),
        mean(moves.break_even[:, 0]),
        *bounds,
        ranks,
        sum_of(spec.shares),
        is_used.sum(),
    )


def block_terrain(
    spec: Spec, thresholds: np.ndarray, link: str, restarts: int, random: np.random.Generator
) -> tuple[Terrain, np.ndarray]:
    """A terrain for each restart, and each cell's block in it, `[restarts, cells]`."""
    moves, cuts = moves_of(spec), finite_thresholds(thresholds)
    blocks, copies = zip(
        *(_merged(spec, cuts, moves, sums) for sums in _random_sums(spec, restarts, random)), strict=True
    )
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves, -1).astype(float), *copies)
    model, stakes, break_even, lower, upper, noise, ranks, shares, count = stacked
    merged = moves._replace(
        lower=lower,
        upper=upper,
        break_even=break_even,
        noise=noise.clip(1e-12),
        cells=count,
        ranks=None if moves.ranks is None else ranks,
        allowed=RiskSet(lower, upper, None, shares, moves.allowed.mean),
        influence=np.ones((1, 1)),
    )
    return Terrain(merged, Partial(ApproximateRegret(link), model, stakes, break_even)), np.array(blocks)
