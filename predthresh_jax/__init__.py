"""Maximum regret of treating when a predicted risk passes a threshold.

Most people need these ten names:

    Problem        the cells, their welfare and shares, the possible states and the sample
    States         what you assume of the true risks, such as bounds or an order
    Stratified     a sample with a fixed number of people in each cell
    Cell           the predictor that uses no model, only each cell's own frequency
    Logit          the logit model; Logit("likelihood") is logistic regression
    regret_bounds  a rule's maximum regret over the whole set of states
    compare        the same for several predictors, with over="set"
    optimal_rule   the minimax-regret rule, with over="set"
    cut_score      where to cut a risk score in your data
    as_kernels     a problem's regret as differentiable JAX functions

The other names, by subject:

    Problems       RandomSample, Payoffs, UnknownWelfare
    Judging        regret, no_data_regret, predict; on the paper's grid, max_regret and regret_by_threshold
    Choosing       search_thresholds, minimax_thresholds, search_jointly
    Sample sizes   sample_size_for, regret_by_sample_size
    Data           analyze, ThresholdClassifier, welfare_scorer, mammography
    Predictors     Marginal, Linear, Isotonic, EmpiricalWelfare, Tree, Boosting, Network, Randomised, Classifier,
                   Kernel, Coarsened, ThroughCells, Estimator, Parametric
    Results        Regret, OptimalRule, Rule, CutRule, SampleSize, Analysis, ScoreCut
    Errors         InputError, TooLargeError, AccuracyWarning
    JAX            as_function, kernels
    Modules        closed_forms, plots
"""

import ast as _ast
import sys as _sys
from importlib import import_module as _import_module
from pathlib import Path as _Path

from predthresh_jax._moved import OldNames as _OldNames

__version__ = "0.1.0"

_sys.meta_path.append(_OldNames())  # last, so that it is asked only for modules that nothing else has found

# The public names are listed in __init__.pyi. They load on first use, so that the command starts without JAX.
_HOMES = {
    alias.name: statement.module
    for statement in _ast.parse(_Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")).body
    if isinstance(statement, _ast.ImportFrom)
    for alias in statement.names
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return _import_module(f"{__name__}.{name}")
    return getattr(_import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
