"""A prior under which many *tiles* of cells are each above or below break-even, independently.

A list of states can hold only about ten such choices. This holds any number, so it stays hard as the cells grow. Each
tile's two states leave a *base* state by as much as its links to the other tiles allow, whatever those do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from predthresh_jax._minimize.priors.bayes import Bayes, independent
from predthresh_jax._minimize.priors.levels import Doubt, near_in_log_odds
from predthresh_jax._predictors.prior import log_odds_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.state_list import StateList
from predthresh_jax.kernels._arrays import ratio
from predthresh_jax.kernels._regret import gains

_DISTANCES = np.array([0, 0.25, 0.5, 0.75, 1.1, 1.6])  # from break-even, in standard errors of a tile's frequency
_WIDTH_RATIO = 1.25  # between the widths of tiles that are tried
_NUMBERS = 1 << 22  # draws × cells
_CHUNKS = 8
_CHANCE_DIGITS = 2  # few different chances keep the printed prior short


class Bumps(NamedTuple):
    tiles: np.ndarray  # [cells]
    risks: np.ndarray  # [2, cells]: the low state and the high one
    value: float  # about its Bayes regret
    choices: int  # the tiles that add to it


def _tilings(spec: Spec) -> Iterator[np.ndarray]:
    """`[cells, features]`: each cell's tile along each covariate, for tiles of growing width."""
    ranks = spec.convex_set().links.ranks
    steps = ranks.max(0) + 1
    widths = np.geomspace(1, steps.max(), 1 + int(np.log(steps.max()) / np.log(_WIDTH_RATIO)))
    for counts in np.unique(np.round(steps / widths[:, None]).clip(1).astype(int), axis=0):
        yield ranks * counts // steps


def _bases(spec: Spec, tiling: np.ndarray) -> Iterator[np.ndarray]:
    """States that are at break-even in many cells."""
    region = spec.convex_set()
    best = spec.default_thresholds
    if not spec.space.is_convex:  # a logit model, which the deviations then leave
        flat = np.full(spec.cells, np.median(best))
        if region.contains(flat):
            yield flat
        return
    yield region.retract(best)
    if spec.increasing:  # no two tiles of one layer are ordered
        layers = tiling.sum(1)
        widest = np.bincount(layers, spec.cell_stakes).argmax()
        yield region.retract(np.select([layers < widest, layers > widest], [region.lower, region.upper], best))


def _states(spec: Spec, tiles: np.ndarray, base: np.ndarray) -> np.ndarray:
    """`[2, distances, cells]`. The two ends of a link between tiles share the room that the base leaves it.

    The base keeps every link, so the envelopes move the two states toward it and never past it.
    """
    region = spec.convex_set()
    first, second = region.links.pairs.T
    room = (region.links.limits - base[second] + base[first]).clip(0) / 2
    crosses = tiles[first] != tiles[second]
    floor = region.lower.copy()
    ceiling = region.upper.copy()
    np.maximum.at(floor, first[crosses], (base[first] - room)[crosses])
    np.minimum.at(ceiling, second[crosses], (base[second] + room)[crosses])

    people = np.bincount(tiles, spec.fit_weights)[tiles]
    low, high = Doubt.in_each_cell(spec).levels(_DISTANCES / np.sqrt(people.clip(0.25))[:, None])
    wanted = np.array([low.T.clip(floor, base), high.T.clip(base, ceiling)])
    return np.array(region.envelopes(*near_in_log_odds(wanted, base, spec.space.log_odds_room)))


def _at_stake(spec: Spec, risks: np.ndarray) -> np.ndarray:
    """`[2, cells]`: what B loses in the low state and A in the high one, where the two call for different choices."""
    losses = gains(spec.stakes, risks.T).T * [[-1], [1]]
    return losses * (losses > 0).all(0)


def _rough_regrets(spec: Spec, tiles: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """`[tiles]`, by a normal approximation."""
    from scipy.special import ndtr

    low, high = np.arcsin(np.sqrt(Doubt.in_each_cell(spec).sampled(risks.T).T))
    apart = np.sqrt(np.bincount(tiles, spec.fit_weights * (high - low) ** 2))
    wasted, missed = (np.bincount(tiles, each) for each in _at_stake(spec, risks))
    return 2 * ratio(wasted * missed, wasted + missed) * ndtr(-apart)


def hardest_bumps(spec: Spec) -> Bumps | None:
    """None where the cells cannot move independently."""
    if spec.convex_set().mean is not None or spec.space.sparse:
        return None
    found = []
    tilings = [(tiling, np.unique(tiling, axis=0, return_inverse=True)[1].ravel()) for tiling in _tilings(spec)]
    for tiling, tiles in [*tilings, (spec.convex_set().links.ranks, np.arange(spec.cells))]:
        for base in _bases(spec, tiling):
            states = _states(spec, tiles, base)
            regrets = np.array([_rough_regrets(spec, tiles, risks) for risks in states.swapaxes(0, 1)])
            hardest = states[:, regrets.argmax(0)[tiles], np.arange(spec.cells)]
            found.append(Bumps(tiles, hardest, regrets.max(0).sum(), int(np.count_nonzero(regrets.max(0)))))
    return max(found, key=lambda bumps: bumps.value, default=None)


def bayes_regret_of(spec: Spec, bumps: Bumps, seed: int) -> Bayes:
    """Simulated, on the host, since a draw costs no more than its counts."""
    from scipy.special import expit

    tiles = bumps.tiles
    sizes = spec.fit_weights.astype(int)
    sampled = Doubt.in_each_cell(spec).sampled(bumps.risks.T).T
    wasted, missed = _at_stake(spec, bumps.risks)
    chance_high = ratio(np.bincount(tiles, wasted), np.bincount(tiles, wasted + missed), 0.5)
    chance_high = expit(log_odds_of(chance_high).round(_CHANCE_DIGITS))
    log_odds = log_odds_of(sampled)
    for_an_event = log_odds[1] - log_odds[0]
    without_events = sizes * (np.logaddexp(0, log_odds[0]) - np.logaddexp(0, log_odds[1]))
    order = np.argsort(tiles, kind="stable")
    starts = np.searchsorted(tiles[order], np.arange(len(chance_high)))

    random = np.random.default_rng([seed, 3])
    draws = _NUMBERS // _CHUNKS // spec.cells
    regrets = []
    for _ in range(_CHUNKS):
        is_drawn_high = random.random((draws, len(chance_high))) < chance_high
        events = random.binomial(sizes, np.where(is_drawn_high[:, tiles], sampled[1], sampled[0]))
        evidence = np.add.reduceat((events * for_an_event + without_events)[:, order], starts, 1)
        posterior = expit(log_odds_of(chance_high) + evidence)[:, tiles]
        regrets.append(np.minimum(posterior * missed, (1 - posterior) * wasted).sum(1))

    both = StateList(bumps.risks, sampled)
    priors = [
        (StateList(both.risks[:, tiles == tile], both.sampled[:, tiles == tile]), np.array([1 - chance, chance]))
        for tile, chance in enumerate(chance_high)
    ]
    std_error = np.std(regrets, ddof=1) / np.sqrt(_CHUNKS * draws)
    return Bayes(float(np.mean(regrets)), float(std_error), *independent(tiles, priors), tiles)
