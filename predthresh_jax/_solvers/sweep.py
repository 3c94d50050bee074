"""Find the worst states of the grid for one rule, a group of chunks at a time."""

import itertools
import zlib
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax._errors import InputError
from predthresh_jax._solvers.checkpoint import Leaders, digest
from predthresh_jax._solvers.chunks import Group
from predthresh_jax._solvers.engine import Engine
from predthresh_jax._solvers.progress import Progress
from predthresh_jax._solvers.runtime import from_all_hosts, in_order, padded
from predthresh_jax._solvers.samplers.base import Draws, Evidence
from predthresh_jax._solvers.samplers.monte_carlo import PILOT
from predthresh_jax.kernels._arrays import total
from predthresh_jax.kernels._regret import cell_regrets, decide

_SEGMENTS = 32  # a chunk names its worst state in each of this many interleaved parts
_RACE = ((8192, Draws(256, stream=3)), (512, Draws(2048, stream=4)))  # states that get more draws
_FINALISTS = 32


def _lead(shared: tuple, local: tuple) -> Array:
    """`[segments, 2 + cells]`: the regret in quanta, position and risks of each segment's first worst state."""
    (stakes, cuts, quantum), (states, evidence, length) = shared, local
    treated = decide(evidence[:, None], cuts[..., None]) if evidence.ndim == 2 else evidence
    values = jnp.floor(total(cell_regrets(stakes, states, treated)) / quantum + 0.5)
    values = jnp.pad(values, (0, -len(values) % _SEGMENTS)).reshape(-1, _SEGMENTS)
    position = jnp.arange(values.size, dtype=jnp.int32).reshape(values.shape)
    values = jnp.where(position < length, values, -jnp.inf)
    worst = values.max(0)
    first = jnp.where(values == worst, position, values.size).min(0)  # argmax does not vectorise
    risks = states.at[:, first].get(mode="clip")
    return jnp.concatenate([worst[None], first[None].astype(worst.dtype), risks]).T


def sweep(engine: Engine, step: Callable[[Group], Leaders], name: str, keep: int) -> Leaders:
    """Merge the leaders of every group. Hosts take the groups in turn, and meet only at the end."""
    grid, runtime, checkpoint = engine.grid, engine.runtime, engine.checkpoint
    nothing = Leaders(np.zeros((0, 2 + engine.problem.cells)))
    leaders = checkpoint.sweeps.get(name, nothing) if checkpoint else nothing
    mine = itertools.islice(grid.groups(), runtime.host + leaders.groups * runtime.hosts, None, runtime.hosts)
    threads = not engine.simulates and grid.count > 2 * grid.size  # a simulation has threads of its own
    waiting: list[Leaders] = []
    with Progress(grid.count, "states", engine.settings.progress) as bar:
        for group, found in in_order(lambda g: (g, step(grid.ready(g))), mine, runtime.workers(threads)):
            waiting.append(found)
            if checkpoint or len(waiting) == 16:
                leaders, waiting = leaders.merged(waiting, keep), []
            if checkpoint:
                checkpoint.record(name, leaders, finished=False)
            bar.advance(group.first + group.lengths.sum() - bar.done)
    leaders = leaders.merged(waiting, keep)
    if checkpoint:
        checkpoint.record(name, leaders, finished=True)
    if runtime.hosts > 1:
        if np.ptp(from_all_hosts(np.array([zlib.crc32(f"{name} {grid.count} {grid.heads}".encode())]))):
            raise InputError("The hosts swept different grids or thresholds. Make the same calls on every host.")
        rows = padded(leaders.rows.T, keep).T
        rows[len(leaders.rows) :, 0] = -np.inf
        stalled = from_all_hosts(np.array([leaders.unconverged]))[:, 0].tolist()
        leaders = nothing.merged(list(map(Leaders, from_all_hosts(rows), stalled)), keep)
    return leaders


def sweep_evidence(engine: Engine, evidence_of: Callable[[Group], Evidence], cuts: np.ndarray, name: str) -> Leaders:
    shared = (engine.stakes, cuts, engine.quantum)
    if not engine.grid.is_small:
        shared = engine.runtime.share(shared)

    def step(group: Group) -> Leaders:
        evidence = evidence_of(group)
        rows = np.array(engine.runtime.run(_lead, (), shared, (group.states, evidence.values, group.lengths)), float)
        rows[..., 1] += (group.first + np.cumsum(group.lengths, dtype=float) - group.lengths)[:, None]
        return Leaders(rows.reshape(-1, rows.shape[-1]), evidence.unconverged, 1)

    return sweep(engine, step, name, _FINALISTS)


def _race(engine: Engine, thresholds: np.ndarray) -> Leaders:
    """Give more draws to fewer states, round by round. The winner's value is estimated afresh elsewhere."""
    grid = engine.grid

    def rank(rows: np.ndarray, draws: Draws | None, keep: int) -> Leaders:
        values = np.round(engine.values(rows[:, 2:], thresholds, draws) / engine.quantum)
        return Leaders(np.column_stack([values, rows[:, 1:]]), groups=1).merged([], keep)

    def pilot(group: Group) -> Leaders:
        states = grid.states_of(group)
        rows = np.column_stack([np.zeros(len(states)), group.first + np.arange(len(states)), states])
        return rank(rows, PILOT, _RACE[0][0])

    leaders = sweep(engine, pilot, digest(thresholds), _RACE[0][0])
    for (_, draws), keep in zip(_RACE, [_RACE[1][0], _FINALISTS], strict=True):
        if len(leaders.rows) > keep:
            leaders = rank(leaders.rows, draws, keep)
    leaders = rank(leaders.rows, None, _FINALISTS)
    # An early round may have dropped the worst state by bad luck, though hardly all of its neighbours.
    best = climb(engine, thresholds, leaders.states[0])
    return leaders._replace(rows=np.vstack([np.append(leaders.rows[0, :2], best), leaders.rows]))


def climb(engine: Engine, thresholds: np.ndarray, state: np.ndarray, reach: int = 1) -> np.ndarray:
    """Move to the worst neighbour on the grid for as long as that raises regret."""
    while True:
        near = np.vstack([state, engine.grid.neighbours(state, reach)])
        worst = np.round(engine.values(near, thresholds) / engine.quantum).argmax()
        if not worst:
            return state
        state = near[worst]


def worst_on_grid(engine: Engine, thresholds: np.ndarray) -> Leaders:
    if engine.simulates:
        return _race(engine, thresholds)
    cuts = engine.cuts(thresholds)
    leaders = sweep_evidence(engine, engine.sampler.on_grid(engine.grid, cuts), cuts, digest(thresholds))
    return leaders._replace(rows=np.column_stack([leaders.rows[:, :2], engine.grid.exactly(leaders.states)]))


def spread_of_states(engine: Engine, number: int) -> np.ndarray:
    """States `[states, cells]` drawn at random from the grid, or from its first part if it is large."""
    grid, random, found = engine.grid, np.random.default_rng(engine.settings.seed), []
    if grid.is_product:
        return np.unique(np.stack([random.choice(levels, number) for levels in grid.levels], 1), axis=0)
    for group in itertools.islice(grid.groups(), 256):
        states = grid.states_of(group)
        found.append(states[random.random(len(states)) < number / min(grid.count, 256 * grid.size)])
    return np.vstack(found)
