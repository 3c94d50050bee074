"""A discrete prior on states, in the form that `kernels._posterior` takes, and its posterior mean as a predictor."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._predictors.base import Model, Predictor
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.state_list import StateList
from predthresh_jax.kernels._partitions import Alone, Groups, Partitions
from predthresh_jax.kernels._posterior import Likelihoods, fit_posterior

_FAR_LOG_ODDS = 40.0  # log odds that stand for a risk of 0 or 1, from which they differ by less than rounding
_NO_CHANCE = -1e30  # stands for the logarithm of 0
# The costs of one posterior, in linear fits, as measured on a CPU.
_CELL_COST = 0.3
_STATE_COST = 0.1
_ENTRY_COST = 1 / 300


def log_odds_of(risks: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return (np.log(risks) - np.log1p(-risks)).clip(-_FAR_LOG_ODDS, _FAR_LOG_ODDS)


class Prior(NamedTuple):
    """A discrete prior on states, each of which partitions the cells into groups and gives each group one risk.

    A partition's *variants* are its different vectors of risks. States are numbered partition by partition.
    """

    partitions: Partitions
    risks: np.ndarray  # [partitions, variants, groups]
    sampled: np.ndarray  # the risks that samples come from, in the same shape
    chances: np.ndarray  # [partitions, variants]: the prior probabilities

    @classmethod
    def on(cls, states: StateList, chances: np.ndarray) -> "Prior":
        return cls(Alone(np.arange(states.risks.shape[1])), states.risks[None], states.sampled[None], chances[None])

    @property
    def is_listed(self) -> bool:
        """Whether the prior is a plain list of states, each with a separate risk for every cell."""
        return isinstance(self.partitions, Alone)

    @property
    def log_chances(self) -> np.ndarray:
        return np.log(self.chances, out=np.full(self.chances.shape, _NO_CHANCE), where=self.chances > 0)

    def cost(self, cells: int) -> int:
        """The time to compute one posterior and its mean risks, in linear fits."""
        entries = self.risks.size + (self.partitions.members.size if isinstance(self.partitions, Groups) else 0)
        return 1 + int(_CELL_COST * cells + _STATE_COST * self.chances.size + _ENTRY_COST * entries)

    def states(self, numbers: np.ndarray) -> StateList:
        partitions, variants = np.divmod(numbers, self.chances.shape[1])
        groups = self.partitions.groups_in(partitions)
        risks = np.take_along_axis(self.risks[partitions, variants], groups, 1)
        if self.sampled is self.risks:
            return StateList.of(risks)
        return StateList(risks, np.take_along_axis(self.sampled[partitions, variants], groups, 1))

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum `values[cells]` within each partition's groups of cells, giving `[partitions, groups]`, on the host."""
        groups = self.partitions.groups_in(np.arange(len(self.risks)))
        return np.array([np.bincount(each, values, self.risks.shape[2]) for each in groups])

    def likelihoods(self, sizes: np.ndarray) -> Likelihoods:
        log_odds = log_odds_of(self.sampled)
        without_events = -(np.logaddexp(0, log_odds) * self.group_sums(sizes)[:, None]).sum(-1)
        return Likelihoods(self.partitions, self.risks, log_odds, without_events)


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorMean(Predictor):
    """Predicts each cell's posterior mean risk under `prior`, for fixed cell sizes.

    With thresholds at break-even, it is the prior's Bayes rule.
    """

    prior: Prior

    def _bind(self, spec: Spec) -> Model:
        fit = Partial(fit_posterior, self.prior.likelihoods(spec.fit_weights), self.prior.log_chances)
        return Model(fit, self.prior.cost(spec.cells), errs_by_noise=True)

    def _name(self) -> str:
        return "posterior mean"
