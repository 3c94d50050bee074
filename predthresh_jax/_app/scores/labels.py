"""Which of a classifier's two classes is the event."""

from typing import Any

from predthresh_jax._errors import InputError, warn

_PLAIN_EVENTS = {"1", "1.0", "true", "yes"}
_PLAIN_OTHERS = {"0", "0.0", "-1", "-1.0", "false", "no"}


def is_plainly_the_event(label: Any) -> bool:
    return str(label).casefold() in _PLAIN_EVENTS


def is_plainly_no_event(label: Any) -> bool:
    return str(label).casefold() in _PLAIN_OTHERS


def place_of_event(classes: list[Any], pos_label: Any) -> int:
    """0 or 1, among two classes in sorted order. Without `pos_label` it is the later, as in scikit-learn."""
    if pos_label is None:
        other, event = classes
        if not (is_plainly_no_event(other) and is_plainly_the_event(event)):
            warn([f"The event, which B is for, is taken to be {event!r} and not {other!r}. Name it with pos_label."])
        return 1
    if pos_label not in classes:
        raise InputError(f"pos_label is {pos_label!r}, but the classes are {classes}.")
    return classes.index(pos_label)
