"""Posteriors over a *family* of states, whose likelihoods are cheap together.

A state of a family is a partition of the cells, and one of that partition's *variants*, which give each group a risk.
A log likelihood is linear in the groups' events, so all of them are a few wide products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from predthresh_jax.kernels._arrays import AnyArray, einsum
from predthresh_jax.kernels._partitions import Partitions

_FUSED_GROUPS = 8  # with more, a matrix product is used in place of a sum that is written out


class Likelihoods(NamedTuple):
    partitions: Partitions
    risks: AnyArray  # [partitions, variants, groups], in the population
    log_odds: AnyArray  # of the risks that are sampled, likewise
    without_events: AnyArray  # [partitions, variants]: the log likelihood of a sample that has none


def by_state(table: AnyArray, by_group: Array) -> Array:
    """`[partitions, variants, batch]`: the products of `table` and `by_group[partitions, groups, batch]`, summed."""
    if table.shape[2] > _FUSED_GROUPS:
        return einsum("pvg,pgb->pvb", table, by_group)
    first, *rest = (by_group[:, None, group] * table[:, :, group, None] for group in range(table.shape[2]))
    return sum(rest, first)


def posterior(family: Likelihoods, log_prior: AnyArray, events: Array) -> tuple[Array, Array]:
    """`[partitions, variants, batch]` for `events[cells, batch]`, and the log chance of one order of each sample."""
    logs = by_state(family.log_odds, family.partitions.sums(events)) + (family.without_events + log_prior)[..., None]
    top = logs.max((0, 1))
    weights = jnp.exp(logs - top)
    total = weights.sum((0, 1))
    return weights / total, top + jnp.log(total)


def mean_risks(family: Likelihoods, chances: Array) -> Array:
    """`[cells, batch]`, under `chances[partitions, variants, batch]`."""
    return family.partitions.spread(einsum("pvg,pvb->pgb", family.risks, chances))


def fit_posterior(family: Likelihoods, log_prior: Array, frequencies: Array, weights: Array) -> Array:
    """The posterior mean of each risk. Comparing it with break-even is the Bayes rule."""
    return mean_risks(family, posterior(family, log_prior, frequencies * weights)[0])
