"""Randomised decisions: the probability of B rises linearly across a band about the threshold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax.kernels._arrays import AnyArray, SameArray, broadcasting, namespace
from predthresh_jax.kernels._regret import decide, margins, smooth_decide

_SATURATED = 40  # the distance beyond the end of a ramp, in temperatures, at which a smoothed ramp is 0 or 1


class Dice(NamedTuple):
    """How a rule randomises: a cell's probability of B rises linearly from 0 to 1 in a band about its threshold."""

    widths: AnyArray  # [cells]. With a width of 0, the cell does not randomise.
    # The rule's own thresholds, if the predictor is a whole rule. A caller's threshold from 0 to 1 then changes
    # nothing, as for a predictor that gives only 0 or 1.
    thresholds: AnyArray | None = None

    def centres(self, cuts: AnyArray) -> AnyArray:
        """The centre of each randomising ramp, for the requested thresholds `cuts[cells, ...]`.

        They are `cuts`, unless the rule has its own thresholds. Those then replace any cut from 0 up to 1, while a cut
        below 0 means always B, and one of 1 or more means never.
        """
        if self.thresholds is None:
            return cuts
        xp = namespace(cuts, self.thresholds)
        own = _by_cell(self.thresholds, cuts.ndim)
        return xp.where(decide(0.0, cuts), -np.inf, xp.where(decide(1.0, cuts), own, np.inf))


def _by_cell(values: AnyArray, axes: int) -> AnyArray:
    return values.reshape(-1, *[1] * (axes - 1))


@broadcasting
def ramp(predictions: SameArray, thresholds: AnyArray, widths: AnyArray) -> SameArray:
    """A randomised rule's probability of B, 1/2 + (φ − t) / width within [0, 1]. A width of 0 gives the hard rule."""
    xp = namespace(predictions, thresholds, widths)
    rising = 0.5 + margins(predictions, thresholds) / xp.where(widths > 0, widths, 1)
    return xp.where(widths > 0, xp.clip(rising, 0, 1), decide(predictions, thresholds)).astype(predictions.dtype)


@broadcasting
def smooth_ramp(predictions: Array, thresholds: AnyArray, widths: AnyArray, temperature: Array | float) -> Array:
    """A differentiable probability of B under a randomised rule, which tends to `ramp` as the temperature falls.

    It is the mean of a sigmoid over thresholds that are uniform across the width.
    """
    halves = jnp.where(widths > 0, widths, 1) / temperature / 2
    above = jnp.clip(margins(predictions, thresholds) / temperature, -halves - _SATURATED, halves + _SATURATED)
    rising = (jax.nn.softplus(above + halves) - jax.nn.softplus(above - halves)) / (2 * halves)
    return jnp.where(widths > 0, rising, smooth_decide(predictions, thresholds, temperature))


def treat(dice: Dice | None, predictions: SameArray, cuts: AnyArray) -> SameArray:
    """The probability of B for predictions against the thresholds `cuts`, under the randomisation `dice`.

    With no randomisation it is the Boolean decision. The two arrays have the same number of axes, with the cells first.
    """
    if dice is None:
        return decide(predictions, cuts)  # type: ignore[return-value]
    return ramp(predictions, dice.centres(cuts), _by_cell(dice.widths, cuts.ndim))


def smooth_treat(dice: Dice, predictions: Array, cuts: AnyArray, temperature: Array | float) -> Array:
    """The probability of B under the randomisation `dice`, smoothed by a sigmoid so that it has a gradient."""
    return smooth_ramp(predictions, dice.centres(cuts), _by_cell(dice.widths, cuts.ndim), temperature)
