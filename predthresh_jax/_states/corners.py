"""Corners of the set: states in which every risk is at one of its bounds.

Where those are 0 and 1, only one sample is possible, so one fit gives the exact regret. Flexible models do badly in
such states. A *pattern* `[states, cells]` is True for the cells whose risk is high.
"""

import numpy as np

from predthresh_jax._states.region import Region
from predthresh_jax._states.starts import Scales, random_heights

_MOST_INTERACTING = 5  # the most covariates in a random Boolean function
_MOST_TERMS = 12  # the most boxes in a union of boxes
_MEDIAN_SPLITS = 0.7  # the fraction of splits that are at the median of their covariate's values
_MOST_STEPS = 4  # the most multiples of `max_step` between the high and the low risks


def all_patterns(count: int) -> np.ndarray:
    """Every Boolean vector of length `count`, as `[2 ** count, count]`."""
    return (np.arange(1 << count)[:, None] >> np.arange(count)) % 2 == 1


def _split(ranks: np.ndarray, features: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Masks `[states, cells]` of the cells above a random cut point of the covariate `features[state]`."""
    part = np.where(random.random(len(features)) < _MEDIAN_SPLITS, 0.5, random.random(len(features)))
    return ranks.T[features] > (part * ranks.max(0)[features])[:, None]


def _shuffled_features(ranks: np.ndarray, number: int, random: np.random.Generator) -> np.ndarray:
    """A random permutation of the covariates' indices for each of `number` states, as `[features, states]`."""
    return random.random((ranks.shape[1], number)).argsort(0)


def _parities(ranks: np.ndarray, number: int, random: np.random.Generator) -> np.ndarray:
    """Random masks `[number, cells]` that are parities (XORs) of splits on one or more covariates.

    With several, none matters alone. Some masks flip at every value of a covariate, as a chessboard does.
    """
    features = ranks.shape[1]
    sizes = np.round((features + 0.5) ** np.sqrt(random.random((number, 1))))
    is_chessboard = random.random((number, 1)) < 1 / 3
    pattern = np.tile(random.random((number, 1)) < 0.5, len(ranks))
    for position, chosen in enumerate(_shuffled_features(ranks, number, random)):
        pattern ^= (position < sizes) & np.where(is_chessboard, ranks.T[chosen] % 2 == 1, _split(ranks, chosen, random))
    return pattern


def _interactions(ranks: np.ndarray, number: int, random: np.random.Generator) -> np.ndarray:
    """Masks `[number, cells]` of high-risk cells, each a random Boolean function of splits on a few covariates."""
    sizes = random.integers(2, _MOST_INTERACTING + 1, (number, 1))
    rows = np.zeros((number, len(ranks)), int)  # each cell's row in each function's truth table
    for position, chosen in enumerate(_shuffled_features(ranks, number, random)[:_MOST_INTERACTING]):
        rows += ((position < sizes) & _split(ranks, chosen, random)) << position
    tables = random.random((number, 1 << _MOST_INTERACTING)) < random.uniform(0.2, 0.8, (number, 1))
    return np.take_along_axis(tables, rows, 1)


def _scattered(ranks: np.ndarray, number: int, random: np.random.Generator) -> np.ndarray:
    """Masks `[number, cells]` in which cells are high-risk independently, with a random probability for each mask."""
    return random.random((number, len(ranks))) < random.beta(0.8, 0.8, (number, 1))


def _half_spaces(heights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Masks of the cells whose value in each row of `heights[states, cells]` is at least that of a random cell."""
    return heights >= heights[np.arange(len(heights)), random.integers(0, heights.shape[1], len(heights)), None]


def _majorities(ranks: np.ndarray, number: int, random: np.random.Generator) -> np.ndarray:
    """Random increasing masks `[number, cells]` that threshold an equally weighted sum of several covariates.

    It takes a deep tree to follow such a majority function.
    """
    is_used = random.random((number, ranks.shape[1])) < random.uniform(0.5, 1.5, (number, 1))
    return _half_spaces(is_used @ (ranks / ranks.max(0).clip(1)).T.round(6), random)


def _unions_of_boxes(ranks: np.ndarray, number: int, random: np.random.Generator) -> np.ndarray:
    """Random increasing masks `[number, cells]`: the cells above any of a few corners, or those below none of them."""
    terms = random.integers(2, _MOST_TERMS + 1, (number, 1))
    sizes = random.integers(2, _MOST_INTERACTING, (number, 1))
    is_dual = random.random((number, 1)) < 0.5
    union = np.zeros((number, len(ranks)), bool)
    for term in range(_MOST_TERMS):
        box = np.tile(term < terms, len(ranks))
        for position, chosen in enumerate(_shuffled_features(ranks, number, random)[: _MOST_INTERACTING - 1]):
            box &= (position >= sizes) | (_split(ranks, chosen, random) != is_dual)
        union |= box
    return union != is_dual


def _patterns(region: Region, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
    """Masks `[states, cells]` of high-risk cells: all possible ones if at most `number`, or else `number` random ones.

    The kinds of random mask are interleaved, so that the first few include every kind.
    """
    ranks = region.links.ranks
    if 2 ** len(ranks) <= number:
        return random.permutation(all_patterns(len(ranks)))
    kinds = [_parities, _interactions, _scattered, _scattered]
    if region.links.increasing:
        kinds = [_majorities, _unions_of_boxes, _unions_of_boxes]
    each = -(-number // (len(kinds) + 1))
    patterns = [kind(ranks, each, random) for kind in kinds]
    patterns.append(_half_spaces(random_heights(region, scales, each, random), random))
    return np.stack(patterns, 1).reshape(-1, len(ranks))[:number]


def corner_risks(region: Region, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
    """Up to `number` states `[states, cells]` with each risk at its lower or upper bound, not yet moved into the set.

    Under `max_step`, the high and low risks are instead within a few steps of break-even.
    """
    is_high = _patterns(region, scales, number, random)
    if region.links.max_step is None:
        return np.where(is_high, region.upper, region.lower)
    heights = region.links.max_step * random.integers(1, _MOST_STEPS + 1, (len(is_high), 1))
    return scales.break_even + heights * (is_high - 0.5)
