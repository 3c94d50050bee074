"""The one loop behind every minimax call: choose a rule against a few states, then add its worst ones."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.welfare import largest_errors
from predthresh_jax._solvers.engine import Engine
from predthresh_jax._solvers.reporting import result_of, tie_notes
from predthresh_jax._solvers.results import Regret
from predthresh_jax._solvers.sweep import climb, worst_on_grid
from predthresh_jax._solvers.unknown_welfare import options_for_the_set, refine_welfare
from predthresh_jax.kernels._regret import decide

TIME_LIMIT = 120.0  # seconds, over the whole set


class Found(NamedTuple):
    """Nature's answer to a rule."""

    states: np.ndarray  # [states, cells], worst first
    value: float  # of the first, as it was ranked
    upper: float | None = None  # over the whole set
    unconverged: int = 0
    hurried: bool = False  # whether asking again, for a final answer, would narrow it


class Planner(Protocol):
    def choose(self) -> tuple[Any, float]:
        """A rule, and the value to be confirmed: no known state gives it more, or no rule can have less."""

    def add(self, states: np.ndarray) -> None: ...

    def value(self, rule: Any) -> float:
        """The rule's largest regret in the states added so far."""


def play(
    planner: Planner,
    nature: Callable[[Any, float], np.ndarray],
    tolerance: Callable[[float], float],
    keep_going: Callable[[int], bool] = lambda rounds: True,
) -> tuple[Any, bool]:
    """The final rule, and whether nature failed to beat its claim. Otherwise it is the best rule tried."""
    tried: list[Any] = []
    while not tried or keep_going(len(tried)):
        rule, claim = planner.choose()
        planner.add(nature(rule, claim))
        if planner.value(rule) <= claim + tolerance(claim):
            return rule, True
        tried.append(rule)
    return min(tried, key=planner.value), False


def fitting_tolerance(problem: Problem) -> float:
    """1e-4, but less where a rare outcome or a large sample makes all regrets small, and more for large payoffs."""
    stakes, best = problem._stakes, problem._best_thresholds / problem._highest_threshold
    noise = (stakes.shares * stakes.slope) @ np.sqrt(best * (1 - best) / np.maximum(problem._fit_weights, 1))
    errors = np.array(largest_errors(stakes, *problem._convex_set("This call")[:2])).clip(0)
    without_data, most = stakes.shares @ errors.min(0), stakes.shares @ errors.max(0)
    return float(min(max(1e-4, 1e-5 * most), 5e-4 * noise, 1e-3 * (without_data or most or 1)))


