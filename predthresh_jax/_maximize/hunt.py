"""Search the convex set for bad states, with any predictor and any sampler. It proves nothing from above.

Regret has many local maxima, one for each choice of which cells err and how. So the search alternates
jumps of single cells, which change that choice, with gradient steps, which slide along a decision boundary.
All restarts move together as one batch of states.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.bracket import Bracket, distinct
from predthresh_jax.kernels._regret import cell_regrets, decide, margins, option_regrets

_ROUGH, _FINE = 5, 6  # streams
_GRADIENT_STREAMS = 100  # each step has its own, from here on
_JUMP_ROUNDS = 5


class _Hunt:
    def __init__(self, bracket: Bracket, effort: float) -> None:
        self.bracket, self.evaluator, self.region = bracket, bracket.evaluator, bracket.region
        spec, sampler = self.evaluator.spec, self.evaluator.sampler
        self.cells, self.span = spec.cells, self.region.upper - self.region.lower
        self.random = np.random.default_rng([self.evaluator.settings.seed, len(bracket.states)])
        self.kink = -self.evaluator.stakes.intercept.mean(1) / self.evaluator.stakes.slope
        self.noise = np.sqrt(np.clip(self.kink * (1 - self.kink), 1e-6, None) / np.maximum(spec.fit_weights, 1))
        per_restart, draws, cost = 60 * self.cells + 200, 256, sampler.draw_cost  # evaluations, and draws in each
        if spec.sample is None:
            self.noise = 0.05 * self.span
        if sampler.simulates:
            draws = next((n for n in (256, 64) if effort >= 2 * per_restart * n * cost), 16)
            cost *= draws
        self.rough, self.fine = Draws(draws, _ROUGH), Draws(4 * draws, _FINE)
        self.restarts = int(np.clip(effort / cost / per_restart, 2, 32))
        self.tries = int(np.clip(effort / cost / 4, 128, 8192))

    def values(self, states: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        flat = states.reshape(-1, self.cells)
        return self.evaluator.values(flat, self.bracket.thresholds, draws or self.rough).reshape(states.shape[:-1])

    def smoothed(self, states: np.ndarray, width: float | np.ndarray) -> np.ndarray:
        """Limit regret with decisions blurred over `width`: one fit a state, however large the sample."""
        evaluator, risks = self.evaluator, states.reshape(-1, self.cells).T
        above = margins(evaluator.sampler.fitter(risks)[0][:, None], evaluator.cuts(self.bracket.thresholds)[..., None])
        treated = 0.5 + 0.5 * np.tanh(above / np.reshape(width, (-1, 1, 1)) / 2)
        return cell_regrets(evaluator.stakes, risks, treated).sum(0).reshape(states.shape[:-1])

    def limit_starts(self) -> np.ndarray:
        """Starts for a simulation, from many more tries on the blurred limit than its draws could afford."""
        blurred = partial(self.smoothed, width=self.noise / 4)
        states = self.starts(max(self.tries, 8192 // self.cells))
        states, _ = distinct(states, blurred(states), max(self.restarts, 96 // self.cells))
        for shrink in (None, None, None, 2, None, 1, 0.5):
            near = None if shrink is None else states[..., None] + shrink * self.noise[:, None] * [-1, 0, 1]
            states = self.jump(states, self.far_targets(states) if near is None else near, blurred)
        return states

    def starts(self, tries: int) -> np.ndarray:
        """Each cell at an end, near where B breaks even, or anywhere, in proportions that vary by start."""
        region, shape, random = self.region, (tries, self.cells), self.random
        near = self.kink + self.noise * random.normal(size=shape) * np.exp(random.normal(size=(tries, 1)))
        anywhere = region.lower + self.span * random.random(shape)
        kind = (random.random((*shape, 1)) > random.dirichlet([0.7] * 4, (tries, 1)).cumsum(-1)[..., :3]).sum(-1)
        states = np.choose(kind, [region.lower, region.upper, near, anywhere])
        # Half follow the covariates in a random direction, rising or folded, as a model's errors tend to.
        covariates = self.evaluator.spec.covariates.reshape(self.cells, -1)
        scaled = (covariates - covariates.mean(0)) / np.where(covariates.std(0) > 0, covariates.std(0), 1)
        direction = random.normal(size=(tries, scaled.shape[1]))
        if self.evaluator.spec.increasing:
            height = np.abs(direction) @ scaled.T
        else:
            height = np.abs(direction @ scaled.T + 2 * random.normal(size=(tries, 1)))
            height *= random.choice([-1, 1], (tries, 1))
        ordered = np.take_along_axis(np.sort(states), height.argsort().argsort(), 1)
        share = 0.9 if self.evaluator.spec.increasing else 0.5
        return region.retract(np.where(random.random((tries, 1)) < share, ordered, states))

    def jump(self, states: np.ndarray, targets: np.ndarray, values_of: Callable) -> np.ndarray:
        """Try each cell at each of `targets[restarts, cells, targets]`, then the best moves together."""
        region, restarts = self.region, np.arange(len(states))[:, None]
        targets = np.clip(targets, region.lower[:, None], region.upper[:, None])[..., None]
        moved = np.clip(states[:, None, None], targets - region.reach.T[:, None], targets + region.reach[:, None])
        moved = moved if region.mean is None else region.retract(moved)  # the clip pushes linked cells along
        values = values_of(moved)
        best = moved[restarts, np.arange(self.cells), values.argmax(2)]  # [restarts, cell moved, cells]
        changes = (best - states[:, None])[restarts, np.argsort(-values.max(2))]
        counts = np.unique(np.geomspace(1, self.cells, 12).round().astype(int))
        trials = states[:, None] + np.pad(changes.cumsum(1)[:, counts - 1], ((0, 0), (1, 0), (0, 0)))
        trials = region.retract(trials)
        return trials[restarts[:, 0], values_of(trials).argmax(1)]

    def far_targets(self, states: np.ndarray) -> np.ndarray:
        region = self.region
        fixed = np.stack([region.lower, region.upper, self.kink - self.noise, self.kink + self.noise], -1)
        anywhere = region.lower[:, None] + self.span[:, None] * (self.random.random((*states.shape, 3)) + [0, 1, 2]) / 3
        return np.concatenate([np.broadcast_to(fixed, (*states.shape, 4)), anywhere, states[..., None]], -1)

    def gradient(self, states: np.ndarray, step: int, width: float) -> np.ndarray:
        """Of regret by the risks. In the limit the decision is first smoothed over `width`."""
        evaluator, sampler = self.evaluator, self.evaluator.sampler
        if sampler.simulates:
            return self._score_gradient(states, Draws(max(self.rough.number, 64), _GRADIENT_STREAMS + step))
        # Differences, and not autodiff, so that any user's model will do and nothing more is compiled.
        nudge = np.where(states > 0.5, -1, 1) * max(width / 10, 1e-7 if evaluator.runtime.dtype == np.float64 else 1e-4)
        nudged = states[:, None] + np.vstack([np.zeros(self.cells), np.eye(self.cells)]) * nudge[:, None]
        values = self.smoothed(nudged, width) if evaluator.spec.sample is None else self.values(nudged)
        return (values[:, 1:] - values[:, :1]) / nudge

    def _score_gradient(self, states: np.ndarray, draws: Draws) -> np.ndarray:
        """The change in what is at stake, plus the covariance of regret with the binomial score."""
        evaluator, thresholds = self.evaluator, self.bracket.thresholds
        edge = np.minimum(0.25 / np.maximum(evaluator.spec.fit_weights, 1), 0.02)
        risks = np.clip(states, edge, 1 - edge)
        frequencies, sizes, predictions, _ = evaluator.sampler.samples(risks.T, draws)
        cuts = evaluator.cuts(thresholds)[..., None, None].astype(predictions.dtype)
        decisions = decide(predictions.swapaxes(1, 2)[:, None], cuts).astype(float)

        def by_draw(states: np.ndarray) -> np.ndarray:
            return option_regrets(evaluator.stakes, states.T, decisions)

        options = by_draw(risks)
        worst = options.mean(2, keepdims=True).argmax(0)[None]
        parts = np.take_along_axis(options, worst, 0)[0]  # [cells, draws, states]
        nudged = np.take_along_axis(by_draw(risks + 1e-7), worst, 0)[0]
        excess = (parts.sum(0) - parts.sum(0).mean(0)).T
        score = sizes * (frequencies - risks.T[..., None]) / (risks * (1 - risks)).T[..., None]
        return ((nudged - parts).mean(1) / 1e-7 + (excess * score).mean(-1)).T

    def climb(self, states: np.ndarray) -> np.ndarray:
        """Gradient ascent with momentum and shrinking steps, each moved back into the set."""
        in_limit, velocity, size = self.evaluator.spec.sample is None, np.zeros(states.shape), 0.0
        rates = np.geomspace(0.5, 0.002 if in_limit else 0.03, 150 if in_limit else 50 + self.cells)
        scale = np.minimum(self.noise, 0.1 * self.span)
        for step, rate in enumerate(rates):
            if self.bracket.seconds_left <= 0:
                break
            slope = self.gradient(states, step, rate * float(scale.max()) / 2 + 1e-9)
            blocked = np.where(slope > 0, states >= self.region.upper, states <= self.region.lower)
            velocity = 0.7 * velocity + 0.3 * slope
            size = 0.9 * size + 0.1 * (np.where(blocked, 0, slope) ** 2).mean(1, keepdims=True)
            move = velocity / (np.sqrt(size / (1 - 0.9 ** (step + 1))) + 1e-30)
            states = self.region.retract(states + rate * scale * np.clip(move, -3, 3))
        return states

    def run(self) -> None:
        bracket = self.bracket
        states = np.vstack([bracket.states, self.starts(self.tries)])
        first_look = self.rough._replace(number=max(self.rough.number // 4, 16))
        states, _ = distinct(states, self.values(states, first_look), 4 * self.restarts)
        if self.evaluator.simulates:
            states = np.vstack([states, self.limit_starts()])
        states, _ = distinct(states, self.values(states, self.fine), self.restarts)
        for _ in range(_JUMP_ROUNDS):
            if bracket.seconds_left > 0:
                states = self.jump(states, self.far_targets(states), self.values)
        both = np.stack([states, self.climb(states)], 1)
        states = both[np.arange(len(both)), self.values(both, self.fine).argmax(1)]
        # Small moves put risks back on the ends that gradient noise took them off, and up to a boundary.
        for shrink in [1 / 3] if self.evaluator.simulates else np.geomspace(1, 1e-4, 12):
            if bracket.seconds_left > 0 and not (self.evaluator.simulates and self.cells > 12):
                steps = shrink * self.noise[:, None] * np.array([-1, 0, 1])
                states = self.jump(states, states[..., None] + steps, partial(self.values, draws=self.fine))
        bracket.offer(distinct(states, self.values(states, self.fine), 8)[0])


def hunt(bracket: Bracket) -> None:
    _Hunt(bracket, bracket.evaluator.settings.effort.search_work).run()
