"""Propose states near given ones, guided by the model's own predictions.

To *flip* a cell is to move its risk to its bound on the other side of break-even. A good proposal flips a few cells
that the rule gets right and is sure of, since the rule will then probably get them wrong.
"""

import numpy as np

from predthresh_jax._maximize.polish import random_moves
from predthresh_jax._states.space import StateSpace
from predthresh_jax.kernels._moves import UNIFORMS_A_JUMP, jumped, moved_to

_FLIPS = 0.8  # the share of proposals that flip cells, where coordinates are risks. The rest move one coordinate.
_SURENESS = 3.0  # the log odds that the surest cell is flipped, against the least sure
_PUSHING = 2.5  # the fall in those log odds for each linked cell that a flip would move
_CELLS_A_FLIP = 24  # a proposal flips up to one cell in so many, or three
_MOST_LINKED_FLIPS = 3  # the most flips in a proposal if cells are linked, since each in turn pushes others along
_SMALL_MOVES, _SMALL_MOVES_BESIDE_FLIPS = 0.5, 0.25  # the share of racing's proposals that move many risks a little
_MOVE_SIZE = 3.0  # the size of the largest of those moves, in each coordinate's scale
_LEAST_MOVE = 0.5  # the least distance from a parent, in standard errors, over all the cells


class Proposals:
    def __init__(self, space: StateSpace, random: np.random.Generator) -> None:
        self.space = space
        self.random = random
        self.box = space.box
        self.links = space.shape.region.links
        self.cells = len(space.scales.noise)
        # A flip leaves the sampled risks where they are, so it seldom helps if nature chooses those too.
        self.can_flip = space.is_plain and self.links.max_step is None

    def _pushed_counts(self, risks: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """How many linked cells must move too, if each risk goes to its upper bound where `rises`, else its lower."""
        counts = np.zeros(risks.shape)
        if len(self.links.pairs):
            higher, lower = self.links.pairs.T
            for count, own, up in zip(counts, risks, rises, strict=True):
                count += up * np.bincount(lower, own[higher] < self.box.upper[lower, 0], self.cells)
                count += ~up * np.bincount(higher, own[lower] > self.box.lower[higher, 0], self.cells)
        return counts

    def _flipped(self, parents: np.ndarray, margins: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Copies of `parents[owners]`, each with a few risks moved to their bounds on the other side of break-even."""
        random = self.random
        cells = self.cells
        risks = parents[:, :cells]
        rises = risks <= self.space.scales.break_even
        targets = np.where(rises, self.box.upper[:cells, 0], self.box.lower[:cells, 0])
        sureness = np.where(rises, -margins, margins) * np.abs(targets - self.space.scales.break_even)
        ranks = (sureness * self.space.scales.influence).argsort(1).argsort(1) / cells
        log_odds = _SURENESS * ranks - _PUSHING * self._pushed_counts(risks, rises)

        is_linked = self.box.neighbours is not None
        most = _MOST_LINKED_FLIPS if is_linked else max(cells // _CELLS_A_FLIP, 3)
        counts = ((most + 1) ** random.random(len(owners))).astype(int)
        chances = np.exp(log_odds - log_odds.max(1, keepdims=True)).cumsum(1)
        by_parent = (chances / chances[:, -1:] + np.arange(len(risks))[:, None]).ravel()
        picks = np.searchsorted(by_parent, owners + random.random((most, len(owners)))) - owners * cells
        picks = np.where(np.arange(most)[:, None] < counts, picks, picks[0]).clip(0, cells - 1)

        points = parents[owners]
        if not is_linked:
            points[np.arange(len(owners)), picks] = targets[owners, picks]
            return self.space.inside(points)
        for moving in picks:
            points = moved_to(self.box, points.T, moving, targets[owners, moving]).T
        return points

    def near(self, parents: np.ndarray, margins: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Propose one new point near each of `parents[owners]`, by flipping a few risks or moving one coordinate.

        `margins[parents, cells]` say how far the predictions in each parent are above their thresholds.
        """
        flips = self.random.random(len(owners)) < _FLIPS * self.can_flip
        points = parents[owners]
        if flips.any():
            points[flips] = self._flipped(parents, margins, owners[flips])
        if not flips.all():
            uniforms = self.random.random((UNIFORMS_A_JUMP, np.count_nonzero(~flips)))
            points[~flips] = jumped(self.box, points[~flips].T, uniforms).T
        return points

    def telling_apart(
        self, parents: np.ndarray, margins: np.ndarray, owners: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Propose points near `parents[owners]` that sampling can tell from them, and return them with their owners.

        They are as from `near`, or move many risks a little. Those too close to their parents are left out, since
        comparing them on separate draws would take very many.
        """
        space = self.space
        points = self.near(parents, margins, owners)
        is_small = self.random.random(len(owners)) < (_SMALL_MOVES_BESIDE_FLIPS if self.can_flip else _SMALL_MOVES)
        starts = parents[owners[is_small]]
        points[is_small] = space.inside(starts + random_moves(self.box, starts, _MOVE_SIZE, self.random))

        moves = (space.states(points).rows - space.states(parents).rows[owners]) / np.tile(space.scales.noise, 2)
        is_far = (moves**2).sum(1) / 2 > _LEAST_MOVE**2  # a row has each risk twice, as true and as sampled
        return points[is_far], owners[is_far]
