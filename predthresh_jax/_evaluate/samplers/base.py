"""What the solvers ask of a sampler."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.runtime import fetch
from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._evaluate.listing import Listing
from predthresh_jax._evaluate.samplers.mixing import Sources, mixes
from predthresh_jax._problem.spec import Spec

_NAMED_STREAMS = 1 << 20  # those below this are for fixed purposes
_FORESEEN = 32  # states in one call of `foresee`, each of which is treated with the cuts of all
_MEMORY = 1 << 27  # bytes of results that a sampler keeps between sweeps, and that one pass holds at once


class Draws(NamedTuple):
    """How a simulation evaluates states. Other samplers need no draws."""

    number: int
    stream: int  # draws from different streams are independent
    common: bool = True  # whether all states share their random numbers

    @classmethod
    def new(cls, number: int, random: np.random.Generator) -> "Draws":
        """From a stream that nothing else uses."""
        return cls(number, int(random.integers(_NAMED_STREAMS, 1 << 62)))


class Reported(NamedTuple):
    treated: np.ndarray  # q, [cells, cuts]
    unconverged: int
    std_error: float = 0.0  # of regret
    draws: int = 0
    unfitted: float = 0.0  # the chance of a sample that a model on the host cannot fit
    was_cut_short: bool = False  # whether the deadline came before the last draw


class Sampler(ABC):
    """Averages a predictor's decisions over samples.

    `cuts[cells, cuts]` are thresholds on the prediction itself, after any estimate of welfare.
    """

    method: ClassVar[str] = "exact"  # as results name it
    simulates: ClassVar[bool] = False  # whether values have standard errors, so that a maximum needs care
    has_noisy_ranks: ClassVar[bool] = False  # whether `treat` draws samples, so that near states differ by chance
    fits_on_grid: ClassVar[bool] = False  # whether a pass over a grid fits the predictor, which must then be beside it

    comparing_draws = 0  # that `treat` makes by default
    fits_once = 0  # samples that are fitted once, and then serve every state

    def __init__(self, spec: Spec, fitter: Fitter) -> None:
        self.spec = spec
        self.fitter = fitter
        self.runtime = fitter.runtime
        self.dice = fitter.model.dice
        self._kept: dict[Hashable, Chances] = {}
        self._sources = Sources()  # of the latest passes over small grids, whose q is still kept
        self._foreseen: dict[bytes, np.ndarray] = {}
        self._lock = threading.Lock()

    @abstractmethod
    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        """q `[cells, cuts, states]` for `states[cells, states]`."""

    @abstractmethod
    def work(self, grid: Grid) -> float:
        """The time of a sweep, in linear fits."""

    @abstractmethod
    def state_work(self, draws: int) -> float:
        """The time of `treat` for one state and one rule, in linear fits."""

    def foresee(self, states: np.ndarray, cuts: np.ndarray) -> None:
        """Prepare an exact `treat_afresh` for each of `states[rules, cells]` and `cuts[rules, cells, offsets]`.

        An accelerator then waits once for many of them, and so does a CPU that would fit a whole tile for each.
        """
        if len(states) == 1 or (self.runtime.on_cpu and not self.fits_on_grid):
            return
        for start in range(0, len(states), _FORESEEN):
            rules = np.arange(start, start + _FORESEEN).clip(max=len(states) - 1)  # of one length, for one program
            treated = self.treat(states[rules].T, np.hstack(list(cuts[rules])))
            treated = treated.reshape(self.spec.cells, _FORESEEN, -1, _FORESEEN)
            for k, rule in enumerate(rules):
                self._foreseen[states[rule].tobytes() + cuts[rule].tobytes()] = treated[:, k, :, k].copy()

    def treat_afresh(self, state: np.ndarray, cuts: np.ndarray, gains: np.ndarray, budget: Budget) -> Reported:
        """For a reported value, in which B gains `gains[cells, cuts]`. A simulation may stop when time runs out."""
        treated = self._recall_foreseen(state, cuts)
        return Reported(self.treat(state[:, None], cuts)[..., 0] if treated is None else treated, self.unconverged)

    def _recall_foreseen(self, state: np.ndarray, cuts: np.ndarray) -> np.ndarray | None:
        return self._foreseen.get(state.tobytes() + cuts.tobytes())

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Chances]:
        """Prepare one sweep. A sampler overrides this if the grid's structure saves it work."""
        return lambda group: Chances(np.stack([self.treat(chunk, cuts) for chunk in fetch(group.states)]))

    def on_grid_for_many(
        self, grid: Grid, cuts: Sequence[np.ndarray]
    ) -> tuple[int, Callable[[Group], Sequence[Chances]]]:
        """Prepare one sweep for as many of these rules as memory allows, from the first on, and say how many."""
        most = self._most_rules(grid)
        if not self._keeps_sources(grid) or len(self._sources.cuts) >= most:
            self._sources = Sources()
        sources = self._sources
        rules = list[Sequence[int]]()
        for its_cuts in cuts:
            numbers = sources.numbers_for(its_cuts)
            if len(sources.cuts) > most:
                break
            rules.append(numbers)
        needed = {number: self.on_grid(grid, sources.cuts[number]) for number in sorted(set().union(*rules))}

        def mix(group: Group) -> list[Chances]:
            found = {number: chances_of(group) for number, chances_of in needed.items()}
            if not mixes(self.spec.cells):
                return [found[number] for (number,) in rules]
            unconverged = max(chances.unconverged for chances in found.values())
            return [Chances(tuple(found[number].values for number in numbers), unconverged) for numbers in rules]

        return len(rules), mix

    def _most_rules(self, grid: Grid) -> int:
        """Whose q one pass can hold."""
        return max(_MEMORY // (self._numbers_for_a_rule(grid) * self.runtime.dtype.itemsize), 1)

    def _keeps_sources(self, grid: Grid) -> bool:
        """Whether there is room to keep q on the whole grid for those so far, and one more."""
        states = grid.count + grid.size * len(grid.runtime.devices)
        numbers = (len(self._sources.cuts) + 1) * self.spec.stakes.offsets.size * states
        return grid.is_small and numbers * self.runtime.dtype.itemsize <= _MEMORY

    def _numbers_for_a_rule(self, grid: Grid) -> int:
        """That a device holds during a sweep."""
        return self.spec.stakes.offsets.size * grid.size

    def most_prefixes(self, split: int) -> int | None:
        """If `on_grid` reads chunks as products, the most prefixes of `split` cells that memory allows."""
        return None

    @property
    def precision(self) -> np.dtype:
        """Of `treat`."""
        return self.runtime.dtype

    @property
    def unconverged(self) -> int:
        """Among the fits that do not depend on the state."""
        return 0

    @property
    def skipped_cells(self) -> np.ndarray:
        """`[cells]`: those with no share whose q is not computed."""
        return np.zeros(self.spec.cells, bool)

    @property
    def listed(self) -> tuple[Listing, np.ndarray] | None:
        """Every possible sample and its predictions `[cells, samples]`, if the sampler has them."""
        return None

    def _remembering(
        self, grid: Grid, key: Hashable, compute: Callable[[Group], Chances]
    ) -> Callable[[Group], Chances]:
        """q does not depend on welfare, so a small grid's serves many sweeps. The oldest go first."""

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
