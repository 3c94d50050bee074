"""Risks whose log odds are near a *line*, which is a linear function of the covariates."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._common.designs import design_of, scaled_columns
from predthresh_jax._common.highs import solved
from predthresh_jax._errors import NoStatesError
from predthresh_jax._states.grid import count_states, list_states
from predthresh_jax._states.region import Region
from predthresh_jax._states.shapes import DISCRETE, Shape, refuse_long_grid, unit_box
from predthresh_jax._states.sparse import Sparse, equal_within
from predthresh_jax._states.starts import Scales
from predthresh_jax.kernels._links import links_of
from predthresh_jax.kernels._moves import Box
from predthresh_jax.kernels._sets import jumps_of
from predthresh_jax.kernels._shapes import (
    GENTLE_SLOPE,
    LogitCoordinates,
    NearLogitSet,
    coefficients,
    near_logit_risks,
    tilt,
)

_MOST_CIRCUITS = 256  # with more contrasts than this, membership is tested by a linear program
_PROGRAM_COST = 1000  # risks that are listed in the time of the linear program that tests one state
_STEP_LOG_ODDS = 40.0  # the change in log odds across a covariate's shortest step, on the steepest line searched
_STEEPEST = 1e6  # the greatest slope, however short that step is
_VISIBLE_LOG_ODDS = 19.0  # beyond these, a risk near 1 has too few digits to show that it is in the set
_FAR = 1e3  # log odds that stand for a bound of 0 or 1 in a linear program
_UNBOUNDED = 1e9  # log odds that stand for such a bound in the search
_SLACK = 1e-7  # the rounding error in the log odds that the test of membership tolerates
_PROJECTIONS = 500  # the most alternating projections to find a state that meets all the restrictions
_LINE_SCALE = 0.05  # the size of a typical search move in the coordinates of the line
_DEVIATION_SCALE = 0.5  # the same for the deviations from it


class _Refuge(NamedTuple):
    """One feasible state for a search to fall back on: its log odds, and the linear function that they are near."""

    line: np.ndarray
    log_odds: np.ndarray


def _log_odds(risks: np.ndarray, most: float = np.inf) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return (np.log(risks) - np.log1p(-risks)).clip(-most, most)


def _terms(design: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(design)), design])


def _line_within(
    terms: np.ndarray, low: np.ndarray, high: np.ndarray, rises: np.ndarray | None = None
) -> np.ndarray | None:
    """The values `[cells]` of a linear function of `terms` that lies well between `low` and `high`, or None.

    The function does not fall along any row of `rises`, which are differences of covariates.
    """
    if low.max() <= high.min():
        return np.full(len(low), (low.max() + high.min()) / 2)
    from scipy.optimize import linprog

    rows = np.column_stack([np.vstack([terms, -terms]), np.ones(2 * len(low))])  # the last variable is a margin
    if rises is not None:
        rows = np.vstack([rows, -np.pad(rises, ((0, 0), (1, 1)))])
    limits = np.concatenate([high, -low, np.zeros(len(rows) - 2 * len(low))])
    bounds = [*[(None, None)] * terms.shape[1], (-_SLACK, 1)]
    answer = linprog(-np.eye(len(bounds))[-1], rows, limits, bounds=bounds)
    return terms @ answer.x[:-1] if solved(answer) else None


def _rises(design: np.ndarray, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The constraints that increasing risks put on the slopes b of a linear function of `design`.

    Return the rows r of the constraints r · b ≥ 0 that still allow some negative slope, and a mask of the slopes that
    cannot be negative.
    """
    pairs = links_of(region.links.ranks, region.links.increasing, None).pairs
    rises = np.unique(design[pairs[:, 0]] - design[pairs[:, 1]], axis=0)
    is_rising = (rises[np.count_nonzero(rises, 1) == 1] > 0).any(0)
    return rises[(rises[:, ~is_rising] > 0).any(1)], is_rising


def _refuge(region: Region, terms: np.ndarray, delta: float, rises: np.ndarray) -> _Refuge | None:
    """Find one state of the region whose log odds are within `delta` of a linear function of `terms`.

    Return None if there is none, or if a known mean or `max_step` leaves too few to find.
    """
    if not region.upper.all() or (region.lower == 1).any() or region.mean in (0, 1):
        return None
    if region.mean is not None and region.lower.max() <= region.mean <= region.upper.min():
        flat = _log_odds(np.full(len(terms), region.mean))
        return _Refuge(flat, flat)
    least, most = _log_odds(region.lower, _FAR), _log_odds(region.upper, _FAR)
    line: np.ndarray | None = _log_odds(np.full(len(terms), (region.lower.max() + region.upper.min()) / 2))
    if least.max() > most.min():
        line = _line_within(terms, least - delta, most + delta, rises)
    if line is None:
        return None
    log_odds = line.clip(least, most)
    if region.mean is None and region.links.max_step is None:
        return _Refuge(line, log_odds)
    for _ in range(_PROJECTIONS):  # onto the region and onto the risks near a line, in turn
        log_odds = _log_odds(region.retract(np.exp(-np.logaddexp(0, -log_odds))), _FAR)
        if np.abs(log_odds - line).max() <= delta + _SLACK / 100:
            return _Refuge(line, log_odds)
        line = terms @ np.linalg.lstsq(terms, log_odds)[0]
        log_odds = log_odds.clip(line - delta, line + delta)
    return None


