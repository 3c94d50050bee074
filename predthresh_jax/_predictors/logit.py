"""The logit model, by least squares or by likelihood."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._common import checks
from predthresh_jax._common.designs import design_of, scaled_columns
from predthresh_jax._errors import InputError
from predthresh_jax._predictors.base import Curve, Model, Predictor, Tuning
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._arrays import AnyArray, SameArray, namespace
from predthresh_jax.kernels._logit import MOST_SCALAR_CELLS, fit_logit
from predthresh_jax.kernels._logit_starts import Tables, tables_of
from predthresh_jax.kernels._penalised import fit_penalised

_FITS = {loss: partial(fit_logit, loss) for loss in ("square", "likelihood")}  # made once, so that programs are shared
_PENALISED_FITS = {has_lasso: partial(fit_penalised, has_lasso) for has_lasso in (False, True)}
_PENALISED_COST = 30  # linear fits, for each cell
_LOG_PENALTY_SPEED = 8.0  # in a search, the log of a penalty moves this much faster than the thresholds
_MOST_LOG_FACTOR = 14.0  # the log of the most that a search may scale a penalty by: about a million times


def _penalties(start: AnyArray, params: SameArray) -> SameArray:
    xp = namespace(params)
    return start * xp.exp(xp.clip(_LOG_PENALTY_SPEED * params, -_MOST_LOG_FACTOR, _MOST_LOG_FACTOR))


def _fit_tuned(has_lasso: bool, terms: Array, start: Array, params: Array, *samples: Array) -> tuple[Array, Array]:
    return fit_penalised(has_lasso, terms, _penalties(start, params), *samples)


_TUNED_FITS = {has_lasso: partial(_fit_tuned, has_lasso) for has_lasso in (False, True)}


@dataclass(frozen=True, repr=False)
class Logit(Predictor):
    """φ_x = 1 / (1 + exp(−a − x b)), the logit model of section 4.

    The least-squares fit is searched for globally with one covariate, limits at infinite slope included.
    With several, or beyond 256 cells, it is the best local minimum from four starts, among them the likelihood's fit.

    Args:
        loss: "square" for least squares, as in the paper, or "likelihood" for logistic regression.
        ridge: Adds ridge ‖b‖² / 2 to the mean negative log-likelihood. As in glmnet, the intercept is free and the
            covariates are standardised with the fit weights.
        lasso: Adds lasso ‖b‖₁, likewise. `search_jointly` tunes each penalty that is not 0.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1, 2, 3], welfare=0.5)
        >>> pt.predict(problem, pt.Logit(), [0, 0.8, 0.6, 0.9]).round(3).tolist()
        [0.03, 0.789, 0.998, 1.0]
    """

    loss: Literal["square", "likelihood"] = "square"
    ridge: float = field(default=0.0, metadata=checks.RARE)
    lasso: float = field(default=0.0, metadata=checks.RARE)

    def __post_init__(self) -> None:
        checks.choice("loss", self.loss, ("square", "likelihood"))
        for name in ("ridge", "lasso"):
            checks.assign(self, **{name: checks.not_negative(name, getattr(self, name))})
            if getattr(self, name) and self.loss != "likelihood":
                raise InputError(f'{name} is {getattr(self, name):g}, but a penalty needs Logit("likelihood").')

    def _penalised_terms(self, spec: Spec) -> np.ndarray | None:
        """The design matrix `[cells, terms]` of intercept and scaled covariates, or None if no slope has a penalty."""
        if not (self.ridge or self.lasso) or not (columns := scaled_columns(spec.covariates)).size:
            return None
        return np.column_stack([np.ones(spec.cells), columns])

    def _tuning(self, spec: Spec) -> Tuning | None:
        """Tune the ridge and lasso penalties by the logs of factors on them, so that a penalty of 0 stays 0."""
        if (terms := self._penalised_terms(spec)) is None:
            return None
        start = np.array([self.ridge, self.lasso])

        def with_penalties(params: np.ndarray) -> "Logit":
            ridge, lasso = _penalties(start, np.asarray(params, float)).tolist()
            return replace(self, ridge=ridge, lasso=lasso)

        return Tuning(np.zeros(2), Partial(_TUNED_FITS[self.lasso > 0], terms, start), with_penalties)

    def _bind(self, spec: Spec) -> Model:
        if (terms := self._penalised_terms(spec)) is not None:
            penalties = np.array([self.ridge, self.lasso])
            fit = Partial(_PENALISED_FITS[self.lasso > 0], terms, penalties)
            return Model(fit, _PENALISED_COST * (spec.cells + terms.shape[1] ** 2), link="logit")
        design = design_of(spec.covariates)
        tables = tables_of(design[:, 0]) if design.shape[1] == 1 and spec.cells <= MOST_SCALAR_CELLS else None
        cost = self._cost_of_a_cell(spec.cells, tables) * spec.cells
        return Model(
            Partial(_FITS[self.loss], design, tables),
            cost,
            link="logit",
            is_regression=self.loss == "likelihood",
            curve=Curve(design[:, 0], "logit", self.loss) if tables else None,
            needs_float64=tables is None and design.shape[1] > 0,
        )

    def _cost_of_a_cell(self, cells: int, tables: Tables | None) -> int:
        """The measured time per cell, in linear fits. With more cells, least squares tries more starting values."""
        if self.loss == "likelihood":
            return 20 if tables else 40
        return max(30, 6 * cells) + 4 * tables.scan.shape[2] if tables else 100

    def _name(self) -> str:
        if penalties := [f"{name} {getattr(self, name):g}" for name in ("ridge", "lasso") if getattr(self, name)]:
            return f"logit ({', '.join(penalties)})"
        return "logit" if self.loss == "square" else "logit (likelihood)"
