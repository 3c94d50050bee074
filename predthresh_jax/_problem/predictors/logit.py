"""The logit model, by least squares or by likelihood."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

from jax.tree_util import Partial

from predthresh_jax._problem import checks
from predthresh_jax._problem.predictors.base import Model, Predictor
from predthresh_jax._problem.predictors.designs import design_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._logit import MOST_SCALAR_CELLS, fit_logit
from predthresh_jax.kernels._logit_starts import Tables, tables_of

_FITS = {loss: partial(fit_logit, loss) for loss in ("square", "likelihood")}  # made once, so that programs are shared


@dataclass(frozen=True, repr=False)
class Logit(Predictor):
    """φ_x = 1 / (1 + exp(−a − x b)), the logit model of section 4.

    The least-squares fit is searched for globally with one covariate, limits at infinite slope included.
    With several, or beyond 256 cells, it is the best local minimum from four starts, among them the likelihood's fit.

    Args:
        loss: "square" for least squares, as in the paper, or "likelihood" for logistic regression.

    Example:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1, 2, 3], welfare=0.5)
        >>> pt.predict(problem, pt.Logit(), [0, 0.8, 0.6, 0.9]).round(3).tolist()
        [0.03, 0.789, 0.998, 1.0]
    """

    loss: Literal["square", "likelihood"] = "square"

    def __post_init__(self) -> None:
        checks.choice("loss", self.loss, ("square", "likelihood"))

    def _bind(self, spec: Spec) -> Model:
        design = design_of(spec.covariates)
        tables = tables_of(design[:, 0]) if design.shape[1] == 1 and spec.cells <= MOST_SCALAR_CELLS else None
        cost = self._cost_of_a_cell(spec.cells, tables) * spec.cells
        return Model(
            Partial(_FITS[self.loss], design, tables),
            cost,
            link="logit",
            is_regression=self.loss == "likelihood",
            needs_float64=tables is None and design.shape[1] > 0,
        )

    def _cost_of_a_cell(self, cells: int, tables: Tables | None) -> int:
        """In linear fits, as measured. Least squares on one covariate has more starts for more cells."""
        if self.loss == "likelihood":
            return 20 if tables else 40
        return max(30, 6 * cells) + 4 * tables.scan.shape[2] if tables else 100

    def _name(self) -> str:
        return "logit" if self.loss == "square" else "logit (likelihood)"
