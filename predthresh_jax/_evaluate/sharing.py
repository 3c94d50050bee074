"""Let many rules, and many welfares, share a sampler's work. A sampler itself knows only one rule at a time.

The treatment probability q does not depend on welfare, so it is cached for a small grid. And a cell's q depends on its
own threshold alone. So once q is computed for nine common thresholds, the *sources*, each of the 6,561 vectors of
those thresholds on four cells takes every cell's row from one of the nine.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax._evaluate.samplers.base import Reported, Sampler
from predthresh_jax._evaluate.samplers.limit import Limit

_MOST_MIXED = 16  # the most cells for which sources are mixed, since each cell is an argument of a program
_FORESEEN = 32  # states in one batched call of the sampler, each of which is evaluated at the cuts of all
_MEMORY = 1 << 27  # bytes of results that are kept between sweeps, and that one pass holds at once

ForOneRule: TypeAlias = Callable[[Group], Chances]
ForEachRule: TypeAlias = Callable[[Group], Sequence[Chances]]


class _Sources:
    """The source rules, whose treatment probabilities are computed and then reused cell by cell by other rules.

    Each is stored as its cuts `[cells, offsets]`, which are thresholds on the predictions.
    """

    def __init__(self) -> None:
        self.cuts: list[np.ndarray] = []
        self._numbers: dict[tuple[int, bytes], int] = {}

    def numbers_for(self, cuts: np.ndarray) -> Sequence[int]:
        """The index of the source rule that shares each cell's cuts, or with many cells one index for the whole rule.

        A rule with a cut that no source has becomes a source itself.
        """
        parts = cuts if len(cuts) <= _MOST_MIXED else [cuts]
        keys = [(cell, part.tobytes()) for cell, part in enumerate(parts)]
        if not all(key in self._numbers for key in keys):
            self._numbers.update(dict.fromkeys(keys, len(self.cuts)))
            self.cuts.append(cuts)
        return [self._numbers[key] for key in keys]


class SharedWork:
    """A sampler with caches that let many rules and welfares reuse its treatment probabilities, if those are exact."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self._kept: dict[Hashable, Chances] = {}
        self._lock = threading.Lock()
        self._sources = _Sources()  # from the latest passes over small grids, whose q is still cached
        self._foreseen: dict[bytes, np.ndarray] = {}

    # Passes over a grid

    def on_grid(self, grid: Grid, cuts: Sequence[np.ndarray]) -> tuple[int, ForEachRule]:
        """Prepare one pass over the grid for as many rules as memory allows, from the first of `cuts` on.

        Return their number, and a function from a group of chunks to each rule's treatment probabilities.
        """
        if isinstance(self.sampler, Limit):
            return self._from_predictions(self.sampler, grid, cuts)
        return self._from_sources(grid, cuts)

    def _from_predictions(self, limit: Limit, grid: Grid, cuts: Sequence[np.ndarray]) -> tuple[int, ForEachRule]:
        predictions_of = self._remembering(grid, None, limit.predictions_on(grid))
        if limit.dice is not None:  # then each rule has its own q
            cuts = cuts[: self._most_rules(grid)]

        def for_each(group: Group) -> list[Chances]:
            fitted = predictions_of(group)
            return [limit.for_cuts(fitted, each) for each in cuts]

        return len(cuts), for_each

    def _from_sources(self, grid: Grid, cuts: Sequence[np.ndarray]) -> tuple[int, ForEachRule]:
        most = self._most_rules(grid)
        if not self._keeps_sources(grid) or len(self._sources.cuts) >= most:
            self._sources = _Sources()
        sources = self._sources
        rules = list[Sequence[int]]()
        for its_cuts in cuts:
            numbers = sources.numbers_for(its_cuts)
            if len(sources.cuts) > most:
                break
            rules.append(numbers)
        needed = {number: self._source(grid, sources.cuts[number]) for number in sorted(set().union(*rules))}

        def mix(group: Group) -> list[Chances]:
            found = {number: chances_of(group) for number, chances_of in needed.items()}
            if self.sampler.spec.cells > _MOST_MIXED:
                return [found[number] for (number,) in rules]
            unconverged = max(chances.unconverged for chances in found.values())
            return [Chances(tuple(found[number].values for number in numbers), unconverged) for numbers in rules]

        return len(rules), mix

    def _source(self, grid: Grid, cuts: np.ndarray) -> ForOneRule:
        return self._remembering(grid, cuts.tobytes(), self.sampler.on_grid(grid, cuts))

    @property
    def _room(self) -> int:
        """How many floating-point numbers fit in the memory limit for cached results."""
        return _MEMORY // self.sampler.runtime.dtype.itemsize

    def _most_rules(self, grid: Grid) -> int:
        """The most rules whose treatment probabilities one pass over the grid can hold in memory."""
        return max(self._room // self.sampler.numbers_for_a_rule(grid), 1)

    def _keeps_sources(self, grid: Grid) -> bool:
        """Whether the cache has room for the whole grid's treatment probabilities of the rules so far, and one more."""
        states = grid.count + grid.size * len(grid.runtime.devices)
        numbers = (len(self._sources.cuts) + 1) * self.sampler.spec.stakes.offsets.size * states
        return grid.is_small and numbers <= self._room

    def _remembering(self, grid: Grid, key: Hashable, compute: ForOneRule) -> ForOneRule:
        """Wrap `compute` in a least-recently-used cache under `key`, if the grid is small enough."""

        def recall(group: Group) -> Chances:
            name = (grid, key, group.first)
            chances = self._kept.get(name) or compute(group)
            with self._lock:
                self._kept.pop(name, None)
                self._kept[name] = chances
                if len(self._kept) * sum(leaf.nbytes for leaf in jax.tree.leaves(chances.values)) > _MEMORY:
                    del self._kept[next(iter(self._kept))]
            return chances

        return recall if grid.is_small else compute

    # Values to report

    def foresee(self, states: np.ndarray, cuts: np.ndarray) -> None:
        """Precompute and cache the treatment probabilities of many rules, each in its own state, in batches.

        `states` is `[rules, cells]`, and the thresholds `cuts` are `[rules, cells, estimates of welfare]`. It saves an
        accelerator a wait for each rule, and a CPU a whole padded batch of fits.
        """
        sampler = self.sampler
        if len(states) == 1 or (sampler.runtime.on_cpu and not sampler.fits_on_grid):
            return
        for start in range(0, len(states), _FORESEEN):
            rules = np.arange(start, start + _FORESEEN).clip(max=len(states) - 1)  # of one length, for one program
            treated = sampler.treat(states[rules].T, np.hstack(list(cuts[rules])))
            treated = treated.reshape(sampler.spec.cells, _FORESEEN, -1, _FORESEEN)
            for k, rule in enumerate(rules):
                self._foreseen[states[rule].tobytes() + cuts[rule].tobytes()] = treated[:, k, :, k].copy()

    def foreseen(self, state: np.ndarray, cuts: np.ndarray) -> Reported | None:
        """The result that `foresee` cached for this state and these cuts, or None."""
        treated = self._foreseen.get(state.tobytes() + cuts.tobytes())
        return None if treated is None else self.sampler.report_of(state, treated)
