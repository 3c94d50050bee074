"""Another predictor plus a constant in each cell."""

from dataclasses import dataclass

import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._problem import checks
from predthresh_jax._problem.predictors.base import Model, Predictor, run
from predthresh_jax._problem.spec import Spec


def _shifted(fit: Partial, shift: Array, frequencies: Array, weights: Array) -> tuple[Array, Array]:
    predictions, converged = run(fit, frequencies, weights)
    return predictions + shift[:, None], converged


@dataclass(frozen=True, eq=False, repr=False)
class Shifted(Predictor):
    """`closed_forms.shifted_predictor` makes one."""

    predictor: Predictor
    shift: np.ndarray

    def _bind(self, spec: Spec) -> Model:
        inner, shift = self.predictor._bind(spec), checks.per_cell("shift", self.shift, spec.cells)
        return Model(
            Partial(_shifted, inner.fit, shift),
            inner.cost,
            inner.affine,
            needs_float64=inner.needs_float64,
            host_seconds=inner.host_seconds,
            snapshot=inner.snapshot,
        )
