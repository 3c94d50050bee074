"""The part of a convex set of states that `near_logit` or `sparse` leaves, which is not convex."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._problem.checks import magnitude
from predthresh_jax._problem.grid import count_states, list_states
from predthresh_jax._problem.highs import solved
from predthresh_jax._problem.predictors.designs import design_of
from predthresh_jax._problem.region import SLACK, Region
from predthresh_jax._problem.states import States
from predthresh_jax.kernels._shapes import (
    MOST_LOG_ODDS,
    NearLogitSet,
    SparseSet,
    group_envelope,
    near_logit_risks,
    sparse_risks,
)

_MOST_LISTED = 1 << 25  # risks, in the states that are tried for a grid
_MOST_CIRCUITS = 256
_MOST_GROUPED = 1 << 22  # cells × choices of covariates: twelve binary ones at any k
_EVEN_STEPS = 12.5  # a covariate's range, in its shortest steps, up to which the usual log odds make any of them steep
_STEP_LOG_ODDS = 8.0  # across one step, which takes a risk from 2% to 98%
_FARTHEST_LOG_ODDS = 700.0  # whose risk is about the least number above 0
_LOG_ODDS_SLACK = 1e-7  # rounding that membership forgives


class Coordinates(NamedTuple):
    """What a search needs to know of a box of coordinates. Each is `[coordinates]`."""

    centre: np.ndarray  # where the risks are at break-even
    scale: np.ndarray  # of a move that matters
    influence: np.ndarray  # the part of the cells that it moves


def _refuse_grid(states: int, cells: int) -> None:
    if states * cells > _MOST_LISTED:
        raise TooLargeError(
            f"With near_logit or sparse the grid is listed, and here that means trying {magnitude(states)} states. "
            "Lower States(points=...), or drop the grid: regret_bounds, or over='set'."
        )


class Shape(ABC):
    """A set within `region`. `risks_of` maps coordinates in [0, 1], `[coordinates, batch]`, to its states."""

    region: Region
    risks_of: Partial

    @abstractmethod
    def contains(self, states: np.ndarray) -> np.ndarray:
        """For `[states, cells]` that are in the region."""

    @abstractmethod
    def grid(self, levels: Sequence[np.ndarray]) -> np.ndarray:
        """`[states, cells]`: the points of the region's grid that are in the set, in lexicographic order."""

    @abstractmethod
    def coordinates(self, break_even: np.ndarray, noise: np.ndarray) -> Coordinates:
        """Given each cell's break-even risk, and how far its estimate strays."""

    @abstractmethod
    def starts(self, box: Coordinates, number: int, random: np.random.Generator) -> np.ndarray:
        """Random `[number, coordinates]`, which need not be clipped."""


