"""How wide and how long a search is, for its budget and its device."""

import math
from typing import NamedTuple

from predthresh_jax._devices.budget import FULL_SEARCH, Budget
from predthresh_jax._devices.runtime import Runtime

_RESTARTS = 32  # in a full search on a CPU
_ACCELERATOR_WIDTH = 2  # times as many restarts
_ACCELERATOR_DEPTH = 2  # times as many jumps for each, which it takes in far fewer steps
_ACCELERATOR_PROPOSALS = 64  # jumps that a restart tries in one step
_WORTH_COMPILING = 5e7  # linear fits: a search with less work does better on the host, with the evaluator's programs


class Plan(NamedTuple):
    """A stage does as many moves as still help, times the depth, or fewer if its work allows no more."""

    width: int  # times the restarts of a full search on a CPU
    depth: float  # times the jumps that still help there
    proposals: int
    speed: int  # times a CPU's work, for the same seconds
    can_walk: bool
    host_part: float = 1.0  # of its work, that a step does if the host must launch each chunk of it

    @property
    def restarts(self) -> int:
        return _RESTARTS * self.width

    def work(self, budget: Budget) -> float:
        return self.speed * budget.work


def plan_for(budget: Budget, runtime: Runtime, needs_host: bool = False) -> Plan:
    """Seconds beyond those of a full search go in equal measure to more restarts and to longer walks."""
    more = max(budget.seconds / FULL_SEARCH, 1)
    width = round(math.sqrt(more))
    can_walk = budget.work >= _WORTH_COMPILING
    if runtime.on_cpu or needs_host:
        return Plan(width, more / width, proposals=1, speed=1, can_walk=can_walk)
    # An accelerator's time goes to launching steps, so more seconds make its walks wider, and nothing longer.
    width = _ACCELERATOR_WIDTH * round(more)
    speed = _ACCELERATOR_WIDTH * _ACCELERATOR_DEPTH
    return Plan(width, _ACCELERATOR_DEPTH, _ACCELERATOR_PROPOSALS, speed, can_walk, host_part=1 / more)
