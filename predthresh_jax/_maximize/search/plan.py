"""How many restarts a search has and how long each runs, for its budget and its device."""

import math
from typing import NamedTuple

from predthresh_jax._devices.budget import FULL_SEARCH, Budget
from predthresh_jax._devices.runtime import Runtime

_RESTARTS = 32  # restarts in a full search on a CPU
_ACCELERATOR_WIDTH = 2  # an accelerator has this many times the restarts
_ACCELERATOR_DEPTH = 2  # and this many times the annealing moves for each, which it takes in far fewer steps
_ACCELERATOR_PROPOSALS = 64  # annealing moves that a restart tries in one step there
_WORTH_COMPILING = 5e7  # linear fits: a search with less work does better on the host, with the evaluator's programs


class Plan(NamedTuple):
    """The size of a search, relative to a full one on a CPU.

    A stage makes as many moves as still help, times `depth`, or fewer if its work allows no more.
    """

    width: int  # multiplies the number of restarts
    depth: float  # multiplies the number of moves of each
    proposals: int  # annealing moves that a restart tries in one step
    speed: int  # multiplies the work done in a second
    can_walk: bool  # whether there is enough work to pay for compiling the search loops
    host_part: float = 1.0  # the share of its work that a step does if the host must launch each chunk of it

    @property
    def restarts(self) -> int:
        return _RESTARTS * self.width

    def work(self, budget: Budget) -> float:
        return self.speed * budget.work


def plan_for(budget: Budget, runtime: Runtime, needs_host: bool = False) -> Plan:
    """Size a search for its budget. On a CPU, time beyond a full search's goes equally to more and longer restarts."""
    more = max(budget.seconds / FULL_SEARCH, 1)
    width = round(math.sqrt(more))
    can_walk = budget.work >= _WORTH_COMPILING
    if runtime.on_cpu or needs_host:
        return Plan(width, more / width, proposals=1, speed=1, can_walk=can_walk)
    # An accelerator's time goes to launching steps, so more seconds add restarts, and make none longer.
    width = _ACCELERATOR_WIDTH * round(more)
    speed = _ACCELERATOR_WIDTH * _ACCELERATOR_DEPTH
    return Plan(width, _ACCELERATOR_DEPTH, _ACCELERATOR_PROPOSALS, speed, can_walk, host_part=1 / more)
