"""Bounds on the regret of the empirical-welfare rule that depend only on the noise of risks at break-even.

A risk far from break-even is noisier, but it also makes an error less likely. That matters for a rare outcome, where
the variance at break-even is far below 1/4. docs/methods/thin-cells.md has both proofs.

`slack` is the most by which the chosen set may look worse than the best one, as through ties.
"""

import numpy as np

_SPLITS = np.geomspace(0.01, 100, 400)  # borders between small and large losses, in their scale. Each gives a bound.
_RATES = np.geomspace(1e-6, 10, 400)  # rates of the exponential moment. Each gives a bound.


def bound_on_a_line(squared_weights: float, largest_weight: float, break_even: float, slack: float) -> float:
    """Bound the regret of treating all the cells beyond the best-looking cut of one ordered covariate.

    The noise between the best cut and one that loses L has a variance at most linear in L. Small losses are bounded by
    its standard deviation, and large ones by Ville's inequality. `squared_weights` and `largest_weight` are the sum of
    squares and the maximum of people's weights. `slack` is the loss allowed for ties and bias.
    """
    growth = abs(1 - 2 * break_even) * largest_weight
    variance = break_even * (1 - break_even) * squared_weights + growth * slack
    split = _SPLITS * (np.sqrt(variance) + growth)
    variance_at_split = variance + growth * split

    chance_beyond = np.exp(-(split**2) / (2 * variance_at_split))
    decay = split * (variance + variance_at_split) / (2 * variance_at_split**2)  # the slope of that exponent
    loss_beyond = chance_beyond * (split + 1 / decay)
    return slack + float((np.sqrt(variance_at_split) + loss_beyond).min())


def bound_among_sets(flat_noise: float, largest_weight: float, log_sets: float, slack: float) -> float:
    """Bound the regret of treating the best-looking of exp(`log_sets`) sets of cells, by a coupling argument.

    `flat_noise` is the expected greatest error in any set's estimated gain when every risk is at break-even. Any other
    state changes some of those outcomes, each against a wrong set. `slack` is the loss allowed for ties and bias.
    """
    bounds = (_RATES * (flat_noise + slack) + largest_weight * log_sets) / -np.expm1(-_RATES)
    return float(bounds.min())
