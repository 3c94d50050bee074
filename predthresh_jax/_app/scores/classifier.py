"""Any scikit-learn model's score, cut where that gains most."""

from typing import Any

import numpy as np

from predthresh_jax._app.analysis.assumptions import one_break_even
from predthresh_jax._app.scores import doubts
from predthresh_jax._app.scores.cuts import Cuts, checked_capacity
from predthresh_jax._app.scores.guarantee import worst_case_of_cut
from predthresh_jax._app.scores.tally import Tally
from predthresh_jax._calls.reporting import warn
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._problem.results import Regret
from predthresh_jax._problem.states import States
from predthresh_jax._problem.welfare import Payoffs

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
    from sklearn.model_selection import check_cv, cross_val_predict
    from sklearn.utils import get_tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, column_or_1d
except ImportError:  # the name must load without it, as for `from predthresh_jax import *`
    HAS_SKLEARN = False
    BaseEstimator, ClassifierMixin, MetaEstimatorMixin = (type(name, (), {}) for name in "ABC")
else:
    HAS_SKLEARN = True

_METHODS = ("predict_proba", "decision_function", "predict")  # the first that a model has gives its score
_SHOWN_GROUPS = 4  # of the scores, in the worst state
_NEEDS_SKLEARN = 'ThresholdClassifier needs scikit-learn. Install it with pip install ".[sklearn]".'


def _method_of(estimator: Any) -> str:
    for method in _METHODS:
        if hasattr(estimator, method):
            return method
    raise InputError(f"estimator is {estimator!r}; it must be a scikit-learn model that has one of {_METHODS}.")


def _scores_in(output: Any) -> np.ndarray:
    scores = np.asarray(output, float)
    if not np.isfinite(scores).all():
        raise InputError("The estimator gave a score that is NaN or infinite, so the people cannot be ordered.")
    return scores[:, -1] if scores.ndim == 2 else scores


class ThresholdClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """A scikit-learn classifier that gives B where a model's score reaches the cut with the greatest estimated welfare.

    The score need only order people by risk, so class weights and poor calibration do no harm. `predict` gives the
    positive class, `classes_[1]`, for B. There is no `predict_proba`, since the classes are decisions. The model's own
    is `estimator_.predict_proba`. It is not in the paper.

    Args:
        estimator: Any model with `predict_proba`, or else `decision_function`, or else a numeric `predict`.
        welfare: U_B, the welfare of B where A gives 1 without the event and 0 with it. Or `Payoffs`.
        cv: The folds whose out-of-fold scores choose the cut, as for `cross_val_predict`. The model is then refitted to
            all rows. "prefit" takes a fitted model, and `fit` must get rows that it has not seen.
        capacity: The largest share of the people in the data that may get B.

    Attributes:
        estimator_: The fitted model.
        classes_: The two classes. The second is the event.
        threshold_: The score from which `predict` gives B. It is inf for no one, and -inf for everyone.

    Example:
        >>> import numpy as np
        >>> from sklearn.linear_model import LogisticRegression
        >>> import predthresh_jax as pt
        >>> x = np.linspace(-3, 3, 400)[:, None]
        >>> y = np.random.default_rng(0).random(400) < 1 / (1 + np.exp(2 - 2 * x[:, 0]))
        >>> rule = pt.ThresholdClassifier(LogisticRegression(class_weight="balanced"), welfare=0.8).fit(x, y)
        >>> rule.predict([[-1], [1]]).tolist(), round(rule.regret_.upper, 3)
        ([False, True], 0.025)
    """

    def __init__(self, estimator: Any, welfare: float | Payoffs, cv: Any = 5, capacity: float | None = None) -> None:
        if not HAS_SKLEARN:
            raise ImportError(_NEEDS_SKLEARN)
        self.estimator = estimator
        self.welfare = welfare
        self.cv = cv
        self.capacity = capacity

    def _classes_in(self, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """The outcomes, and their two classes."""
        if y is None:
            raise InputError("ThresholdClassifier requires y to be passed, but the target y is None.")
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
        check_classification_targets(y)
        classes = np.unique(y)
        if self._is_prefit and hasattr(self.estimator, "classes_"):
            if not np.isin(classes, self.estimator.classes_).all():
                raise InputError(f"y holds {classes}, but the fitted model's classes are {self.estimator.classes_}.")
            classes = self.estimator.classes_
        if len(classes) != 2:
            raise InputError(f"Only binary classification is supported, and y has {len(classes)} class(es).")
        return y, classes

    @property
    def _is_prefit(self) -> bool:
        return isinstance(self.cv, str) and self.cv == "prefit"

    def _folds(self, y: np.ndarray) -> Any:
        """A number of folds is lowered to that of the rarer class, so that each fold has both."""
        if not isinstance(self.cv, int | np.integer):
            return check_cv(self.cv, y, classifier=True)
        rarer = int(np.unique(y, return_counts=True)[1].min())
        if rarer < 2:
            raise InputError("y has only 1 sample of one class, and out-of-fold scores need 2 of each.")
        return check_cv(min(self.cv, rarer), y, classifier=True)

    def fit(self, X: Any, y: Any, *, groups: Any = None) -> "ThresholdClassifier":
        """Choose the cut, and fit the model unless it is "prefit". `groups` are for a `cv` that needs them."""
        break_even, capacity = one_break_even(self.welfare), checked_capacity("capacity", self.capacity)
        y, classes = self._classes_in(y)
        check_consistent_length(X, y)
        if self._is_prefit:
            check_is_fitted(self.estimator)
            fitted = self.estimator
            output = getattr(fitted, _method_of(fitted))(X)
        else:
            method, folds = _method_of(self.estimator), self._folds(y)
            fitted = clone(self.estimator).fit(X, y)
            output = cross_val_predict(self.estimator, X, y, groups=groups, cv=folds, method=method)
        tally = Tally.of(_scores_in(output), np.ones(len(y)), 1.0 * (y == classes[1]))
        warn(doubts.on_the_order(tally, rises=True) + (doubts.on_fitting(tally) if self._is_prefit else []))

        self.estimator_, self.classes_ = fitted, classes
        self._cuts, self._welfare = Cuts(tally, break_even, capacity=capacity), self.welfare
        self._regret: list[Regret] = []  # filled when it is first asked for, since a search of settings never does
        self.threshold_ = self._cuts.edge(self._cuts.best)
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(fitted, name):
                setattr(self, name, getattr(fitted, name))
            elif hasattr(self, name):  # from an earlier fit
                delattr(self, name)
        return self

    @property
    def regret_(self) -> Regret:
        """What choosing a cut this way can lose against the best cut: `value` as found, and `upper` as proven.

        Its cells are the quarters of the scores. With folds it is approximate, since they share their training rows.
        """
        check_is_fitted(self)
        if not self._regret:
            cells = self._cuts.tally.groups(_SHOWN_GROUPS)
            self._regret.append(worst_case_of_cut(self._cuts, cells, self._welfare, States(), Settings()))
        return self._regret[0]

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return _scores_in(getattr(self.estimator_, _method_of(self.estimator_))(X))

    def predict(self, X: Any) -> np.ndarray:
        """The positive class for B, and the other for A."""
        is_treated = self._scores(X) >= self.threshold_
        return self.classes_[is_treated.astype(int)]

    def decision_function(self, X: Any) -> np.ndarray:
        """The model's score, shifted so that it is positive for B."""
        scores = self._scores(X)
        if np.isfinite(self.threshold_):
            return scores - np.nextafter(self.threshold_, -np.inf)
        in_order = np.arctan(scores) / np.pi  # within a half of 0
        return in_order - np.sign(self.threshold_)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator).input_tags
        tags.classifier_tags.multi_class = False
        for name in ("sparse", "allow_nan", "pairwise", "positive_only"):
            setattr(tags.input_tags, name, getattr(inner, name))
        return tags
