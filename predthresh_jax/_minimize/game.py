"""The one loop behind every minimax call: choose a rule against a few states, then add its worst ones."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from predthresh_jax._maximize.nature import Nature

Rule = TypeVar("Rule")

OUT_OF_TIME = "Time ran out, so other thresholds may be better. Raise time_limit."


class Choice(NamedTuple):
    """Thresholds, with the nature that knows their predictor and their worst case."""

    nature: Nature
    thresholds: np.ndarray
    notes: tuple[str, ...] = ()
    trace: np.ndarray | None = None  # a search's objective, [steps, restarts]


class Planner(Protocol[Rule]):
    def choose(self) -> tuple[Rule, float]:
        """A rule, and the value to be confirmed: no known state gives it more, or no rule can have less."""

    def add(self, states: np.ndarray) -> None: ...

    def value(self, rule: Rule) -> float:
        """The rule's largest regret in the states added so far."""


def play(
    planner: Planner[Rule],
    worst_states: Callable[[Rule, float], np.ndarray],
    slack: Callable[[float], float],
    keep_going: Callable[[int], bool],
) -> tuple[Rule, bool]:
    """The final rule, and whether nature failed to beat its claim. Otherwise it is the best rule tried."""
    tried: list[Rule] = []
    while not tried or keep_going(len(tried)):
        rule, claim = planner.choose()
        planner.add(worst_states(rule, claim))
        if planner.value(rule) <= claim + slack(claim):
            return rule, True
        tried.append(rule)
    return min(tried, key=planner.value), False


def play_thresholds(planner: Planner[np.ndarray], nature: Nature, rounds: float = np.inf) -> Choice:
    thresholds, is_confirmed = play(
        planner,
        worst_states=lambda rule, claim: nature.worst_case(rule, claim).states,
        slack=nature.slack,
        keep_going=lambda done: done < rounds and nature.seconds_left > 0,
    )
    return Choice(nature, thresholds, () if is_confirmed or nature.seconds_left > 0 else (OUT_OF_TIME,))
