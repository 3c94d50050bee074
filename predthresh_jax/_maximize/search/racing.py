"""An evolution strategy with racing: compare states on random samples, and breed new ones from the leaders.

Every state enters with one fit to one random sample. It gets more only while it may still be worse than the leader that
it must beat. So most states cost one fit, and none can lead by one unlucky sample or seed.

A *family* is a lineage: a state and its descendants, which count as one restart. Its *leader* is its state of highest
estimated regret, among those with enough draws.
"""

from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._maximize.search.proposals import Proposals
from predthresh_jax._maximize.search.ranking import LEAST_DRAWS, Ranker
from predthresh_jax._maximize.search.walk import Fall
from predthresh_jax._states.state_list import StateList

_DRAWS_RISE = 1.25  # the most by which the draws that a leader needs are multiplied in one generation
_GROWTH = 3  # in one generation, a challenger gets up to this many times its draws so far
_LEADERS_PART = 1 / 8  # the leaders' share of a generation's fits, which corrects their selection bias
_CHALLENGERS_PART = 5 / 8  # the challengers' largest share. The rest go to new states.
_MOST_ENTRIES = 1 << 12  # the most states that are kept from one generation to the next
_MOST_NUMBERS = 1 << 21  # the most numbers in any one of their arrays


class Round(NamedTuple):
    """How one round of racing spends its fits. Each `Fall` is a schedule from its first generation to its last."""

    families: Fall  # the number of lineages that have a leader
    precision: Fall  # the standard error that a leader's regret needs, as a fraction of the highest regret
    more_draws: float  # the most draws that a leader needs beyond earlier rounds', as a fraction of this one's fits
    optimism: float  # standard errors by which a state may trail its leader, and still get more draws
    breeds: bool  # whether new states are tried


HEATS = Round(Fall(12, 12), Fall(0.08, 0.08), more_draws=1 / 100, optimism=1.0, breeds=False)
EVOLUTION = Round(Fall(12, 2), Fall(0.08, 0.025), more_draws=1 / 100, optimism=0.5, breeds=True)
FINAL = Round(Fall(2, 2), Fall(0.01, 0.01), more_draws=1 / 6, optimism=0.5, breeds=False)


class _Entries(NamedTuple):
    """The states being raced, with running totals of their simulated losses. Each array has a row for each state."""

    points: np.ndarray
    keys: np.ndarray  # hashes of the states
    families: np.ndarray  # the key of the state that each descends from
    is_exact: np.ndarray  # whether one draw gives its regret
    draws: np.ndarray
    sums: np.ndarray  # the sums of the draws' losses
    squares: np.ndarray  # the sums of their squares
    treated: np.ndarray  # [cells, offsets] in each row: the number of draws that gave B
    regrets: np.ndarray  # estimated from those counts. It is the mean loss, unless nature also picks the welfare.
    margins: np.ndarray  # how far the latest draw's predictions are above their thresholds

    @property
    def deviation(self) -> float:
        """The pooled standard deviation of one draw's loss."""
        spread = (self.squares - self.sums**2 / self.draws).sum()
        return float(np.sqrt(max(spread, 0) / max((self.draws - 1).sum(), 1)))

    def only(self, rows: np.ndarray) -> "_Entries":
        return _Entries(*(each[rows] for each in self))


def _keys(states: StateList) -> np.ndarray:
    """A hash of each state, in which risks within about 1e-9 count as equal."""
    digits = np.round(states.rows * 2.0**30).astype(np.int64)
    return digits @ np.random.default_rng(0).integers(1 << 62, size=digits.shape[1])


def _first_places(values: np.ndarray) -> np.ndarray:
    """The index of the first occurrence of each distinct value, in increasing order."""
    return np.sort(np.unique(values, return_index=True)[1])


