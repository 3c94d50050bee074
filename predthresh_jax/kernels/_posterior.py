"""Posteriors under a discrete prior on a *family* of states, whose likelihoods are cheap to compute together.

A state of a family is a partition of the cells and one of that partition's *variants*. A variant gives each group a
risk. A log likelihood is linear in the groups' events, so a few wide matrix products give all of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from predthresh_jax.kernels._arrays import AnyArray, einsum
from predthresh_jax.kernels._partitions import Partitions

_FUSED_GROUPS = 8  # the most groups for which `by_state` unrolls its sum. With more, it uses a matrix product.


class Likelihoods(NamedTuple):
    """The states that a discrete prior supports, with the terms of their binomial log likelihoods.

    Each state is a partition of the cells into groups, and a *variant*, which gives each group a risk.
    """

    partitions: Partitions
    risks: AnyArray  # [partitions, variants, groups]: the risks in the population
    log_odds: AnyArray  # of the same shape: the log odds of the risks that are sampled
    without_events: AnyArray  # [partitions, variants]: the log likelihood of a sample that has none


def by_state(table: AnyArray, by_group: Array) -> Array:
    """The product `[partitions, variants, batch]` of a table of a prior's states and sums over groups of cells.

    It contracts `table[partitions, variants, groups]` with `by_group[partitions, groups, batch]` over the groups.
    """
    if table.shape[2] > _FUSED_GROUPS:
        return einsum("pvg,pgb->pvb", table, by_group)
    first, *rest = (by_group[:, None, group] * table[:, :, group, None] for group in range(table.shape[2]))
    return sum(rest, first)


def posterior(family: Likelihoods, log_prior: AnyArray, events: Array) -> tuple[Array, Array]:
    """The posterior over a discrete prior's states, given each sample's event counts `events[cells, batch]`.

    A state is a partition of the cells into groups, and a variant, which gives each group a risk. Returns the states'
    probabilities `[partitions, variants, batch]`, and each sample's log marginal likelihood without its binomial
    coefficients.
    """
    logs = by_state(family.log_odds, family.partitions.sums(events)) + (family.without_events + log_prior)[..., None]
    top = logs.max((0, 1))
    weights = jnp.exp(logs - top)
    total = weights.sum((0, 1))
    return weights / total, top + jnp.log(total)


def mean_risks(family: Likelihoods, chances: Array) -> Array:
    """Each cell's mean risk `[cells, batch]` over the states in `family`, with `chances` as `posterior` gives them."""
    return family.partitions.spread(einsum("pvg,pvb->pgb", family.risks, chances))


def fit_posterior(family: Likelihoods, log_prior: Array, frequencies: Array, weights: Array) -> Array:
    """Each cell's posterior mean risk `[cells, batch]` under a discrete prior. `weights` must be the cell sizes."""
    return mean_risks(family, posterior(family, log_prior, frequencies * weights)[0])
