"""Budgets of time and work. A call makes one budget, and hands parts of it down to its steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._devices import clock

FULL_SEARCH = 60.0  # seconds: the default for judging one rule over the whole set
TIME_LIMIT = 2 * FULL_SEARCH  # seconds: the default for choosing a rule and judging it
_WORK_A_SECOND = 2.5e7  # linear fits that are planned for each second: under half of what two CPU cores can do
_WORK_DONE_A_SECOND = 2 * _WORK_A_SECOND  # linear fits that count as one second of a reproducible run
_MAY_VARY = "Another run may give other values."


@dataclass
class _Alarm:
    """A flag that is set when a deadline cuts a job short. `outer` is the enclosing job's flag, which is set too."""

    outer: "_Alarm | None"
    has_rung: bool = False


@dataclass
class _Meter:
    """The virtual clock of a reproducible run, which advances by estimates of work done. `outer` advances with it."""

    outer: "_Meter | None" = None
    seconds: float = 0.0


@dataclass(frozen=True)
class Budget:
    """A job's allowance of time: the `seconds` from which it plans its work, and a `deadline` at which it must stop.

    Plans ignore the clock, so that a seed fixes the answer. The deadline only cuts the work short on a slow
    machine, and ends a proof that does not converge. A budget that has started remembers whether that happened, to it
    or to any part of it, so that the result can say so.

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
        """Build a budget from the user's time limit in seconds. `option` is that argument's name, for messages."""
        return cls(checks.positive(option, time_limit), option=option).made_reproducible(reproducible)

    def made_reproducible(self, wanted: object = True) -> "Budget":
        """A copy that counts estimated work in place of real time, if `wanted`. Call this before the budget starts."""
        return replace(self, _meter=_Meter()) if checks.flag("reproducible", wanted) else self

    @property
    def is_reproducible(self) -> bool:
        return self._meter is not None

    def now(self) -> float:
        return clock.now() if self._meter is None else self._meter.seconds

    def spend(self, *, seconds: float = 0.0, fits: float = 0.0) -> None:
        """Advance a reproducible budget's clock by work done, given as seconds on two CPU cores or as linear fits.

        It has no effect on a budget that uses the real clock.
        """
        meter = self._meter
        while meter is not None:
            meter.seconds += seconds + fits / _WORK_DONE_A_SECOND
            meter = meter.outer

    def start(self) -> "Budget":
        """A running copy that records whether time runs out. If `is_limit`, its deadline is at most `seconds` away."""
        return (self.timed() if self.is_limit else self).watched()

    def watched(self) -> "Budget":
        """A copy for one step, with its own record of whether time runs out. If so, this budget records it too."""
        return replace(self, _alarm=_Alarm(self._alarm))

    def timed(self) -> "Budget":
        """A copy whose deadline is `seconds` from now, or the present deadline if that is sooner."""
        if self._meter is not None:  # a new meter counts from 0, so other jobs on this budget do not affect it
            return replace(self, deadline=min(self.seconds_left, self.seconds), _meter=_Meter(self._meter))
        return replace(self, deadline=min(self.deadline, self.now() + self.seconds))

    @property
    def work(self) -> float:
        """The amount of work to plan for on a CPU, in units of one linear fit to a small sample."""
        return _WORK_A_SECOND * self.seconds

    @property
    def seconds_left(self) -> float:
        return self.deadline - self.now()

    def must_stop(self) -> bool:
        """Whether the deadline has passed. If so the work is recorded as cut short, so ask only while work remains."""
        if self.seconds_left > 0:
            return False
        self.cut_short()
        return True

    def cut_short(self) -> None:
        """Record that time ran out for this budget, and for every budget that it is part of."""
        alarm = self._alarm
        while alarm is not None:
            alarm.has_rung = True
            alarm = alarm.outer

    @property
    def was_cut_short(self) -> bool:
        return self._alarm is not None and self._alarm.has_rung

    def note(self, what_happened: str, *, may_vary: bool = False) -> str:
        """A warning for the user: `what_happened`, then the argument to raise for more time, if there is one.

        `may_vary` adds that another run may differ, unless the budget is reproducible.
        """
        if may_vary and not self.is_reproducible:
            what_happened = f"{what_happened} {_MAY_VARY}"
        return f"{what_happened} Raise {self.option}." if self.option else what_happened

    def planning(self, seconds: float) -> "Budget":
        """A copy that plans for this many seconds of work, with the same deadline."""
        return replace(self, seconds=seconds)

    def at_most(self, seconds: float, fraction: float = 1.0) -> "Budget":
        """A copy that plans for `seconds`, or for `fraction` of the time left if that is less.

        In the second case the work is recorded as cut short.
        """
        available = max(fraction * self.seconds_left, 0)
        if available < seconds:
            self.cut_short()
        return self.planning(min(seconds, available))

    def part(self, fraction: float) -> "Budget":
        """A budget with this fraction of the planned work, and this fraction of the time that is left."""
        return replace(self, seconds=fraction * self.seconds, deadline=self.now() + fraction * self.seconds_left)

    def divide(self, weights: Sequence[float]) -> Iterator["Budget"]:
        """Yield a budget for each of several consecutive steps, in proportion to `weights`.

        Take each one as its step begins, so that it gets the time that earlier steps left unused.
        """
        for step, weight in enumerate(weights):
            yield self.part(weight / sum(weights[step:])).planning(self.seconds * weight / sum(weights))

    def paced(self, steps: int) -> Iterator[float]:
        """Yield the progress, from 0 to 1, at each of the `steps` of a schedule, and stop at the deadline.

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
        """A copy with at least `fraction` of its seconds left, even past the deadline, for a step that must answer."""
        return replace(self, deadline=max(self.deadline, self.now() + fraction * self.seconds))
