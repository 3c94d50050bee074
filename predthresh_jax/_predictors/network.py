"""A neural network that is trained on each sample."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._common import checks
from predthresh_jax._common.designs import scaled_columns
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._predictors.base import Model, Predictor
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._network import fit_network

_MOST_LAYERS = 8
_MOST_UNITS = 1024  # in all the hidden layers together
_MOST_WEIGHTS = 100_000
_MOST_STEPS = 100_000

# The costs of one step in linear fits, as measured on a CPU.
_UNIT_COST = 0.04  # for each cell and hidden unit
_FIRST_WEIGHT_COST = 0.0015  # for each cell and weight of the first layer
_LATER_WEIGHT_COST = 0.05  # likewise, for the later hidden layers
_UPDATE_COST = 0.12  # for each weight

_network_of = cache(lambda hidden, steps: partial(fit_network, hidden, steps))  # made once, so programs are shared


@dataclass(frozen=True, repr=False)
class Network(Predictor):
    """A ReLU network that is trained on each sample by full-batch Adam, from fresh random weights.

    It is not in the paper. Regret is averaged over the starting weights, so it is simulated, in the limit too. Each
    covariate is scaled to run from −1 to 1, and the starting weights are drawn as scikit-learn draws them.

    Args:
        hidden: The number of units in each hidden layer. There are at most 8 layers, and 1,024 units in all.
        steps: The number of Adam's steps, at most 100,000. There is no early stopping.
        rate: Adam's learning rate.
        penalty: Adds penalty ‖w‖² / 2 to the mean log loss, for all the weights but the biases.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([[0, 0], [0, 1], [1, 0], [1, 1]], welfare=0.5)
        >>> pt.regret(problem, pt.Network(), state=[0.1, 0.9, 0.9, 0.1], draws=256).treated.round(1).tolist()
        [0.0, 1.0, 1.0, 0.0]
    """

    hidden: Sequence[int] | int = (16,)
    steps: int = 100
    rate: float = 0.05
    penalty: float = 1e-4

    def __post_init__(self) -> None:
        hidden = tuple(np.atleast_1d(checks.whole("hidden", self.hidden, 1)).tolist())
        checks.assign(self, hidden=hidden, steps=checks.count("steps", self.steps, 1))
        checks.assign(
            self, rate=checks.positive("rate", self.rate), penalty=checks.not_negative("penalty", self.penalty)
        )
        if self.rate > 1:
            raise InputError(f"rate is {self.rate:g}; it must be at most 1, since Adam moves each weight that far.")
        if len(hidden) > _MOST_LAYERS or sum(hidden) > _MOST_UNITS:
            raise TooLargeError(
                f"hidden is {checks.show(hidden)}; the limit is {_MOST_LAYERS} layers and {_MOST_UNITS:,} units in all."
            )
        if self.steps > _MOST_STEPS:
            raise TooLargeError(f"steps is {self.steps:,}; the limit is {_MOST_STEPS:,}.")

    @property
    def _units(self) -> tuple[int, ...]:
        return tuple(np.atleast_1d(self.hidden).tolist())

    def _bind(self, spec: Spec) -> Model:
        inputs = np.column_stack([scaled_columns(spec.columns), np.ones(spec.cells)])
        sizes = (inputs.shape[1] - 1, *self._units, 1)
        weights = [(before + 1) * after for before, after in itertools.pairwise(sizes)]
        if sum(weights) > _MOST_WEIGHTS:
            raise TooLargeError(
                f"hidden is {checks.show(self.hidden)}, which makes {sum(weights):,} weights for these covariates; the "
                f"limit is {_MOST_WEIGHTS:,}."
            )
        a_cell = (
            _UNIT_COST * sum(self._units) + _FIRST_WEIGHT_COST * weights[0] + _LATER_WEIGHT_COST * sum(weights[1:-1])
        )
        cost = self.steps * (spec.cells * a_cell + _UPDATE_COST * sum(weights))
        fit = Partial(_network_of(self._units, self.steps), inputs, np.array(self.rate), np.array(self.penalty))
        return Model(fit, 1 + round(cost), takes_seeds=True)

    def _name(self) -> str:
        return f"network ({', '.join(map(str, self._units))} units)"
