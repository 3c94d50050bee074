"""The minimax-regret rule among all functions of the counts, as a game against a prior on states.

Both players use predictive regret matching (Farina, Kroer and Sandholm, 2021). It needs no step size, which
matters because the samples' probabilities span many orders of magnitude.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._problem.checks import magnitude
from predthresh_jax._problem.predictors import Marginal
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.resolution import grid_notes
from predthresh_jax._solvers.engine import Engine
from predthresh_jax._solvers.game import play
from predthresh_jax._solvers.reporting import warn
from predthresh_jax._solvers.rules import OptimalRule, Rule
from predthresh_jax._solvers.runtime import from_all_hosts, padded
from predthresh_jax._solvers.samplers.exact import Exact
from predthresh_jax._solvers.samplers.listing import count_samples, fits_in_a_list
from predthresh_jax._solvers.settings import Settings
from predthresh_jax._solvers.sweep import spread_of_states, sweep_evidence
from predthresh_jax.kernels._arrays import ratio
from predthresh_jax.kernels._binomial import expect

_MOST_SAMPLES = 2_000_000
_STEPS = 50  # between looks at the whole grid
_FIRST_STATES = 256


class _Play(NamedTuple):
    """Where the players stand. Each keeps its clipped regrets for its actions, and their latest change."""

    for_b: Any  # [cells, samples]
    for_a: Any
    rule: Any  # [cells, samples], the probability of B
    mean_rule: Any
    for_state: Any  # [states]
    prior: Any
    mean_prior: Any


def _regrets(gain: Array, factors: tuple, rule: Array) -> Array:
    return (jnp.maximum(gain, 0) - gain * expect(rule, factors)).sum(0)


def _advance(factors_of: Callable, local: tuple) -> tuple[_Play, Array]:
    """Play some steps, and give the Bayes regret of the mean prior."""
    states, gain, present, done, start = local
    factors = factors_of(states)
    spread = jax.linear_transpose(lambda rule: expect(rule, factors), start.rule)

    def step(number: Array, now: _Play) -> _Play:
        (score,) = spread(gain * now.prior)  # the prior's expected gain from B, jointly with each sample
        to_b, to_a = (1 - now.rule) * score, -now.rule * score
        for_b, for_a = jnp.maximum(now.for_b + to_b, 0), jnp.maximum(now.for_a + to_a, 0)
        b, a = jnp.maximum(for_b + to_b, 0), jnp.maximum(for_a + to_a, 0)
        rule = ratio(b, a + b, now.rule)
        values = _regrets(gain, factors, rule)
        change = jnp.where(present, values - (values * now.prior).sum(), 0)
        for_state = jnp.maximum(now.for_state + change, 0)
        hope = jnp.maximum(for_state + change, 0)
        prior = ratio(hope, hope.sum(), now.prior)
        weight = (5 / (done + number + 5)).astype(gain.dtype)  # later steps count more
        mean_rule, mean_prior = (
            now.mean_rule + weight * (rule - now.mean_rule),
            now.mean_prior + weight * (prior - now.mean_prior),
        )
        return _Play(for_b, for_a, rule, mean_rule, for_state, prior, mean_prior)

    end = lax.fori_loop(0, _STEPS, step, start)
    prior = end.mean_prior / end.mean_prior.sum()
    bayes = spread(gain * prior)[0] > 0
    return end, (prior * _regrets(gain, factors, bayes.astype(gain.dtype))).sum()


def _worst_of(factors_of: Callable, local: tuple) -> Array:
    states, gain, rule = local
    return _regrets(gain, factors_of(states), rule).max()


class _Players:
    """The game on the states found so far. `lower` and `upper` hold for the whole grid."""

    def __init__(self, engine: Engine, sampler: Exact) -> None:
        self.engine, self.sampler, self.factors = engine, sampler, sampler.listing.factors()
        self.states = spread_of_states(engine, _FIRST_STATES // 2)[:_FIRST_STATES]
        self.room, self.done = _FIRST_STATES, 0
        half = np.full(sampler.listing.events.shape, 0.5)
        even = padded(np.ones(len(self.states)) / len(self.states), self.room)
        self.play = _Play(0 * half, 0 * half, half, half, 0 * even, even, even)
        self.lower, self.upper, self.rule = -np.inf, np.inf, half
        self.prior = (self.states, even[: len(self.states)])

    def _arrays(self, states: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        stakes = self.engine.stakes
        gain = stakes.shares[:, None] * (stakes.slope[:, None] * states.T + stakes.intercept)
        return padded(states.T, length), padded(gain, length)

    def choose(self) -> tuple[np.ndarray, float]:
        present = np.arange(self.room) < len(self.states)
        local = (*self._arrays(self.states, self.room), present, np.float32(self.done), self.play)
        self.play, lower = self.engine.runtime.run_once(_advance, (), self.factors, local)
        self.done += _STEPS
        if lower > self.lower:
            self.lower, self.prior = float(lower), (self.states, self.play.mean_prior[present].astype(float))
        return self.play.mean_rule.clip(0, 1), self.lower

    def nature(self, rule: np.ndarray, claim: float) -> np.ndarray:
        engine, grid = self.engine, self.engine.grid
        averaging = self.sampler.averaging(grid, lambda: rule)
        states = grid.exactly(sweep_evidence(engine, averaging, engine.cuts(np.zeros(len(rule))), "rule").states)
        upper = float(engine.runtime.run_once(_worst_of, (), self.factors, (*self._arrays(states[:1], 1), rule)))
        if upper < self.upper:
            self.upper, self.rule = upper, rule
        return states

    def add(self, states: np.ndarray) -> None:
        """New states take the places of those that the prior has left, and the room doubles if need be."""
        known = {state.tobytes() for state in self.states}
        new = np.array([state for state in states if state.tobytes() not in known]).reshape(-1, states.shape[1])
        by_state = np.stack(self.play[-3:])[:, : len(self.states)]
        idle = np.flatnonzero((by_state[:2] == 0).all(0) & (by_state[2] < 1e-5))
        dropped = idle[np.argsort(by_state[2, idle])][: max(len(self.states) + len(new) - self.room, 0)]
        self.states = np.vstack([np.delete(self.states, dropped, 0), new])
        self.room *= 2 if len(self.states) > self.room else 1
        self.play = _Play(*self.play[:4], *padded(np.delete(by_state, dropped, 1), self.room))

    def value(self, rule: np.ndarray) -> float:
        return self.upper


def _engine(problem: Problem, settings: Settings) -> tuple[Engine, Exact]:
    if problem.sample is None:
        raise InputError(
            "optimal_rule needs a finite sample. In the limit the best rule is Cell() with the default "
            "thresholds, and its regret is 0."
        )
    if not problem._welfare_known:
        raise InputError(
            "optimal_rule needs known welfare: its rules read the counts, and with UnknownWelfare a rule must "
            "read the estimates of welfare too. Use search_jointly."
        )
    if count_samples(problem) > _MOST_SAMPLES or not fits_in_a_list(problem):
        raise TooLargeError(
            f"optimal_rule lists every sample, and {problem.sample!r} on {problem.cells} cells has "
            f"{magnitude(count_samples(problem))}. Use a smaller sample, or search_jointly."
        )
    engine = Engine(problem, Marginal(), settings)  # for its grid and samples; nothing is fitted
    assert isinstance(engine.sampler, Exact)
    return engine, engine.sampler


def solve(problem: Problem, settings: Settings, gap: float, time_limit: float) -> OptimalRule:
    deadline = time.monotonic() + time_limit
    engine, sampler = _engine(problem, settings)
    players = _Players(engine, sampler)
    rounding = 1e3 * engine.quantum if engine.runtime.dtype == np.float64 else 0.0

    def has_time(rounds: int) -> bool:
        """Hosts meet in every sweep, so they must stop together."""
        return bool(from_all_hosts(np.array([time.monotonic() < deadline], np.int32)).all())

    _, closed = play(players, players.nature, lambda lower: gap * lower + rounding, has_time)
    notes = grid_notes(problem) + ["Time ran out before the gap closed. Raise time_limit."] * (not closed)
    warn(tuple(notes))
    states, prior = players.prior
    order = np.argsort(-prior)[: np.count_nonzero(prior)]
    rule = Rule(np.array(sampler.listing.splits), players.rule.T.astype(float))
    lower = min(max(players.lower, 0.0), players.upper)
    return OptimalRule(lower, players.upper, rule, prior[order] / prior.sum(), states[order], tuple(notes))
