"""Which of a classifier's two classes is the event, and a scorer for the welfare that its predictions gain."""

from typing import Any

import numpy as np

from predthresh_jax._app.scores.welfare import one_break_even, stake_of
from predthresh_jax._errors import InputError, warn
from predthresh_jax._problem.welfare import Payoffs


def _event_among(classes: list[Any], pos_label: Any) -> Any:
    """The label of the event, given the classes that appear in a fold.

    A small fold may show only one class. If that is not the event, no label equals what this returns.
    """
    if len(classes) > 2:
        raise InputError(f"Welfare needs two classes, but the outcomes and decisions hold {classes}.")
    if len(classes) == 2:
        return classes[place_of_event(classes, pos_label)]
    if pos_label is not None or is_plainly_no_event(classes[0]):
        return pos_label
    if is_plainly_the_event(classes[0]):
        return classes[0]
    raise InputError(f"These rows hold only {classes[0]!r}, which may be the event or not. Name it with pos_label.")


def welfare_gained(
    y_true: Any, y_pred: Any, *, break_even: float, stake: float, pos_label: Any, sample_weight: Any = None
) -> float:
    outcomes = np.ravel(y_true)
    decisions = np.ravel(y_pred)
    event = _event_among(np.union1d(outcomes, decisions).tolist(), pos_label)
    gains = stake * ((outcomes == event) - break_even)
    return float(np.average(gains * (decisions == event), weights=sample_weight))


def welfare_scorer(welfare: float | Payoffs, pos_label: Any = None) -> Any:
    """A scikit-learn scorer: the welfare that a classifier's decisions gain for each person, over A for all.

    A prediction of the event's class means B. Give it as `scoring` wherever models are tuned or compared, since
    accuracy ignores what is at stake. It is not in the paper.

    Args:
        welfare: U_B, the welfare of B where A gives 1 without the event and 0 with it. Or `Payoffs`.
        pos_label: The class that is the event, as for `ThresholdClassifier`.

    Returns:
        A scorer, as from `sklearn.metrics.make_scorer`. Greater is better.

    Examples:
        >>> from sklearn.dummy import DummyClassifier
        >>> import predthresh_jax as pt
        >>> x, y = [[0]] * 4, [0, 0, 1, 1]
        >>> treat_all = DummyClassifier(strategy="constant", constant=1).fit(x, y)
        >>> round(pt.welfare_scorer(0.8)(treat_all, x, y), 6)
        0.3
    """
    try:
        from sklearn.metrics import make_scorer
    except ImportError as error:
        raise ImportError('welfare_scorer needs scikit-learn. Install it with pip install ".[sklearn]".') from error

    break_even = one_break_even(welfare)
    return make_scorer(welfare_gained, break_even=break_even, stake=stake_of(welfare), pos_label=pos_label)


_PLAIN_EVENTS = {"1", "1.0", "true", "yes"}
_PLAIN_OTHERS = {"0", "0.0", "-1", "-1.0", "false", "no"}


def is_plainly_the_event(label: Any) -> bool:
    return str(label).casefold() in _PLAIN_EVENTS


def is_plainly_no_event(label: Any) -> bool:
    return str(label).casefold() in _PLAIN_OTHERS


def place_of_event(classes: list[Any], pos_label: Any) -> int:
    """The index of the event among two sorted classes. Without `pos_label` it is 1, as in scikit-learn."""
    if pos_label is None:
        other, event = classes
        if not (is_plainly_no_event(other) and is_plainly_the_event(event)):
            warn([f"The event, which B is for, is taken to be {event!r} and not {other!r}. Name it with pos_label."])
        return 1
    if pos_label not in classes:
        raise InputError(f"pos_label is {pos_label!r}, but the classes are {classes}.")
    return classes.index(pos_label)
