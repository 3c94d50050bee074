"""Any scikit-learn model's score, cut where that gains most."""

from dataclasses import replace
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
    from sklearn.frozen import FrozenEstimator
    from sklearn.model_selection import StratifiedKFold, check_cv, cross_val_predict
    from sklearn.utils import get_tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, column_or_1d
except ImportError:  # the name must load without it, as for `from predthresh_jax import *`
    HAS_SKLEARN = False
    BaseEstimator, ClassifierMixin, MetaEstimatorMixin = (type(name, (), {}) for name in "ABC")
else:
    HAS_SKLEARN = True

_METHODS = ("predict_proba", "decision_function", "predict")  # the first that a model has gives its score
_FOLD_NOISE = 0.1  # standard deviations of the scores, by which they may move if a model does not overfit
_SHOWN_GROUPS = 4  # of the scores, in the worst state
_ABOUT_THE_CELLS = (
    "The cells are the quarters of the scores. Their estimated risk is the isotonic fit to the score, and not the "
    "model's own output, which is cut at threshold_."
)
_NEEDS_SKLEARN = 'ThresholdClassifier needs scikit-learn. Install it with pip install ".[sklearn]".'


def _method_of(estimator: Any) -> str:
    for method in _METHODS:
        if hasattr(estimator, method):
            return method
    raise InputError(f"estimator is {estimator!r}; it must be a scikit-learn model that has one of {_METHODS}.")


def _scores_in(output: Any, event: int) -> np.ndarray:
    """They rise with the risk of the class at this place, 0 or 1."""
    scores = np.asarray(output, float)
    if not np.isfinite(scores).all():
        raise InputError("The estimator gave a score that is NaN or infinite, so the people cannot be ordered.")
    if scores.shape[1:] == (2,):
        return scores[:, event]
    return scores.reshape(len(scores)) * (1 if event else -1)


def _scores_of(model: Any, X: Any, event: int) -> np.ndarray:
    return _scores_in(getattr(model, _method_of(model))(X), event)


def _tally_of(unseen: np.ndarray, final: np.ndarray, events: np.ndarray) -> Tally:
    """Of scores from models that had not seen the rows, on the final fit's scale unless that flatters its own rows."""
    people = np.ones(len(events))
    tally = Tally.of(unseen, people, events)
    is_alike = np.abs(np.sort(unseen) - np.sort(final)).mean() <= _FOLD_NOISE * unseen.std()
    return tally.on_scale_of(final, people) if is_alike else tally


class ThresholdClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """A scikit-learn classifier that gives B where a model's score reaches the cut with the greatest estimated welfare.

    The score need only order people by risk, so class weights and poor calibration do no harm. `predict` gives the
    event's class for B. There is no `predict_proba`, since the classes are decisions. The model's own is
    `estimator_.predict_proba`. It is not in the paper.

    Args:
        estimator: Any model with `predict_proba`, or else `decision_function`, or else a numeric `predict`.
        welfare: U_B, the welfare of B where A gives 1 without the event and 0 with it. Or `Payoffs`.
        cv: The folds whose out-of-fold scores choose the cut, as for `cross_val_predict`. A number gives stratified
            folds, shuffled with a fixed seed. The model is then refitted to all rows. "prefit" takes a fitted model,
            and `fit` must get rows that it has not seen.
        capacity: The largest share of the people in the data that may get B.
        pos_label: The class that is the event. By default it is the later of the two in sorted order.

    Attributes:
        estimator_: The fitted model.
        classes_: The two classes.
        threshold_: The score from which `predict` gives B. It is inf for no one, and -inf for everyone.

    Examples:
        >>> import numpy as np
        >>> from sklearn.linear_model import LogisticRegression
        >>> import predthresh_jax as pt
        >>> x = np.linspace(-3, 3, 400)[:, None]
        >>> y = np.random.default_rng(0).random(400) < 1 / (1 + np.exp(2 - 2 * x[:, 0]))
        >>> rule = pt.ThresholdClassifier(LogisticRegression(class_weight="balanced"), welfare=0.8).fit(x, y)
        >>> rule.predict([[-1], [1]]).tolist(), round(rule.regret_.upper, 3)
        ([False, True], 0.025)
    """

    def __init__(
        self,
        estimator: Any,
        welfare: float | Payoffs,
        cv: Any = 5,
        capacity: float | None = None,
        pos_label: Any = None,
    ) -> None:
        if not HAS_SKLEARN:
            raise ImportError(_NEEDS_SKLEARN)
        self.estimator = estimator
        self.welfare = welfare
        self.cv = cv
        self.capacity = capacity
        self.pos_label = pos_label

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
        if self.pos_label is not None and self.pos_label not in classes.tolist():
            raise InputError(f"pos_label is {self.pos_label!r}, but the classes are {classes.tolist()}.")
        return y, classes

    @property
    def _is_prefit(self) -> bool:
        return isinstance(self.estimator, FrozenEstimator) or (isinstance(self.cv, str) and self.cv == "prefit")

    def _folds(self, y: np.ndarray) -> Any:
        """A number of folds is lowered to that of the rarer class, so that each fold has both.

        Rows are shuffled, since files are often sorted and each fold should be like the whole.
        """
        if not isinstance(self.cv, int | np.integer):
            return check_cv(self.cv, y, classifier=True)
        rarer = int(np.unique(y, return_counts=True)[1].min())
        if rarer < 2:
            raise InputError("y has only 1 sample of one class, and out-of-fold scores need 2 of each.")
        return StratifiedKFold(min(self.cv, rarer), shuffle=True, random_state=0)

    def fit(self, X: Any, y: Any, *, groups: Any = None) -> "ThresholdClassifier":
        """Choose the cut, and fit the model unless it is "prefit". `groups` are for a `cv` that needs them."""
        break_even, capacity = one_break_even(self.welfare), checked_capacity("capacity", self.capacity)
        y, classes = self._classes_in(y)
        check_consistent_length(X, y)
        event = 1 if self.pos_label is None else classes.tolist().index(self.pos_label)
        method, events = _method_of(self.estimator), 1.0 * (y == classes[event])
        if self._is_prefit:
            check_is_fitted(self.estimator)
            fitted = self.estimator
            tally = Tally.of(_scores_of(fitted, X, event), np.ones(len(y)), events)
        else:
            folds = self._folds(y)
            fitted = clone(self.estimator).fit(X, y)
            unseen = cross_val_predict(self.estimator, X, y, groups=groups, cv=folds, method=method)
            tally = _tally_of(_scores_in(unseen, event), _scores_of(fitted, X, event), events)
        warn(doubts.on_the_order(tally, rises=True) + (doubts.on_fitting(tally) if self._is_prefit else []))

        self.estimator_, self.classes_, self._event = fitted, classes, event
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
            worst = worst_case_of_cut(self._cuts, cells, self._welfare, States(), Settings())
            self._regret.append(replace(worst, notes=(*worst.notes, _ABOUT_THE_CELLS)))
        return self._regret[0]

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return _scores_of(self.estimator_, X, self._event)

    def predict(self, X: Any) -> np.ndarray:
        """The event's class for B, and the other for A."""
        is_treated = self._scores(X) >= self.threshold_
        return self.classes_[np.where(is_treated, self._event, 1 - self._event)]

    def decision_function(self, X: Any) -> np.ndarray:
        """The model's score, shifted so that it is positive where `predict` gives `classes_[1]`."""
        scores, sign = self._scores(X), 1 if self._event else -1
        if np.isfinite(self.threshold_):
            return sign * (scores - np.nextafter(self.threshold_, -np.inf))
        in_order = np.arctan(scores) / np.pi  # within a half of 0
        return sign * (in_order - np.sign(self.threshold_))

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator).input_tags
        tags.classifier_tags.multi_class = False
        for name in ("sparse", "allow_nan", "pairwise", "positive_only"):
            setattr(tags.input_tags, name, getattr(inner, name))
        return tags
