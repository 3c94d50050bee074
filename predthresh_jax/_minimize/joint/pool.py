"""Nature's side of adversarial training: a pool of states, with weights that follow a rule's regret in them.

It is an evolution strategy. After each descent, the states of least weight give way to the new candidates of highest
regret. Some candidates are mutations of heavily weighted states. The others follow random walks from fresh hard states
whatever their regret, because a rule's mistakes far from break-even lie on plateaus that hill climbing would not cross.
"""

from typing import NamedTuple

import numpy as np

from predthresh_jax._evaluate.chunks import Grid
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.mutations import hard_points, mutations
from predthresh_jax._states.state_list import StateList

_NEWCOMERS = 1 / 4  # new candidate states in each round, as a fraction of the pool's size
_REPLACED = 1 / 8  # the fraction of the pool that is replaced in each round
_ON_WALKS = 0.6  # the fraction of the candidates that follow random walks through the set
_RESTARTED = 0.3  # the chance that a walk restarts in a round
_NEWCOMERS_SHARE = 0.3  # the candidates' share of each batch, so the rule does not forget states where it does well
_EVEN_SHARE = 0.02  # the fraction of the weight that is spread uniformly over the pool
_HEAVIEST = 1 / 64  # this top fraction of the pool has equal weights, so that no single state takes them all
_MEMORY = 5  # rounds, over which a state's score is averaged
_MOST_SCORE = 3.0  # a cap on regret, in units of its weighted mean, which limits what one unlucky sample can do
_TEMPERATURES = (0.2, 0.05)  # the softmax temperature, in units of that mean, at the start and at the end
_ENTRY_SCORES = (-3, 2)  # an average candidate's first score, and the cap on any, in temperatures from the mean


class _Members(NamedTuple):
    points: np.ndarray  # [states, coordinates]: the search coordinates, which mutations act on
    states: StateList

    def at(self, rows: np.ndarray) -> "_Members":
        return _Members(self.points[rows], self.states[rows])

    def joined(self, others: "_Members") -> "_Members":
        return _Members(np.vstack([self.points, others.points]), self.states + others.states)


class _FromTheSet:
    """A source of random and mutated states for the training pool, from the whole set of states."""

    def __init__(self, spec: Spec, random: np.random.Generator) -> None:
        self.space = spec.space
        self.random = random

    def _of_points(self, points: np.ndarray) -> _Members:
        return _Members(points, self.space.states(points))

    def fresh(self, number: int) -> _Members:
        return self._of_points(hard_points(self.space, number, self.random))

    def children(self, parents: _Members, mates: _Members) -> _Members:
        return self._of_points(mutations(self.space, parents.points, mates.points, self.random))

    def of_states(self, states: StateList) -> _Members:
        """`states` with their search coordinates, or with those of random states if theirs cannot be recovered."""
        points = self.space.points_of(states)
        return _Members(points if len(points) else self.fresh(len(states)).points, states)


class _FromTheGrid(_FromTheSet):
    """A source of pool states rounded to the grid. One that then leaves the set is replaced by one from `spare`."""

    def __init__(self, spec: Spec, random: np.random.Generator, spare: np.ndarray) -> None:
        super().__init__(spec, random)
        self.spec = spec
        self.spare = spare

    def _of_points(self, points: np.ndarray) -> _Members:
        by_cell = zip(self.spec.levels, points.T, strict=True)
        risks = np.column_stack([levels[np.abs(levels[:, None] - risk).argmin(0)] for levels, risk in by_cell])
        is_inside = self.spec.convex_set().contains(risks)[:, None]
        risks = np.where(is_inside, risks, self.random.choice(self.spare, len(risks)))
        return _Members(risks, StateList.of(risks))


class _FromAList:
    """A source of pool states drawn from the fixed list `risks`. It makes new draws in place of mutations."""

    def __init__(self, spec: Spec, random: np.random.Generator, risks: np.ndarray) -> None:
        self.space = spec.space
        self.random = random
        self.risks = risks

    def fresh(self, number: int) -> _Members:
        risks = self.random.choice(self.risks, number)
        least, most = (self.space.sampled_ends(risks.T)[end].T for end in (0, -1))
        return self.of_states(StateList(risks, np.where(self.random.random(risks.shape) < 0.5, least, most)))

    def children(self, parents: _Members, mates: _Members) -> _Members:
        return self.fresh(len(parents.states))

    def of_states(self, states: StateList) -> _Members:
        return _Members(np.zeros((len(states), 0)), states)