class Race:
    """Racing of candidate worst states: more random samples go only to those that may still have the highest regret."""

    def __init__(self, ranker: Ranker) -> None:
        self.ranker = ranker
        self.random = ranker.random
        self.proposals = Proposals(ranker.space, ranker.random)
        self.entries = self._unscored(np.zeros((0, ranker.coordinates)))
        numbers = max(ranker.coordinates, ranker.evaluator.stakes.offsets.size)
        self._room = max(min(_MOST_ENTRIES, _MOST_NUMBERS // numbers), 1)
        self._enough_draws = float(LEAST_DRAWS)  # a challenger stops at this many, and may lead with half

    # Entering and drawing

    def _unscored(self, points: np.ndarray, families: np.ndarray | None = None) -> _Entries:
        """Race entries for these points, with no draws yet. By default each founds a lineage of its own."""
        states = self.ranker.space.states(points)
        keys = _keys(states)
        families = keys if families is None else families
        draws, sums, squares, regrets = np.zeros((4, len(points)))
        treated = np.zeros((len(points), *self.ranker.evaluator.stakes.offsets.shape))
        margins = np.zeros(states.risks.shape)
        is_exact = self.ranker.needs_one_draw(states)
        return _Entries(points, keys, families, is_exact, draws, sums, squares, treated, regrets, margins)

    def _only_new(self, entries: _Entries, most: int) -> _Entries:
        """Up to `most` of these entries, without duplicates and without the states that are in the race already."""
        rows = _first_places(entries.keys)
        return entries.only(rows[~np.isin(entries.keys[rows], self.entries.keys)][:most])

    def _draw(self, rows: np.ndarray, new: _Entries, budget: Budget) -> None:
        """Simulate one more sample for each of these rows of the race, which may repeat, and for each `new` state."""
        known = len(self.entries.keys)
        entries = _Entries(*(np.concatenate(pair) for pair in zip(self.entries, new, strict=True)))
        rows = np.append(rows, np.arange(known, len(entries.keys)))
        drawn = self.ranker.one_draw(entries.points[rows], budget)
        self.ranker.count_tried(drawn.values[rows >= known])

        is_scored = drawn.values > -np.inf
        rows, losses = rows[is_scored], drawn.values[is_scored]
        np.add.at(entries.draws, rows, 1)
        np.add.at(entries.sums, rows, losses)
        np.add.at(entries.squares, rows, losses**2)
        np.add.at(entries.treated, rows, drawn.treated[is_scored])
        entries.margins[rows] = drawn.margins[is_scored]
        rows = np.unique(rows)
        chances = entries.treated[rows] / entries.draws[rows, None, None]
        entries.regrets[rows] = self.ranker.regret_at(self.ranker.space.states(entries.points[rows]), chances)

        self.entries = entries if is_scored.all() else entries.only(entries.draws > 0)
        if len(self.entries.keys) > 2 * self._room:
            hopeful = np.argsort(-self.entries.regrets, kind="stable")[: self._room]
            self.entries = self.entries.only(np.union1d(hopeful, self._ranked()[: self.ranker.plan.restarts]))

    def enter(self, points: np.ndarray, budget: Budget) -> None:
        """Add new states to the race with one simulated sample each, until the deadline. The first few always enter."""
        for start in range(0, len(points), self._room):
            if start and budget.must_stop():
                break
            new = self._only_new(self._unscored(points[start : start + self._room]), self._room)
            self._draw(np.zeros(0, int), new, budget)

    # The standing

    @property
    def _may_lead(self) -> np.ndarray:
        return self.entries.is_exact | (self.entries.draws >= self._enough_draws / 2)

    def _ranked(self) -> np.ndarray:
        """The row of each lineage's state of highest regret, highest first. Those with too few draws come last."""
        rows = np.lexsort([-self.entries.regrets, ~self._may_lead])
        return rows[_first_places(self.entries.families[rows])]

    def _leaders(self, families: int) -> np.ndarray:
        rows = self._ranked()[:families]
        return rows[self._may_lead[rows]]

    def worst_points(self, families: int) -> np.ndarray:
        """The point of highest regret in each of the top `families` lineages, highest first."""
        return self.entries.points[self._ranked()[:families]]

    def regret_by_family(self) -> np.ndarray:
        """The highest estimated regret in each lineage that has descendants, and so was searched."""
        entries = self.entries
        rows = self._leaders(len(entries.keys))
        has_descendants = np.isin(entries.families[rows], entries.families[entries.families != entries.keys])
        return entries.regrets[rows[has_descendants]]

    # One generation

    def _ask_for_precision(self, precision: float, most_draws: float) -> None:
        """Raise the number of draws that a state needs to lead the race, to meet a relative standard error.

        `precision` is that error, and `most_draws` caps the number. It rises only once the top-ranked state has reached
        the present number, so that some state can always lead.
        """
        entries = self.entries
        first = self._ranked()[0]
        if entries.draws[first] < self._enough_draws and not entries.is_exact[first]:
            return
        needed = min((entries.deviation / max(precision * entries.regrets[first], 1e-100)) ** 2, most_draws)
        self._enough_draws = float(np.clip(needed, self._enough_draws, _DRAWS_RISE * self._enough_draws))

    def _challengers(self, leaders: np.ndarray, families: int, optimism: float, fits: int) -> np.ndarray:
        """The rows of the states that may still beat a leader, repeated once for each new draw, up to `fits` in all.

        They are ranked by regret plus `optimism` standard errors. That must reach the regret of their lineage's leader
        or, if it has none, of the last of the `families` leaders.
        """
        entries = self.entries
        regrets = entries.regrets
        to_beat = np.full(len(regrets), regrets[leaders[-1]] if len(leaders) == families else -np.inf)
        for leader in leaders:
            to_beat[entries.families == entries.families[leader]] = regrets[leader]
        hopes = regrets + optimism * entries.deviation / np.sqrt(entries.draws)
        rows = np.flatnonzero((hopes >= to_beat) & (entries.draws < self._enough_draws) & ~entries.is_exact)
        rows = rows[np.argsort(-hopes[rows], kind="stable")[:fits]]
        more = np.minimum(_GROWTH * entries.draws[rows], np.ceil(self._enough_draws - entries.draws[rows]))
        return np.repeat(rows, more.astype(int))[:fits]

    def _children(self, leaders: np.ndarray, number: int) -> _Entries:
        """Breed up to `number` new states near the leading ones. Twice as many are proposed, since many are no use."""
        parents = self.entries.only(leaders)
        owners = self.random.integers(len(leaders), size=2 * number)
        points, owners = self.proposals.telling_apart(parents.points, parents.margins, owners)
        return self._only_new(self._unscored(points, parents.families[owners]), number)

    def run(self, plan: Round, budget: Budget) -> None:
        """Run one round of racing within the budget. A round with no breeding ends once no state needs another draw."""
        fits = self.ranker.work(budget) / self.ranker.fit_cost
        width = self.ranker.generation_size(fits)
        most_draws = self._enough_draws + plan.more_draws * fits
        for progress in map(np.array, budget.paced(max(int(fits / width), 1))):
            self._ask_for_precision(float(plan.precision.at(progress)), most_draws)
            families = round(float(plan.families.at(progress)))
            leaders = self._leaders(families)
            if plan.breeds and len(leaders):
                noisy = leaders[~self.entries.is_exact[leaders]]
                again = np.resize(self.random.permutation(noisy), int(_LEADERS_PART * width) if len(noisy) else 0)
                challengers = self._challengers(leaders, families, plan.optimism, int(_CHALLENGERS_PART * width))
                rows = np.append(again, challengers)
                self._draw(rows, self._children(leaders, width - len(rows)), budget)
            elif len(rows := self._challengers(leaders, families, plan.optimism, width)):
                self._draw(rows, self.entries.only(rows[:0]), budget)
