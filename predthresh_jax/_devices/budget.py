"""How much a call may do. It makes one budget, and hands parts of it down."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from predthresh_jax._devices import clock

FULL_SEARCH = 60.0  # seconds: the default for judging one rule over the whole set
TIME_LIMIT = 2 * FULL_SEARCH  # the default for choosing a rule and judging it
_WORK_A_SECOND = 2.5e7  # linear fits that are planned for each second: under half of what two CPU cores can do


@dataclass(frozen=True)
class Budget:
    """Work is planned from `seconds` and never from the clock, so that a seed fixes the answer.

    The deadline only cuts the work short on a slow machine, and ends a proof that does not close.
    """

    seconds: float = np.inf
    deadline: float = np.inf  # on the clock that stands still while a program compiles
    is_limit: bool = True  # whether `start` makes the seconds a deadline too

    def start(self) -> "Budget":
        return self.timed() if self.is_limit else self

    def timed(self) -> "Budget":
        """With a deadline at most its own seconds from now."""
        return replace(self, deadline=min(self.deadline, clock.now() + self.seconds))

    @property
    def work(self) -> float:
        """In linear fits, on a CPU."""
        return _WORK_A_SECOND * self.seconds

    @property
    def seconds_left(self) -> float:
        return self.deadline - clock.now()

    @property
    def is_spent(self) -> bool:
        return self.seconds_left <= 0

    def planning(self, seconds: float) -> "Budget":
        """For other work by the same deadline."""
        return replace(self, seconds=seconds)

    def part(self, fraction: float) -> "Budget":
        """That much of the work, and of the time that is left."""
        return replace(self, seconds=fraction * self.seconds, deadline=clock.now() + fraction * self.seconds_left)

    def divide(self, weights: Sequence[float]) -> Iterator["Budget"]:
        """Parts for steps that run in turn. Take each as its step begins, and it gets the time that others left."""
        for step, weight in enumerate(weights):
            yield self.part(weight / sum(weights[step:])).planning(self.seconds * weight / sum(weights))

    def with_grace(self) -> "Budget":
        """For a step that must give an answer: it gets a tenth of the seconds even when none are left."""
        return replace(self, deadline=max(self.deadline, clock.now() + self.seconds / 10))
