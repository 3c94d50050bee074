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

_WIDEST_TIE = 1e-3  # as a part of the threshold: a wider tie makes it another rule


class Evaluation(NamedTuple):
    """Regret in one state."""

    state: np.ndarray
    by_cell: np.ndarray
    treated: np.ndarray  # q
    welfare: np.ndarray | None  # the worst, if it is unknown
    report: Reported  # the sampler's: the standard error, and what went wrong in the fits
    sampled: np.ndarray | None = None  # the risks that samples come from, if they differ

    @property
    def value(self) -> float:
        return float(self.by_cell.sum())

    @property
    def std_error(self) -> float:
        return self.report.std_error

    @property
    def states(self) -> StateList:
        """A list of this one."""
        return StateList(self.state[None], (self.state if self.sampled is None else self.sampled)[None])


def resolution_of(spec: Spec, dtype: np.dtype) -> float:
    """Regrets are ranked in these units, so that rounding does not choose among equal ones."""
    return spec.total_stake * 2.0 ** (-38 if dtype == np.float64 else -23)


@dataclass(frozen=True, eq=False)
class Evaluator:
    spec: Spec
    predictor: Predictor
    settings: Settings
    shared: SharedWork  # with the evaluators that `with_welfare` and `with_options` make of it
    stakes: Stakes  # the problem's, unless nature has other options for unknown welfare

    @classmethod
    def build(cls, spec: Spec, predictor: Predictor, settings: Settings) -> "Evaluator":
        """On the devices that suit the fits which it makes only once."""
        fitter = Fitter(Runtime.of(settings), predictor, spec, spec.fit_weights, settings)
        built = cls(spec, predictor, settings, SharedWork(choose_sampler(spec, fitter, settings)), spec.stakes)
        return built.placed(Work(built.sampler.fits_once * fitter.cost))

    def placed(self, work: Work) -> "Evaluator":
        """For more work, which may be worth an accelerator. Place it before use, so one device decides all ties."""
        fitter = self.sampler.fitter.placed(work)
        if fitter is self.sampler.fitter or not self.runtime.on_cpu:
            return self
        return self.sampling_anew(fitter, self.settings)

    def sampling_anew(self, fitter: Fitter, settings: Settings) -> "Evaluator":
        """With the sampler that these call for."""
        return replace(self, settings=settings, shared=SharedWork(choose_sampler(self.spec, fitter, settings)))

    def with_welfare(self, welfare: np.ndarray | Payoffs) -> "Evaluator":
        """For other known welfare. It shares the fits and the probabilities of treating."""
        spec = replace(self.spec, welfare=welfare)
        return replace(self, spec=spec, stakes=spec.stakes)

    def with_options(self, options: np.ndarray) -> "Evaluator":
        """For unknown welfare among `options[cells, options]`. It shares the fits."""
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
        """What a proven bound adds for floating-point error."""
        return self.spec.total_stake * (1e-11 if self.sampler.precision == np.float64 else 1e-5)

    def blurred_thresholds(self, thresholds: np.ndarray) -> np.ndarray:
        """Those so near 0 or 1 that what float32 takes for a tie is a sizeable part of them."""
        if self.sampler.precision == np.float64 or not self.spec.welfare_known:
            return thresholds[:0]
        room = np.minimum(thresholds, 1 - thresholds)
        return thresholds[(room > 0) & (room < tie_tolerance(np.float32) / _WIDEST_TIE) & (self.spec.shares > 0)]

    def cuts(self, thresholds: np.ndarray) -> np.ndarray:
        """`[cells, offsets × thresholds]`: what the prediction must pass, for each estimate of welfare."""
        cells = len(thresholds)
        return (thresholds.reshape(cells, 1, -1) - self.stakes.offsets[..., None]).reshape(cells, -1)

    def chances(self, states: StateList, thresholds: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        """q `[cells, offsets, thresholds, states]`, for thresholds `[cells]` or `[cells, thresholds]`."""
        treated = self.sampler.treat(states.sampled.T, self.cuts(thresholds), draws)
        return treated.reshape(*self.stakes.offsets.shape, -1, len(states))

    def values(self, states: StateList, thresholds: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        """Regret in each state."""
        return cell_regrets(self.stakes, states.risks.T, self.chances(states, thresholds, draws)).sum((0, 1))

    def by_option(self, state: StateList, thresholds: np.ndarray) -> np.ndarray:
        """Each cell's part in regret in one state, `[cells, options]`, for each option of welfare."""
        treated = self.chances(state, thresholds)[..., 0, :]
        return option_regrets(self.stakes, state.risks.T, treated)[..., 0].T

    def _worst_stakes(self, state: StateList, thresholds: np.ndarray) -> Stakes:
        """With only the option of welfare that nature picks in this state."""
        if self.stakes.intercept.shape[1] == 1:
            return self.stakes
        worst = np.round(self.by_option(state, thresholds) / self.resolution).argmax(1)
        picked = (np.arange(self.spec.cells), worst, None)
        return self.stakes._replace(intercept=self.stakes.intercept[picked], chances=self.stakes.chances[picked])

    def evaluate(self, state: StateList, thresholds: np.ndarray, budget: Budget | None = None) -> Evaluation:
        """The value to report for one state. If it is simulated, its draws have chosen nothing."""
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
