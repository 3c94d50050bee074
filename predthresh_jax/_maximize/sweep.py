"""A sweep is one pass over the grid of states that finds the worst for each of many rules.

It takes a group of chunks at a time, and can be shared among hosts and saved in a checkpoint.
"""

import itertools
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax._devices.checkpoint import Checkpoint, Ranking
from predthresh_jax._devices.progress import Progress
from predthresh_jax._devices.runtime import compiled_quickly, fetch, from_all_hosts, padded
from predthresh_jax._devices.threads import in_order
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax.kernels._arrays import total
from predthresh_jax.kernels._regret import Stakes, cell_regrets, decide

FINALISTS = 32  # how many of the worst states a sweep returns
_SEGMENTS = 32  # a chunk names its worst state in each of this many interleaved parts
_MERGE_EVERY = 16  # groups between merges of the rankings, since a merge sorts
_MOST_SLOTS = 64  # the most rules in one array of results, which each rule's step copies
_SLOT_NUMBERS = 1 << 16  # the most numbers in that array
_PASS_NUMBERS = 1 << 18  # the most numbers in the rankings of one group, `_MERGE_EVERY` of which wait on the host


class SweepScoring(NamedTuple):
    """The welfare, thresholds and rounding unit that turn a rule's chances of B into regrets that can be ranked."""

    stakes: Stakes
    cuts: np.ndarray  # [cells, offsets]
    resolution: float


def _regrets(stakes: Stakes, cuts: Array, states: Array, chances: Array | tuple) -> Array:
    """The regret in each state of a chunk, from the rule's chances of B, or in the limit from its predictions."""
    if isinstance(chances, tuple):  # a cell at a time, since stacking the rows would copy them
        rows = [
            jax.tree.map(itemgetter(slice(cell, cell + 1)), (stakes, cuts, states, q)) for cell, q in enumerate(chances)
        ]
        return reduce(jnp.add, itertools.starmap(_regrets, rows))
    treated = decide(chances[:, None], cuts[..., None]) if chances.ndim == 2 else chances
    return total(cell_regrets(stakes, states, treated))


@compiled_quickly
def _worst_in_chunk(shared: tuple, local: tuple) -> Array:
    """Write one rule's worst states in a chunk of the grid into its slot of `found[slots, segments, 2 + cells]`.

    Each interleaved segment of the chunk gives the rounded regret, position and risks of its first worst state.
    """
    (stakes, cuts, resolution), slot = shared
    states, chances, length, found = local
    values = jnp.floor(_regrets(stakes, cuts, states, chances) / resolution + 0.5)
    values = jnp.pad(values, (0, -len(values) % _SEGMENTS)).reshape(-1, _SEGMENTS)
    position = jnp.arange(values.size, dtype=jnp.int32).reshape(values.shape)
    values = jnp.where(position < length, values, -jnp.inf)
    worst = values.max(0)
    first = jnp.where(values == worst, position, values.size).min(0)  # argmax does not vectorise
    risks = states.at[:, first].get(mode="clip")
    rows = jnp.concatenate([worst[None], first[None].astype(worst.dtype), risks]).T
    return lax.dynamic_update_index_in_dim(found, rows, slot, 0)


