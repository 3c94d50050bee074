"""How much a call may do. It makes one budget, and hands parts of it down."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._devices import clock

FULL_SEARCH = 60.0  # seconds: the default for judging one rule over the whole set
TIME_LIMIT = 2 * FULL_SEARCH  # the default for choosing a rule and judging it
_WORK_A_SECOND = 2.5e7  # linear fits that are planned for each second: under half of what two CPU cores can do
_WORK_DONE_A_SECOND = 2 * _WORK_A_SECOND  # linear fits that count as one second of a reproducible run
_MAY_VARY = "Another run may give other values."


@dataclass
class _Alarm:
    """It rings when a deadline ends some work, and so do those of the larger jobs that the work is part of."""

    outer: "_Alarm | None"
    has_rung: bool = False


@dataclass
class _Meter:
    """The clock of a reproducible run. It advances by estimates of the work done, and so do the meters around it."""

    outer: "_Meter | None" = None
    seconds: float = 0.0


@dataclass(frozen=True)
class Budget:
    """Work is planned from `seconds` and never from the clock, so that a seed fixes the answer.

    The deadline only cuts the work short on a slow machine, and ends a proof that does not close. A budget that
    has started remembers whether that happened, to it or to any part of it, so that the result can say so.

    A reproducible budget never reads the real clock. Its time passes only when a loop calls `spend`, which every loop
    with no planned end must do. Threads must not share one that has started.
    """

    seconds: float = np.inf
    deadline: float = np.inf  # on the clock that stands still while a program compiles
    is_limit: bool = True  # whether `start` makes the seconds a deadline too
    option: str | None = None  # the argument with which the user can give more time
    _alarm: _Alarm | None = field(default=None, compare=False)
    _meter: _Meter | None = field(default=None, compare=False)

    @classmethod
    def of_limit(cls, time_limit: object, reproducible: object, option: str = "time_limit") -> "Budget":
        """The budget that a user's arguments ask for."""
        return cls(checks.positive(option, time_limit), option=option).made_reproducible(reproducible)

    def made_reproducible(self, wanted: object = True) -> "Budget":
        """Call this before the budget starts."""
        return replace(self, _meter=_Meter()) if checks.flag("reproducible", wanted) else self

    @property
    def is_reproducible(self) -> bool:
        return self._meter is not None

    def now(self) -> float:
        return clock.now() if self._meter is None else self._meter.seconds

    def spend(self, *, seconds: float = 0.0, fits: float = 0.0) -> None:
        """Count work that has been done, as seconds on two CPU cores or as linear fits. The real clock ignores it."""
        meter = self._meter
        while meter is not None:
            meter.seconds += seconds + fits / _WORK_DONE_A_SECOND
            meter = meter.outer

    def start(self) -> "Budget":
        return (self.timed() if self.is_limit else self).watched()

    def watched(self) -> "Budget":
        """For a step whose own `was_cut_short` is wanted."""
        return replace(self, _alarm=_Alarm(self._alarm))

    def timed(self) -> "Budget":
        """With a deadline at most its own seconds from now."""
        if self._meter is not None:  # it counts from 0, so that other jobs on the same budget do not affect it
            return replace(self, deadline=min(self.seconds_left, self.seconds), _meter=_Meter(self._meter))
        return replace(self, deadline=min(self.deadline, self.now() + self.seconds))

    @property
    def work(self) -> float:
        """In linear fits, on a CPU."""
        return _WORK_A_SECOND * self.seconds

    @property
    def seconds_left(self) -> float:
        return self.deadline - self.now()

    def must_stop(self) -> bool:
        """Ask only while work remains, since a yes counts as cutting it short."""
        if self.seconds_left > 0:
            return False
        self.cut_short()
        return True

    def cut_short(self) -> None:
        alarm = self._alarm
        while alarm is not None:
            alarm.has_rung = True
            alarm = alarm.outer

    @property
    def was_cut_short(self) -> bool:
        return self._alarm is not None and self._alarm.has_rung

    def note(self, what_happened: str, *, may_vary: bool = False) -> str:
        """A note with the remedy, if the user has one. `may_vary` warns that the real clock decided the result."""
        if may_vary and not self.is_reproducible:
            what_happened = f"{what_happened} {_MAY_VARY}"
        return f"{what_happened} Raise {self.option}." if self.option else what_happened

    def planning(self, seconds: float) -> "Budget":
        """For other work by the same deadline."""
        return replace(self, seconds=seconds)

    def at_most(self, seconds: float, fraction: float = 1.0) -> "Budget":
        """For work of so many seconds. If that much of the time left is less, the clock has to shorten the plan."""
        available = max(fraction * self.seconds_left, 0)
        if available < seconds:
            self.cut_short()
        return self.planning(min(seconds, available))

    def part(self, fraction: float) -> "Budget":
        """That much of the work, and of the time that is left."""
        return replace(self, seconds=fraction * self.seconds, deadline=self.now() + fraction * self.seconds_left)

    def divide(self, weights: Sequence[float]) -> Iterator["Budget"]:
        """Parts for steps that run in turn. Take each as its step begins, and it gets the time that others left."""
        for step, weight in enumerate(weights):
            yield self.part(weight / sum(weights[step:])).planning(self.seconds * weight / sum(weights))

    def paced(self, steps: int) -> Iterator[float]:
        """The progress from 0 to 1 at each of so many steps of a schedule, until the deadline.

        If half of the time is gone and the work lags, the schedule hurries so that it still comes to its end.
        """
        seconds = self.seconds_left
        for step in range(steps):
            if self.must_stop():
                return
            progress = step / steps
            if seconds < np.inf and (by_the_clock := 1 - 2 * self.seconds_left / seconds) > progress:
                progress = min(by_the_clock, 1.0)
                self.cut_short()
            yield progress

    def with_grace(self, fraction: float = 0.1) -> "Budget":
        """For a step that must give an answer: it gets that fraction of the seconds even when none are left."""
        return replace(self, deadline=max(self.deadline, self.now() + fraction * self.seconds))
