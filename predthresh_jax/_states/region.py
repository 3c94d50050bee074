"""The convex set of risks that a `States` means for given cells."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._errors import NoStatesError
from predthresh_jax._states.states import States
from predthresh_jax.kernels._linear import MOST_DENSE_CELLS
from predthresh_jax.kernels._links import Links, links_of, ranks_of
from predthresh_jax.kernels._sets import OnePass, RiskSet, envelopes, into_set, jumps_of

SLACK = 1e-12  # the rounding error that is tolerated in a constraint


def _reach_by_steps(links: Links) -> np.ndarray:
    """The most that p_j − p_i can be, `[cells, cells]`, in closed form from the cells' covariate ranks.

    It holds between cells with different covariates, if a direct path joins every two that are linked at all.
    """
    ups = np.zeros((len(links.ranks),) * 2, np.int32)  # the steps up from one cell to another
    for rank in links.ranks.T.astype(np.int16):
        ups += np.maximum(rank - rank[:, None], 0)
    if links.max_step is None:
        return np.where((ups == 0) & (ups.T > 0), 0.0, np.inf)
    return links.max_step * (ups if links.increasing else ups + ups.T)


@dataclass(frozen=True, eq=False)
class Region:
    """The polytope of risks {p: lower ≤ p ≤ upper, p_j − p_i ≤ limit for each link (i, j), shares · p = mean}.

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
        """The most that p_j − p_i can be, `[cells, cells]`: the shortest paths along the links. Few methods need it."""
        cells = len(self.lower)
        pairs, limits, *_ = self.links
        reach = np.where(np.eye(cells, dtype=bool), 0.0, np.inf)
        jumps = self.as_arrays.jumps
        if cells > MOST_DENSE_CELLS and jumps:
            is_direct = self.links.max_step is None or isinstance(jumps[0], OnePass)
            return np.minimum(reach, _reach_by_steps(self.links)) if is_direct else self.envelopes(-reach, reach)[1]
        reach[*pairs.T] = limits
        for k in range(cells if len(pairs) else 0):
            reach = np.minimum(reach, reach[:, k, None] + reach[k])
        return reach

    @cached_property
    def as_arrays(self) -> RiskSet:
        """The region's constraints as a pytree of arrays, which the kernels take."""
        mean = None if self.mean is None else np.array(self.mean)
        return RiskSet(self.lower[:, None], self.upper[:, None], jumps_of(self.links), self.shares[:, None], mean)

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """The constraints other than the bounds, as (A, b) with A p ≤ b: a row for each link, and two for a mean."""
        identity = np.eye(len(self.lower))
        i, j = self.links.pairs.T
        rows = identity[j] - identity[i]
        limits = self.reach[i, j]
        if self.mean is None:
            return rows, limits
        return np.vstack([rows, self.shares, -self.shares]), np.append(limits, [self.mean, -self.mean])

    def contains(self, states: np.ndarray, slack: float = SLACK) -> np.ndarray:
        i, j = self.links.pairs.T
        inside = ((states >= self.lower - slack) & (states <= self.upper + slack)).all(-1)
        inside &= (states[..., j] - states[..., i] <= self.links.limits + slack).all(-1)
        return inside if self.mean is None else inside & (np.abs(states @ self.shares - self.mean) <= slack)

    def envelopes(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least vectors above `low[..., cells]`, and the greatest below `high`, that meet all difference limits."""
        cells = len(self.lower)
        least, greatest = envelopes(self.as_arrays.jumps, low.reshape(-1, cells).T, high.reshape(-1, cells).T)
        return least.T.reshape(low.shape), greatest.T.reshape(high.shape)

    def trimmed(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Tighten boxes of risks `[boxes, cells]` by the region's constraints, and drop those that must miss it.

        Return the lower and upper corners of the remaining boxes, and a mask of which boxes they were.
        """
        low, high = self.envelopes(low, high)
        inside = (low <= high + SLACK).all(1)
        if self.mean is not None:
            inside &= (low @ self.shares <= self.mean + SLACK) & (high @ self.shares >= self.mean - SLACK)
        return np.minimum(low, high)[inside], high[inside], inside

    def _links_among(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limits on differences of risk among `cells`, including those implied by way of other cells.

        Return the pairs, as positions in `cells`, and their limits.
        """
        places = np.full(len(self.lower), -1)
        places[cells] = np.arange(len(cells))
        inside = places[self.links.pairs] >= 0
        if (inside[:, 0] == inside[:, 1]).all():  # no link leaves them
            return places[self.links.pairs[inside[:, 0]]], self.links.limits[inside[:, 0]]
        if self.links.max_step is None:
            steps = self.links.ranks[cells, None] - self.links.ranks[cells]
            reach = np.where((steps >= 0).all(-1) & steps.any(-1), 0.0, np.inf)
        else:
            starts = np.where(np.arange(len(self.lower)) == cells[:, None], 0.0, np.inf)
            reach = self.envelopes(-starts, starts)[1][:, cells]
        pairs = np.argwhere(np.isfinite(reach) & ~np.eye(len(reach), dtype=bool))
        return pairs, reach[*pairs.T]

    def part(self, cells: np.ndarray, linked: bool = True) -> "Region":
        """A region for `cells` alone that contains their risks in every state. Unless `linked`, it has only bounds.

        It keeps a known mean only if they are all the cells.
        """
        pairs, limits = self._links_among(cells) if linked else (np.zeros((0, 2), int), np.zeros(0))
        links = Links(pairs, limits, self.links.ranks[cells], self.links.increasing and linked, self.links.max_step)
        mean = self.mean if linked and len(cells) == len(self.lower) else None
        return Region(self.lower[cells], self.upper[cells], links, self.shares[cells], mean)

    def retract(self, states: np.ndarray) -> np.ndarray:
        """Move risks `[..., cells]` into the region. States that are inside stay where they are."""
        flat = np.ascontiguousarray(states.reshape(-1, len(self.lower)).T, float)
        return into_set(self.as_arrays, flat).T.reshape(states.shape)


def components_of(region: Region) -> list[np.ndarray]:
    """The connected components of the constraints: sets of cells whose risks restrict each other, even indirectly."""
    from scipy import sparse

    cells = len(region.lower)
    pairs = region.links.pairs
    if region.mean is not None:
        return [np.arange(cells)]
    count, labels = sparse.csgraph.connected_components(
        sparse.coo_array((np.ones(len(pairs)), pairs.T), (cells, cells))
    )
    return np.split(np.argsort(labels, kind="stable"), np.bincount(labels, minlength=count).cumsum()[:-1])


def chains_of(region: Region, cells: np.ndarray, longest: int, by_steps: bool = True) -> list[np.ndarray]:
    """Partition `cells` greedily into chains of about equal length, at most `longest`, along which risk cannot fall.

    If risks are not ordered and `by_steps` is set, risk moves by at most `max_step` between neighbours in a chain.
    """
    ranks = region.links.ranks
    links = region.links
    if not links.increasing and not (by_steps and links.max_step is not None):
        return list(cells[:, None])
    longest = -(-len(cells) // -(-len(cells) // longest))
    chains: list[list[int]] = []
    tops = np.zeros_like(ranks)  # the ranks of each chain's last cell so far
    lengths = np.zeros(len(ranks), int)
    for cell in cells[np.argsort(ranks[cells].sum(1), kind="stable")].tolist():
        steps = ranks[cell] - tops[: len(chains)]
        follows = (steps >= 0).all(1) & (steps.any(1) if links.increasing else steps.sum(1) == 1)
        chain = np.append(follows & (lengths[: len(chains)] < longest), True).argmax()  # the first, or a new one
        if chain == len(chains):
            chains.append([])
        chains[chain].append(cell)
        tops[chain] = ranks[cell]
        lengths[chain] += 1
    return list(map(np.array, chains))


def region_of(states: States, covariates: np.ndarray, shares: np.ndarray) -> Region:
    """The convex region of risks that `states` allows for these cells. Raise NoStatesError if it is empty.

    The covariates must be oriented, so that ordered risks rise with each.
    """
    cells = len(shares)
    lower, upper = (checks.per_cell(name, getattr(states, name), cells) for name in ("lower", "upper"))
    checks.per_cell("points", states.points, cells)
    links = links_of(ranks_of(covariates), states.increasing or bool(states.decreasing), states.max_step)
    region = Region(lower, upper, links, shares, states.mean)
    lower, upper = region.envelopes(lower, upper)
    if (lower > upper + SLACK).any():
        raise NoStatesError(f"The state space is empty: no risks satisfy {states!r}. Widen lower and upper.")
    if states.mean is not None and not shares @ lower - SLACK <= states.mean <= shares @ upper + SLACK:
        raise NoStatesError(
            f"The state space is empty: mean is {states.mean}, and the other restrictions allow only "
            f"{shares @ lower:g} to {shares @ upper:g}."
        )
    return replace(region, lower=np.minimum(lower, upper), upper=upper)
