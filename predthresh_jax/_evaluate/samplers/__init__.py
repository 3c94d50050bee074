"""Samplers, which compute the treatment probability q: a file for each, and their interface in `base`."""

from predthresh_jax._common.checks import magnitude
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._evaluate.listing import can_list
from predthresh_jax._evaluate.samplers.base import Sampler
from predthresh_jax._evaluate.samplers.cut_tables import CutTables
from predthresh_jax._evaluate.samplers.exact import Exact
from predthresh_jax._evaluate.samplers.limit import Limit, RandomLimit
from predthresh_jax._evaluate.samplers.monte_carlo import RANDOM_FIT_DRAWS, MonteCarlo, PaperSimulation
from predthresh_jax._evaluate.samplers.own_counts import OwnCounts, cells_stand_apart
from predthresh_jax._evaluate.samplers.shuffled import FEWEST_SEEDS, Shuffled, affordable_seeds
from predthresh_jax._problem.samples.base import CellSizes
from predthresh_jax._problem.spec import Spec

_QUICK_FITS = 3e8  # linear fits: what "auto" will spend on listing, about ten seconds
_FEW_SAMPLES = 1 << 15  # up to this many samples are enumerated even for `Cell()`, since that allows more proofs


def _refuse_exact(settings: Settings) -> None:
    if settings.method == "exact":
        raise InputError(
            "method is 'exact', but the model's fit depends on the order of people or on a seed, which must be "
            "simulated. Leave method out."
        )


def _for_random_fits(spec: Spec, sizes: CellSizes, fitter: Fitter, settings: Settings) -> Sampler | None:
    """A simulating sampler if the model's fit depends on the order of rows or on a seed, and otherwise None."""
    fitter.expect(min(sizes.count_samples(), settings.draws or RANDOM_FIT_DRAWS))  # before the trial takes any time
    if not fitter.is_random:
        return None
    _refuse_exact(settings)
    is_few = can_list(spec, sizes) and sizes.count_samples() <= _FEW_SAMPLES
    if is_few and fitter.model.takes_seeds:
        is_few = affordable_seeds(spec, sizes, fitter) >= FEWEST_SEEDS
    return (Shuffled if is_few else MonteCarlo)(spec, sizes, fitter, settings)


def choose_sampler(spec: Spec, fitter: Fitter, settings: Settings) -> Sampler:
    if spec.sizes is None and fitter.model.takes_seeds:
        _refuse_exact(settings)
        return RandomLimit(spec, fitter, settings)
    if spec.sizes is None:
        if settings.method == "monte_carlo" or settings.draws is not None:
            given = "method is 'monte_carlo'" if settings.draws is None else f"draws is {settings.draws}"
            raise InputError(f"{given}, but the problem's sample is None: the limit has nothing to draw.")
        return Limit(spec, fitter)
    if settings.as_in_paper:
        return PaperSimulation(spec, spec.sizes, fitter, settings)
    may_be_random = fitter.host or fitter.model.takes_seeds
    if may_be_random and (simulation := _for_random_fits(spec, spec.sizes, fitter, settings)):
        return simulation
    if settings.method == "monte_carlo":
        return MonteCarlo(spec, spec.sizes, fitter, settings)
    if fitter.model.blocks:
        return CutTables(spec, fitter.model.blocks, fitter)
    samples = spec.sizes.count_samples()
    most = settings.effort.most_listed
    is_listable = can_list(spec, spec.sizes)
    if cells_stand_apart(spec, fitter.model) and (most is not None or samples > _FEW_SAMPLES or not is_listable):
        return OwnCounts(spec, fitter)
    is_quick = is_listable and samples * fitter.model.cost <= _QUICK_FITS and samples <= (most or samples)
    is_quick |= is_listable and bool(fitter.host) and samples <= _FEW_SAMPLES  # a simulation fits more
    if is_quick or (is_listable and settings.method == "exact"):
        return Exact(spec, spec.sizes, fitter)
    if settings.method == "exact":
        raise TooLargeError(
            f"method is 'exact', but {spec.sample!r} on {spec.cells} cells has {magnitude(samples)} possible "
            "samples, too many to list. Use method='monte_carlo', or a smaller sample."
        )
    return MonteCarlo(spec, spec.sizes, fitter, settings)
