"""The one loop behind every minimax call: choose a rule against a few states, then add its worst ones."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.verdict import verdict_on
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._states.state_list import StateList

Rule = TypeVar("Rule")
States = TypeVar("States", contravariant=True)  # a `StateList`, or plain risks for a planner that needs no more

CHOICE_CUT_SHORT = "Time ran out, so a better rule may have been missed."


class Choice(NamedTuple):
    """Thresholds, with the nature that knows their predictor and their worst case."""

    nature: Nature
    thresholds: np.ndarray
    notes: tuple[str, ...] = ()
    trace: np.ndarray | None = None  # a search's objective, [steps, restarts]

    def verdict(self, *, afresh: bool = True) -> WorstCase:
        """Unless the thresholds are judged `afresh`, it is the worst case that was found while they were chosen."""
        choosing = self.nature.choosing
        hurried = [choosing.note(CHOICE_CUT_SHORT, may_vary=True)] if choosing.was_cut_short else []
        so_far = None if afresh else self.nature.worst_case(self.thresholds)
        found = verdict_on(self.nature, self.thresholds, so_far)
        return found._replace(notes=(*self.notes, *hurried, *found.notes))


class Planner(Protocol[Rule, States]):
    def choose(self) -> tuple[Rule, float]:
        """A rule, and the value to be confirmed: no known state gives it more, or no rule can have less."""

    def add(self, states: States) -> None: ...

    def value(self, rule: Rule) -> float:
        """The rule's largest regret in the states added so far."""


def play_together(
    planners: Sequence[Planner[Rule, States]],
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
    planner: Planner[Rule, States],
    worst_states: Callable[[Rule, float], States],
    slack: Callable[[float], float],
    keep_going: Callable[[int], bool],
) -> tuple[Rule, bool]:
    """`play_together` for one planner."""
    return play_together([planner], lambda moves: planner.add(worst_states(*moves[0])), [slack], keep_going)[0]


def play_thresholds(planner: Planner[np.ndarray, StateList], nature: Nature, rounds: float = np.inf) -> Choice:
    thresholds, _ = play(
        planner,
        worst_states=lambda rule, claim: nature.worst_case(rule, claim).states,
        slack=nature.slack,
        keep_going=lambda done: done < rounds and not nature.choosing.must_stop(),
    )
    return Choice(nature, thresholds)


def best_known(nature: Nature, rules: Sequence[np.ndarray]) -> np.ndarray:
    """The best thresholds in the states found so far. A later rule must be clearly better than the first."""
    values = [nature.known_worst(rule) for rule in rules]
    return rules[int(np.argmin(values))] if min(values) < values[0] - nature.slack(0.0) else rules[0]


def judged_best(nature: Nature, rules: Sequence[np.ndarray]) -> np.ndarray:
    """The thresholds that are still the best once nature has judged them."""
    while not nature.has_judged(best := best_known(nature, rules)):
        nature.judge(best)
    return best
