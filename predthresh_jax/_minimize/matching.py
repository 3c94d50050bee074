"""The zero-sum game between a planner, who picks treatments for each sample, and nature, who picks a prior.

Both players use predictive regret matching (Farina, Kroer and Sandholm, 2021). It needs no step size, which
matters because the samples' probabilities span many orders of magnitude.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from predthresh_jax._devices.runtime import Runtime, compiled_quickly, padded
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._arrays import AnyArray, ratio
from predthresh_jax.kernels._binomial import expect
from predthresh_jax.kernels._regret import gains

_STEPS = 50  # of regret matching, between nature's searches for new states
_PRODUCT_COST = 0.005  # the cost in linear fits of one cell of one sample in one state
FIRST_STATES = 256  # room for the prior's states, which doubles when it runs out
_IDLE = 1e-5  # a state may be dropped if its averaged prior probability is below this and its current one is 0


class _Play(NamedTuple):
    """The iterate of regret matching: each player's clipped cumulative regrets, strategy and average strategy."""

    for_b: AnyArray  # [cells, samples]: the planner's cumulative regret for not having played B
    for_a: AnyArray
    rule: AnyArray  # [cells, samples], the probability of B
    mean_rule: AnyArray
    for_state: AnyArray  # [states]: nature's cumulative regret for not having played each state
    prior: AnyArray
    mean_prior: AnyArray


def regrets_of(gain: Array, factors: tuple, rule: Array) -> Array:
    """The regret in each state of `rule[cells, samples]`, the chance of B.

    `gain[cells, states]` is the gain from B. A sample's probability is a product of entries of the two `factors`.
    """
    return (jnp.maximum(gain, 0) - gain * expect(rule, factors)).sum(0)


@compiled_quickly
def _advance(factors_of: Callable, local: tuple) -> tuple[_Play, Array]:
    """Run some steps of predictive regret matching. Return the new iterate and its average prior's Bayes regret."""
    states, gain, present, done, start = local
    factors = factors_of(states)
    spread = jax.linear_transpose(lambda rule: expect(rule, factors), start.rule)

    def step(number: Array, now: _Play) -> _Play:
        (score,) = spread(gain * now.prior)  # the prior's expected gain from B, jointly with each sample
        to_b, to_a = (1 - now.rule) * score, -now.rule * score
        for_b, for_a = jnp.maximum(now.for_b + to_b, 0), jnp.maximum(now.for_a + to_a, 0)
        b, a = jnp.maximum(for_b + to_b, 0), jnp.maximum(for_a + to_a, 0)
        rule = ratio(b, a + b, now.rule)
        values = regrets_of(gain, factors, rule)
        change = jnp.where(present, values - (values * now.prior).sum(), 0)
        for_state = jnp.maximum(now.for_state + change, 0)
        hope = jnp.maximum(for_state + change, 0)
        prior = ratio(hope, hope.sum(), now.prior)
        weight = (5 / (done + number + 5)).astype(gain.dtype)  # later steps count more
        mean_rule = now.mean_rule + weight * (rule - now.mean_rule)
        mean_prior = now.mean_prior + weight * (prior - now.mean_prior)
        return _Play(for_b, for_a, rule, mean_rule, for_state, prior, mean_prior)

    end = lax.fori_loop(0, _STEPS, step, start)
    prior = end.mean_prior / end.mean_prior.sum()
    bayes = spread(gain * prior)[0] > 0
    return end, (prior * regrets_of(gain, factors, bayes.astype(gain.dtype))).sum()


@compiled_quickly
def _regrets_in(factors_of: Callable, local: tuple) -> Array:
    states, gain, rule = local
    return regrets_of(gain, factors_of(states), rule)


class Players:
    """Both players of the game between a rule and a prior, as a `Planner` for the constraint generation in `play`.

    `lower` and `upper` bound the minimax regret, though `upper` holds only if `judge` is given the true worst states.
    `factors_of` maps risks `[cells, states]` to the probabilities of the possible `samples`, as two factors.
    """

    def __init__(self, spec: Spec, runtime: Runtime, factors_of: Partial, samples: int, states: np.ndarray) -> None:
        self.stakes = spec.stakes
        self.runtime = runtime
        self.factors_of = factors_of
        self.states = states[:FIRST_STATES]
        self.room = FIRST_STATES
        self.done = 0
        half = np.full((spec.cells, samples), 0.5)
        even = padded(np.ones(len(self.states)) / len(self.states), self.room)
        self.play = _Play(0 * half, 0 * half, half, half, 0 * even, even, even)
        self.lower = -np.inf
        self.upper = np.inf
        self.rule = half
        self.worst_state = self.states[0]
        self._prior = (self.states, even[: len(self.states)])

    @property
    def work_a_round(self) -> float:
        """The cost of one call of `choose`, in linear fits."""
        return _STEPS * np.size(self.rule) * (1 + self.room * _PRODUCT_COST)

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The least favourable prior so far: its states, the likeliest first, and their probabilities."""
        states, chances = self._prior
        order = np.argsort(-chances)[: np.count_nonzero(chances)]
        return states[order], chances[order] / chances.sum()

    def _arrays(self, states: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        gain = gains(self.stakes, states.T)
        return padded(states.T, length), padded(gain, length)

    def choose(self) -> tuple[np.ndarray, float]:
        present = np.arange(self.room) < len(self.states)
        local = (*self._arrays(self.states, self.room), present, np.float32(self.done), self.play)
        self.play, lower = self.runtime.run_once(_advance, (), self.factors_of, local)
        self.done += _STEPS
        if lower > self.lower:
            self.lower = float(lower)
            self._prior = (self.states, self.play.mean_prior[present].astype(float))
        return self.play.mean_rule.clip(0, 1), self.lower

    def regrets(self, rule: np.ndarray, states: np.ndarray) -> np.ndarray:
        return self.runtime.run_once(_regrets_in, (), self.factors_of, (*self._arrays(states, len(states)), rule))

    def judge(self, rule: np.ndarray, states: np.ndarray) -> None:
        """Keep `rule` if its maximum regret is the least so far, assuming that its worst state is among `states`."""
        regrets = self.regrets(rule, states)
        if regrets.max() < self.upper:
            self.upper = float(regrets.max())
            self.rule = rule
            self.worst_state = states[regrets.argmax()]

    def add(self, states: np.ndarray) -> None:
        """Add states to nature's choices. If her arrays are full, drop states that her prior ignores, or grow them."""
        known = {state.tobytes() for state in self.states}
        new = np.array([state for state in states if state.tobytes() not in known]).reshape(-1, states.shape[1])
        by_state = np.stack(self.play[-3:])[:, : len(self.states)]
        idle = np.flatnonzero((by_state[:2] == 0).all(0) & (by_state[2] < _IDLE))
        dropped = idle[np.argsort(by_state[2, idle])][: max(len(self.states) + len(new) - self.room, 0)]
        self.states = np.vstack([np.delete(self.states, dropped, 0), new])
        self.room *= 2 if len(self.states) > self.room else 1
        self.play = _Play(*self.play[:4], *padded(np.delete(by_state, dropped, 1), self.room))

    def value(self, rule: np.ndarray) -> float:
        return self.upper
