"""Constraint generation, the one loop behind every minimax call.

The planner chooses a rule against a few states, nature adds that rule's worst states, and so on until she finds none
that is worse than the planner claimed.
"""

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
    """Chosen thresholds, with the worst-case solver (`nature`) that holds their predictor and the states found."""

    nature: Nature
    thresholds: np.ndarray
    notes: tuple[str, ...] = ()
    trace: np.ndarray | None = None  # a search's objective, [steps, restarts]

    def verdict(self, *, afresh: bool = True) -> WorstCase:
        """The thresholds' worst case as it is reported, with any warnings.

        With `afresh` it is found independently of the choice. Otherwise it is the one found while they were chosen.
        """
        choosing = self.nature.choosing
        hurried = [choosing.note(CHOICE_CUT_SHORT, may_vary=True)] if choosing.was_cut_short else []
        so_far = None if afresh else self.nature.worst_case(self.thresholds)
        found = verdict_on(self.nature, self.thresholds, so_far)
        return found._replace(notes=(*self.notes, *hurried, *found.notes))


class Planner(Protocol[Rule, States]):
    """The master problem of constraint generation: it chooses a rule against the states added so far."""

    def choose(self) -> tuple[Rule, float]:
        """Return a rule, and the maximum regret claimed for it, which nature then tries to exceed.

        The claim is either the rule's largest regret in the known states, or a lower bound for every rule.
        """

    def add(self, states: States) -> None: ...

    def value(self, rule: Rule) -> float:
        """The rule's largest regret in the states added so far."""


def play_together(
    planners: Sequence[Planner[Rule, States]],
    respond: Callable[[dict[int, tuple[Rule, float]]], None],
    slacks: Sequence[Callable[[float], float]],
    keep_going: Callable[[int], bool],
) -> list[tuple[Rule, bool]]:
    """Run constraint generation for several planners in step. Return each one's rule, and whether it converged.

    A planner converges when nature cannot exceed its claimed maximum regret by more than `slack(claim)`. If
    `keep_going(rounds)` ends the loop first, its rule is the best one tried. In each round, `respond` gets the rule and
    claim of each planner still playing, keyed by its index, and adds states to those planners.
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
    """Run constraint generation for one planner. Return its final rule, and whether the loop converged.

    `worst_states(rule, claim)` gives the states to add, and `slack(claim)` is the tolerance on the claimed regret.
    """
    return play_together([planner], lambda moves: planner.add(worst_states(*moves[0])), [slack], keep_going)[0]


def play_thresholds(planner: Planner[np.ndarray, StateList], nature: Nature, rounds: float = np.inf) -> Choice:
    """Choose thresholds by constraint generation, until it converges or the rounds or the time run out."""
    thresholds, _ = play(
        planner,
        worst_states=lambda rule, claim: nature.worst_case(rule, claim).states,
        slack=nature.slack,
        keep_going=lambda done: done < rounds and not nature.choosing.must_stop(),
    )
    return Choice(nature, thresholds)


def best_known(nature: Nature, rules: Sequence[np.ndarray]) -> np.ndarray:
    """The thresholds in `rules` with the least maximum regret in the states found so far. The first wins near ties."""
    values = [nature.known_worst(rule) for rule in rules]
    return rules[int(np.argmin(values))] if min(values) < values[0] - nature.slack(0.0) else rules[0]


def judged_best(nature: Nature, rules: Sequence[np.ndarray]) -> np.ndarray:
    """The best thresholds in `rules`, found by searching in full for the leader's worst case until it stays ahead."""
    while not nature.has_judged(best := best_known(nature, rules)):
        nature.judge(best)
    return best