@dataclass(frozen=True)
class Sweeper:
    """Makes passes over a grid of states, and ranks the worst states of each rule.

    By default each host covers the whole grid alone, with no progress bar, as suits auxiliary work.
    """

    grid: Grid
    among_hosts: bool = False
    progress: bool | None = False
    checkpoint: Checkpoint | None = None

    def coarsened(self, stride: int) -> "Sweeper":
        return Sweeper(self.grid.coarsened(stride))

    @property
    def most_rules(self) -> int:
        """The most rules that can share one pass. It is 1 with a checkpoint, which counts the groups done by rule."""
        return 1 if self.checkpoint else max(_PASS_NUMBERS // (_SEGMENTS * (2 + self.grid.spec.cells)), 1)

    def sweep(
        self, step: Callable[[Group], list[Ranking]], names: Sequence[str], keep: int, threads: bool
    ) -> list[Ranking]:
        """Pass over the grid, and return the `keep` worst states of each named rule.

        `step` ranks the states of one group of chunks for every rule. Hosts take the groups in turn, and merge their
        rankings only at the end.
        """
        grid = self.grid
        runtime = self.grid.runtime
        checkpoint = self.checkpoint
        host, hosts = (runtime.host, runtime.hosts) if self.among_hosts else (0, 1)
        nothing = Ranking(np.zeros((0, 2 + grid.spec.cells)))
        rankings = [checkpoint.sweeps.get(name, nothing) if checkpoint else nothing for name in names]
        mine = itertools.islice(grid.groups(), host + rankings[0].groups * hosts, None, hosts)
        waiting: list[list[Ranking]] = []

        def merge(finished: bool) -> None:
            for number, name in enumerate(names):
                rankings[number] = rankings[number].merged([found[number] for found in waiting], keep)
                if checkpoint:
                    checkpoint.record(name, rankings[number], finished)
            waiting.clear()

        with Progress(grid.count, "states", self.progress) as bar:
            for group, found in in_order(lambda g: (g, step(grid.ready(g))), mine, runtime.workers(threads)):
                waiting.append(found)
                if checkpoint or len(waiting) == _MERGE_EVERY:
                    merge(finished=False)
                bar.advance(group.first + group.lengths.sum() - bar.done)
        merge(finished=True)
        if hosts == 1:
            return rankings
        return [nothing.merged(self._from_all_hosts(*pair, keep), keep) for pair in zip(rankings, names, strict=True)]

    def _from_all_hosts(self, ranking: Ranking, name: str, keep: int) -> list[Ranking]:
        if np.ptp(from_all_hosts(np.array([zlib.crc32(f"{name} {self.grid.count} {self.grid.prefixes}".encode())]))):
            raise InputError("The hosts swept different grids or thresholds. Make the same calls on every host.")
        rows = padded(ranking.rows.T, keep).T
        rows[len(ranking.rows) :, 0] = -np.inf
        return list(map(Ranking, from_all_hosts(rows), from_all_hosts(np.array([ranking.unconverged]))[:, 0].tolist()))

    @cached_property
    def _empty_slots(self) -> Array:
        """A zeroed array for the rules' worst states in a chunk. Its shape is fixed, so that one program serves all."""
        shape = (_SEGMENTS, 2 + self.grid.spec.cells)
        slots = np.clip(_SLOT_NUMBERS // np.prod(shape), 1, _MOST_SLOTS)
        return self.grid.runtime.place([np.zeros((slots, *shape))])

    def worst_states_of_each(
        self, chances_of: Callable[[Group], Sequence[Chances]], scorings: Sequence[SweepScoring], names: Sequence[str]
    ) -> list[Ranking]:
        """Rank the grid's worst states for up to `most_rules` rules with exact chances of B, in one pass.

        The host waits for the devices once a group, for all the rules together.
        """
        grid = self.grid
        runtime = self.grid.runtime
        empty = self._empty_slots
        shared = scorings if grid.is_small else runtime.share(scorings)

        def step(group: Group) -> list[Ranking]:
            chances = chances_of(group)
            filled = list[Array]()
            for number, (scoring, its) in enumerate(zip(shared, chances, strict=True)):
                slot = np.int32(number % empty.shape[1])
                local = (group.states, its.values, group.lengths, filled.pop() if slot else empty)
                filled.append(runtime.run(_worst_in_chunk, (), (scoring, slot), local))
            rows = np.concatenate(fetch(filled), 1)[:, : len(chances)].swapaxes(0, 1).astype(float)
            rows[..., 1] += (group.first + np.cumsum(group.lengths, dtype=float) - group.lengths)[:, None]
            by_rule = rows.reshape(len(chances), -1, rows.shape[-1])
            return [Ranking(found, its.unconverged, 1) for found, its in zip(by_rule, chances, strict=True)]

        rankings = self.sweep(step, names, FINALISTS, threads=grid.count > 2 * grid.size)
        return [
            ranking._replace(rows=np.column_stack([ranking.rows[:, :2], grid.exactly(ranking.states)]))
            for ranking in rankings
        ]

    def worst_states(
        self, chances_of: Callable[[Group], Chances], stakes: Stakes, cuts: np.ndarray, resolution: float, name: str
    ) -> Ranking:
        """Rank the grid's worst states for one rule. `name` identifies the pass in a checkpoint."""
        scoring = SweepScoring(stakes, cuts, resolution)
        return self.worst_states_of_each(lambda group: [chances_of(group)], [scoring], [name])[0]
