"""Linear models: fitted to all cells by least squares, or passed through a few."""

from dataclasses import dataclass

import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._common import checks
from predthresh_jax._common.designs import design_of
from predthresh_jax._errors import InputError
from predthresh_jax._predictors.base import Curve, Model, Predictor
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import Numbers
from predthresh_jax.kernels._arrays import namespace, total
from predthresh_jax.kernels._linear import fit_linear, pooled


@dataclass(frozen=True, repr=False)
class Linear(Predictor):
    """Least squares on the covariates with an intercept (section 4). Predictions are not clipped.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.predict(pt.Problem([0, 1, 2, 3], welfare=0.5), pt.Linear(), [0, 0, 1, 1]).round(6).tolist()
        [-0.1, 0.3, 0.7, 1.1]
    """

    def _bind(self, spec: Spec) -> Model:
        design = design_of(spec.covariates)
        curve = Curve(design[:, 0], "identity", "square") if design.shape[1] == 1 else None
        return Model(Partial(fit_linear, design), affine=True, link="identity", is_regression=True, curve=curve)


def _through_cells(design: Array, chosen: Array, in_limit: Array, frequencies: Array, weights: Array) -> Array:
    used = chosen[:, None] * ((weights > 0) | in_limit)
    fitted = fit_linear(design, frequencies, used)
    return namespace(frequencies).where(total(used) > 0, fitted, pooled(frequencies, weights))


@dataclass(frozen=True, eq=False, repr=False)
class ThroughCells(Predictor):
    """A model with K parameters that passes through the frequencies of K cells (section 3.3, equations 25 to 27).

    A chosen cell with no observations costs the model its last term. Predictions are not clipped.

    Args:
        cells: The numbers of the K cells, from 0. One cell gives extrapolation from that cell to all.
        basis: `[cells, K − 1]`, the terms beside an intercept. By default the powers of a scalar covariate, or
            the first K − 1 of several.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1, 2], welfare=0.5)
        >>> pt.predict(problem, pt.ThroughCells([0, 2]), [0.2, 1, 0.6]).round(6).tolist()
        [0.2, 0.4, 0.6]
    """

    cells: Numbers
    basis: Numbers | None = None

    def __post_init__(self) -> None:
        cells = checks.frozen(np.atleast_1d(checks.whole("cells", self.cells, 0)), int)
        if len(set(cells)) < len(cells):
            raise InputError(f"cells is {checks.show(cells)}; each cell may appear only once.")
        basis = None if self.basis is None else checks.numeric("basis", self.basis, max_axes=2)
        checks.assign(self, cells=cells, basis=basis)

    def _bind(self, spec: Spec) -> Model:
        cells = np.asarray(self.cells)
        if cells.max() >= spec.cells:
            raise InputError(f"cells is {checks.show(cells)}; they are numbered 0 to {spec.cells - 1}.")
        design = self._design(spec, terms := len(cells) - 1)
        if design_of(design[cells]).shape[1] < terms if design.size else terms:
            raise InputError(
                f"cells is {checks.show(cells)}, and the model cannot pass through them all: its terms "
                "are not independent there. Choose other cells, or give a basis."
            )
        chosen = np.isin(np.arange(spec.cells), cells).astype(float)
        return Model(Partial(_through_cells, design, chosen, np.array(spec.sample is None)), affine=True)

    def _design(self, spec: Spec, terms: int) -> np.ndarray:
        if self.basis is None:
            design = design_of(spec.covariates)
            return design ** np.arange(1, terms + 1) if design.shape[1] == 1 else design[:, :terms]
        basis = np.asarray(self.basis)
        is_one_term = terms == 1 and basis.shape == (spec.cells,)
        if basis.shape != (spec.cells, terms) and not is_one_term:
            raise InputError(f"basis has shape {basis.shape}; it must be {(spec.cells, terms)}.")
        return design_of(basis)

    def _name(self) -> str:
        return f"through cells {np.asarray(self.cells).tolist()}"
