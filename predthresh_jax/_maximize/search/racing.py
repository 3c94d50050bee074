"""Race states on random samples, and breed new ones from the leaders, as a noisy evolution strategy does.

Every state enters with one fit to one random sample. It gets more only while it may still be worse than the leader
that it must beat. So most states cost one fit, and none can lead by one unlucky sample or seed.

A state and its descendants form a *family*, which is the race's form of a restart.
"""

from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._maximize.search.proposals import Proposals
from predthresh_jax._maximize.search.ranking import LEAST_DRAWS, Ranker
from predthresh_jax._maximize.search.walk import Fall
from predthresh_jax._states.state_list import StateList

_DRAWS_RISE = 1.25  # the most by which the draws that a leader needs are multiplied in one generation
_GROWTH = 3  # times its draws so far, that a challenger gets in one generation
_LEADERS_PART = 1 / 8  # of a generation's fits, which wear off the luck that made them leaders
_CHALLENGERS_PART = 5 / 8  # at most, where the rest go to new states
_MOST_ENTRIES = 1 << 12  # that are kept from one generation to the next
_MOST_NUMBERS = 1 << 21  # in any one of their arrays


class Round(NamedTuple):
    """How one part of a race spends its fits. Each `Fall` runs from its first generation to its last."""

    families: Fall  # that have a leader
    precision: Fall  # the standard error that a leader's regret needs, as a part of the worst
    more_draws: float  # the most that a leader needs beyond those of earlier rounds, as a part of this one's fits
    optimism: float  # standard errors by which a state may trail its leader, and still get more draws
    breeds: bool  # whether new states are tried


HEATS = Round(Fall(12, 12), Fall(0.08, 0.08), more_draws=1 / 100, optimism=1.0, breeds=False)
EVOLUTION = Round(Fall(12, 2), Fall(0.08, 0.025), more_draws=1 / 100, optimism=0.5, breeds=True)
FINAL = Round(Fall(2, 2), Fall(0.01, 0.01), more_draws=1 / 6, optimism=0.5, breeds=False)


class _Entries(NamedTuple):
    """The states in the race. Each array has a row for each."""

    points: np.ndarray
    keys: np.ndarray  # hashes of the states
    families: np.ndarray  # the key of the state that each descends from
    is_exact: np.ndarray  # whether one draw gives its regret
    draws: np.ndarray
    sums: np.ndarray  # of the draws' losses
    squares: np.ndarray  # the sums of their squares
    treated: np.ndarray  # [cells, offsets] in each row: the number of draws that gave B
    regrets: np.ndarray  # estimated from those. It is the mean loss, unless nature also picks the welfare.
    margins: np.ndarray  # of the latest draw's predictions, over their thresholds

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
    """Where each distinct value first stands, in order."""
    return np.sort(np.unique(values, return_index=True)[1])


class Race:
    def __init__(self, ranker: Ranker) -> None:
        self.ranker = ranker
        self.random = ranker.random
        self.proposals = Proposals(ranker.space, ranker.random)
        self.entries = self._unscored(np.zeros((0, ranker.coordinates)))
        numbers = max(ranker.coordinates, ranker.evaluator.stakes.offsets.size)
        self._room = max(min(_MOST_ENTRIES, _MOST_NUMBERS // numbers), 1)
        self._enough_draws = float(LEAST_DRAWS)  # after which a challenger gets no more. Half of them let it lead.

    # Entering and drawing

    def _unscored(self, points: np.ndarray, families: np.ndarray | None = None) -> _Entries:
        """Entries with no draws. By default each founds a family of its own."""
        states = self.ranker.space.states(points)
        keys = _keys(states)
        families = keys if families is None else families
        draws, sums, squares, regrets = np.zeros((4, len(points)))
        treated = np.zeros((len(points), *self.ranker.evaluator.stakes.offsets.shape))
        margins = np.zeros(states.risks.shape)
        is_exact = self.ranker.needs_one_draw(states)
        return _Entries(points, keys, families, is_exact, draws, sums, squares, treated, regrets, margins)

    def _only_new(self, entries: _Entries, most: int) -> _Entries:
        """At most so many of them, without repeats and without the states that are in the race already."""
        rows = _first_places(entries.keys)
        return entries.only(rows[~np.isin(entries.keys[rows], self.entries.keys)][:most])

    def _draw(self, rows: np.ndarray, new: _Entries, budget: Budget) -> None:
        """Give one more draw to each of these rows, which may repeat, and a first one to each new state."""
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
        """Give each new state its first draw, in order, until the deadline. The first few always get theirs."""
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
        """The row of each family's worst state, worst first. Those with too few draws to lead come last."""
        rows = np.lexsort([-self.entries.regrets, ~self._may_lead])
        return rows[_first_places(self.entries.families[rows])]

    def _leaders(self, families: int) -> np.ndarray:
        rows = self._ranked()[:families]
        return rows[self._may_lead[rows]]

    def worst_points(self, families: int) -> np.ndarray:
        """One point from each of at most so many families, worst first."""
        return self.entries.points[self._ranked()[:families]]

    def regret_by_family(self) -> np.ndarray:
        """The estimated regret in the worst state of each family that has descendants, and so was searched."""
        entries = self.entries
        rows = self._leaders(len(entries.keys))
        has_descendants = np.isin(entries.families[rows], entries.families[entries.families != entries.keys])
        return entries.regrets[rows[has_descendants]]

    # One generation

    def _ask_for_precision(self, precision: float, most_draws: float) -> None:
        """Raise the draws that a leader needs, toward those that give its regret this relative standard error.

        They rise only once the first state has them all, so that some state may always lead.
        """
        entries = self.entries
        first = self._ranked()[0]
        if entries.draws[first] < self._enough_draws and not entries.is_exact[first]:
            return
        needed = min((entries.deviation / max(precision * entries.regrets[first], 1e-100)) ** 2, most_draws)
        self._enough_draws = float(np.clip(needed, self._enough_draws, _DRAWS_RISE * self._enough_draws))

    def _challengers(self, leaders: np.ndarray, families: int, optimism: float, fits: int) -> np.ndarray:
        """At most so many rows to draw again, with repeats. The states that may be worst come first.

        A state must beat its family's leader. If its family has none, it must beat the last of the others'.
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
        """At most so many new states near the leaders. Twice as many are proposed, since many are no use."""
        parents = self.entries.only(leaders)
        owners = self.random.integers(len(leaders), size=2 * number)
        points, owners = self.proposals.telling_apart(parents.points, parents.margins, owners)
        return self._only_new(self._unscored(points, parents.families[owners]), number)

    def run(self, plan: Round, budget: Budget) -> None:
        """Spend the budget. A round that does not breed ends sooner if no state needs another draw."""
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
