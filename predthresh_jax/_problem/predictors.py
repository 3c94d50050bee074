"""The built-in predictors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.designs import classifier_rules, design_of
from predthresh_jax._problem.models import Model, Predictor, checked_predictor, run
from predthresh_jax._problem.problem import Problem
from predthresh_jax.kernels._arrays import namespace, total
from predthresh_jax.kernels._classifier import fit_classifier
from predthresh_jax.kernels._linear import fit_kernel, fit_linear, pooled
from predthresh_jax.kernels._logit import fit_logit
from predthresh_jax.kernels._logit_starts import tables_of


def _averaging(matrix: np.ndarray) -> Model:
    return Model(Partial(fit_kernel, matrix.astype(float)), affine=True)


@dataclass(frozen=True, repr=False)
class Cell(Predictor):
    """Each cell's own frequency. A cell with no observations gets the pooled frequency."""

    def _bind(self, problem: Problem) -> Model:
        return _averaging(np.eye(problem.cells))


@dataclass(frozen=True, repr=False)
class Marginal(Predictor):
    """The pooled frequency in every cell."""

    def _bind(self, problem: Problem) -> Model:
        return _averaging(np.ones((problem.cells, problem.cells)))


@dataclass(frozen=True, repr=False)
class Linear(Predictor):
    """Least squares on the covariates with an intercept. Predictions are not clipped."""

    def _bind(self, problem: Problem) -> Model:
        return Model(Partial(fit_linear, design_of(problem.covariates)), affine=True)


def _square_logit(*arrays: Any) -> tuple[Array, Array]:
    return fit_logit("square", *arrays)


def _likelihood_logit(*arrays: Any) -> tuple[Array, Array]:
    return fit_logit("likelihood", *arrays)


@dataclass(frozen=True, repr=False)
class Logit(Predictor):
    """A logit model, fitted by least squares as in the paper or by `loss="likelihood"`.

    The least-squares fit is searched for globally with one covariate, limits at infinite slope included.
    With several it is the best local minimum from four starts, one of which is the likelihood's fit.
    """

    loss: str = "square"

    def __post_init__(self) -> None:
        checks.choice("loss", self.loss, ("square", "likelihood"))

    def _bind(self, problem: Problem) -> Model:
        design = design_of(problem.covariates)
        tables = tables_of(design[:, 0]) if design.shape[1] == 1 else None
        if self.loss == "likelihood":
            fit, each = _likelihood_logit, 20 if tables else 40
        else:
            fit, each = (
                _square_logit,
                max(30, 6 * problem.cells) + 4 * tables.scan.shape[2] if tables else 100,
            )
        return Model(Partial(fit, design, tables), each * problem.cells, needs_float64=design.shape[1] > 1)

    def _name(self) -> str:
        return "logit" if self.loss == "square" else "logit (likelihood)"


