"""The Bayes regret of a prior for a planner who sees the full counts. No rule's maximum regret is below it."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax._devices.runtime import Runtime, compiled_quickly, padded
from predthresh_jax._predictors.prior import Prior
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.state_list import StateList
from predthresh_jax.kernels._arrays import AnyArray
from predthresh_jax.kernels._posterior import Likelihoods, mean_risks, posterior
from predthresh_jax.kernels._regret import Stakes, gains

_ALLOWANCE = 3  # standard errors that are subtracted from a simulated lower bound
_MOST_SUMMED_SAMPLES = 1 << 17  # the most possible samples for an exact sum. With more, it is simulated.
_DRAWS = (1 << 11, 1 << 19)  # the fewest and the most simulated samples
_DRAW_COST = 1  # the cost in linear fits of drawing one cell's count
_CHUNK_NUMBERS = 1 << 19
_NEGLIGIBLE = 1e-6  # states with less prior probability are left out, which leaves another valid prior
_STATES_AT_ONCE = 512


class Bayes(NamedTuple):
    """A prior on states, with its Bayes regret (`value`) and the standard error of that value."""

    value: float
    std_error: float
    states: StateList  # the likeliest first
    prior: np.ndarray
    parts: np.ndarray  # [cells]: labels. Cells with different labels draw their states independently.

    @property
    def lower(self) -> float:
        return max(self.value - _ALLOWANCE * self.std_error, 0.0)

    def drawn(self, number: int, random: np.random.Generator) -> StateList:
        rows = random.choice(len(self.prior), (number, self.parts.max() + 1), p=self.prior / self.prior.sum())
        places = (rows[:, self.parts], np.arange(len(self.parts)))
        return StateList(self.states.risks[places], self.states.sampled[places])


class Scoring(NamedTuple):
    """The arrays that a device needs to compute the regret of any treatments in every state of a prior."""

    family: Likelihoods
    stakes: Stakes
    attainable: AnyArray  # shaped like the prior's `chances`: each state's gain from its best treatments

    @classmethod
    def of(cls, spec: Spec, prior: Prior) -> "Scoring":
        numbers = np.array_split(np.arange(prior.chances.size), -(-prior.chances.size // _STATES_AT_ONCE))
        if spec.one_break_even is None:
            best = np.concatenate([gains(spec.stakes, prior.states(each).risks.T).clip(0).sum(0) for each in numbers])
        else:
            best = ((prior.risks - spec.one_break_even).clip(0) * prior.group_sums(spec.cell_stakes)[:, None]).sum(-1)
        return cls(prior.likelihoods(spec.fit_weights), spec.stakes, best.reshape(prior.chances.shape))


@compiled_quickly
def _posterior_regret(shared: tuple[Scoring, Array], events: Array) -> tuple[Array, Array]:
    """The Bayes rule's posterior expected regret given each sample, and each sample's log marginal likelihood.

    The likelihood omits the binomial coefficients.
    """
    scoring, log_prior = shared
    chances, log_chance = posterior(scoring.family, log_prior, events)
    gained = jnp.maximum(gains(scoring.stakes, mean_risks(scoring.family, chances)), 0).sum(0)
    return (chances * scoring.attainable[..., None]).sum((0, 1)) - gained, log_chance


def _without_negligible(prior: Prior) -> Prior:
    chances = prior.chances * (prior.chances > _NEGLIGIBLE)
    chances = chances / chances.sum()
    if not prior.is_listed:
        return prior._replace(chances=chances)
    kept = np.flatnonzero(chances)
    room = 1 << (len(kept) - 1).bit_length()  # few shapes, and so few programs
    return Prior.on(prior.states(np.resize(kept, room)), padded(chances[0, kept], room))


def _simulated(
    prior: Prior, sizes: np.ndarray, chunks: int, size: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    for numbers in random.choice(prior.chances.size, (chunks, size), p=prior.chances.ravel()):
        yield random.binomial(sizes, prior.states(numbers).sampled).T.astype(float)


def bayes_regret(spec: Spec, prior: Prior, work: float, seed: int) -> Bayes:
    """The Bayes regret of `prior`, which is a lower bound on every rule's maximum regret.

    It is exact if the possible samples are few. Otherwise it is simulated at a cost of about `work` linear fits, and is
    unbiased, since its draws had no part in choosing the prior.
    """
    from scipy.special import gammaln

    prior = _without_negligible(prior)
    sizes = spec.fit_weights.astype(int)
    runtime = Runtime("float64")  # log likelihoods of large cells need the digits
    step = partial(runtime.run, _posterior_regret, (), runtime.share((Scoring.of(spec, prior), prior.log_chances)))
    size = max(_CHUNK_NUMBERS >> (max(prior.chances.size, spec.cells) - 1).bit_length(), 16)

    if math.prod((sizes + 1).tolist()) <= _MOST_SUMMED_SAMPLES:
        events = np.indices(sizes + 1, float).reshape(spec.cells, -1)
        listed = (padded(events[:, start : start + size], size) for start in range(0, events.shape[1], size))
        regrets, logs = np.hstack(list(runtime.each(step, listed, threads=True)))[:, : events.shape[1]]
        ways = (gammaln(sizes + 1) - gammaln(events.T + 1) - gammaln(sizes - events.T + 1)).sum(1)
        value = regrets @ np.exp(logs + ways)
        std_error = 0.0
    else:
        draws = int(np.clip(work / (prior.cost(spec.cells) + _DRAW_COST * spec.cells), *_DRAWS))
        drawn = _simulated(prior, sizes, -(-draws // size), size, np.random.default_rng([seed, 1]))
        regrets = np.hstack(list(runtime.each(step, drawn, threads=True)))[0]
        value = regrets.mean()
        std_error = regrets.std(ddof=1) / math.sqrt(len(regrets))

    chances = prior.chances.ravel()
    order = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances)]
    return Bayes(float(value), float(std_error), prior.states(order), chances[order], np.zeros(spec.cells, int))


def independent(parts: np.ndarray, priors: list[tuple[StateList, np.ndarray]]) -> tuple[StateList, np.ndarray]:
    """Pack independent priors on disjoint sets of cells into one list of states and their probabilities.

    `parts[cells]` says which prior each cell follows. The priors are coupled by matching their quantiles, so the list
    has the right marginal for each set, and is not their product.
    """
    ends = np.unique(np.concatenate([[0, 1], *(chances.cumsum() for _, chances in priors)]).round(12).clip(0, 1))
    order = np.argsort(-np.diff(ends), kind="stable")
    middles = ((ends[1:] + ends[:-1]) / 2)[order]
    risks, sampled = np.empty((2, len(middles), len(parts)))
    for part, (states, chances) in enumerate(priors):
        places = np.searchsorted(chances.cumsum(), middles).clip(max=len(chances) - 1)
        risks[:, parts == part] = states.risks[places]
        sampled[:, parts == part] = states.sampled[places]
    return StateList(risks, sampled), np.diff(ends)[order]
