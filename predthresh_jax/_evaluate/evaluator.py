"""One problem and one predictor, ready to give regret in any state."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from predthresh_jax._common.placement import Work
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._evaluate.samplers import choose_sampler
from predthresh_jax._evaluate.samplers.base import Draws, Reported, Sampler
from predthresh_jax._evaluate.sharing import SharedWork
from predthresh_jax._predictors.base import Model, Predictor
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import Payoffs, UnknownWelfare, unknown_stakes
from predthresh_jax._states.state_list import StateList
from predthresh_jax.kernels._arrays import tie_tolerance
from predthresh_jax.kernels._regret import Stakes, cell_regrets, gains, option_regrets

_WIDEST_TIE = 1e-3  # the largest tie tolerance, as a fraction of the threshold, that leaves the rule the same


class Evaluation(NamedTuple):
    """A rule's regret in one state, cell by cell, with each cell's probability of treatment."""

    state: np.ndarray
    by_cell: np.ndarray
    treated: np.ndarray  # q, each cell's probability of B
    welfare: np.ndarray | None  # the worst-case welfare, if welfare is unknown
    report: Reported  # from the sampler: the standard error, and what went wrong in the fits
    sampled: np.ndarray | None = None  # the risks that samples come from, if they differ from the population's

    @property
    def value(self) -> float:
        return float(self.by_cell.sum())

    @property
    def std_error(self) -> float:
        return self.report.std_error

    @property
    def states(self) -> StateList:
        return StateList(self.state[None], (self.state if self.sampled is None else self.sampled)[None])


def resolution_of(spec: Spec, dtype: np.dtype) -> float:
    """The unit to which regrets are rounded for ranking, so that floating-point error does not break ties."""
    return spec.total_stake * 2.0 ** (-38 if dtype == np.float64 else -23)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Computes the regret of one predictor on one problem, for any thresholds and in any states."""

    spec: Spec
    predictor: Predictor
    settings: Settings
    shared: SharedWork  # the sampler and its caches, shared with the copies from `with_welfare` and `with_options`
    stakes: Stakes  # welfare as arrays: the problem's own, unless `with_options` has replaced it

    @classmethod
    def build(cls, spec: Spec, predictor: Predictor, settings: Settings) -> "Evaluator":
        """Make an evaluator, on the devices that suit its one-off fits, such as those to every possible sample."""
        fitter = Fitter(Runtime.of(settings), predictor, spec, spec.fit_weights, settings)
        built = cls(spec, predictor, settings, SharedWork(choose_sampler(spec, fitter, settings)), spec.stakes)
        return built.placed(Work(built.sampler.fits_once * fitter.cost))

    def placed(self, work: Work) -> "Evaluator":
        """This evaluator, or a new one on an accelerator if `work` is large enough to be worth the move.

        Call it before any evaluation, so that one device decides all ties.
        """
        fitter = self.sampler.fitter.placed(work)
        if fitter is self.sampler.fitter or not self.runtime.on_cpu:
            return self
        return self.sampling_anew(fitter, self.settings)

    def sampling_anew(self, fitter: Fitter, settings: Settings) -> "Evaluator":
        """A copy of this evaluator with a new sampler, chosen for `fitter` and `settings`."""
        return replace(self, settings=settings, shared=SharedWork(choose_sampler(self.spec, fitter, settings)))

    def with_welfare(self, welfare: np.ndarray | Payoffs) -> "Evaluator":
        """A copy of this evaluator for other known welfare. It shares the fits and the treatment probabilities."""
        spec = replace(self.spec, welfare=welfare)
        return replace(self, spec=spec, stakes=spec.stakes)

    def with_options(self, options: np.ndarray) -> "Evaluator":
        """A copy of this evaluator in which nature picks the unknown welfare from `options[cells, options]`.

        It shares the fits.
        """
        assert isinstance(self.spec.welfare, UnknownWelfare)
        return replace(self, stakes=unknown_stakes(options, self.spec.welfare, self.spec.shares))

    @property
    def sampler(self) -> Sampler:
        return self.shared.sampler

    @property
    def runtime(self) -> Runtime:
        return self.sampler.runtime

    @property
    def model(self) -> Model:
        return self.sampler.fitter.model

    @property
    def simulates(self) -> bool:
        return self.sampler.simulates

    @property
    def resolution(self) -> float:
        return resolution_of(self.spec, self.runtime.dtype)

    @property
    def rounding(self) -> float:
        """The allowance for floating-point error that is added to a proven bound on regret."""
        return self.spec.total_stake * (1e-11 if self.sampler.precision == np.float64 else 1e-5)

    def blurred_thresholds(self, thresholds: np.ndarray) -> np.ndarray:
        """The thresholds so near 0 or 1 that float32's tie tolerance is a sizeable part of their distance from it."""
        if self.sampler.precision == np.float64 or not self.spec.welfare_known:
            return thresholds[:0]
        room = np.minimum(thresholds, 1 - thresholds)
        return thresholds[(room > 0) & (room < tie_tolerance(np.float32) / _WIDEST_TIE) & (self.spec.shares > 0)]

    def cuts(self, thresholds: np.ndarray) -> np.ndarray:
        """The values `[cells, offsets × thresholds]` that predictions must exceed for treatment B.

        Each is a threshold minus an offset, which is one possible estimate of welfare.
        """
        cells = len(thresholds)
        return (thresholds.reshape(cells, 1, -1) - self.stakes.offsets[..., None]).reshape(cells, -1)

    def chances(self, states: StateList, thresholds: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        """The probability q of treatment B, `[cells, offsets, thresholds, states]`.

        `thresholds` is `[cells]` or `[cells, thresholds]`. The offsets are the possible estimates of welfare.
        """
        treated = self.sampler.treat(states.sampled.T, self.cuts(thresholds), draws)
        return treated.reshape(*self.stakes.offsets.shape, -1, len(states))

    def values(self, states: StateList, thresholds: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        """The regret of the rule with these thresholds in each of the states."""
        return cell_regrets(self.stakes, states.risks.T, self.chances(states, thresholds, draws)).sum((0, 1))

    def by_option(self, state: StateList, thresholds: np.ndarray) -> np.ndarray:
        """Each cell's part of regret in one state, `[cells, options]`, for each welfare that nature may pick."""
        treated = self.chances(state, thresholds)[..., 0, :]
        return option_regrets(self.stakes, state.risks.T, treated)[..., 0].T

    def _worst_stakes(self, state: StateList, thresholds: np.ndarray) -> Stakes:
        """The welfare arrays, reduced in each cell to the option that maximizes regret in this state."""
        if self.stakes.intercept.shape[1] == 1:
            return self.stakes
        worst = np.round(self.by_option(state, thresholds) / self.resolution).argmax(1)
        picked = (np.arange(self.spec.cells), worst, None)
        return self.stakes._replace(intercept=self.stakes.intercept[picked], chances=self.stakes.chances[picked])

    def evaluate(self, state: StateList, thresholds: np.ndarray, budget: Budget | None = None) -> Evaluation:
        """Compute the regret to report in one state. A simulation uses fresh draws, to avoid selection bias."""
        (risks,) = state.risks
        (sampled,) = state.sampled
        stakes = self._worst_stakes(state, thresholds)
        estimates = stakes.chances[:, 0]  # the chance of each estimate of welfare
        gained = gains(stakes, risks)[:, None] * estimates
        cuts = self.cuts(thresholds)
        report = self.shared.foreseen(sampled, cuts)
        if report is None:
            report = self.sampler.treat_afresh(sampled, cuts, gained, budget or Budget())
        return Evaluation(
            state=risks,
            by_cell=cell_regrets(stakes, risks[:, None], report.treated[..., None])[:, 0].round(15) + 0.0,
            treated=np.where(self.sampler.skipped_cells, np.nan, (estimates * report.treated).sum(1)),
            welfare=None if self.spec.welfare_known else (stakes.intercept[:, 0] + 1).round(15),
            report=report,
            sampled=None if self.spec.space.samples_population else sampled,
        )
