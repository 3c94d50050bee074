"""Multi-start local search on the device: simulated annealing and gradient ascent, in compiled loops of fixed length.

Regret has many local maxima, one for each choice of which cells err and how. A *jump* is an annealing move of one
coordinate, which can change that choice and needs no gradient. A *climb* is a gradient step in all of them, as along a
decision boundary. A *walk* runs phases of each kind, for many restarts side by side.

Most jumps are rejected. So on an accelerator each restart proposes many at once, and takes far fewer steps.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.runtime import Runtime, compiled_quickly, fetch, narrowed
from predthresh_jax.kernels._moves import UNIFORMS_A_JUMP, Box, into_box, jumped

_MOMENTUM = 0.8  # the decay of the moving average of the gradient
_MEMORY = 0.9  # the decay of the moving average of its mean square
_BLOCKED = 0.1  # the weight, in that mean square, of a slope that points out of the box
_LARGEST_MOVE = 3  # the limit on a coordinate's move, in typical steps
_CPU_SEGMENT_WORK, _ACCELERATOR_SEGMENT_WORK = 4e6, 4e8  # linear fits between two checks of the clock
_STEP_WORK = 1e8  # linear fits in one step on an accelerator, which then rarely lacks the memory
_FEW_COORDINATES = 24  # with so few coordinates a walk is short, and compiling takes much of its time
_JUMP_LENGTHS = (1, 4, 16, 64, 256)  # the allowed numbers of annealing steps in a segment. Each is a program.
_CLIMB_LENGTHS = (1, 4, 12)  # the same for gradient steps


class Landscape(NamedTuple):
    """The objective of a local search, with the box of coordinates that is its domain."""

    box: Box
    score: Partial  # maps (points [coordinates, batch], the width of smoothing) to regret [batch]


class Fall(NamedTuple):
    """A geometric schedule from `first` to `last`, as for a temperature or a step size."""

    first: float
    last: float

    def at(self, progress: np.ndarray) -> np.ndarray:
        return self.first * (self.last / self.first) ** progress


class Phase(NamedTuple):
    """One phase of a local search, of gradient ascent if `climbs` and otherwise of annealing, with its schedules."""

    climbs: bool
    moves: int  # the number of moves that each restart tries
    blur: Fall  # the width over which decisions are smoothed
    size: Fall  # the gradient's step size, or the temperature in units of one coordinate's share of regret


def jumps(moves: float, *, blur: Fall, loss: Fall) -> Phase:
    """A phase of simulated annealing. `loss` is its temperature, and `blur` the smoothing of decisions."""
    return Phase(False, int(moves), blur, loss)


def climbs(moves: float, *, blur: Fall, size: Fall) -> Phase:
    """A phase of gradient ascent. `size` is its step size, and `blur` the smoothing of decisions."""
    return Phase(True, int(moves), blur, size)


class _StepPlan(NamedTuple):
    """The settings of each step of a compiled search loop, as arrays `[steps]`."""

    number: Any  # the step's index in the whole walk
    blur: Any
    size: Any
    stays: Any  # whether the step only scores the points afresh


class _Walkers(NamedTuple):
    points: Any  # [coordinates, restarts]
    values: Any  # [restarts]
    velocity: Any  # [coordinates, restarts]
    steepness: Any  # [restarts]: the mean square of recent gradients


class _RestartBatch(NamedTuple):
    """The restarts of a local search that run on one device."""

    landscape: Landscape | None  # None unless each restart has its own
    seeds: Any  # [proposals × restarts]
    walkers: _Walkers


class _ForAllRestarts(NamedTuple):
    landscape: Landscape | None  # None unless all restarts have the same
    steps: _StepPlan


def _uniforms(seeds: Array, step: Array, count: int, dtype: np.dtype) -> Array:
    """Uniform random numbers `[count, seeds]` from a hash of the seeds and the step.

    That is far quicker to compile and run than a JAX key, and random enough for proposals.
    """
    words = seeds + (step * count + jnp.arange(count)[:, None]).astype(jnp.uint32) * np.uint32(0x9E3779B9)
    for _ in range(3):
        words = (words ^ (words >> 16)) * np.uint32(0x45D9F3B)
    return ((words >> 9).astype(dtype) + 0.5) / (1 << 23)


def _anneal(shared: _ForAllRestarts, batch: _RestartBatch) -> _Walkers:
    """Run steps of simulated annealing. A restart takes the proposal that passes the Metropolis test by the most."""
    box, score = batch.landscape or shared.landscape  # type: ignore[misc]
    restarts = len(batch.walkers.values)
    proposals = len(batch.seeds) // restarts

    def step(now: _Walkers, at: _StepPlan) -> tuple[_Walkers, None]:
        uniforms = _uniforms(batch.seeds, at.number, UNIFORMS_A_JUMP + 1, now.points.dtype)
        before = jnp.tile(now.points, proposals)
        points = jnp.where(at.stays, before, jumped(box, before, uniforms[:-1]))
        values = score(points, at.blur)
        allowed_loss = -at.size * jnp.tile(now.values, proposals) / box.pick_count * jnp.log(uniforms[-1])
        merit = values + allowed_loss
        if proposals > 1:
            best = jnp.nan_to_num(merit).reshape(proposals, restarts).argmax(0) * restarts + jnp.arange(restarts)
            points = points[:, best]
            values = values[best]
            merit = merit[best]
        passes = at.stays | (merit >= now.values)
        points = jnp.where(passes, points, now.points)
        return now._replace(points=points, values=jnp.where(passes, values, now.values)), None

    return lax.scan(step, batch.walkers, shared.steps)[0]


def _ascend(shared: _ForAllRestarts, batch: _RestartBatch) -> _Walkers:
    """Run steps of projected gradient ascent with momentum, normalised by the recent gradients' root mean square."""
    box, score = batch.landscape or shared.landscape  # type: ignore[misc]

    def step(now: _Walkers, at: _StepPlan) -> tuple[_Walkers, None]:
        direction = now.velocity * lax.rsqrt(now.steepness + jnp.finfo(now.points.dtype).tiny)
        move = at.size * box.scale * jnp.clip(direction, -_LARGEST_MOVE, _LARGEST_MOVE)
        points = jnp.where(at.stays, now.points, into_box(box, now.points + move))
        values, backward = jax.vjp(lambda points: score(points, at.blur), points)
        slope = jnp.nan_to_num(backward(jnp.ones_like(values))[0] / box.influence, posinf=0, neginf=0)
        is_blocked = jnp.where(slope > 0, points >= box.upper, points <= box.lower)
        square = (jnp.where(is_blocked, _BLOCKED * slope, slope) ** 2).mean(0)
        velocity = jnp.where(at.stays, slope, _MOMENTUM * now.velocity + (1 - _MOMENTUM) * slope)
        steepness = jnp.where(at.stays, square, _MEMORY * now.steepness + (1 - _MEMORY) * square)
        return _Walkers(points, values, velocity, steepness), None

    return lax.scan(step, batch.walkers, shared.steps)[0]