class Nature:
    """The worst states for thresholds, over the grid or the whole set. It remembers its answers."""

    def __init__(
        self,
        engine: Engine,
        over: str = "grid",
        tol: float | None = None,
        time_limit: float | None = None,
        effort: float | None = None,
    ) -> None:
        self.engine, self.over, self.effort = engine, checks.choice("over", over, ("grid", "set")), effort
        self.answers: dict[bytes, Found] = {}
        self._hints: list[np.ndarray] = []
        self.tol, self.deadline = 0.0, np.inf
        if over == "set":
            engine.problem._convex_set("Bounding regret over the whole set")
            self.wanted = fitting_tolerance(engine.problem) if tol is None else checks.positive("tol", tol)
            self.tol = max(self.wanted, 4 * engine.rounding)  # the work ends there, though it may prove too little
            if not engine.problem._welfare_known:
                self.engine = engine.with_options(options_for_the_set(engine.problem))
            self.seconds = TIME_LIMIT if time_limit is None else checks.positive("time_limit", time_limit)
            self.deadline = time.monotonic() + self.seconds
            unused = [name for name in ("checkpoint", "chunk_size") if getattr(engine.settings, name) is not None]
        else:
            _ = engine.grid  # one that is too large is refused before any work
            unused = ["time_limit"] * (time_limit is not None)
        if unused:
            raise InputError(f"{unused[0]} has no effect with over={over!r}. Leave it out.")

    @property
    def tolerance(self) -> float:
        """Of the minimax value."""
        return self.tol / 2 if self.over == "set" else 4 * self.engine.quantum

    def slack(self, claim: float) -> float:
        """By how much regret may exceed a planner's claim. A search of the set by simulation never settles."""
        return max(self.tolerance, 0.01 * claim * (self.engine.simulates and self.over == "set"))

    def known_states(self) -> np.ndarray:
        found = [answer.states[:3] for answer in self.answers.values()]
        return np.vstack([np.zeros((0, self.engine.problem.cells)), *found, *self._hints])

    def __call__(self, thresholds: np.ndarray, claim: float = np.inf) -> np.ndarray:
        """The worst states, or on a large grid any from a coarser one that refute the claim."""
        engine = self.engine
        if self.over == "grid" and claim < np.inf and self._key(thresholds) not in self.answers and engine.coarse:
            near = np.vstack([worst_on_grid(engine.coarse, thresholds).states, self.known_states()])
            starts = near[np.argsort(-engine.values(near, thresholds), kind="stable")[:2]]
            near = np.vstack([*(climb(engine, thresholds, start, reach=2) for start in starts), near[:14]])
            if engine.values(near, thresholds).max() > claim * (1 + 0.02 * engine.simulates) + 2 * self.tolerance:
                self._hints.append(near[:2])
                return near
        return self.answer(thresholds, claim).states

    def _key(self, thresholds: np.ndarray) -> bytes:
        """The same for thresholds that make the same rule. A classifier predicts only 0 and 1."""
        if self.engine.sampler.fitter.model.rules is None:
            return thresholds.tobytes()
        return decide(np.array([0.0, 1.0]), self.engine.cuts(thresholds)[..., None]).tobytes()

    def answer(self, thresholds: np.ndarray, claim: float = np.inf) -> Found:
        key = self._key(thresholds)
        if key not in self.answers and self.over == "grid":
            leaders = worst_on_grid(self.engine, thresholds)
            value = leaders.rows[0, 0] * self.engine.quantum
            self.answers[key] = Found(leaders.states, value, unconverged=leaders.unconverged)
        elif key not in self.answers or self.answers[key].hurried:
            self.answers[key] = self._bound(thresholds, claim)
        return self.answers[key]

    def _bound(self, thresholds: np.ndarray, claim: float) -> Found:
        from predthresh_jax._solvers import bounds  # imports SciPy's solvers

        now, final = time.monotonic(), claim == np.inf
        # No round may use up the time of all the others, and the final answer always gets some.
        seconds = max(self.deadline - now, self.seconds / 10) if final else min(self.deadline - now, self.seconds / 8)
        bracket = bounds.Bracket(self.engine, thresholds, self.tol, now + seconds, claim)
        if len(known := self.known_states()):
            bracket.offer(known[-64:])
        bounds.tighten(bracket, self.effort or bounds.EFFORT)
        is_wide = bracket.upper - bracket.lower > self.tol
        hurried = is_wide and not final and (bracket.is_closed or time.monotonic() > now + seconds / 2)
        return Found(bracket.states, bracket.lower, bracket.upper, hurried=hurried)

    def reconsider(self, thresholds: np.ndarray) -> Found:
        """Settle an answer without a new search, by trying the states found for other thresholds since."""
        found = self.answers.get(self._key(thresholds))
        if found is None or not self.engine.simulates:
            found = self.answer(thresholds)
        states = np.vstack([found.states, self.known_states()])
        values = self.engine.values(states, thresholds)
        order = np.argsort(-values, kind="stable")[: len(found.states)]
        found = found._replace(states=states[order], value=values[order[0]], hurried=False)
        self.answers[self._key(thresholds)] = found
        return found

    def verdict(self, thresholds: np.ndarray, notes: list[str] | None = None, **more: Any) -> Regret:
        """The result for thresholds."""
        found = self.answer(thresholds)
        if self.over == "set" and len(self.answers) > 1:
            found = self.reconsider(thresholds)
        engine, state = self.engine, found.states[0]
        if self.over == "set" and not engine.problem._welfare_known:
            engine, state = refine_welfare(engine, thresholds, state)
        worst = engine.evaluate(state, thresholds)
        if found.unconverged:
            worst = worst._replace(unconverged=found.unconverged)
        if found.upper is not None:
            upper = found.upper
            if worst.value > upper + 6 * worst.std_error:
                upper = self.engine.problem._most_regret(thresholds)
                notes = [*(notes or []), "A state refuted the solver's bound, so only a trivial one is given."]
            upper = max(upper, round(worst.value, 15))
            is_exact = not engine.simulates and not tie_notes(engine, thresholds)
            more |= {"upper": upper, "proven": is_exact and upper - worst.value <= self.wanted}
        return result_of(self.engine, worst, thresholds, self.over, notes, **more)
