"""The convex set of risks that a `States` means for given cells."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.states import States
from predthresh_jax.kernels._linear import MOST_DENSE_CELLS
from predthresh_jax.kernels._links import Links, links_of, ranks_of
from predthresh_jax.kernels._sets import RiskSet, envelopes, into_set, jumps_of

SLACK = 1e-12  # rounding that a constraint forgives


@dataclass(frozen=True, eq=False)
class Region:
    """The set {p: lower ≤ p ≤ upper, p_j − p_i ≤ limit for each link (i, j), shares · p = mean}.

    The bounds are as tight as the links imply, so `lower` and `upper` satisfy all but the mean.
    """

    lower: np.ndarray  # [cells]
    upper: np.ndarray  # [cells]
    links: Links
    shares: np.ndarray  # [cells]
    mean: float | None

    @property
    def is_box(self) -> bool:
        return not len(self.links.pairs) and self.mean is None

    @cached_property
    def reach(self) -> np.ndarray:
        """`[cells, cells]`: the most that p_j − p_i can be, along any path of links. Only small problems need it."""
        cells, (pairs, limits, *_) = len(self.lower), self.links
        reach = np.where(np.eye(cells), 0.0, np.inf)
        if cells > MOST_DENSE_CELLS:
            return self.envelopes(-reach, reach)[1]
        reach[*pairs.T] = limits
        for k in range(cells if len(pairs) else 0):
            reach = np.minimum(reach, reach[:, k, None] + reach[k])
        return reach

    @cached_property
    def as_arrays(self) -> RiskSet:
        """For the kernels."""
        mean = None if self.mean is None else np.array(self.mean)
        return RiskSet(self.lower[:, None], self.upper[:, None], jumps_of(self.links), self.shares[:, None], mean)

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """(A, b) with A p ≤ b: the links, and the mean as two rows."""
        identity, (i, j) = np.eye(len(self.lower)), self.links.pairs.T
        rows, limits = identity[j] - identity[i], self.reach[i, j]
        if self.mean is None:
            return rows, limits
        return np.vstack([rows, self.shares, -self.shares]), np.append(limits, [self.mean, -self.mean])

    def contains(self, states: np.ndarray, slack: float = SLACK) -> np.ndarray:
        i, j = self.links.pairs.T
        inside = ((states >= self.lower - slack) & (states <= self.upper + slack)).all(-1)
        inside &= (states[..., j] - states[..., i] <= self.links.limits + slack).all(-1)
        return inside if self.mean is None else inside & (np.abs(states @ self.shares - self.mean) <= slack)

    def envelopes(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least vectors above `low[..., cells]` and the greatest below `high` that keep every link."""
        cells = len(self.lower)
        least, greatest = envelopes(self.as_arrays.jumps, low.reshape(-1, cells).T, high.reshape(-1, cells).T)
        return least.T.reshape(low.shape), greatest.T.reshape(high.shape)

    def retract(self, states: np.ndarray) -> np.ndarray:
        """Move `[..., cells]` into the set. States inside stay where they are."""
        flat = np.ascontiguousarray(states.reshape(-1, len(self.lower)).T, float)
        return into_set(self.as_arrays, flat).T.reshape(states.shape)


def region_of(states: States, covariates: np.ndarray, shares: np.ndarray) -> Region:
    cells = len(shares)
    lower, upper = (checks.per_cell(name, getattr(states, name), cells) for name in ("lower", "upper"))
    checks.per_cell("points", states.points, cells)
    region = Region(
        lower, upper, links_of(ranks_of(covariates), states.increasing, states.max_step), shares, states.mean
    )
    lower, upper = region.envelopes(lower, upper)
    if (lower > upper + SLACK).any():
        raise InputError(f"The state space is empty: no risks satisfy {states!r}. Widen lower and upper.")
    if states.mean is not None and not shares @ lower - SLACK <= states.mean <= shares @ upper + SLACK:
        raise InputError(
            f"The state space is empty: mean is {states.mean}, and the other restrictions allow only "
            f"{shares @ lower:g} to {shares @ upper:g}."
        )
    return replace(region, lower=np.minimum(lower, upper), upper=upper)