def _loop(is_climb: bool, shared: _ForAllRestarts, batch: _RestartBatch) -> _Walkers:
    return _ascend(shared, batch) if is_climb else _anneal(shared, batch)


@compiled_quickly
def _small_loop(is_climb: bool, shared: _ForAllRestarts, batch: _RestartBatch) -> _Walkers:
    return _loop(is_climb, shared, batch)


class _Segment(NamedTuple):
    climbs: bool
    steps: _StepPlan


class Ends(NamedTuple):
    points: np.ndarray  # [restarts, coordinates], as the device rounded them
    values: np.ndarray  # the objective at each of them


class Walk(NamedTuple):
    """A compiled multi-start local search, by annealing and gradient ascent, with its objective and its batching."""

    runtime: Runtime
    landscape: Landscape
    cost: float  # the cost of scoring one point, in linear fits
    together: int = 16  # restarts in one program on a CPU, whose cores take several such batches
    proposals: int = 1  # annealing moves that a restart tries in one step
    is_separate: bool = False  # whether each restart has its own landscape, on the last axis

    def run(self, points: np.ndarray, phases: Sequence[Phase], random: np.random.Generator, budget: Budget) -> Ends:
        """Run the phases from `points[restarts, coordinates]`, and return the final points and their scores.

        If memory is short, fewer restarts run at once, and then each makes fewer proposals.
        """
        runtime = self.runtime
        width = self.together * self.proposals if runtime.on_cpu else self._filling_the_devices(len(points))
        seeds = random.integers(0, 1 << 32, (self.proposals, len(points)), np.uint32)

        def scoring(at_once: int) -> Ends:
            proposals = min(self.proposals, at_once)
            walk = self._replace(together=at_once // proposals, proposals=proposals)
            return walk._in_batches(points, phases, seeds[:proposals], budget)

        return narrowed(max(min(width, runtime.most_at_once), 1), scoring)

    def _in_batches(self, points: np.ndarray, phases: Sequence[Phase], seeds: np.ndarray, budget: Budget) -> Ends:
        runtime = self.runtime
        restarts = len(points)
        together = self.together
        batches = np.resize(np.arange(restarts), (-(-restarts // together), together))
        segments = list(self._segments(phases, together))
        common = None if self.is_separate else runtime.share(self.landscape)
        waiting = iter(reversed(range(-(-len(batches) // len(runtime.devices)))))

        def batch_of(some: np.ndarray) -> _RestartBatch:
            def own(leaf: np.ndarray) -> np.ndarray:
                return leaf[..., np.tile(some, self.proposals)] if leaf.shape[-1:] == (restarts,) else leaf

            start = points[some].T
            walkers = _Walkers(start, np.zeros(together), 0 * start, np.zeros(together))
            return _RestartBatch(
                jax.tree.map(own, self.landscape) if self.is_separate else None, seeds[:, some].ravel(), walkers
            )

        def run_group(group: _RestartBatch) -> Ends:
            later = next(waiting) // runtime.workers(wanted=True)  # groups that this thread has yet to take
            walkers = self._through(segments, common, group, budget.part(1 / (later + 1)))
            return Ends(walkers.points, walkers.values)

        ends = list(runtime.each(run_group, map(batch_of, batches), threads=True))
        return Ends(
            np.hstack([end.points for end in ends]).T[:restarts].astype(float),
            np.nan_to_num(np.concatenate([end.values for end in ends])[:restarts].astype(float)),
        )

    def _filling_the_devices(self, restarts: int) -> int:
        """How many points an accelerator scores in one step: all its restarts' proposals, if that is not too much."""
        most = max(int(_STEP_WORK / (self.cost * self.proposals)), 1)
        each = -(-restarts // len(self.runtime.devices))
        return self.proposals * -(-each // -(-each // most))

    def _segments(self, phases: Sequence[Phase], together: int) -> Iterator[_Segment]:
        work = _CPU_SEGMENT_WORK if self.runtime.on_cpu else _ACCELERATOR_SEGMENT_WORK
        done = 0
        for phase in phases:
            width = 1 if phase.climbs else self.proposals
            affordable = max(min(work / (self.cost * together * width), _JUMP_LENGTHS[-1] / math.sqrt(width)), 1)
            length = max(each for each in (_CLIMB_LENGTHS if phase.climbs else _JUMP_LENGTHS) if each <= affordable)
            count = -(-phase.moves // (width * length)) * length
            progress = np.linspace(0, 1, count)
            numbers = np.arange(count, dtype=np.int32)
            steps = _StepPlan(done + numbers, phase.blur.at(progress), phase.size.at(progress), numbers == 0)
            for start in range(0, count, length):
                yield _Segment(phase.climbs, _StepPlan(*(each[start : start + length] for each in steps)))
            done += count

    def _through(
        self, segments: list[_Segment], common: Landscape | None, group: _RestartBatch, budget: Budget
    ) -> _Walkers:
        """Run the segments of a local search on one group of restarts, and return their final state.

        If half of the time is gone and the search lags, segments are skipped so that it still ends its schedule.
        """
        started = budget.now()
        seconds = budget.seconds_left
        loop = _small_loop if group.walkers.points.shape[-2] <= _FEW_COORDINATES else _loop
        due = 0
        for number, (is_climb, steps) in enumerate(segments):
            if number < due and not steps.stays[0]:
                budget.cut_short()
                continue
            walkers = self.runtime.run_if_room(loop, (is_climb,), _ForAllRestarts(common, steps), group)
            group = group._replace(walkers=walkers)
            if seconds < np.inf:
                fetch(walkers.values)
                spent = (budget.now() - started) / seconds if seconds > 0 else 1.0
                due = int((2 * spent - 1) * len(segments))
        return group.walkers
