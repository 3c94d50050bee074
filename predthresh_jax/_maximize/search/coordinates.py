"""The search where states are not simply risks in a convex set: with `near_logit`, `sparse`, `missing` or `shift`.

It walks the usual terrains through a box of coordinates, every point of which is a state of the set.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._devices import clock
from predthresh_jax._devices.runtime import Runtime, padded
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.search.stages import Stages, best_of
from predthresh_jax._maximize.search.starts import alike_states, random_states
from predthresh_jax._maximize.search.terrains import (
    HARD,
    limit_terrain,
    moves_of,
    regression_terrain,
    simulated_terrain,
)
from predthresh_jax._maximize.search.walk import Moves, Phase, Terrain, Walk
from predthresh_jax._problem.shapes import Coordinates
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._sets import RiskSet
from predthresh_jax.kernels._shapes import Gap, convex_risks, sampled_range

_RESTARTS, _GOING_ON = 32, 8
_MOST_STARTS, _START_NUMBERS = 8192, 1 << 22
_TILE = 128  # points that are turned into states at once
_JUMPS_A_COORDINATE, _CLIMBS = 300, 400  # the most that still help
_DRAWS = 128  # in a step on simulated samples
_FEWEST_STEPS = 20  # a walk with fewer is not worth compiling


def _with_sampled(risks_of: Partial, gap: Gap, break_even: Array, coordinates: Array) -> Array:
    """A last coordinate for each cell places its sampled risk. At 0 that is as misleading as it can be."""
    risks, place = risks_of(coordinates[: -len(break_even)]), coordinates[-len(break_even) :]
    (least, most), place = sampled_range(gap, risks), jnp.where(risks > break_even, place, 1 - place)
    return jnp.concatenate([risks, jnp.clip(least + place * (most - least), least, most)])


def _through(states_of: Partial, score: Partial, span: Array, coordinates: Array, width: Array, number: Array) -> Array:
    return score(states_of(coordinates), width * span, number)


def _states(states_of: Partial, coordinates: Array) -> Array:
    return states_of(coordinates)


class Chart:
    """A box of coordinates that covers a problem's states."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.of_risks, region = spec, moves_of(spec), spec.convex_set()
        best, noise = self.of_risks.break_even[:, 0], self.of_risks.noise[:, 0]
        self._own = Coordinates(best, noise, np.full(spec.cells, 1 / spec.cells))
        self.states_of = Partial(convex_risks, region.as_arrays)
        if spec.shape is not None:
            self._own, self.states_of = spec.shape.coordinates(best, noise), spec.shape.risks_of
        box = np.array(self._own)
        if spec.gap is not None:
            self.states_of = Partial(_with_sampled, self.states_of, spec.gap, self.of_risks.break_even)
            box = np.hstack([box, np.tile([[0.0], [0.3], [1 / spec.cells]], spec.cells)])
        (centre, scale, influence), zeros = box[..., None], np.zeros((box.shape[1], 1))
        self.span, allowed = (
            max((region.upper - region.lower).max(), 1e-12),
            RiskSet(zeros, zeros + 1, None, zeros, None),
        )
        self.moves = Moves(
            zeros, zeros + 1, centre, scale, np.array([len(zeros)], float), None, np.zeros(2), allowed, influence
        )

    def starts(self, number: int, random: np.random.Generator) -> np.ndarray:
        spec = self.spec
        if spec.shape is not None:
            found = spec.shape.starts(self._own, number, random).clip(0, 1)
        else:  # a rule may also err in every cell alike, as far from break-even as the gap allows
            even = np.linspace(self.of_risks.lower[:, 0], self.of_risks.upper[:, 0], number // 4)
            others = random_states(spec, self.of_risks, number, random)
            found = np.vstack([even, alike_states(spec, self.of_risks)[::4], others])[:number]
        if spec.gap is None:
            return found
        return np.hstack([found, random.random((number, spec.cells)) < 2 * random.random((number, 1)) - 1])

    def states(self, points: np.ndarray) -> np.ndarray:
        """In float64, whatever the device's precision, so that they lie in the set."""
        runtime = Runtime("float64")
        shared, tiles = runtime.share(self.states_of), range(0, len(points), _TILE)
        chunks = (padded(points[start : start + _TILE].T, _TILE) for start in tiles)
        return np.hstack(list(runtime.each(lambda group: runtime.run(_states, (), shared, group), chunks))).T[
            : len(points)
        ]

    def terrain(self, of_states: Terrain) -> Terrain:
        return Terrain(self.moves, Partial(_through, self.states_of, of_states.score, np.array(self.span)))


class _Walks:
    """Each takes points, the work that it may spend in linear fits, and the part of the time left."""

    def __init__(self, stages: Stages, chart: Chart) -> None:
        self.stages, self.chart, self.evaluator, self.spec = stages, chart, stages.evaluator, stages.spec

    def _run(self, walk: Walk, points: np.ndarray, steps: float, widths: list[float], time_part: float) -> np.ndarray:
        """Jumps, climbs and small jumps, with decisions blurred through four `widths`."""
        if steps < _FEWEST_STEPS or (seconds := self.stages.bracket.seconds_left) <= 0:
            return points
        # Jumps need many steps for each coordinate, and climbs do not.
        most, has_time = _JUMPS_A_COORDINATE * points.shape[1], steps > 5 * points.shape[1] or not walk.can_climb
        jumps, climbs = int(min(0.35 * steps, most)) * has_time, int(min(steps / (3 if has_time else 1), _CLIMBS))
        phases = [
            Phase(False, jumps, (widths[0], widths[1]), (0.2, 0.01)),
            Phase(True, climbs, (widths[1], widths[2]), (0.3, 0.003)),
            Phase(False, jumps, (widths[3], widths[3]), (1e-3, 1e-6)),
        ]
        return walk.run(points, phases, self.stages.random, clock.now() + time_part * seconds)[0].clip(0, 1)

    def as_regression(self, points: np.ndarray, work: float, time_part: float) -> np.ndarray:
        terrain = self.chart.terrain(regression_terrain(self.spec, self.stages.thresholds, self.stages.link))
        walk = Walk(self.stages.rough, terrain, together=16, can_climb=True, always_differentiates=True)
        steps = work / (3 * self.stages.regression_cost + 2 * self.spec.cells) / len(points)
        return self._run(walk, points, steps, [0.01, 0.004, 0.0003, 0.0002], time_part)

    def in_the_limit(self, points: np.ndarray, work: float, time_part: float) -> np.ndarray:
        of_states, is_limit = limit_terrain(self.evaluator, self.stages.thresholds), self.spec.sample is None
        can_climb = self.stages.has_gradient(of_states)
        walk = Walk(self.evaluator.runtime, self.chart.terrain(of_states), 16, can_climb, always_differentiates=True)
        widths = [0.02, 0.004, 0.0001, HARD] if is_limit else [self.stages.moves.noise.mean() / 4 / self.chart.span] * 4
        return self._run(walk, points, work / (2 * self.stages.draw_cost + 20) / len(points), widths, time_part)

    def on_draws(self, points: np.ndarray, work: float, time_part: float) -> np.ndarray:
        assert self.spec.sizes is not None
        terrain = simulated_terrain(self.evaluator, self.stages.thresholds, self.spec.sizes, _DRAWS, self.stages.random)
        walk = Walk(self.evaluator.runtime, self.chart.terrain(terrain), 2, can_climb=True, always_differentiates=True)
        return self._run(walk, points, work / (_DRAWS * self.stages.draw_cost) / len(points), [HARD] * 4, time_part)


def search_coordinates(bracket: Bracket, work: float) -> None:
    """Raise the bracket's lower bound, in about the time of `work` linear fits."""
    stages, spec, model = Stages(bracket), bracket.evaluator.spec, bracket.evaluator.model
    walks = _Walks(stages, chart := Chart(spec))
    affordable = min(0.1 * work / (stages.fit_cost + 5 * spec.cells), _START_NUMBERS / spec.cells)
    starts = chart.starts(int(np.clip(affordable, _TILE, _MOST_STARTS)), stages.random)
    found = [best_of(starts, stages.blurred_values(chart.states(starts)), _RESTARTS)]
    if model.link and spec.welfare_known:
        found.append(walks.as_regression(found[0], 0.3 * work, time_part=0.4))
    if not model.host and (spec.sample is None or not (model.is_regression and spec.welfare_known)):
        found.append(walks.in_the_limit(found[0], 0.3 * work, time_part=0.5))
    if spec.sample is not None:  # noise may favour states that no blurred limit does
        found.append(starts[:_RESTARTS])
    points = np.vstack(found)
    values = stages.values(chart.states(points), 0.1 * work)
    stages.count_restarts(values.reshape(-1, _RESTARTS).max(0))
    points = best_of(points, values, _GOING_ON)
    if spec.sample is not None and not model.host:
        points = np.vstack([points, walks.on_draws(points, 0.3 * work, time_part=0.6)])
        points = best_of(points, stages.values(chart.states(points), 0.1 * work), _GOING_ON)
    bracket.offer(chart.states(points[: stages.most_offered()]))
    if not bracket.evaluator.sampler.has_noisy_ranks:
        _polish(bracket, chart, points[0], stages.random)


def _polish(bracket: Bracket, chart: Chart, point: np.ndarray, random: np.random.Generator) -> None:
    """Reach the nearest maximum of exact values, by random steps of falling size."""
    for size in np.geomspace(1, 0.003, 16):
        if bracket.seconds_left > 0:
            steps = random.normal(size=(_RESTARTS, len(point))) * (random.random((_RESTARTS, len(point))) < 0.5)
            near = np.vstack([point, point + size * chart.moves.noise.T * steps[1:]]).clip(0, 1)
            point = near[bracket.evaluator.values(chart.states(near), bracket.thresholds).argmax()]
    bracket.offer(chart.states(point[None]))