@dataclass(frozen=True, repr=False)
class Classifier(Predictor):
    """The rule 1[xb > 0] with the fewest misclassifications, found exactly.

    Ties go to the rule that treats the most weight, then to the increasing one. With several covariates
    the limit is 16 cells.
    """

    def _bind(self, problem: Problem) -> Model:
        rules = classifier_rules(design_of(problem.covariates))
        return Model(Partial(fit_classifier, rules), cost=1 + len(rules) // 4, rules=rules)


@dataclass(frozen=True, eq=False, repr=False)
class Kernel(Predictor):
    """φ_x = Σ_j W_xj w_j f_j / Σ_j W_xj w_j, for `weights` W ≥ 0, frequencies f and fit weights w.

    A cell whose row covers no observation gets the pooled frequency.
    """

    weights: Any

    def __post_init__(self) -> None:
        weights = checks.numeric("weights", self.weights, max_axes=2)
        if weights.ndim != 2 or len(weights) != weights.shape[1] or (weights < 0).any() or not weights.any(1).all():
            raise InputError(
                f"weights is {checks.show(weights)}; it must be a square table with no negative entry, "
                "and a positive one in every row."
            )
        checks.assign(self, weights=weights)

    def _bind(self, problem: Problem) -> Model:
        if len(self.weights) != problem.cells:
            raise InputError(f"weights has shape {self.weights.shape}; {problem.cells} cells need a row each.")
        return _averaging(self.weights)


@dataclass(frozen=True, repr=False)
class Coarsened(Predictor):
    """The frequency within each value of a coarsening w(x) (section 3.2). `groups` has one label a cell."""

    groups: Any

    def __post_init__(self) -> None:
        labels = np.asarray(self.groups, object)
        if labels.ndim != 1 or any(label != label for label in labels):
            raise InputError(f"groups is {checks.show(self.groups)}; it must have one label a cell, without NaN.")
        checks.assign(self, groups=tuple(labels.tolist()))

    def _bind(self, problem: Problem) -> Model:
        if len(self.groups) != problem.cells:
            raise InputError(
                f"groups is {checks.show(self.groups)}; it needs one label for each of {problem.cells} cells."
            )
        return _averaging(np.array([[mine == other for other in self.groups] for mine in self.groups]))


def _through_cells(design: Array, chosen: Array, always: Array, frequencies: Array, weights: Array) -> Array:
    used = chosen[:, None] * ((weights > 0) | always)
    return namespace(frequencies).where(
        total(used) > 0, fit_linear(design, frequencies, used), pooled(frequencies, weights)
    )


@dataclass(frozen=True, eq=False, repr=False)
class ThroughCells(Predictor):
    """A model with K parameters that passes through the frequencies of K chosen `cells` (section 3.3).

    One cell gives extrapolation from that cell to all. The model is an intercept plus `basis`, of shape
    `[cells, K − 1]`: by default the powers of a scalar covariate, or the first K − 1 of several. A chosen
    cell with no observations costs the model its last term. Predictions are not clipped.
    """

    cells: Any
    basis: Any = None

    def __post_init__(self) -> None:
        cells = checks.frozen(np.atleast_1d(checks.whole("cells", self.cells, 0)), int)
        if len(set(cells)) < len(cells):
            raise InputError(f"cells is {checks.show(cells)}; each cell may appear only once.")
        basis = None if self.basis is None else checks.numeric("basis", self.basis, max_axes=2)
        checks.assign(self, cells=cells, basis=basis)

    def _bind(self, problem: Problem) -> Model:
        if self.cells.max() >= problem.cells:
            raise InputError(f"cells is {checks.show(self.cells)}; they are numbered 0 to {problem.cells - 1}.")
        terms = len(self.cells) - 1
        if self.basis is None:
            design = design_of(problem.covariates)
            design = design ** np.arange(1, terms + 1) if design.shape[1] == 1 else design[:, :terms]
        elif self.basis.shape in [(problem.cells, terms)] + [(problem.cells,)] * (terms == 1):
            design = design_of(self.basis)
        else:
            raise InputError(f"basis has shape {self.basis.shape}; it must be {(problem.cells, terms)}.")
        if design_of(design[self.cells]).shape[1] < terms if design.size else terms:
            raise InputError(
                f"cells is {checks.show(self.cells)}, and the model cannot pass through them all: its terms "
                "are not independent there. Choose other cells, or give a basis."
            )
        chosen = np.isin(np.arange(problem.cells), self.cells).astype(float)
        return Model(Partial(_through_cells, design, chosen, np.array(problem.sample is None)), affine=True)

    def _name(self) -> str:
        return f"through cells {self.cells.tolist()}"


def _shifted(fit: Partial, shift: Array, frequencies: Array, weights: Array) -> tuple[Array, Array]:
    predictions, converged = run(fit, frequencies, weights)
    return predictions + shift[:, None], converged


@dataclass(frozen=True, eq=False, repr=False)
class Shifted(Predictor):
    """Another predictor plus a constant in each cell. `closed_forms.shifted_predictor` makes one."""

    predictor: Any
    shift: Any

    def _bind(self, problem: Problem) -> Model:
        inner = checked_predictor(self.predictor)._bind(problem)
        shift = checks.per_cell("shift", checks.numeric("shift", self.shift), problem.cells)
        return Model(Partial(_shifted, inner.fit, shift), inner.cost, inner.affine, snapshot=inner.snapshot)


PAPER_PREDICTORS = (Marginal(), Linear(), Logit(), Classifier(), Cell())
