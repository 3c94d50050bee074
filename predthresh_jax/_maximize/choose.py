"""Build the `Nature`, the finder of worst states, that a call asks for. Bad requests fail here, before any work."""

from collections.abc import Callable

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._common.placement import Work
from predthresh_jax._devices.budget import TIME_LIMIT, Budget
from predthresh_jax._devices.checkpoint import stored_chunk_size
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
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import Over, PyTree

_MOST_WORK = 10**11  # the most linear fits in one pass over the grid: about an hour on two CPU cores
_PROGRAMS_A_PASS = 3  # programs that are compiled for a pass

SweepWork = Callable[[Grid], float]  # estimates the time of one pass over a grid, in linear fits


def whole_grid(spec: Spec, runtime: Runtime, settings: Settings, most_prefixes: PrefixLimit, work: SweepWork) -> Grid:
    """Build the problem's grid of states on the quickest devices, in chunks whose size all hosts agree on.

    It raises `TooLargeError` if `work`, the estimated cost of one pass, is over the limit.
    """
    size = settings.chunk_size or stored_chunk_size(settings.checkpoint)
    grid = Grid(spec, runtime, size, most_prefixes)
    placed = runtime.placed(Work(work(grid), _PROGRAMS_A_PASS, grid.count))
    if placed is not runtime and runtime.on_cpu:
        runtime = placed
        grid = Grid(spec, placed, size, most_prefixes)
    if runtime.hosts > 1:  # they take chunks in turn, so all use the size that fits on the smallest
        grid = Grid(spec, runtime, int(from_all_hosts(np.array([grid.size])).min()), most_prefixes)
    if (fits := work(grid)) > _MOST_WORK:
        about = "" if grid.is_product or not grid.levels else "about "
        remedy = "Lower States(points=...), restrict the states, or drop the grid: regret_bounds, or over='set'."
        if spec.region is None:
            remedy = "Give fewer states, or describe them with States(...) and use regret_bounds or over='set'."
        raise TooLargeError(
            f"The grid of {spec.cells} cells has {about}{checks.magnitude(grid.count)} states, and one "
            f"pass over it is {checks.magnitude(int(fits) // _MOST_WORK + 1)} times the limit on work. {remedy}"
        )
    return grid


def grid_nature(evaluator: Evaluator, *, call: PyTree = None, budget: Budget | None = None) -> Nature:
    """Build the finder of a rule's worst states on the grid. `call` identifies the work in a checkpoint."""
    budget = budget or Budget()
    if not evaluator.spec.space.samples_population:
        return MismatchNature(evaluator, budget)
    settings = evaluator.settings
    sampler = evaluator.sampler

    def work(grid: Grid) -> float:
        sampler.fitter.expect(sampler.work(grid) / evaluator.model.cost)
        return sampler.work(grid)

    grid = whole_grid(evaluator.spec, evaluator.runtime, settings, sampler.most_prefixes, work)
    if sampler.fits_on_grid:
        fits = sampler.work(grid) * sampler.fitter.understatement
        evaluator = evaluator.placed(Work(fits, _PROGRAMS_A_PASS, grid.count))
        if evaluator.runtime.devices != grid.runtime.devices:
            grid = whole_grid(evaluator.spec, evaluator.runtime, settings, sampler.most_prefixes, work)
    checkpoint = open_checkpoint(evaluator, grid, call)
    sweeper = Sweeper(grid, among_hosts=True, progress=settings.progress, checkpoint=checkpoint)
    return GridNature(evaluator, sweeper, budget)


def budget_for(over: Over, time_limit: float | None, reproducible: bool) -> Budget:
    """The time budget for a user's arguments. A search of the grid has no time limit, and refuses one."""
    if checks.choice("over", over, ("grid", "set")) == "grid":
        refuse_unused(over, time_limit=time_limit)
        return Budget().made_reproducible(reproducible)
    return Budget.of_limit(TIME_LIMIT if time_limit is None else time_limit, reproducible)


def nature_for(
    evaluator: Evaluator, over: Over, budget: Budget, *, call: PyTree = None, chooses: bool = True, verdicts: int = 1
) -> Nature:
    """Build the finder of a rule's worst states, over the grid or the whole set.

    `chooses` says whether it will be used to choose thresholds, and `verdicts` how many rules get a full search.
    """
    if over == "grid":
        return grid_nature(evaluator, call=call)
    refuse_unused(over, checkpoint=evaluator.settings.checkpoint)
    return SetNature(evaluator, budget, chooses=chooses, verdicts=verdicts)


def refuse_unused(over: Over, **keywords: object) -> None:
    """Raise `InputError` if any of these arguments was given, since they have no effect with this `over`."""
    for name, value in keywords.items():
        if value is not None:
            raise InputError(f"{name} has no effect with over={over!r}. Leave it out.")
