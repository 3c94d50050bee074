"""The running bounds on a supremum, which every method tightens."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices import clock
from predthresh_jax._evaluate.evaluator import Evaluator

_POLISH = np.geomspace(0.02, 0.0005, 10)  # as parts of the span of each risk
_ERRORS = 10  # standard errors, which stand for that span if they are less
_KEPT = 8  # states
_SPACING = 0.02  # of the range of all risks: states nearer than this count as one


class Restarts(NamedTuple):
    """Of a search. If few came near the best, it may well have missed a worse state."""

    total: int = 0
    near_best: int = 0


class Bracket:
    """`lower` is always the evaluator's own regret in `states[0]`, and `upper` is always proven.

    A caller that only needs to know that regret is well above `floor` lets the work stop sooner.
    """

    def __init__(
        self, evaluator: Evaluator, thresholds: np.ndarray, tolerance: float, deadline: float, floor: float = np.inf
    ) -> None:
        self.evaluator, self.thresholds, self.region = (
            evaluator,
            thresholds,
            evaluator.spec.convex_set(),
        )
        self.deadline, self._tolerance, self._floor = deadline, tolerance, floor
        self.states, self.values = np.zeros((0, evaluator.spec.state_length)), np.zeros(0)
        self.upper, self.restarts = np.inf, Restarts()
        self.rounding = evaluator.rounding

    @property
    def lower(self) -> float:
        return float(self.values[0]) if len(self.values) else 0.0

    @property
    def tolerance(self) -> float:
        return max(self._tolerance, (self.lower - self._floor) / 4)

    @property
    def is_closed(self) -> bool:
        return bool(len(self.values)) and self.upper - self.lower <= self.tolerance

    @property
    def seconds_left(self) -> float:
        return self.deadline - clock.now()

    @property
    def is_done(self) -> bool:
        return self.is_closed or self.seconds_left <= 0

    @contextmanager
    def within(self, part: float) -> Iterator[None]:
        """Inside, only this part of the time that is left may be used."""
        deadline, self.deadline = self.deadline, clock.now() + part * self.seconds_left
        try:
            yield
        finally:
            self.deadline = deadline

    def offer(self, states: np.ndarray) -> None:
        """Evaluate states, and keep the worst few that differ. Only a plain problem's may lie outside the set."""
        if self.evaluator.spec.is_plain:
            states = np.where(self.region.contains(states, 0.0)[:, None], states, self.region.retract(states))
        values = np.append(self.values, self.evaluator.values(states, self.thresholds))
        self.states, self.values = distinct(np.vstack([self.states, states]), values, _KEPT)

    def is_free(self, states: np.ndarray) -> np.ndarray:
        """Which risks are not at a bound."""
        return (states > self.region.lower) & (states < self.region.upper)

    def polish(self) -> None:
        """Reach the nearest maximum by random steps of falling size. It is for exact values."""
        spec, random = self.evaluator.spec, np.random.default_rng(0)
        span = np.minimum(
            self.region.upper - self.region.lower, _ERRORS * spec.standard_errors(np.mean(spec.break_even_range, 0))
        )
        for size in _POLISH:
            if self.seconds_left > 0:
                steps = random.normal(size=(32, len(span))) + 2 * random.normal(size=(32, 1))
                self.offer(self.states[0] + size * span * steps * self.is_free(self.states[0]) / 2)

    def prove(self, upper: float) -> None:
        self.upper = min(self.upper, float(upper) + self.rounding)


def distinct(
    states: np.ndarray, values: np.ndarray, keep: int, spacing: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The states of highest value, leaving out those very near a higher one."""
    order, kept = np.argsort(-values, kind="stable"), list[int]()
    apart = _SPACING * np.ptp(states) if spacing is None else spacing
    while len(order) and len(kept) < keep:
        kept.append(order[0])
        order = order[(np.abs(states[order] - states[order[0]]) > apart).any(1)]
    return states[kept], values[kept]
