"""The convex set of risks that a `States` means for given cells."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.states import States

SLACK = 1e-12  # rounding that a constraint forgives


class Region(NamedTuple):
    """The set {p: lower ≤ p ≤ upper, p_j − p_i ≤ reach[i, j], shares · p = mean}.

    The bounds and the reach are as tight as the differences imply, so `lower` and `upper` satisfy all but
    the mean.
    """

    lower: np.ndarray  # [cells]
    upper: np.ndarray  # [cells]
    reach: np.ndarray  # [cells, cells], inf where nothing links two cells
    links: np.ndarray  # [links, 2], the pairs (i, j) whose reach implies all the rest
    shares: np.ndarray  # [cells]
    mean: float | None

    @property
    def is_box(self) -> bool:
        return not len(self.links) and self.mean is None

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """(A, b) with A p ≤ b: the links, and the mean as two rows."""
        identity, (i, j) = np.eye(len(self.lower)), self.links.T
        rows, limits = identity[j] - identity[i], self.reach[i, j]
        if self.mean is None:
            return rows, limits
        return np.vstack([rows, self.shares, -self.shares]), np.append(limits, [self.mean, -self.mean])

    def contains(self, states: np.ndarray, slack: float = SLACK) -> np.ndarray:
        rows, limits = self.inequalities()
        inside = (states >= self.lower - slack) & (states <= self.upper + slack)
        return inside.all(-1) & (states @ rows.T <= limits + slack).all(-1)

    def envelopes(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least vector above `low` and the greatest below `high` that keep every difference."""
        if not len(self.links):
            return low, high
        least, greatest = low, high
        for cell in range(len(self.lower)):  # one at a time, so that memory does not grow with cells²
            least = np.maximum(least, low[..., cell, None] - self.reach[:, cell])
            greatest = np.minimum(greatest, high[..., cell, None] + self.reach[cell])
        return least, greatest

    def retract(self, states: np.ndarray) -> np.ndarray:
        """Move `[..., cells]` into the set. States inside stay where they are."""
        states = np.clip(states, self.lower, self.upper)
        states = np.clip(np.mean(self.envelopes(states, states), 0), self.lower, self.upper)
        if self.mean is None:
            return states
        shift = np.zeros_like(states[..., :1])
        for halving in range(54):  # a common shift keeps the differences, and so does clipping
            excess = np.clip(states + shift, self.lower, self.upper) @ self.shares - self.mean
            shift = shift - np.sign(excess)[..., None] / 2**halving
        return np.clip(states + shift, self.lower, self.upper)


def ranks_of(covariates: np.ndarray) -> np.ndarray:
    """Each cell's step along each covariate, without repeated columns."""
    ranks = [np.unique(column, return_inverse=True)[1] for column in covariates.T]
    return np.unique(np.stack(ranks, 1), axis=1)


def region_of(states: States, covariates: np.ndarray, shares: np.ndarray) -> Region:
    cells = len(shares)
    lower, upper = (checks.per_cell(name, getattr(states, name), cells) for name in ("lower", "upper"))
    checks.per_cell("points", states.points, cells)
    ranks = ranks_of(covariates)
    steps = ranks[:, None] - ranks  # [i, j, features]
    reach = np.where(np.eye(cells), 0.0, np.inf)
    neighbours = np.abs(steps).sum(-1) == 1
    linked = np.zeros((cells, cells), bool)
    if states.max_step is not None:
        if cells > 1 and not neighbours.any():
            raise InputError(
                f"max_step is {states.max_step}, but no two cells are neighbours (one step apart in one "
                "covariate and equal in the others), so it would restrict nothing."
            )
        reach[neighbours], linked = states.max_step, neighbours
    if states.increasing:
        above = (steps >= 0).all(-1) & steps.any(-1)
        reach[above] = 0.0
        linked = linked | (above & (above.astype(float) @ above == 0))
    for k in range(cells if linked.any() else 0):
        reach = np.minimum(reach, reach[:, k, None] + reach[k])
    region = Region(lower, upper, reach, np.argwhere(linked), shares, states.mean)
    lower, upper = region.envelopes(lower, upper)
    if (lower > upper + SLACK).any():
        raise InputError(f"The state space is empty: no risks satisfy {states!r}. Widen lower and upper.")
    if states.mean is not None and not shares @ lower - SLACK <= states.mean <= shares @ upper + SLACK:
        raise InputError(
            f"The state space is empty: mean is {states.mean}, and the other restrictions allow only "
            f"{shares @ lower:g} to {shares @ upper:g}."
        )
    return region._replace(lower=np.minimum(lower, upper), upper=upper)
