"""The minimax-regret rule among all functions of the counts, as a game against a prior on states.

Both players use predictive regret matching (Farina, Kroer and Sandholm, 2021). It needs no step size, which
matters because the samples' probabilities span many orders of magnitude.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax._devices.runtime import Runtime, from_all_hosts, padded
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._evaluate.evaluator import resolution_of
from predthresh_jax._evaluate.listing import Listing, can_list
from predthresh_jax._maximize.choose import whole_grid
from predthresh_jax._maximize.sweep import Sweeper
from predthresh_jax._minimize.game import play
from predthresh_jax._problem.checks import magnitude
from predthresh_jax._problem.coarseness import grid_notes
from predthresh_jax._problem.rules import OptimalRule, Rule
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._arrays import AnyArray, ratio
from predthresh_jax.kernels._binomial import expect

_MOST_SAMPLES = 2_000_000  # each step passes over all of them
_STEPS = 50  # between looks at the whole grid
_FIRST_STATES = 256  # room for the prior's states, which doubles when it runs out


class _Play(NamedTuple):
    """Where the players stand. Each keeps its clipped regrets for its actions, and their latest change."""

    for_b: AnyArray  # [cells, samples]
    for_a: AnyArray
    rule: AnyArray  # [cells, samples], the probability of B
    mean_rule: AnyArray
    for_state: AnyArray  # [states]
    prior: AnyArray
    mean_prior: AnyArray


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

    def __init__(self, spec: Spec, settings: Settings, listing: Listing) -> None:
        grid = whole_grid(
            spec,
            settings,
            lambda split: listing.most_prefixes(split, spec.cells),
            lambda g: listing.work(g, spec.cells) + g.count,
        )
        self.spec, self.listing, self.runtime, self.factors = spec, listing, listing.runtime, listing.factors()
        self.sweeper, self.resolution = (
            Sweeper(grid, among_hosts=True, progress=None),
            resolution_of(spec, self.runtime.dtype),
        )
        self.states = grid.random_states(_FIRST_STATES // 2, settings.seed)[:_FIRST_STATES]
        self.room, self.done = _FIRST_STATES, 0
        half = np.full(listing.events.shape, 0.5)
        even = padded(np.ones(len(self.states)) / len(self.states), self.room)
        self.play = _Play(0 * half, 0 * half, half, half, 0 * even, even, even)
        self.lower, self.upper, self.rule = -np.inf, np.inf, half
        self.prior = (self.states, even[: len(self.states)])

    def _arrays(self, states: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        stakes = self.spec.stakes
        gain = stakes.shares[:, None] * (stakes.slope[:, None] * states.T + stakes.intercept)
        return padded(states.T, length), padded(gain, length)

    def choose(self) -> tuple[np.ndarray, float]:
        present = np.arange(self.room) < len(self.states)
        local = (*self._arrays(self.states, self.room), present, np.float32(self.done), self.play)
        self.play, lower = self.runtime.run_once(_advance, (), self.factors, local)
        self.done += _STEPS
        if lower > self.lower:
            self.lower, self.prior = float(lower), (self.states, self.play.mean_prior[present].astype(float))
        return self.play.mean_rule.clip(0, 1), self.lower

    def worst_states(self, rule: np.ndarray, claim: float) -> np.ndarray:
        chances_of, no_cuts = self.listing.on_grid(self.sweeper.grid, lambda: rule), np.zeros((len(rule), 1))
        states = self.sweeper.worst_states(chances_of, self.spec.stakes, no_cuts, self.resolution, "rule").states
        upper = float(self.runtime.run_once(_worst_of, (), self.factors, (*self._arrays(states[:1], 1), rule)))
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


def _listing(spec: Spec, settings: Settings) -> Listing:
    if spec.sizes is None:
        raise InputError(
            "optimal_rule needs a finite sample. In the limit the best rule is Cell() with the default "
            "thresholds, and its regret is 0."
        )
    if not spec.welfare_known:
        raise InputError(
            "optimal_rule needs known welfare: its rules read the counts, and with UnknownWelfare a rule must "
            "read the estimates of welfare too. Use search_jointly."
        )
    if spec.sizes.count_samples() > _MOST_SAMPLES or not can_list(spec, spec.sizes):
        raise TooLargeError(
            f"optimal_rule lists every sample, and {spec.sample!r} on {spec.cells} cells has "
            f"{magnitude(spec.sizes.count_samples())}. Use a smaller sample, or search_jointly."
        )
    return Listing(spec.sizes, Runtime(settings.dtype))


def best_on_grid(spec: Spec, settings: Settings, gap: float, time_limit: float) -> OptimalRule:
    deadline = time.monotonic() + time_limit
    players = _Players(spec, settings, _listing(spec, settings))
    rounding = 1e3 * players.resolution if players.runtime.dtype == np.float64 else 0.0

    def has_time(rounds: int) -> bool:
        """Hosts meet in every sweep, so they must stop together."""
        return bool(from_all_hosts(np.array([time.monotonic() < deadline], np.int32)).all())

    _, closed = play(players, players.worst_states, lambda lower: gap * lower + rounding, has_time)
    notes = grid_notes(spec) + ["Time ran out before the gap closed. Raise time_limit."] * (not closed)
    states, prior = players.prior
    order = np.argsort(-prior)[: np.count_nonzero(prior)]
    rule = Rule(players.listing.designs, players.rule.T.astype(float))
    lower = min(max(players.lower, 0.0), players.upper)
    return OptimalRule(lower, players.upper, rule, prior[order] / prior.sum(), states[order], tuple(notes))
