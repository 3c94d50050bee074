"""Wrap another predictor so that decisions near the threshold are randomised."""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError
from predthresh_jax._predictors.base import Model, Predictor, Tuning, run
from predthresh_jax._predictors.custom import PredictorLike, checked_predictor, pure_model_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import Numbers, PyTree
from predthresh_jax.kernels._dice import Dice

WIDEST_RAMP = 1000.0  # the greatest width of randomisation, which is all but a coin toss


def _without_parameters(fit: Partial, params: PyTree, *samples: Array) -> tuple[Array, Array]:
    return run(fit, *samples)


def _fit_tuned(fit: Partial, params: tuple, *samples: Array) -> tuple[Array, Array]:
    return run(Partial(fit, params[0]), *samples)


def _tuned_dice(span: Array, params: tuple) -> Dice:
    return Dice(span * jnp.abs(params[1]))


def _tuned(inner: Tuning, span: float, params: tuple) -> "Randomised":
    return Randomised(inner.predictor(params[0]), span * np.abs(np.asarray(params[1], float)))


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Randomised(Predictor):
    """A cell gets B with the probability 1/2 + (φ − t) / width, kept within 0 and 1.

    That is the fractional treatment which the paper sets aside (section 2.2). It helps where the model may be wrong,
    or where outcomes are missing. The predictions φ are those of `predictor`.

    Args:
        predictor: Any other predictor.
        width: One number or one a cell, in units of risk. A cell with a width of 0 does not randomise.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0], welfare=0.5)
        >>> pt.regret(problem, pt.Randomised(pt.Cell(), 0.4), state=0.6).treated.round(6).tolist()
        [0.75]
    """

    predictor: Predictor
    width: np.ndarray

    def __init__(self, predictor: PredictorLike, width: Numbers) -> None:
        checks.assign(self, predictor=checked_predictor(predictor), width=checks.in_range("width", width, WIDEST_RAMP))

    @property
    def _reads_welfare(self) -> bool:
        return self.predictor._reads_welfare

    def _widths(self) -> np.ndarray:
        return self.width

    def _bind(self, spec: Spec) -> Model:
        """The inner predictor's model, with randomised decisions.

        It drops the fields that describe the inner model's decisions, since the proofs would take them for true.
        """
        inner = self.predictor._bind(spec)
        if inner.dice is not None:
            raise InputError(f"predictor is {checks.show(self.predictor)}, which randomises already.")
        widths = checks.per_cell("width", self.width, spec.cells)
        if not widths.any():
            return inner
        return Model(
            inner.fit,
            inner.cost,
            own_frequency=inner.own_frequency,
            blocks=inner.blocks,
            link=inner.link,
            needs_float64=inner.needs_float64,
            host=inner.host,
            snapshot=inner.snapshot,
            calls_back=inner.calls_back,
            dice=Dice(widths),
            takes_seeds=inner.takes_seeds,
        )

    def _tuning(self, spec: Spec) -> Tuning | None:
        """Tune the inner predictor's parameters together with the widths, as fractions of the range of the risks."""
        inner = self.predictor._tuning(spec)
        if inner is None:
            if self.predictor._bind(spec).needs_host:
                return None
            fit = Partial(_without_parameters, pure_model_of(self.predictor, spec).fit)
            inner = Tuning((), fit, lambda params: self.predictor)
        span = float(np.ptp(spec.risk_range)) or 1.0
        params = (inner.params, checks.per_cell("width", self.width, spec.cells) / span)
        return Tuning(params, Partial(_fit_tuned, inner.fit), partial(_tuned, inner, span), Partial(_tuned_dice, span))

    def _name(self) -> str:
        width = f" (width {float(self.width):g})" if np.ndim(self.width) == 0 else ""
        return f"randomised {self.predictor._name()}{width}"
