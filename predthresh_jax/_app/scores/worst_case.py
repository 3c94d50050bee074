"""A simulated search for the maximum regret of treating by the isotonic fit, against knowing each score's risk.

It uses the number of people at each score. Their outcomes enter only the design effects of a weighted sample. The risk
curves that it tries are flat, or take one step, or follow the break-evens, which are the hardest for this rule. The
work is too small to be worth compiling.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._app.scores.tally import DesignEffects, Tally

MOST_GROUPS = 200  # the most groups into which neighbouring scores are merged
_GROUPS_WITH_CLASSES = 64  # the most such groups where people's break-evens differ
_MOST_CLASSES = 16  # the most classes into which the break-evens are merged
_PEOPLE_A_GROUP = 4  # the least mean effective size of a weighted group, since sizes are rounded to whole numbers
_DISTANCES = np.geomspace(0.6, 3, 6)  # distances of the risks tried from break-even, in standard errors
_CURVE_DISTANCES = np.geomspace(0.5, 12, 6)  # such distances, for risks that follow the break-evens
_SIDES = ((1, 1), (3, 1), (1, 3))  # multiples of the distance, below a step and above it
_STEP_PLACES = (0, 0.25, 0.5, 0.75, 1)  # where steps are tried, as shares of the groups
_CENTRES = (0.1, 0.5, 0.9)  # quantiles of the break-evens, about which steps are tried
_SCREENING_ROUNDS = ((64, 12), (512, 1))  # for each round, the draws in each state and the number of states kept
_DRAWS_AT_ONCE = 1024
_TIE = 1e-9


class Design(NamedTuple):
    """The population and sample that are simulated: groups of neighbouring scores, from the safest to the riskiest.

    Each group is split into classes of people with one break-even.
    """

    people: np.ndarray  # [groups]: the sums of weights
    design_effects: DesignEffects
    shares: np.ndarray  # [groups, classes]: shares of the population
    stakes: np.ndarray  # [groups, classes]: what a person gains from B when the risk rises by 1
    break_evens: np.ndarray  # [classes]
    cells: np.ndarray  # [groups]: each group's cell. A step in the risk is tried at each edge between cells.
    first_open: int = 0  # the first group that may get B. The capacity rules out those before it.
    capacity: float = 1.0  # the largest share that may get B, which goes to those who gain most
    risk_range: tuple[float, float] = (0.0, 1.0)
    prevalence: float | None = None

    @classmethod
    def of_cut(cls, cuts: Cuts, cells: np.ndarray) -> "Design":
        """The design for people who share one break-even and have a stake of 1.

        No group of scores crosses an edge of `cells[values]`, or the point at which the capacity runs out.
        """
        people, cells = (cuts.riskiest_first(each)[::-1] for each in (cuts.tally.people, cells))
        may_get_b = np.arange(len(people)) >= len(people) - cuts.widest
        runs = np.arange(len(people))
        most = _most_groups(cuts.tally, MOST_GROUPS, cuts.people[cuts.widest] / cuts.people[-1])
        if cuts.widest > most:
            runs = ((people * may_get_b).cumsum() - people) * most // cuts.people[cuts.widest]
        begins = np.append(True, (np.diff(np.where(may_get_b, runs, -1)) != 0) | (np.diff(cells) != 0))
        grouped = cuts.tally.grouped(cuts.riskiest_first((begins.cumsum() - 1)[::-1]))
        shares = (grouped.people / grouped.people.sum())[:, None]
        return cls(
            people=grouped.people,
            design_effects=cuts.tally.design_effects_of(grouped.by_outcome, grouped.all_squares),
            shares=shares,
            stakes=np.ones(shares.shape),
            break_evens=np.array([cuts.break_even]),
            cells=cells[begins],
            first_open=int((~may_get_b[begins]).sum()),
        )

    @classmethod
    def of_people(
        cls, tally: Tally, rises: bool, places: np.ndarray, weights: np.ndarray, lines: tuple[np.ndarray, np.ndarray]
    ) -> "Design":
        """The design for people whose stakes and break-evens differ.

        `places` is the index of each row's score among the tally's values. `lines` holds the rows' stakes, which are
        all above 0, and their break-evens.
        """
        stakes, break_evens = lines
        groups = tally.groups(_most_groups(tally, _GROUPS_WITH_CLASSES))
        groups = groups if rises else groups.max() - groups
        grouped = tally.grouped(groups)
        edges = np.unique(break_evens)
        if len(edges) > _MOST_CLASSES:
            edges = np.unique(np.quantile(break_evens, np.arange(_MOST_CLASSES) / _MOST_CLASSES, method="lower"))
        classes = np.searchsorted(edges, break_evens, "right") - 1
        shape = (len(grouped.people), len(edges))

        def summed(by_row: np.ndarray) -> np.ndarray:
            return np.bincount(groups[places] * shape[1] + classes, by_row, np.prod(shape)).reshape(shape)

        people = summed(weights)
        at_stake = summed(weights * stakes)
        return cls(
            people=grouped.people,
            design_effects=tally.design_effects_of(grouped.by_outcome, grouped.all_squares),
            shares=people / grouped.people.sum(),
            stakes=at_stake / np.where(people > 0, people, 1),
            break_evens=summed(weights * stakes * break_evens).sum(0) / at_stake.sum(0),
            cells=np.zeros(shape[0], int),
        )


class Worst(NamedTuple):
    """The simulated regret in one state, with its standard error, the state's risks, and the details by group."""

    value: float
    std_error: float
    risks: np.ndarray  # [groups]
    treated: np.ndarray  # [groups]: the chance of B
    by_group: np.ndarray  # [groups]: each group's contribution to the regret