def _log_odds(risks: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(risks) - np.log1p(-risks)


def _steepest(design: np.ndarray) -> float:
    """The largest log odds to search. If some cells are close beside the range, a step between them needs more."""
    steps = max((2 / np.diff(np.unique(column)).min() for column in design.T), default=1)
    return MOST_LOG_ODDS if steps <= _EVEN_STEPS else min(_STEP_LOG_ODDS * steps, _FARTHEST_LOG_ODDS)


def _rises(design: np.ndarray, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """How the covariates rise along the links that allow a negative slope, and which slopes cannot be negative."""
    high, low = region.links.pairs.T
    rises = np.unique(design[high] - design[low], axis=0)
    is_rising = (rises[np.count_nonzero(rises, 1) == 1] > 0).any(0)
    return rises[(rises[:, ~is_rising] > 0).any(1)], is_rising


class NearLogit(Shape):
    """The log odds are within `delta` of a linear function of the covariates. So no risk is 0 or 1."""

    def __init__(self, region: Region, covariates: np.ndarray, delta: float, break_even: float) -> None:
        design = design_of(covariates)
        self.region, self.delta, self.terms = region, delta, np.column_stack([np.ones(len(design)), design])
        steepest, (rises, self._is_rising) = _steepest(design), _rises(design, region)
        least, most = (_log_odds(each).clip(-steepest, steepest) for each in (region.lower, region.upper))
        anchor = self._line_within(least - delta, most + delta, np.vstack([rises, np.diag(self._is_rising)]))
        if anchor is None or not region.upper.all() or (region.lower == 1).any():
            raise InputError(
                f"The state space is empty: no log odds within near_logit={delta:g} of a linear function keep the "
                "risks from lower to upper. Raise near_logit, or widen the bounds."
            )
        centre = _log_odds(np.clip(break_even, 1e-8, 1 - 1e-8))
        bounds = (least[:, None], most[:, None], anchor[:, None])
        slopes = (np.array(steepest), self._is_rising[:, None], rises)
        shape = NearLogitSet(design, np.array(delta), *bounds, centre, *slopes)
        self.risks_of = Partial(near_logit_risks, shape, region.as_arrays)

    def _line_within(self, low: np.ndarray, high: np.ndarray, rises: np.ndarray | None = None) -> np.ndarray | None:
        """A linear function of the covariates that is well within these bounds, and does not fall along `rises`."""
        if low.max() <= high.min():
            return np.full(len(low), (low.max() + high.min()) / 2)
        from scipy.optimize import linprog

        rows = np.column_stack([np.vstack([self.terms, -self.terms]), np.ones(2 * len(low))])  # the last is a margin
        if rises is not None:
            rows = np.vstack([rows, -np.pad(rises, ((0, 0), (1, 1)))])
        limits = np.concatenate([high, -low, np.zeros(len(rows) - 2 * len(low))])
        bounds = [*[(None, None)] * self.terms.shape[1], (-_LOG_ODDS_SLACK, 1)]
        answer = linprog(-np.eye(len(bounds))[-1], rows, limits, bounds=bounds)
        return self.terms @ answer.x[:-1] if solved(answer) else None

    @cached_property
    def _circuits(self) -> np.ndarray | None:
        """`[circuits, cells]`: the contrasts of fewest cells that vanish on every linear function, if they are few.

        By duality, the largest of them is the distance from the linear functions.
        """
        cells, size = len(self.terms), self.terms.shape[1] + 1
        if math.comb(cells, size) > _MOST_CIRCUITS:
            return None
        circuits = np.zeros((math.comb(cells, size), cells))
        for circuit, chosen in zip(circuits, map(list, itertools.combinations(range(cells), size)), strict=True):
            circuit[chosen] = np.linalg.svd(self.terms[chosen])[0][:, -1]
        return circuits / np.abs(circuits).sum(1, keepdims=True)

    def contains(self, states: np.ndarray) -> np.ndarray:
        inside = (states.min(1) > 0) & (states.max(1) < 1)
        log_odds = _log_odds(states[inside])
        if self._circuits is None:
            inside[inside] = [self._line_within(each - self.delta, each + self.delta) is not None for each in log_odds]
        else:
            inside[inside] = np.abs(log_odds @ self._circuits.T).max(1, initial=0) <= self.delta + _LOG_ODDS_SLACK
        return inside

    def meets(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Whether any risks within these bounds are near a logit model."""
        least, most = (_log_odds(each).clip(-1e3, 1e3) for each in (low, high))
        return self._line_within(least - self.delta, most + self.delta) is not None

    def grid(self, levels: Sequence[np.ndarray]) -> np.ndarray:
        _refuse_grid(count_states(self.region, levels), len(levels) * (1000 if self._circuits is None else 1))
        found = [states[self.contains(states)] for states in list_states(self.region, levels)]
        return np.vstack([np.zeros((0, len(levels))), *found])

    def coordinates(self, break_even: np.ndarray, noise: np.ndarray) -> Coordinates:
        cells, terms = self.terms.shape
        centre = np.concatenate([[0.5], np.where(self._is_rising, 0.0, 0.5), np.full(cells, 0.5)])
        return Coordinates(centre, np.repeat([0.1, 0.5], [terms, cells]), np.repeat([1, 1 / cells], [terms, cells]))

    def starts(self, box: Coordinates, number: int, random: np.random.Generator) -> np.ndarray:
        """Deviations are absent, random, or follow a product of two linear functions, which no model of them sees."""
        cells, terms = self.terms.shape
        sizes = 0.3 * random.random((number, 2)) * (random.random((number, 2)) < [1, 0.8])
        line = random.normal(size=(number, terms)) * sizes[:, np.sign(np.arange(terms))]
        line[:, 1:] = np.where(box.centre[1:terms] == 0, 2 * np.abs(line[:, 1:]), line[:, 1:])
        first, second = (
            random.normal(size=(2, number, terms)) * (random.random((2, number, terms)) < 0.7)
        ) @ self.terms.T
        kinds = [0 * first, random.normal(size=(number, cells)), np.sign(first * second), np.sign(first)]
        return box.centre + np.hstack([line, np.choose(random.integers(0, len(kinds), (number, 1)), kinds)])


def _shared_levels(levels: Sequence[np.ndarray]) -> np.ndarray:
    """For cells with one risk: the levels of the one with the least range, within the bounds of all."""
    narrowest = min(levels, key=lambda each: (np.ptp(each), -len(each)))
    return np.unique(narrowest.clip(max(each[0] for each in levels), min(each[-1] for each in levels)))


class Sparse(Shape):
    """Risk depends on at most `count` of the covariates."""

    def __init__(self, region: Region, count: int) -> None:
        ranks, self.region = region.links.ranks, region
        cells, features = ranks.shape
        if (choices := math.comb(features, min(count, features))) * cells > _MOST_GROUPED:
            raise TooLargeError(
                f"sparse is {count}, which leaves {magnitude(choices)} choices of covariates; the limit for "
                f"{cells:,} cells is {_MOST_GROUPED // cells:,}."
            )
        groups = np.zeros((cells, choices), np.int32)
        for column, chosen in zip(groups.T, itertools.combinations(ranks.T, min(count, features)), strict=True):
            for rank in chosen:
                column[:] = np.unique(column * cells + rank, return_inverse=True)[1]
        lower, upper = (np.repeat(each[:, None], choices, 1) for each in (region.lower, region.upper))
        if np.ptp(lower) or np.ptp(upper):
            jumps = region.as_arrays.jumps
            lower, upper = group_envelope(jumps, groups, lower, 1), group_envelope(jumps, groups, upper, -1)
        if not (possible := (lower <= upper + SLACK).all(0)).any():
            raise InputError(
                f"The state space is empty: no risks that depend on sparse={count} covariates lie from lower to "
                "upper. Raise sparse, or widen the bounds."
            )
        self.groups = groups[:, possible]
        self.risks_of = Partial(
            sparse_risks, SparseSet(self.groups, lower[:, possible], upper[:, possible]), region.as_arrays
        )

    def contains(self, states: np.ndarray) -> np.ndarray:
        firsts = (np.unique(groups, return_index=True)[1][groups] for groups in self.groups.T)
        return np.any([(states == states[:, first]).all(1) for first in firsts], 0)

    def grid(self, levels: Sequence[np.ndarray]) -> np.ndarray:
        _refuse_grid(self.groups.shape[1] * max(map(len, levels)) ** (int(self.groups.max()) + 1), len(levels))
        found = []
        for groups in self.groups.T:
            members = (np.flatnonzero(groups == group).tolist() for group in range(groups.max() + 1))
            shared = [_shared_levels([levels[cell] for cell in cells]) for cells in members]
            states = np.stack(np.meshgrid(*shared), -1).reshape(-1, len(shared))[:, groups]
            found.append(states[self.region.contains(states)])
        return np.unique(np.vstack(found), axis=0)

    def coordinates(self, break_even: np.ndarray, noise: np.ndarray) -> Coordinates:
        counts = [1, self.groups.max() + 1]
        centre, scale = np.repeat([0.5, break_even.mean()], counts), np.repeat([0.5, noise.mean()], counts)
        return Coordinates(centre, scale, np.ones(sum(counts)))

    def starts(self, box: Coordinates, number: int, random: np.random.Generator) -> np.ndarray:
        """Each group is at a bound or near break-even, in proportions that vary."""
        shape = (number, len(box.centre))
        shifts = random.normal(size=(number, 1)) + random.normal(size=shape) * 2 * random.random((number, 1)) ** 3
        is_far = random.random(shape) < 3 * random.random((number, 1)) - 1
        found = np.where(is_far, random.integers(0, 2, shape), box.centre + box.scale * shifts)
        return np.column_stack([random.random(number), found[:, 1:]])


def shape_of(states: States, region: Region, covariates: np.ndarray, break_even: float) -> Shape | None:
    """None if they leave all of the region."""
    if states.near_logit is not None:
        return NearLogit(region, covariates, states.near_logit, break_even)
    if states.sparse is None:
        return None
    shape = Sparse(region, states.sparse)
    return None if shape.groups.max() + 1 == len(covariates) else shape
