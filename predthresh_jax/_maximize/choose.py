"""Make the nature that a call asks for. Every refusal comes here, before any work."""

from collections.abc import Callable

import numpy as np

from predthresh_jax._devices.budget import TIME_LIMIT, Budget
from predthresh_jax._devices.runtime import Runtime, from_all_hosts
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._evaluate.chunks import Grid, PrefixLimit
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.on_grid import GridNature
from predthresh_jax._maximize.on_set import SetNature
from predthresh_jax._maximize.resuming import open_checkpoint
from predthresh_jax._maximize.sweep import Sweeper
from predthresh_jax._maximize.with_mismatch import MismatchNature
from predthresh_jax._problem import checks
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import Over, PyTree

_MOST_WORK = 10**11  # linear fits in one sweep: about an hour on two CPU cores


def whole_grid(spec: Spec, settings: Settings, most_prefixes: PrefixLimit, work: Callable[[Grid], float]) -> Grid:
    """The problem's grid, in chunks that all hosts agree on, if a sweep is within the limit on work."""
    runtime = Runtime(settings.dtype)
    grid = Grid(spec, runtime, settings.chunk_size, most_prefixes)
    if runtime.hosts > 1:  # they take chunks in turn, so all use the size that fits on the smallest
        grid = Grid(spec, runtime, int(from_all_hosts(np.array([grid.size])).min()), most_prefixes)
    if (fits := work(grid)) > _MOST_WORK:
        about = "" if grid.is_product or not grid.levels else "about "
        raise TooLargeError(
            f"The grid of {spec.cells} cells has {about}{checks.magnitude(grid.count)} states, and one "
            f"pass over it is {checks.magnitude(int(fits) // _MOST_WORK + 1)} times the limit on work. Lower "
            "States(points=...), restrict the states, or drop the grid: regret_bounds, or over='set'."
        )
    return grid


def grid_nature(evaluator: Evaluator, *, call: PyTree = None, budget: Budget | None = None) -> Nature:
    """`call` identifies the work in a checkpoint."""
    budget = budget or Budget()
    if not evaluator.spec.space.samples_population:
        return MismatchNature(evaluator, budget)
    settings, sampler = evaluator.settings, evaluator.sampler

    def work(grid: Grid) -> float:
        sampler.fitter.expect(sampler.work(grid) / evaluator.model.cost)
        return sampler.work(grid)

    grid = whole_grid(evaluator.spec, settings, sampler.most_prefixes, work)
    checkpoint = open_checkpoint(evaluator, grid, call)
    sweeper = Sweeper(grid, among_hosts=True, progress=settings.progress, checkpoint=checkpoint)
    return GridNature(evaluator, sweeper, budget)


def budget_for(over: Over, time_limit: float | None) -> Budget:
    """From a user's arguments. A grid takes the time that it takes."""
    if checks.choice("over", over, ("grid", "set")) == "grid":
        refuse_unused(over, time_limit=time_limit)
        return Budget()
    return Budget(TIME_LIMIT if time_limit is None else checks.positive("time_limit", time_limit))


def nature_for(
    evaluator: Evaluator, over: Over, budget: Budget, *, call: PyTree = None, chooses: bool = True, verdicts: int = 1
) -> Nature:
    """`chooses` and `verdicts` are as for `SetNature`."""
    if over == "grid":
        return grid_nature(evaluator, call=call)
    refuse_unused(over, checkpoint=evaluator.settings.checkpoint, chunk_size=evaluator.settings.chunk_size)
    return SetNature(evaluator, budget, chooses=chooses, verdicts=verdicts)


def refuse_unused(over: Over, **keywords: object) -> None:
    for name, value in keywords.items():
        if value is not None:
            raise InputError(f"{name} has no effect with over={over!r}. Leave it out.")