def _most_groups(tally: Tally, most: int, open_share: float = 1.0) -> int:
    if tally.squares is None:
        return most
    return int(np.clip(open_share * tally.effective_people / _PEOPLE_A_GROUP, 1, most))


def _isotonic(frequencies: np.ndarray, people: np.ndarray) -> np.ndarray:
    """The isotonic regression of each row of `frequencies`, weighted by `people`. Offsets let one call fit them all."""
    from scipy.optimize import isotonic_regression

    offsets = 2.0 * np.arange(len(frequencies))[:, None]
    fit = isotonic_regression((frequencies + offsets).ravel(), weights=np.tile(people, len(frequencies))).x
    return fit.reshape(frequencies.shape) - offsets


def _treated(design: Design, risks: np.ndarray) -> np.ndarray:
    """`[draws, groups, classes]`: the fraction that gets B under the best allocation for `risks[draws, groups]`."""
    is_better = risks[..., None] > design.break_evens + _TIE
    is_better[:, : design.first_open] = False
    if design.capacity == 1:
        return is_better
    gains = (design.stakes * (risks[..., None] - design.break_evens)).reshape(len(risks), -1)
    order = np.argsort(-gains, axis=1)
    shares = design.shares.ravel()[order]
    room = (design.capacity - shares.cumsum(1) + shares) / np.where(shares > 0, shares, 1)
    parts = np.empty(gains.shape)
    np.put_along_axis(parts, order, room.clip(0, 1), axis=1)
    return is_better * parts.reshape(is_better.shape)


def _simulated(design: Design, risks: np.ndarray, draws: int, random: np.random.Generator) -> Worst:
    """The Monte Carlo regret of treating by the isotonic fit, when the groups' true risks are `risks`."""
    opened = slice(design.first_open, None)
    people = np.round(design.people / design.design_effects.at(risks)).clip(1)[opened].astype(np.int64)
    gains = design.shares * design.stakes * (risks[:, None] - design.break_evens)
    best = _treated(design, risks[None])[0]
    losses = []
    treated = np.zeros(gains.shape)
    for count in np.diff([*range(0, draws, _DRAWS_AT_ONCE), draws]):
        fitted = np.zeros((count, len(risks)))
        if len(people):
            frequencies = random.binomial(people, risks[opened], (count, len(people))) / people
            fitted[:, opened] = _isotonic(frequencies, design.people[opened])
        chosen = _treated(design, fitted)
        losses.append((best * gains).sum() - np.einsum("dgk,gk->d", chosen, gains))
        treated += chosen.sum(0) / draws
    by_group = ((best - treated) * gains).sum(1)
    std_error = float(np.concatenate(losses).std(ddof=1) / np.sqrt(draws))
    chance_of_b = (treated * design.shares).sum(1) / (design.people / design.people.sum())
    return Worst(max(float(by_group.sum()), 0.0), std_error, risks, chance_of_b, by_group)


def _moved(design: Design, risks: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The risks shifted on the arcsine scale, by `distances` standard errors of the frequency in all who may get B."""
    people = (design.people / design.design_effects.at(risks))[design.first_open :].sum()
    angles = np.arcsin(np.sqrt(risks)) + distances / (2 * np.sqrt(max(people, 1)))
    return np.sin(angles.clip(0, np.pi / 2)) ** 2


def _with_the_prevalence(design: Design, risks: np.ndarray) -> np.ndarray:
    """The risks adjusted to the known prevalence: the safest groups fall to 0, or the riskiest rise to 1."""
    shares = design.people / design.people.sum()
    excess = shares @ risks - design.prevalence
    if excess > 0:
        return np.diff(((shares * risks).cumsum() - excess).clip(0), prepend=0) / shares
    spared = (shares * (1 - risks))[::-1].cumsum()
    return 1 - np.diff((spared + excess).clip(0), prepend=0)[::-1] / shares


def _states(design: Design) -> np.ndarray:
    """`[states, groups]`: the candidate worst-case risks, which are flat, take one step or follow the break-evens."""
    groups = len(design.people)
    at_stake = design.shares * design.stakes
    centres = np.quantile(design.break_evens, _CENTRES, weights=at_stake.sum(0), method="inverted_cdf").clip(0, 1)
    places = np.flatnonzero(np.diff(design.cells, prepend=-1, append=-1))
    if len(places) == 2:
        places = np.unique(np.quantile([design.first_open, groups], _STEP_PLACES).round())
    states = [
        _moved(design, np.full(groups, centre), distance * np.where(np.arange(groups) < place, -below, above))
        for centre, place, (below, above), distance in product(np.unique(centres), places, _SIDES, _DISTANCES)
    ]
    if len(design.break_evens) > 1:
        means = at_stake @ design.break_evens / at_stake.sum(1).clip(_TIE)
        following = _isotonic(means.clip(0, 1)[None], design.people)[0]
        curves = (following, np.linspace(centres[0], centres[-1], groups))
        for curve, distance in product(curves, [*_CURVE_DISTANCES, *-_CURVE_DISTANCES]):
            states.append(_moved(design, curve, np.full(groups, distance)))
    if design.prevalence is not None:
        states = [_with_the_prevalence(design, state) for state in states]
    return np.unique(np.clip(states, *design.risk_range), axis=0)


def worst_case(design: Design, draws: int, seed: int) -> Worst:
    """The greatest regret found among candidate risk curves, which are screened in rounds of simulation.

    The value reported is from `draws` fresh samples, so choosing the worst curve does not bias it.
    """
    random = np.random.default_rng([seed, 5])
    states = _states(design)
    for round_draws, kept in _SCREENING_ROUNDS:
        values = np.array([_simulated(design, state, round_draws, random).value for state in states])
        states = states[np.argsort(-values, kind="stable")[:kept]]
    return _simulated(design, states[0], draws, random)
