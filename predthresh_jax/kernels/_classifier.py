"""The maximum-score classifier, as a choice among listed rules."""

import jax.numpy as jnp
from jax import Array

from predthresh_jax.kernels._arrays import tie_tolerance, total
from predthresh_jax.kernels._linear import mix


def fit_classifier(rules: Array, frequencies: Array, weights: Array) -> Array:
    """The maximum-score classifier: each sample's best 0/1 row of `rules[rules, cells]`, as `[cells, batch]`.

    Ties go to the rule that treats the most weight, and then to the first.
    """
    w = weights / total(weights)
    tolerance = tie_tolerance(frequencies.dtype)
    score = mix(rules, w * (2 * frequencies - 1))
    treated = jnp.where(score >= total(score, jnp.maximum) - tolerance, mix(rules, w), -1)
    position = jnp.arange(len(rules))[:, None]
    best = jnp.where(treated >= total(treated, jnp.maximum) - tolerance, position, len(rules))
    return mix(rules.T, (position == total(best, jnp.minimum)).astype(rules.dtype))
