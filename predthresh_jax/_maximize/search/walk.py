"""Restarts that move uphill side by side, many steps to a compiled loop.

Regret has many local maxima, one for each choice of which cells err and how. A *jump* moves one cell, which can
change that choice and needs no gradient. A *climb* moves all cells along the gradient, as along a decision boundary.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from predthresh_jax._devices import clock
from predthresh_jax._devices.runtime import Runtime, fetch
from predthresh_jax.kernels._arrays import AnyArray, total
from predthresh_jax.kernels._sets import RiskSet, into_set, with_mean

_KINDS = (0.45, 0.55, 0.65)  # a jump goes to the far bound, anywhere, near break-even, or else a little way
_SMALLEST_NUDGE = 1e-3  # of the phase's last size, or of a standard error
_MOMENTUM, _MEMORY = 0.8, 0.9  # of a climb's direction, and of its measure of the gradient's size
_LARGEST_MOVE = 3  # typical steps
_SEGMENT_SECONDS = 0.25  # between looks at the clock
_GROWTH = 4  # of a segment that was too short to time
_NO_LIMIT = 2.0  # on the difference between two risks


class Moves(NamedTuple):
    """Where the cells may go. The last axis is 1, or has other cells for each restart. Programs trace these."""

    lower: np.ndarray  # [cells, 1 or restarts]
    upper: np.ndarray
    break_even: np.ndarray
    noise: np.ndarray  # about how far an estimate strays, and so how near break-even regret peaks
    cells: np.ndarray  # [1 or restarts]: their number, after which the rest are padding
    ranks: np.ndarray | None  # [features, cells, 1 or restarts], if cells are linked
    limits: np.ndarray  # how much higher a risk may be, for each rank above another cell and for each below it
    allowed: RiskSet
    influence: np.ndarray  # [cells, 1]: each cell's part in regret and in the fit, which scales its gradient


def limits_of(increasing: bool, max_step: float | None) -> np.ndarray:
    step = _NO_LIMIT if max_step is None else max_step
    return np.array([step, 0.0 if increasing else step])


class Terrain(NamedTuple):
    moves: Moves
    score: Partial  # from (states [cells, restarts], width, draw's number) to regret [restarts]


class Phase(NamedTuple):
    """Each pair is a first and a last value, between which the steps fall geometrically."""

    climbs: bool
    steps: int
    widths: tuple[float, float]  # over which decisions are blurred, as parts of the span of the risks
    sizes: tuple[float, float]  # of a climb's steps, or of the losses that jumps accept, in one cell's part of regret


class _Walkers(NamedTuple):
    states: Array  # [cells, restarts]
    values: Array  # [restarts]
    velocity: Array  # [cells, restarts]
    steepness: Array  # [restarts]: the mean square of recent gradients


def _uniforms(seeds: Array, step: Array, count: int, dtype: np.dtype) -> Array:
    """`[count, restarts]` from a hash, which is far quicker than a key to compile and run, and enough for proposals."""
    words = seeds + (step * count + jnp.arange(count)[:, None]).astype(jnp.uint32) * np.uint32(0x9E3779B9)
    for _ in range(3):
        words = (words ^ (words >> 16)) * np.uint32(0x45D9F3B)
    return ((words >> 8).astype(dtype) + 0.5) / (1 << 24)


def _jump(moves: Moves, states: Array, uniforms: Array) -> Array:
    """Move one cell, and push the cells that are linked to it along."""
    which, kind, where, how_far = uniforms
    cell = (which * moves.cells).astype(jnp.int32)

    def of_cell(values: AnyArray) -> Array:
        if values.shape[-1] == 1:
            return jnp.asarray(values)[..., cell, 0]
        return jnp.take_along_axis(jnp.asarray(values), cell.reshape(*[1] * (values.ndim - 1), -1), -2)[..., 0, :]

    now, lower, upper, noise = of_cell(states), of_cell(moves.lower), of_cell(moves.upper), of_cell(moves.noise)
    side, span = 2 * where - 1, upper - lower
    far = jnp.where(now - lower < where * span, upper, lower)
    near = of_cell(moves.break_even) + 3 * side * how_far * noise
    nudged = now + side * span * (_SMALLEST_NUDGE * noise / jnp.maximum(span, noise)) ** how_far
    target = jnp.select([kind < limit for limit in _KINDS], [far, lower + where * span, near], nudged)
    target = jnp.clip(target, lower, upper)
    if moves.ranks is None:
        moved = jnp.where(jnp.arange(len(states))[:, None] == cell, target, states)
    else:
        steps = moves.ranks - of_cell(moves.ranks)[:, None]
        up, down = total(jnp.maximum(steps, 0)), total(jnp.maximum(-steps, 0))
        least, most = (
            target + sign * (moves.limits[0] * a + moves.limits[1] * b)
            for sign, a, b in ((-1, down, up), (1, up, down))
        )
        moved = jnp.clip(jnp.clip(states, least, most), moves.lower, moves.upper)
    return with_mean(moves.allowed, moved)


def _climb(moves: Moves, walkers: _Walkers, size: Array) -> Array:
    direction = walkers.velocity * lax.rsqrt(walkers.steepness + jnp.finfo(size.dtype).tiny)
    return into_set(
        moves.allowed, walkers.states + size * moves.noise * jnp.clip(direction, -_LARGEST_MOVE, _LARGEST_MOVE)
    )


def _walk(has_gradient: bool, shared: tuple, local: tuple) -> _Walkers:
    """Take `count` steps of a phase, `stride` apart from `first`. Its step 0 only scores the states as they are."""
    (common, phase, first, count, stride), (own, seeds, start) = shared, local
    moves, score = own or common
    dtype, span = start.states.dtype, (moves.upper - moves.lower).max()

    def step(number: Array, now: _Walkers) -> _Walkers:
        number = first + number * stride
        progress = jnp.minimum(number / phase.steps, 1).astype(dtype)
        width, size = (early * (late / early) ** progress for early, late in (phase.widths, phase.sizes))
        uniforms = _uniforms(seeds + phase.steps.astype(jnp.uint32), number, 5, dtype)
        if has_gradient:
            states = lax.cond(
                phase.climbs, lambda: _climb(moves, now, size), lambda: _jump(moves, now.states, uniforms[:4])
            )
        else:
            states = _jump(moves, now.states, uniforms[:4])
        states = jnp.where(number == 0, now.states, states)
        # Jumps are compared on the same draws, and each step of a climb has its own.
        arguments = (width * span, jnp.where(phase.climbs, number, phase.steps))
        velocity, steepness = now.velocity, now.steepness
        if has_gradient:
            values, backward = jax.vjp(lambda states: score(states, *arguments), states)
            slope = jnp.nan_to_num(backward(jnp.ones_like(values))[0] / moves.influence, posinf=0, neginf=0)
            is_blocked = jnp.where(slope > 0, states >= moves.upper, states <= moves.lower)
            square = (jnp.where(is_blocked, 0.1 * slope, slope) ** 2).mean(0)
            velocity = jnp.where(number == 0, slope, _MOMENTUM * velocity + (1 - _MOMENTUM) * slope)
            steepness = jnp.where(number == 0, square, _MEMORY * steepness + (1 - _MEMORY) * square)
        else:
            values = score(states, *arguments)
        allowed_loss = -size * now.values / moves.cells * jnp.log(uniforms[4])
        accept = phase.climbs | (number == 0) | (values >= now.values - allowed_loss)
        return _Walkers(
            jnp.where(accept, states, now.states), jnp.where(accept, values, now.values), velocity, steepness
        )

    return lax.fori_loop(0, count, step, start)


class Walk(NamedTuple):
    """How to run phases on one terrain."""

    runtime: Runtime
    terrain: Terrain
    together: int  # restarts in one program on a CPU, whose cores take several such batches
    can_climb: bool
    always_differentiates: bool = False  # for a score that is slow to compile: one program serves jumps too
    is_separate: bool = False  # whether each restart has its own terrain, on the last axis

    def run(
        self, states: np.ndarray, phases: Sequence[Phase], random: np.random.Generator, deadline: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `[restarts, cells]` that `states` end in, and their last scores.

        If the steps would outlast the deadline, some are skipped, so that every phase still comes to its end.
        """
        runtime, restarts = self.runtime, len(states)
        together = self.together if runtime.on_cpu else -(-restarts // len(runtime.devices))
        numbers = np.resize(np.arange(restarts), (-(-restarts // together), together))
        seeds = random.integers(0, 1 << 32, restarts, np.uint32)
        common = None if self.is_separate else runtime.share(self.terrain)
        phases = [phase for phase in phases if phase.steps and (self.can_climb or not phase.climbs)]
        waiting = iter(reversed(range(-(-len(numbers) // len(runtime.devices)))))

        def chunk(some: np.ndarray) -> tuple:
            own = jax.tree.map(lambda leaf: leaf[..., some] if leaf.shape[-1:] == (restarts,) else leaf, self.terrain)
            risks, zeros = states[some].T, np.zeros(together)
            return (
                own if self.is_separate else None,
                seeds[some],
                _Walkers(*cast(list[Array], [risks, zeros, 0 * risks, zeros])),
            )

        def run_batch(group: tuple) -> tuple[Array, Array]:
            later = next(waiting) // runtime.workers(wanted=True)  # batches that this thread has yet to take
            ended = self._through(phases, common, group, later, deadline)
            return ended.states, ended.values

        ends, values = zip(*runtime.each(run_batch, map(chunk, numbers), threads=True), strict=True)
        return np.concatenate(ends, 1).T[:restarts].astype(float), np.concatenate(values)[:restarts].astype(float)

    def _through(
        self, phases: Sequence[Phase], common: Terrain | None, group: tuple, later: int, deadline: float
    ) -> _Walkers:
        """Run in segments, which grow until they are long enough to time."""
        *fixed, walkers = group
        ahead = (later + 1) * sum(phase.steps for phase in phases)
        for phase in phases:
            has_gradient = self.can_climb and (phase.climbs or self.always_differentiates)
            done, count, pace = 0, phase.steps if deadline == np.inf else 1, 0.0  # the seconds that a step takes
            while done < phase.steps:
                started, left = clock.now(), phase.steps - done
                stride = (
                    int(min(1 + pace * (ahead - done) / (deadline - started), left)) if started < deadline else left
                )
                count = min(count, -(-left // stride))
                shared = (common, phase, np.int32(done), np.int32(count), np.int32(stride))
                walkers = self.runtime.run(_walk, (has_gradient,), shared, (*fixed, walkers))
                if deadline < np.inf:
                    fetch(walkers.values)
                seconds = clock.now() - started
                if done > 1 and seconds > _SEGMENT_SECONDS / 4:  # the first two calls may compile
                    pace = seconds / count
                done, count = done + count * stride, max(int(_SEGMENT_SECONDS / pace), 1) if pace else _GROWTH * count
            ahead -= phase.steps
        return walkers
