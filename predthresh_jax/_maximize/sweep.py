"""One pass over the grid, a group of chunks at a time, shared among hosts and kept in a checkpoint."""

import itertools
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax._devices.checkpoint import Checkpoint, Ranking
from predthresh_jax._devices.progress import Progress
from predthresh_jax._devices.runtime import fetch, from_all_hosts, padded
from predthresh_jax._devices.threads import in_order
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax.kernels._arrays import total
from predthresh_jax.kernels._regret import Stakes, cell_regrets, decide

FINALISTS = 32  # the worst states that a sweep returns
_SEGMENTS = 32  # a chunk names its worst state in each of this many interleaved parts
_MERGE_EVERY = 16  # groups, since a merge sorts


def _worst_in_chunk(shared: tuple, local: tuple) -> Array:
    """`[segments, 2 + cells]`: the ranked regret, position and risks of each segment's first worst state."""
    (stakes, cuts, resolution), (states, chances, length) = shared, local
    treated = decide(chances[:, None], cuts[..., None]) if chances.ndim == 2 else chances
    values = jnp.floor(total(cell_regrets(stakes, states, treated)) / resolution + 0.5)
    values = jnp.pad(values, (0, -len(values) % _SEGMENTS)).reshape(-1, _SEGMENTS)
    position = jnp.arange(values.size, dtype=jnp.int32).reshape(values.shape)
    values = jnp.where(position < length, values, -jnp.inf)
    worst = values.max(0)
    first = jnp.where(values == worst, position, values.size).min(0)  # argmax does not vectorise
    risks = states.at[:, first].get(mode="clip")
    return jnp.concatenate([worst[None], first[None].astype(worst.dtype), risks]).T


@dataclass(frozen=True)
class Sweeper:
    """By default each host sweeps the whole grid alone and in silence, as suits side work."""

    grid: Grid
    among_hosts: bool = False
    progress: bool | None = False
    checkpoint: Checkpoint | None = None

    def coarsened(self, stride: int) -> "Sweeper":
        return Sweeper(self.grid.coarsened(stride))

    def sweep(self, step: Callable[[Group], Ranking], name: str, keep: int, threads: bool) -> Ranking:
        """Merge the rankings of every group. Hosts take the groups in turn, and meet only at the end."""
        grid, runtime, checkpoint = self.grid, self.grid.runtime, self.checkpoint
        host, hosts = (runtime.host, runtime.hosts) if self.among_hosts else (0, 1)
        nothing = Ranking(np.zeros((0, 2 + grid.spec.cells)))
        ranking = checkpoint.sweeps.get(name, nothing) if checkpoint else nothing
        mine = itertools.islice(grid.groups(), host + ranking.groups * hosts, None, hosts)
        waiting: list[Ranking] = []
        with Progress(grid.count, "states", self.progress) as bar:
            for group, found in in_order(lambda g: (g, step(grid.ready(g))), mine, runtime.workers(threads)):
                waiting.append(found)
                if checkpoint or len(waiting) == _MERGE_EVERY:
                    ranking, waiting = ranking.merged(waiting, keep), []
                if checkpoint:
                    checkpoint.record(name, ranking, finished=False)
                bar.advance(group.first + group.lengths.sum() - bar.done)
        ranking = ranking.merged(waiting, keep)
        if checkpoint:
            checkpoint.record(name, ranking, finished=True)
        return nothing.merged(self._from_all_hosts(ranking, name, keep), keep) if hosts > 1 else ranking

    def _from_all_hosts(self, ranking: Ranking, name: str, keep: int) -> list[Ranking]:
        if np.ptp(from_all_hosts(np.array([zlib.crc32(f"{name} {self.grid.count} {self.grid.prefixes}".encode())]))):
            raise InputError("The hosts swept different grids or thresholds. Make the same calls on every host.")
        rows = padded(ranking.rows.T, keep).T
        rows[len(ranking.rows) :, 0] = -np.inf
        return list(map(Ranking, from_all_hosts(rows), from_all_hosts(np.array([ranking.unconverged]))[:, 0].tolist()))

    def worst_states(
        self, chances_of: Callable[[Group], Chances], stakes: Stakes, cuts: np.ndarray, resolution: float, name: str
    ) -> Ranking:
        """For exact probabilities of treating. `name` identifies the sweep in a checkpoint."""
        grid, runtime = self.grid, self.grid.runtime
        shared = (stakes, cuts, resolution) if grid.is_small else runtime.share((stakes, cuts, resolution))

        def step(group: Group) -> Ranking:
            chances = chances_of(group)
            local = (group.states, chances.values, group.lengths)
            rows = fetch(runtime.run(_worst_in_chunk, (), shared, local)).astype(float)
            rows[..., 1] += (group.first + np.cumsum(group.lengths, dtype=float) - group.lengths)[:, None]
            return Ranking(rows.reshape(-1, rows.shape[-1]), chances.unconverged, 1)

        ranking = self.sweep(step, name, FINALISTS, threads=grid.count > 2 * grid.size)
        return ranking._replace(rows=np.column_stack([ranking.rows[:, :2], grid.exactly(ranking.states)]))
