"""Decisions that are left to chance near the threshold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax.kernels._arrays import AnyArray, SameArray, broadcasting, namespace
from predthresh_jax.kernels._regret import decide, margins, smooth_decide

_SATURATED = 40  # temperatures beyond the end of a ramp, where a smoothed one is 0 or 1


class Dice(NamedTuple):
    """A cell's chance of B rises evenly from 0 to 1 across a width about its threshold."""

    widths: AnyArray  # [cells]. With a width of 0, the cell does not randomise.
    # Of a whole rule, which has its own. A threshold from 0 to 1 then changes nothing, as for a predictor of 0 or 1.
    thresholds: AnyArray | None = None

    def centres(self, cuts: AnyArray) -> AnyArray:
        """Of the ramps, for `cuts[cells, ...]`."""
        if self.thresholds is None:
            return cuts
        xp = namespace(cuts, self.thresholds)
        own = _by_cell(self.thresholds, cuts.ndim)
        return xp.where(decide(0.0, cuts), -np.inf, xp.where(decide(1.0, cuts), own, np.inf))


def _by_cell(values: AnyArray, axes: int) -> AnyArray:
    return values.reshape(-1, *[1] * (axes - 1))


@broadcasting
def ramp(predictions: SameArray, thresholds: AnyArray, widths: AnyArray) -> SameArray:
    """1/2 + (φ − t) / width, within 0 and 1."""
    xp = namespace(predictions, thresholds, widths)
    rising = 0.5 + margins(predictions, thresholds) / xp.where(widths > 0, widths, 1)
    return xp.where(widths > 0, xp.clip(rising, 0, 1), decide(predictions, thresholds)).astype(predictions.dtype)


@broadcasting
def smooth_ramp(predictions: Array, thresholds: AnyArray, widths: AnyArray, temperature: Array | float) -> Array:
    """The mean of a sigmoid over thresholds across the width. It tends to `ramp` as the temperature falls."""
    halves = jnp.where(widths > 0, widths, 1) / temperature / 2
    above = jnp.clip(margins(predictions, thresholds) / temperature, -halves - _SATURATED, halves + _SATURATED)
    rising = (jax.nn.softplus(above + halves) - jax.nn.softplus(above - halves)) / (2 * halves)
    return jnp.where(widths > 0, rising, smooth_decide(predictions, thresholds, temperature))


def treat(dice: Dice | None, predictions: SameArray, cuts: AnyArray) -> SameArray:
    """The chance of B, as a Boolean if there are no dice. Both arrays have as many axes, with the cells first."""
    if dice is None:
        return decide(predictions, cuts)  # type: ignore[return-value]
    return ramp(predictions, dice.centres(cuts), _by_cell(dice.widths, cuts.ndim))


def smooth_treat(dice: Dice, predictions: Array, cuts: AnyArray, temperature: Array | float) -> Array:
    return smooth_ramp(predictions, dice.centres(cuts), _by_cell(dice.widths, cuts.ndim), temperature)
