"""Risks that depend on only a few of the covariates. A *group* is the cells that agree on the chosen covariates."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._common.checks import magnitude
from predthresh_jax._errors import NoStatesError, TooLargeError
from predthresh_jax._states.corners import all_patterns
from predthresh_jax._states.region import SLACK, Region
from predthresh_jax._states.shapes import DISCRETE, Shape, refuse_long_grid, unit_box
from predthresh_jax._states.starts import Scales
from predthresh_jax.kernels._moves import Box
from predthresh_jax.kernels._shapes import SparseSet, group_envelope, sparse_risks

_EITHER_SIDE_PART = 0.3  # the fraction of starting states whose groups are all equally far from break-even
_MOST_LISTED_GROUPS = 16  # the most groups whose corners are enumerated for each choice of covariates
_MOST_LISTED = 1 << 20  # the most corners to enumerate
_MOST_GROUPED = 1 << 22  # the most cells × choices of covariates: enough for twelve binary ones at any `sparse`


def _groups(ranks: np.ndarray, count: int) -> np.ndarray:
    """Group labels `[cells, choices]`: for each choice of `count` covariates, cells that agree on them share one."""
    cells, features = ranks.shape
    choices = math.comb(features, min(count, features))
    if choices * cells > _MOST_GROUPED:
        raise TooLargeError(
            f"sparse is {count}, which leaves {magnitude(choices)} choices of covariates; the limit for "
            f"{cells:,} cells is {_MOST_GROUPED // cells:,}."
        )
    groups = np.zeros((cells, choices), np.int32)
    for column, chosen in zip(groups.T, itertools.combinations(ranks.T, min(count, features)), strict=True):
        for rank in chosen:
            column[:] = np.unique(column * cells + rank, return_inverse=True)[1]
    return groups


def equal_within(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether each row of `values[rows, cells]` is the same for cells that share a number in `groups[cells]`."""
    firsts = np.unique(groups, return_index=True)[1]
    return (values == values[:, firsts[groups]]).all(1)


def _shared_levels(levels: Sequence[np.ndarray]) -> np.ndarray:
    """The grid levels for cells that share one risk: those of the cell with the least range, clipped to all bounds."""
    narrowest = min(levels, key=lambda each: (np.ptp(each), -len(each)))
    return np.unique(narrowest.clip(max(each[0] for each in levels), min(each[-1] for each in levels)))


class Sparse(Shape):
    """The states of the region in which risk depends on at most `count` of the covariates."""

    def __init__(self, region: Region, count: int) -> None:
        groups = _groups(region.links.ranks, count)
        lower = np.repeat(region.lower[:, None], groups.shape[1], 1)
        upper = np.repeat(region.upper[:, None], groups.shape[1], 1)
        if np.ptp(lower) or np.ptp(upper):
            lower = group_envelope(region.as_arrays.jumps, groups, lower, 1)
            upper = group_envelope(region.as_arrays.jumps, groups, upper, -1)
        is_possible = (lower <= upper + SLACK).all(0)
        if region.mean is not None:
            is_possible &= region.shares @ lower <= region.mean + SLACK
            is_possible &= region.shares @ upper >= region.mean - SLACK
        if not is_possible.any():
            raise NoStatesError(
                f"The state space is empty: no risks that depend on sparse={count} covariates meet the other "
                "restrictions. Raise sparse, or widen the bounds."
            )
        self.region = region
        self.arrays = SparseSet(groups[:, is_possible], lower[:, is_possible], upper[:, is_possible])
        self.groups = groups[:, is_possible]
        self.most_groups = int(self.groups.max()) + 1
        self.risks_of = Partial(sparse_risks, self.arrays, region.as_arrays)

    def contains(self, risks: np.ndarray) -> np.ndarray:
        return np.any([equal_within(groups, risks) for groups in self.groups.T], 0)

    def grid(self, levels: Sequence[np.ndarray]) -> np.ndarray:
        refuse_long_grid(self.groups.shape[1] * max(map(len, levels)) ** self.most_groups, len(levels))
        found = []
        for groups in self.groups.T:
            members = (np.flatnonzero(groups == group).tolist() for group in range(groups.max() + 1))
            shared = [_shared_levels([levels[cell] for cell in cells]) for cells in members]
            risks = np.stack(np.meshgrid(*shared), -1).reshape(-1, len(shared))[:, groups]
            found.append(risks[self.region.contains(risks)])
        return np.unique(np.vstack(found), axis=0)

    def box(self, scales: Scales) -> Box:
        counts = [1, self.most_groups]
        return unit_box(
            centre=np.repeat([0.5, scales.break_even.mean()], counts),
            scale=np.repeat([DISCRETE, scales.noise.mean()], counts),
            influence=np.full(sum(counts), scales.influence.sum() / self.most_groups),
            picks=np.arange(sum(counts)),
        )

    def starts(self, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
        """Random starting coordinates for a search: a choice of covariates, and a risk for each group that they define.

        Each risk is at a bound or near break-even, in proportions that vary.
        """
        shape = (number, self.most_groups)
        spread = scales.distances((number, 1), random) * random.integers(0, 2, (number, 1))
        near = scales.levels(number, random)[:, None] + spread * random.normal(size=shape)
        either_side = scales.break_even.mean() + scales.distances((number, 1), random) * random.choice([-1, 1], shape)
        near = np.where(random.random((number, 1)) < _EITHER_SIDE_PART, either_side, near)
        is_far = random.random(shape) < 2 * random.random((number, 1)) - 0.6
        return np.column_stack([random.random(number), np.where(is_far, random.integers(0, 2, shape), near)])

    def corners(self, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
        """The search coordinates of at most `number` states in which each group of cells has its risk at a bound.

        If such states are few enough to enumerate, they come without repeats, and those with weak main effects first.
        """
        choices = self.groups.shape[1]
        if self.most_groups > _MOST_LISTED_GROUPS or choices << self.most_groups > _MOST_LISTED:
            return np.column_stack([random.random(number), random.integers(0, 2, (number, self.most_groups))])
        patterns = all_patterns(self.most_groups)
        by_cell = patterns[:, self.groups[:, 0]] - 0.5
        slopes = np.abs((by_cell - by_cell.mean(1, keepdims=True)) @ scales.covariates).max(1)
        is_interaction = (slopes <= np.median(slopes) / 2) & patterns.any(1) & ~patterns.all(1)
        pattern, choice = np.divmod(random.permutation(len(patterns) * choices), choices)
        first = np.argsort(~is_interaction[pattern], kind="stable")[:number]
        return np.column_stack([(choice[first] + 0.5) / choices, patterns[pattern[first]]])