def _source(spec: Spec, grid: Grid | None, size: int, random: np.random.Generator) -> _FromTheSet | _FromAList:
    if grid is None:
        return _FromTheSet(spec, random)
    risks = spec.on_grid.own_states
    if not len(risks):
        risks = grid.random_states(4 * size, int(random.integers(1 << 32)))
    return _FromTheGrid(spec, random, risks) if spec.region and spec.space.is_plain else _FromAList(spec, random, risks)


class Pool:
    """The adversary's evolving, weighted population of `size` states, from `grid` or, if None, the whole set.

    Each round also tries new candidate states, the newcomers, which may replace the members of least weight.
    """

    def __init__(self, spec: Spec, grid: Grid | None, size: int, random: np.random.Generator) -> None:
        self._random = random
        self._source = _source(spec, grid, size, random)
        self._size = size
        self._members = self._source.fresh(size)
        self._scores = np.zeros(size)  # recent regret, in units of `regret`
        self._temperature = _TEMPERATURES[0]
        self._newcomers = self._members.at(np.arange(0))
        self.regret = 0.0  # a moving average of the pool's weighted mean regret

    @staticmethod
    def states_in_a_round(size: int) -> int:
        return size + int(_NEWCOMERS * size)

    @property
    def weights(self) -> np.ndarray:
        """Nature's prior on the pool's states: a softmax of their recent regrets."""
        top = np.sort(self._scores)[-int(_HEAVIEST * self._size) - 1]
        weights = np.exp(np.minimum(self._scores - top, 0) / self._temperature)
        return (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE / self._size

    def worst(self, number: int) -> StateList:
        """Up to `number` distinct states of the pool with the highest recent regret, the worst first."""
        states = self._members.states[np.argsort(-self._scores, kind="stable")]
        return states[np.sort(np.unique(states.rows, axis=0, return_index=True)[1])[:number]]

    def _breed(self, number: int) -> _Members:
        """Make `number` candidate states: the next steps of the random walks, then mutations of high-weight states."""
        random = self._random
        fresh = self._source.fresh(number)
        walks = int(_ON_WALKS * number)
        places = np.arange(walks)
        goes_on = (random.random(walks) > _RESTARTED) & (places < len(self._newcomers.states))
        on_walks = fresh.joined(self._newcomers).at(places + number * goes_on)

        fertility = np.sqrt(self.weights)
        heavy = self._members.at(random.choice(self._size, number - walks, p=fertility / fertility.sum()))
        mates = fresh.joined(self._members.at(random.integers(self._size, size=number)))
        return self._source.children(on_walks.joined(heavy), mates.at(random.integers(2 * number, size=number)))

    def next_round(self, progress: float) -> tuple[StateList, np.ndarray]:
        """Start a round. Return the pool's states followed by new candidates, and the chance of drawing each.

        `progress` runs from 0 to 1 over the whole training.
        """
        self._temperature = _TEMPERATURES[0] * (_TEMPERATURES[1] / _TEMPERATURES[0]) ** progress
        number = self.states_in_a_round(self._size) - self._size
        self._newcomers = self._breed(number)
        chances = np.append((1 - _NEWCOMERS_SHARE) * self.weights, np.full(number, _NEWCOMERS_SHARE / number))
        return self._members.states + self._newcomers.states, chances

    def update(self, regrets: np.ndarray) -> None:
        """Update the weights from the regret in each state of the round, and admit the highest-regret candidates."""
        weights = self.weights
        mean = float(weights @ regrets[: self._size])
        self.regret = self.regret + (mean - self.regret) / _MEMORY if self.regret else mean
        relative = np.minimum(regrets / (self.regret or 1.0), _MOST_SCORE)
        self._scores += (relative[: self._size] - self._scores) / _MEMORY

        new = relative[self._size :]
        chosen = np.argsort(-new, kind="stable")[: int(_REPLACED * self._size)]
        usual, highest = weights @ self._scores + self._temperature * np.array(_ENTRY_SCORES)
        self._admit(self._newcomers.at(chosen), np.minimum(usual + (new[chosen] - 1) / _MEMORY, highest))

    def learn(self, states: StateList) -> None:
        """Put states from a worst-case search into the pool, with the greatest weight."""
        states = states[: int(_REPLACED * self._size)]
        self._admit(self._source.of_states(states), np.full(len(states), self._scores.max()))

    def _admit(self, members: _Members, scores: np.ndarray) -> None:
        kept = np.argsort(self._scores, kind="stable")[len(scores) :]
        self._members = self._members.at(kept).joined(members)
        self._scores = np.append(self._scores[kept], scores)
