"""A scikit-learn model's out-of-fold scores, put on the scale of its fit to all the rows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from predthresh_jax._app.scores.tally import Tally
from predthresh_jax._errors import InputError

_METHODS = ("predict_proba", "decision_function", "predict")  # the first that the models have gives their scores
_CHANCE_ROWS = 2  # rows that may cross a threshold by chance, on top of one standard error, before overfitting shows


class Scale(NamedTuple):
    """Which method and which class of a fitted model give a score that rises with the risk."""

    method: str
    event: int  # the index of the event among the two classes

    @classmethod
    def shared_by(cls, models: Sequence[Any], event: int) -> "Scale":
        """The scale that uses the first of `predict_proba`, `decision_function` and `predict` that all models have.

        The models must be fitted, since the methods of a hyperparameter search depend on the settings that win.
        """
        for method in _METHODS:
            if all(hasattr(model, method) for model in models):
                return cls(method, event)
        raise InputError(f"estimator is {models[0]!r}; it must be a scikit-learn model that has one of {_METHODS}.")

    def scores(self, model: Any, X: Any) -> np.ndarray:
        scores = np.asarray(getattr(model, self.method)(X), float)
        if np.isnan(scores).any():
            raise InputError("The estimator gave a score of NaN, so the people cannot be ordered.")
        if scores.shape[1:] == (2,):
            return scores[:, self.event]
        return scores.reshape(len(scores)) * (1 if self.event else -1)

    def finite_scores(self, model: Any, X: Any) -> np.ndarray:
        scores = self.scores(model, X)
        if np.isinf(scores).any():
            raise InputError("The estimator gave an infinite score to a row from which the cut is chosen.")
        return scores


class Labelled(NamedTuple):
    """The outcome and the sampling weight of each row. Each array is `[rows]`."""

    has_event: np.ndarray
    weights: np.ndarray
    cluster_weights: np.ndarray | None  # each row's whole weight, which the variances use. None if unweighted.

    def tally(self, scores: np.ndarray, rows: np.ndarray | slice = slice(None)) -> Tally:
        weights = self.weights[rows]
        cluster_weights = None if self.cluster_weights is None else self.cluster_weights[rows]
        return Tally.of(scores, weights, weights * self.has_event[rows], cluster_weights)


class Scored(NamedTuple):
    """A fitted model, with the tally of held-out scores from which its cut is chosen."""

    model: Any
    scale: Scale
    tally: Tally  # the held-out scores and their outcomes, on the scale of `model`
    warnings: list[str]


class _Fold(NamedTuple):
    """The tallies of the scores that one fold's model gives to its training rows and to its test rows."""

    seen: Tally  # the training rows
    unseen: Tally


def _rows(values: Any, rows: np.ndarray) -> Any:
    from sklearn.utils import _safe_indexing  # public, despite its name

    return _safe_indexing(values, rows)


def _inputs(estimator: Any, X: Any, rows: np.ndarray, train: np.ndarray) -> Any:
    """The `rows` of `X`. If the estimator takes a precomputed kernel, only the columns `train` are kept."""
    from sklearn.utils import _safe_indexing, get_tags

    part = _rows(X, rows)
    return _safe_indexing(part, train, axis=1) if get_tags(estimator).input_tags.pairwise else part


def _fitted(estimator: Any, X: Any, target: np.ndarray, params: Mapping[str, Any], train: np.ndarray) -> Any:
    from sklearn.base import clone

    def is_by_row(value: Any) -> bool:
        shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
        return shape[:1] == target.shape

    own = {name: _rows(value, train) if is_by_row(value) else value for name, value in params.items()}
    return clone(estimator).fit(_inputs(estimator, X, train, train), target[train], **own)


def _share_from(thresholds: np.ndarray, tally: Tally) -> np.ndarray:
    """The weighted share of the tally's people whose score is at or above each threshold."""
    below = np.append(0, tally.people.cumsum())
    return 1 - below[np.searchsorted(tally.values, thresholds)] / below[-1]  # a separate sum could round below it


def _scores_of_new_people(own: Tally, unseen: Tally, folds: Sequence[_Fold]) -> tuple[np.ndarray, np.ndarray]:
    """The estimated distribution of the final model's scores among new people, as values and their weights.

    `own` tallies its scores of its training rows, and `unseen` the out-of-fold scores. A model that overfits spreads
    its own rows further than new ones. The folds show by how much at each threshold, and that is subtracted.
    """
    values = np.union1d(own.values, unseen.values)
    rows = unseen.effective_people
    own_share = _share_from(values, own)
    seen_share = sum(fold.unseen.people.sum() * _share_from(values, fold.seen) for fold in folds)
    seen_share /= unseen.people.sum()
    unseen_share = _share_from(values, unseen)

    by_chance = np.sqrt(unseen_share * (1 - unseen_share) / rows) + _CHANCE_ROWS / rows
    if (np.abs(seen_share - unseen_share) <= by_chance).all():
        return own.values, own.people
    new_share = (own_share - seen_share + unseen_share).clip(0, 1)
    falling = np.maximum.accumulate(new_share[::-1])[::-1]  # so that no threshold is thought to treat too few
    return values, -np.diff(falling, append=0)


def out_of_fold(
    estimator: Any,
    X: Any,
    target: np.ndarray,
    outcomes: Labelled,
    event: int,
    splits: Iterable[tuple[Any, Any]],
    params: Mapping[str, Any],
) -> Scored:
    """Fit the estimator to all rows, and tally its cross-validated scores on the scale of that final fit.

    `event` indexes the event's class. A row that several splits test counts once, and an untested row not at all.
    """
    from sklearn.base import clone

    def has_both_classes(part: np.ndarray) -> bool:
        return len(np.unique(outcomes.has_event[part][outcomes.weights[part] > 0])) == 2

    rows = np.arange(len(target))
    given = [(rows[train], rows[test]) for train, test in splits]
    usable = [(train, test) for train, test in given if has_both_classes(train) and outcomes.weights[test].any()]
    if not usable:
        raise InputError("No split of cv has both classes among its training rows, so no row can be scored.")
    if any(np.isin(test, train).any() for train, test in usable):
        raise InputError("A split of cv tests rows that it trains on, so their scores would be optimistic.")
    warnings = []
    if left_out := len(given) - len(usable):
        warnings.append(f"{left_out} of the {len(given)} splits lack a class to train on, and were left out.")

    final = clone(estimator).fit(X, target, **params)
    models = [_fitted(estimator, X, target, params, train) for train, _ in usable]
    scale = Scale.shared_by([final, *models], event)
    times_tested = np.bincount(np.concatenate([test for _, test in usable]), minlength=len(rows))

    once_in_all = outcomes._replace(weights=outcomes.weights / times_tested.clip(1))
    folds = [
        _Fold(
            seen=outcomes.tally(scale.finite_scores(model, _inputs(estimator, X, train, train)), train),
            unseen=once_in_all.tally(scale.finite_scores(model, _inputs(estimator, X, test, train)), test),
        )
        for model, (train, test) in zip(models, usable, strict=True)
    ]
    unseen = Tally.joined([fold.unseen for fold in folds])
    new_scores = _scores_of_new_people(outcomes.tally(scale.finite_scores(final, X)), unseen, folds)
    return Scored(final, scale, unseen.on_scale_of(*new_scores), warnings)
