"""`ThresholdClassifier`, which cuts any scikit-learn model's score where the estimated welfare is greatest."""

from dataclasses import replace
from typing import Any

import numpy as np

from predthresh_jax._app.scores import doubts, phrases
from predthresh_jax._app.scores.bounds import benchmark
from predthresh_jax._app.scores.cuts import Cuts, checked_capacity
from predthresh_jax._app.scores.folds import Labelled, Scale, Scored, out_of_fold
from predthresh_jax._app.scores.scorer import place_of_event
from predthresh_jax._app.scores.welfare import one_break_even, stake_of, worst_case_of_cut
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError, warn
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._results.results import Regret
from predthresh_jax._states.states import States

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, is_classifier
    from sklearn.frozen import FrozenEstimator
    from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold, check_cv
    from sklearn.utils import get_tags, indexable
    from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        has_fit_parameter,
    )
except ImportError:  # the name must load without it, as for `from predthresh_jax import *`
    HAS_SKLEARN = False
    BaseEstimator, ClassifierMixin, MetaEstimatorMixin = (type(name, (), {}) for name in "ABC")
else:
    HAS_SKLEARN = True

_SHOWN_GROUPS = 4  # quantile groups of the scores, by which the worst state is reported
_FULL_ENOUGH = 0.8  # warn if tied scores keep the cut from using at least this share of the capacity
_ABOUT_THE_CELLS = (
    "The cells are the quarters of the scores. Their estimated risk is the isotonic fit to the score, and not the "
    "model's own output, which is cut at threshold_."
)
_APPROXIMATE = (
    "The figures are approximate: the cut was chosen on the scores of the folds' models, which share their training "
    "rows and differ from the model that is kept."
)
_ACCURACY = (
    "score gives accuracy, which ignores the welfare and can favour a rule that gains far less. To tune or compare "
    "models, pass scoring=predthresh_jax.welfare_scorer(welfare)."
)
_UNWEIGHTED_MODEL = (
    "The estimator's fit takes no sample_weight, so the model is fitted without the weights. The cut uses them."
)
_NEEDS_SKLEARN = 'ThresholdClassifier needs scikit-learn. Install it with pip install ".[sklearn]".'


def _checked_weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    weights = np.asarray(sample_weight, float)
    if weights.shape != (rows,) or not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
        raise InputError(f"sample_weight must hold {rows:,} numbers, none of them negative and not all zero.")
    return weights


class ThresholdClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """A scikit-learn classifier that gives B where a model's score reaches the cut with the greatest estimated welfare.

    The score need only order people by risk, so class weights and poor calibration do no harm. `predict` gives the
    event's class for B. There is no `predict_proba`, since the classes are decisions. The model's own is
    `estimator_.predict_proba`. It is not in the paper.

    Args:
        estimator: Any model with `predict_proba`, or else `decision_function`, or else a numeric `predict`.
        welfare: U_B, the welfare of B where A gives 1 without the event and 0 with it. Or `Payoffs`.
        cv: Any splitter, or list of splits, whose out-of-fold scores choose the cut. A number gives stratified folds,
            shuffled with a fixed seed, which keep any `groups` whole. The model is then refitted to all rows. "prefit"
            takes a fitted model, and `fit` must get rows that it has not seen.
        capacity: The largest share of new people that should get B, as estimated from the data. A model that overfits
            may give B to many more of its own training rows.
        pos_label: The class that is the event. By default it is the later of the two in sorted order, with a warning
            unless that is plainly the event, as 1 is beside 0.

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
        ([False, True], 0.023)
    """

    __metadata_request__fit = {"groups": True, "sample_weight": True}

    # For a classifier that an earlier release pickled
    _method: str | None = None
    _notes: tuple[str, ...] = ()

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
        """Validate the binary target `y`, and return it as a vector with its two classes."""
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
        return isinstance(self.estimator, FrozenEstimator) or (isinstance(self.cv, str) and self.cv == "prefit")

    def _splitter(self, y: np.ndarray, groups: Any) -> Any:
        """The cross-validation splitter for `cv`. A number gives stratified folds, shuffled as files are often sorted.

        There are no more folds than rows of the rarer class, so that each fold can have both classes.
        """
        if not isinstance(self.cv, int | np.integer):
            return check_cv(self.cv, y, classifier=True)
        if self.cv < 2:
            raise InputError(f"cv is {self.cv}; it must be 2 folds or more, a splitter, or 'prefit'.")
        rarer = int(np.unique(y, return_counts=True)[1].min())
        if rarer < 2:
            raise InputError("y has only 1 sample of one class, and out-of-fold scores need 2 of each.")
        folds = StratifiedKFold if groups is None else StratifiedGroupKFold
        return folds(min(self.cv, rarer), shuffle=True, random_state=0)

    def _routed(self, groups: Any, sample_weight: Any, params: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The keyword arguments for the estimator's `fit`, and those for the splitter's `split`."""
        for_splitter = {} if groups is None else {"groups": groups}
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if not get_config()["enable_metadata_routing"]:
            if weights and not has_fit_parameter(self.estimator, "sample_weight"):
                warn([_UNWEIGHTED_MODEL])
                weights = {}
            return params | weights, for_splitter
        routed = process_routing(self, "fit", **for_splitter, **weights, **params)
        if isinstance(self.cv, int | np.integer):
            return routed.estimator.fit, for_splitter
        return routed.estimator.fit, routed.splitter.split

    def _prefit_scores(self, X: Any, outcomes: Labelled, event: int, params: dict[str, Any]) -> Scored:
        if params:
            raise InputError(f"fit got {', '.join(params)} for the estimator, which is prefit and cannot use it.")
        check_is_fitted(self.estimator)
        scale = Scale.shared_by([self.estimator], event)
        tally = outcomes.tally(scale.finite_scores(self.estimator, X))
        return Scored(self.estimator, scale, tally, doubts.on_fitting(tally))

    def fit(
        self, X: Any, y: Any, *, groups: Any = None, sample_weight: Any = None, **params: Any
    ) -> "ThresholdClassifier":
        """Choose the cut, and fit the model unless it is "prefit".

        `groups` keep related rows in one fold. `sample_weight` says how many people of the population each row stands
        for, and goes to the model too. `params` go to the model's `fit`, or where metadata routing sends them.
        """
        break_even = one_break_even(self.welfare)
        capacity = checked_capacity("capacity", self.capacity)
        y, classes = self._classes_in(y)
        check_consistent_length(X, y, groups)
        event = place_of_event(classes.tolist(), self.pos_label)
        weights = _checked_weights(sample_weight, len(y))
        outcomes = Labelled(y == classes[event], weights, None if sample_weight is None else weights)
        if self._is_prefit:
            scored = self._prefit_scores(X, outcomes, event, params)
        else:
            if len(np.unique(y[weights > 0])) < 2:
                raise InputError("sample_weight is 0 for all of one class, so no model can be fitted.")
            for_estimator, for_splitter = self._routed(groups, None if sample_weight is None else weights, params)
            (X,) = indexable(X)
            splits = self._splitter(y, groups).split(X, y, **for_splitter)
            needs_numbers = not is_classifier(self.estimator) and y.dtype.kind not in "biuf"
            target = np.searchsorted(classes, y) if needs_numbers else y
            scored = out_of_fold(self.estimator, X, target, outcomes, event, splits, for_estimator)
        is_risk = scored.scale.method == "predict_proba"
        cuts = Cuts(scored.tally, break_even, capacity=capacity, is_fitted_risk=is_risk)

        notes = [*doubts.on_the_order(cuts.tally, rises=True), *scored.warnings]
        if not is_risk:
            notes += doubts.on_a_gap(cuts.tally, [cuts.threshold])
        if cuts.people[cuts.best] < _FULL_ENOUGH * capacity * cuts.people[-1]:
            notes += phrases.on_the_split_group(cuts, stake_of(self.welfare))
        warn(notes)

        self.estimator_ = scored.model
        self.classes_ = classes
        self.threshold_ = cuts.threshold
        self._event = event
        self._method = scored.scale.method
        self._cuts = cuts
        self._welfare = self.welfare
        self._notes = tuple(notes)
        self._regret: list[Regret] = []  # computed on first use, since a hyperparameter search never needs it
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(scored.model, name):
                setattr(self, name, getattr(scored.model, name))
            elif hasattr(self, name):  # from an earlier fit
                delattr(self, name)
        return self

    @property
    def regret_(self) -> Regret:
        """The maximum regret of choosing a cut this way, against the best cut: `value` as found, `upper` as a bound.

        Its cells are the quarters of the scores. The bound is proven for a prefit model, and approximate with folds or
        weights.
        """
        check_is_fitted(self)
        if not self._regret:
            cells = self._cuts.tally.groups(_SHOWN_GROUPS)
            worst = worst_case_of_cut(self._cuts, cells, self._welfare, States(), Settings())
            is_weighted = self._cuts.tally.squares is not None
            has_folds = self.estimator_ is not self.estimator
            notes = [*worst.notes, *self._notes, benchmark(self._cuts), _ABOUT_THE_CELLS]
            if has_folds:
                notes.insert(0, _APPROXIMATE)
            self._regret.append(replace(worst, notes=tuple(notes), upper_is_approximate=has_folds or is_weighted))
        return self._regret[0]

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        scale = Scale(self._method, self._event) if self._method else Scale.shared_by([self.estimator_], self._event)
        return scale.scores(self.estimator_, X)

    def predict(self, X: Any) -> np.ndarray:
        """Each row's treatment as a class label: the event's class for B, and the other class for A."""
        is_treated = self._scores(X) >= self.threshold_
        return self.classes_[np.where(is_treated, self._event, 1 - self._event)]

    def decision_function(self, X: Any) -> np.ndarray:
        """The model's score, shifted so that it is positive where `predict` gives `classes_[1]`."""
        scores = self._scores(X)
        sign = 1 if self._event else -1
        if np.isfinite(self.threshold_):
            return sign * (scores - np.nextafter(self.threshold_, -np.inf))
        in_order = np.arctan(scores) / np.pi  # within a half of 0
        return sign * (in_order - np.sign(self.threshold_))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy, as for any classifier, with a warning: `welfare_scorer` measures what the cut is chosen for."""
        warn([_ACCURACY])
        return super().score(X, y, sample_weight)

    def get_metadata_routing(self) -> Any:
        """The scikit-learn metadata router, by which `fit` passes on what the model and the splitter request."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        router.add(estimator=self.estimator, method_mapping=MethodMapping().add(caller="fit", callee="fit"))
        return router.add(splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inner = get_tags(self.estimator).input_tags
        tags.classifier_tags.multi_class = False
        for name in ("sparse", "allow_nan", "pairwise", "positive_only"):
            setattr(tags.input_tags, name, getattr(inner, name))
        return tags
