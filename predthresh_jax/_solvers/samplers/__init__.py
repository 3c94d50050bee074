"""Ways to q, the probability of treating: the limit, exact finite samples, and Monte Carlo."""

from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._problem.checks import magnitude
from predthresh_jax._problem.models import Predictor
from predthresh_jax._problem.predictors import Cell
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.samples import Stratified
from predthresh_jax._solvers.fitting import Fitter
from predthresh_jax._solvers.runtime import Runtime
from predthresh_jax._solvers.samplers.base import Limit, Sampler
from predthresh_jax._solvers.samplers.exact import Exact, OwnCounts
from predthresh_jax._solvers.samplers.listing import count_samples, fits_in_a_list
from predthresh_jax._solvers.samplers.monte_carlo import MonteCarlo
from predthresh_jax._solvers.settings import Settings

_QUICK_FITS = 3e8  # linear fits: what "auto" will spend on listing, about ten seconds


def reads_own_counts(problem: Problem, predictor: Predictor) -> bool:
    """Whether the decision in each cell with observations depends on its own count alone."""
    return isinstance(predictor, Cell) and isinstance(problem.sample, Stratified)


def cells_stand_apart(problem: Problem, predictor: Predictor) -> bool:
    """Whether the decision in each cell that counts depends on its own count alone."""
    return reads_own_counts(problem, predictor) and bool(problem._fit_weights[problem.shares > 0].all())


def choose_sampler(problem: Problem, predictor: Predictor, settings: Settings) -> Sampler:
    fitter = Fitter(Runtime(settings.dtype), predictor, problem, problem._fit_weights)
    if problem.sample is None:
        if settings.method == "monte_carlo" or settings.draws is not None:
            given = "method is 'monte_carlo'" if settings.draws is None else f"draws is {settings.draws}"
            raise InputError(f"{given}, but the problem's sample is None: the limit has nothing to draw.")
        return Limit(problem, fitter)
    if settings.method == "monte_carlo":
        return MonteCarlo(problem, fitter, settings)
    samples = count_samples(problem)
    if cells_stand_apart(problem, predictor) and (settings.apart or samples > 1 << 15 or not fits_in_a_list(problem)):
        return OwnCounts(problem, fitter)
    if fits_in_a_list(problem):
        if settings.method == "exact" or samples * fitter.model.cost <= _QUICK_FITS:
            return Exact(problem, fitter)
    elif settings.method == "exact":
        raise TooLargeError(
            f"method is 'exact', but {problem.sample!r} on {problem.cells} cells has {magnitude(samples)} possible "
            "samples, too many to list. Use method='monte_carlo', or a smaller sample."
        )
    return MonteCarlo(problem, fitter, settings)
