"""Let many rules, and many welfares, share a sampler's work. A sampler itself knows only one rule at a time.

q does not depend on welfare, so that of a small grid is kept. And a cell's q depends on its own threshold alone. So
once the nine common thresholds have been computed as *sources*, each of the 6,561 vectors of them takes every cell's
row from one of the nine.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax._evaluate.samplers.base import Reported, Sampler
from predthresh_jax._evaluate.samplers.limit import Limit

_MOST_MIXED = 16  # cells: each is an argument of a program, so with more a rule is its own source
_FORESEEN = 32  # states in one call of the sampler, each of which is treated with the cuts of all
_MEMORY = 1 << 27  # bytes of results that are kept between sweeps, and that one pass holds at once

ForOneRule: TypeAlias = Callable[[Group], Chances]
ForEachRule: TypeAlias = Callable[[Group], Sequence[Chances]]


class _Sources:
    """The cuts `[cells, offsets]` of the rules whose q is computed."""

    def __init__(self) -> None:
        self.cuts: list[np.ndarray] = []
        self._numbers: dict[tuple[int, bytes], int] = {}

    def numbers_for(self, cuts: np.ndarray) -> Sequence[int]:
        """Each cell's source, or one for them all. A rule with a cut that no source has becomes one."""
        parts = cuts if len(cuts) <= _MOST_MIXED else [cuts]
        keys = [(cell, part.tobytes()) for cell, part in enumerate(parts)]
        if not all(key in self._numbers for key in keys):
            self._numbers.update(dict.fromkeys(keys, len(self.cuts)))
            self.cuts.append(cuts)
        return [self._numbers[key] for key in keys]


class SharedWork:
    """For a sampler whose q is exact."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self._kept: dict[Hashable, Chances] = {}
        self._lock = threading.Lock()
        self._sources = _Sources()  # of the latest passes over small grids, whose q is still kept
        self._foreseen: dict[bytes, np.ndarray] = {}

    # Passes over a grid

    def on_grid(self, grid: Grid, cuts: Sequence[np.ndarray]) -> tuple[int, ForEachRule]:
        """Prepare one sweep for as many of these rules as memory allows, from the first on, and say how many."""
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
        """In numbers."""
        return _MEMORY // self.sampler.runtime.dtype.itemsize

    def _most_rules(self, grid: Grid) -> int:
        """Whose q one pass can hold."""
        return max(self._room // self.sampler.numbers_for_a_rule(grid), 1)

    def _keeps_sources(self, grid: Grid) -> bool:
        """Whether there is room to keep q on the whole grid for those so far, and one more."""
        states = grid.count + grid.size * len(grid.runtime.devices)
        numbers = (len(self._sources.cuts) + 1) * self.sampler.spec.stakes.offsets.size * states
        return grid.is_small and numbers <= self._room

    def _remembering(self, grid: Grid, key: Hashable, compute: ForOneRule) -> ForOneRule:
        """The oldest go first."""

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
        """Compute q for each pair of `states[rules, cells]` and `cuts[rules, cells, offsets]`, many at once.

        An accelerator then waits once for many of them, and so does a CPU that would fit a whole tile for each.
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
        treated = self._foreseen.get(state.tobytes() + cuts.tobytes())
        return None if treated is None else self.sampler.report_of(state, treated)