class NearLogit(Shape):
    """The states whose log odds are within `delta` of a linear function of the covariates, which is called a *line*.

    No risk is 0 or 1, though a steep line's may round to them. With `sparse`, the line and the deviations from it
    depend on the chosen covariates alone.
    """

    grid_note = "Few points of a grid lie near a logit model, so the maximum may be far too low. Use regret_bounds."

    def __init__(
        self, region: Region, covariates: np.ndarray, delta: float, break_even: float, sparse: Sparse | None
    ) -> None:
        self.region = region
        self.delta = delta
        self.sparse = sparse
        self.terms = _terms(design_of(covariates))
        self.arrays = self._arrays(scaled_columns(covariates) if sparse else self.terms[:, 1:], break_even)
        self.features = self.arrays.design.shape[1]
        self.deviations = sparse.most_groups if sparse else len(covariates)
        self.risks_of = Partial(near_logit_risks, self.arrays, region.as_arrays)

    def _arrays(self, design: np.ndarray, break_even: float) -> NearLogitSet:
        region = self.region
        links = self.region.links
        lower, upper = region.lower[:, None], region.upper[:, None]
        uses = np.ones((design.shape[1], 1))
        if self.sparse:
            lower, upper = np.asarray(self.sparse.arrays.lower), np.asarray(self.sparse.arrays.upper)
            uses = np.array([equal_within(groups, design.T) for groups in self.sparse.groups.T], float).T
        rises, is_rising = _rises(design, region)
        all_rises = np.vstack([rises, np.diag(is_rising)])

        refuges = {}
        for choice, used in enumerate(uses.T):
            within = replace(region, lower=lower[:, choice], upper=upper[:, choice])
            refuge = _refuge(within, _terms(design * used), self.delta, all_rises * used)
            if refuge and (not self.sparse or equal_within(self.sparse.groups[:, choice], refuge.log_odds[None])):
                refuges[choice] = refuge
        if not refuges:
            raise NoStatesError(
                f"The state space is empty, or nearly: no log odds within near_logit={self.delta:g} of a linear "
                "function were found that meet the other restrictions. Raise near_logit, or widen the bounds."
            )
        kept = list(refuges)
        shortest_step = min((np.diff(np.unique(column)).min() for column in design.T), default=2)
        return NearLogitSet(
            design=design,
            delta=np.array(self.delta),
            centre=_log_odds(np.array(break_even), _VISIBLE_LOG_ODDS),
            stretch=np.arcsinh(np.array(min(_STEP_LOG_ODDS / shortest_step, _STEEPEST) / GENTLE_SLOPE)),
            is_rising=is_rising[:, None],
            rises=rises,
            order=jumps_of(links_of(links.ranks, links.increasing, None)),
            groups=self.sparse.groups[:, kept] if self.sparse else None,
            uses=uses[:, kept],
            least=_log_odds(lower[:, kept], _UNBOUNDED),
            most=_log_odds(upper[:, kept], _UNBOUNDED),
            anchor=np.column_stack([refuge.line for refuge in refuges.values()]),
            refuge=np.column_stack([refuge.log_odds for refuge in refuges.values()]),
            steps=None if links.max_step is None else (links.pairs.T, links.limits[:, None]),
        )

    # Membership

    @cached_property
    def _circuits(self) -> np.ndarray | None:
        """Contrasts `[circuits, cells]` on few cells, each orthogonal to all linear functions, or None if too many.

        By duality, the largest absolute contrast of some log odds is their sup-norm distance from the linear functions.
        """
        cells = len(self.terms)
        size = self.terms.shape[1] + 1
        if math.comb(cells, size) > _MOST_CIRCUITS:
            return None
        circuits = np.zeros((math.comb(cells, size), cells))
        for circuit, chosen in zip(circuits, map(list, itertools.combinations(range(cells), size)), strict=True):
            circuit[chosen] = np.linalg.svd(self.terms[chosen])[0][:, -1]
        return circuits / np.abs(circuits).sum(1, keepdims=True)

    def _has_line(self, least: np.ndarray, most: np.ndarray) -> bool:
        return _line_within(self.terms, least - self.delta, most + self.delta) is not None

    def contains(self, risks: np.ndarray) -> np.ndarray:
        inside = (risks.min(1) > 0) & (risks.max(1) < 1)
        if self.sparse:
            inside &= self.sparse.contains(risks)
        log_odds = _log_odds(risks[inside])
        if self._circuits is None:
            inside[inside] = [self._has_line(each, each) for each in log_odds]
        else:
            inside[inside] = np.abs(log_odds @ self._circuits.T).max(1, initial=0) <= self.delta + _SLACK
        return inside

    def nearly_contains(self, risks: np.ndarray, slack: float) -> np.ndarray:
        is_near = np.array([self.meets((each - slack).clip(0), (each + slack).clip(max=1)) for each in risks], bool)
        return is_near & self.sparse.contains(risks) if self.sparse else is_near

    def meets(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Whether any risks within these bounds are near a logit model."""
        return self._has_line(_log_odds(low, _FAR), _log_odds(high, _FAR))

    def grid(self, levels: Sequence[np.ndarray]) -> np.ndarray:
        listed = [self.sparse.grid(levels)] if self.sparse else None
        count = len(listed[0]) if listed else count_states(self.region, levels)
        refuse_long_grid(count, len(levels) * (_PROGRAM_COST if self._circuits is None else 1))
        found = [risks[self.contains(risks)] for risks in listed or list_states(self.region, levels)]
        return np.vstack([np.zeros((0, len(levels))), *found])

    # Coordinates

    def _by_kind(self, choice: float, pivot: float, level: float, slopes: object, deviations: float) -> np.ndarray:
        """A vector with an entry for each search coordinate, from one value for each kind of coordinate."""
        slopes = np.broadcast_to(np.asarray(slopes), self.features)
        return np.concatenate([[choice, pivot, level], slopes, np.full(self.deviations, deviations)])

    def box(self, scales: Scales) -> Box:
        often = -(-self.deviations // (2 + self.features))  # so that half of the jumps move the line
        repeats = self._by_kind(often if self.sparse else 0, often, often, often, self.delta > 0).astype(int)
        return unit_box(
            centre=self._by_kind(0.5, 0.5, 0.5, np.where(self.arrays.is_rising[:, 0], 0, 0.5), 0.5),
            scale=self._by_kind(DISCRETE, DISCRETE, _LINE_SCALE, _LINE_SCALE, _DEVIATION_SCALE),
            influence=scales.influence.sum() * self._by_kind(1, 1, 1, 1, 1 / self.deviations),
            picks=np.repeat(np.arange(len(repeats)), repeats),
        )

    def _points(self, given: LogitCoordinates, level: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The search coordinates `[points, coordinates]` of `given`, with this level and these slopes of log odds."""
        signed_level, signed = (np.arcsinh(each / GENTLE_SLOPE) / self.arrays.stretch for each in (level, slopes))
        slopes = np.where(self.arrays.is_rising, np.abs(signed), (signed + 1) / 2)
        return np.vstack(given._replace(level=(signed_level + 1) / 2, slopes=slopes)).T

    def starts(self, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
        """Random starting coordinates for a search, with logit curves from flat to steep.

        Some have slopes in simple ratios, which put many cells on the decision boundary.
        """
        shape = (self.features, number)
        steepness = GENTLE_SLOPE * np.sinh(self.arrays.stretch * random.random(number) ** 1.5)
        is_simple = random.random(number) < 1 / 3
        slopes = steepness * np.where(is_simple, random.integers(-2, 3, shape) / 2, random.uniform(-1, 1, shape))
        telling = _log_odds(scales.levels(number, random).clip(0, 1), _VISIBLE_LOG_ODDS) - self.arrays.centre
        level = telling + random.normal(size=number) * random.choice([0, 0, 1, 4], number)

        # Deviations are absent, random, or follow one line or a product of two, which no logit model sees.
        lines = random.normal(size=(2, number, self.terms.shape[1]))
        lines *= random.random(lines.shape) < 0.7
        first, second = (lines @ self.terms.T)[..., : self.deviations]
        kinds = [0 * first, random.normal(size=first.shape), np.sign(first * second), np.sign(first)]
        deviations = 0.5 + np.choose(random.integers(0, len(kinds), (number, 1)), kinds)
        choice, pivot = random.random((2, number))
        return self._points(LogitCoordinates(choice, pivot, None, None, deviations.T), level, slopes)

    def tamed(self, points: np.ndarray) -> np.ndarray:
        given = LogitCoordinates.of(points.T, self.features)
        level, slopes = coefficients(self.arrays, given)
        room = max(_VISIBLE_LOG_ODDS - self.delta - self.arrays.centre, 1)
        level = level.clip(max=0.9 * room)
        highest = tilt(self.arrays, given).max(0)
        return self._points(given, level, slopes * np.minimum((room - level) / highest.clip(1e-12), 1))
