"""Nature's side of the training: a pool of states, with weights that follow a rule's regret in them.

It is an evolution strategy. After each descent the lightest states give way to the worst of many newcomers. Some are
mutations of the heavy states. The others wander from fresh hard states whatever their regret, because a rule's mistakes
in states far from break-even lie on plateaus that no climb would cross.
"""

from typing import NamedTuple

import numpy as np

from predthresh_jax._evaluate.chunks import Grid
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.mutations import hard_points, mutations
from predthresh_jax._states.state_list import StateList

_NEWCOMERS = 1 / 4  # of the pool's size, in each round
_REPLACED = 1 / 8  # of the pool, in each round
_WANDERERS = 0.6  # of the newcomers, which follow random walks through the set
_RESTARTED = 0.3  # of those walks, in each round
_NEWCOMERS_SHARE = 0.3  # of the training, so that the rule does not forget the states in which it does well
_EVEN_SHARE = 0.02  # of the weight, which all the pool's states share alike
_HEAVIEST = 1 / 64  # of the pool: these have equal weights, so that no single state takes them all
_MEMORY = 5  # rounds, over which a state's score is averaged
_MOST_SCORE = 3.0  # times the mean regret by weight, which limits what one unlucky sample can do
_TEMPERATURES = (0.2, 0.05)  # of the weights, in units of that mean, at the start and at the end
_ENTRY_SCORES = (-3, 2)  # in temperatures from the mean score: of an average newcomer, and of the worst


class _Members(NamedTuple):
    points: np.ndarray  # [states, coordinates], from which they breed
    states: StateList

    def at(self, rows: np.ndarray) -> "_Members":
        return _Members(self.points[rows], self.states[rows])

    def joined(self, others: "_Members") -> "_Members":
        return _Members(np.vstack([self.points, others.points]), self.states + others.states)


class _FromTheSet:
    """Makes the members of a pool from the whole set of states."""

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
        """States whose coordinates cannot be recovered breed from those of fresh ones."""
        points = self.space.points_of(states)
        return _Members(points if len(points) else self.fresh(len(states)).points, states)


class _FromTheGrid(_FromTheSet):
    """Rounds each state to the grid. One that then leaves the set gives way to a random state of the grid."""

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
    """Draws the members of a pool from a list of states, which cannot breed."""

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
    """`size` states of the grid, or of the whole set if `grid` is None. Each round has newcomers besides."""

    def __init__(self, spec: Spec, grid: Grid | None, size: int, random: np.random.Generator) -> None:
        self._random = random
        self._source = _source(spec, grid, size, random)
        self._size = size
        self._members = self._source.fresh(size)
        self._scores = np.zeros(size)  # recent regret, in units of `regret`
        self._temperature = _TEMPERATURES[0]
        self._newcomers = self._members.at(np.arange(0))
        self.regret = 0.0  # the recent mean by weight

    @staticmethod
    def states_in_a_round(size: int) -> int:
        return size + int(_NEWCOMERS * size)

    @property
    def weights(self) -> np.ndarray:
        """Nature's prior: a softmax of the scores."""
        top = np.sort(self._scores)[-int(_HEAVIEST * self._size) - 1]
        weights = np.exp(np.minimum(self._scores - top, 0) / self._temperature)
        return (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE / self._size

    def worst(self, number: int) -> StateList:
        """The distinct states of highest score, the worst first."""
        states = self._members.states[np.argsort(-self._scores, kind="stable")]
        return states[np.sort(np.unique(states.rows, axis=0, return_index=True)[1])[:number]]

    def _breed(self, number: int) -> _Members:
        """The next newcomers, the wanderers first."""
        random = self._random
        fresh = self._source.fresh(number)
        wanderers = int(_WANDERERS * number)
        places = np.arange(wanderers)
        goes_on = (random.random(wanderers) > _RESTARTED) & (places < len(self._newcomers.states))
        wandering = fresh.joined(self._newcomers).at(places + number * goes_on)

        fertility = np.sqrt(self.weights)
        heavy = self._members.at(random.choice(self._size, number - wanderers, p=fertility / fertility.sum()))
        mates = fresh.joined(self._members.at(random.integers(self._size, size=number)))
        return self._source.children(wandering.joined(heavy), mates.at(random.integers(2 * number, size=number)))

    def next_round(self, progress: float) -> tuple[StateList, np.ndarray]:
        """The pool's states and then the newcomers, and the chance with which the training should draw each."""
        self._temperature = _TEMPERATURES[0] * (_TEMPERATURES[1] / _TEMPERATURES[0]) ** progress
        number = self.states_in_a_round(self._size) - self._size
        self._newcomers = self._breed(number)
        chances = np.append((1 - _NEWCOMERS_SHARE) * self.weights, np.full(number, _NEWCOMERS_SHARE / number))
        return self._members.states + self._newcomers.states, chances

    def update(self, regrets: np.ndarray) -> None:
        """Take the rule's regret in each state of the round, and let the worst newcomers in."""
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
        """Add the states that a search has found, with the greatest weight."""
        states = states[: int(_REPLACED * self._size)]
        self._admit(self._source.of_states(states), np.full(len(states), self._scores.max()))

    def _admit(self, members: _Members, scores: np.ndarray) -> None:
        kept = np.argsort(self._scores, kind="stable")[len(scores) :]
        self._members = self._members.at(kept).joined(members)
        self._scores = np.append(self._scores[kept], scores)
