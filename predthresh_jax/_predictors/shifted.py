"""Another predictor plus a constant in each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._common import checks
from predthresh_jax._predictors.base import HostFit, HostModel, Model, Predictor, run
from predthresh_jax._problem.spec import Spec


def _shifted(fit: Partial, shift: Array, *samples: Array) -> tuple[Array, Array]:
    predictions, converged = run(fit, *samples)
    return predictions + shift[:, None], converged


def _shifted_on_host(model: HostModel, shift: np.ndarray, samples: np.ndarray, orders: Sequence[int]) -> list[HostFit]:
    return [fit._replace(risks=fit.risks + shift) for fit in model.fit(samples, orders)]


@dataclass(frozen=True, eq=False, repr=False)
class Shifted(Predictor):
    """Another predictor plus a constant `shift` in each cell. `closed_forms.shifted_predictor` makes one."""

    predictor: Predictor
    shift: np.ndarray

    def _bind(self, spec: Spec) -> Model:
        inner = self.predictor._bind(spec)
        shift = checks.per_cell("shift", self.shift, spec.cells)
        if inner.host:
            return (
                inner.host._replace(fit=partial(_shifted_on_host, inner.host, shift))
                .as_model()
                ._replace(dice=inner.dice)
            )
        return Model(
            Partial(_shifted, inner.fit, shift),
            inner.cost,
            inner.affine,
            needs_float64=inner.needs_float64,
            snapshot=inner.snapshot,
            calls_back=inner.calls_back,
            dice=inner.dice,
            takes_seeds=inner.takes_seeds,
        )

    @property
    def _reads_welfare(self) -> bool:
        return self.predictor._reads_welfare

    def _widths(self) -> np.ndarray | None:
        return self.predictor._widths()
