"""The one loop behind every minimax call: choose a rule against a few states, then add its worst ones."""

from collections.abc import Callable, Sequence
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


def play_together(
    planners: Sequence[Planner[Rule]],
    respond: Callable[[dict[int, tuple[Rule, float]]], None],
    slacks: Sequence[Callable[[float], float]],
    keep_going: Callable[[int], bool],
) -> list[tuple[Rule, bool]]:
    """Each planner's final rule, and whether nature failed to beat its claim. Otherwise it is the best rule tried.

    In a round, `respond` gets the rule and claim of each planner still playing, by number, and adds states to them.
    """
    tried: dict[int, list[Rule]] = {number: [] for number in range(len(planners))}
    ended: dict[int, tuple[Rule, bool]] = {}
    rounds = 0
    while tried and (not rounds or keep_going(rounds)):
        moves = {number: planners[number].choose() for number in tried}
        respond(moves)
        for number, (rule, claim) in moves.items():
            tried[number].append(rule)
            if planners[number].value(rule) <= claim + slacks[number](claim):
                ended[number] = rule, True
                del tried[number]
        rounds += 1
    ended |= {number: (min(rules, key=planners[number].value), False) for number, rules in tried.items()}
    return [ended[number] for number in range(len(planners))]


def play(
    planner: Planner[Rule],
    worst_states: Callable[[Rule, float], np.ndarray],
    slack: Callable[[float], float],
    keep_going: Callable[[int], bool],
) -> tuple[Rule, bool]:
    """`play_together` for one planner."""
    return play_together([planner], lambda moves: planner.add(worst_states(*moves[0])), [slack], keep_going)[0]


def choice_of(nature: Nature, thresholds: np.ndarray, is_confirmed: bool) -> Choice:
    return Choice(nature, thresholds, () if is_confirmed or nature.seconds_left > 0 else (OUT_OF_TIME,))


def play_thresholds(planner: Planner[np.ndarray], nature: Nature, rounds: float = np.inf) -> Choice:
    thresholds, is_confirmed = play(
        planner,
        worst_states=lambda rule, claim: nature.worst_case(rule, claim).states,
        slack=nature.slack,
        keep_going=lambda done: done < rounds and nature.seconds_left > 0,
    )
    return choice_of(nature, thresholds, is_confirmed)
