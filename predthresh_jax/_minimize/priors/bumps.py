"""A hypercube prior, as in Assouad's lemma: each of many bumps is above or below break-even, independently.

A bump is a group of neighbouring cells. A list of states can hold only about ten such binary choices. This prior holds
any number, so it stays hard as the cells grow. Each bump's low and high risks depart from a base state by no more than
its links to the other bumps allow, whatever those do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from predthresh_jax._minimize.priors.bayes import Bayes, independent
from predthresh_jax._minimize.priors.levels import Ambiguity, near_in_log_odds
from predthresh_jax._predictors.prior import log_odds_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.state_list import StateList
from predthresh_jax.kernels._arrays import ratio
from predthresh_jax.kernels._regret import gains

_DISTANCES = np.array([0, 0.25, 0.5, 0.75, 1.1, 1.6])  # from break-even, in standard errors of a bump's frequency
_WIDTH_RATIO = 1.25  # between successive widths of the bumps that are tried
_NUMBERS = 1 << 22  # the size of the simulation, as draws × cells
_CHUNKS = 8
_CHANCE_DIGITS = 2  # decimals of a bump's prior log odds. Few distinct values keep the printed prior short.


class Bumps(NamedTuple):
    """A hypercube prior: groups of cells (bumps), each of which independently takes its low or its high risks."""

    bump_of: np.ndarray  # [cells]: the index of each cell's bump
    risks: np.ndarray  # [2, cells]: the low state and the high one
    value: float  # its approximate Bayes regret
    choices: int  # the number of bumps that add to that regret


def _layouts(spec: Spec) -> Iterator[np.ndarray]:
    """Yield groupings of the cells into boxes of several widths, as `[cells, features]`: a box's index on each axis."""
    ranks = spec.convex_set().links.ranks
    steps = ranks.max(0) + 1
    widths = np.geomspace(1, steps.max(), 1 + int(np.log(steps.max()) / np.log(_WIDTH_RATIO)))
    for counts in np.unique(np.round(steps / widths[:, None]).clip(1).astype(int), axis=0):
        yield ranks * counts // steps


def _bases(spec: Spec, layout: np.ndarray) -> Iterator[np.ndarray]:
    """Yield allowed states that are at break-even in many cells, as centres for a hypercube prior."""
    region = spec.convex_set()
    best = spec.default_thresholds
    if not spec.space.is_convex:  # a logit model, which the deviations then leave
        flat = np.full(spec.cells, np.median(best))
        if region.contains(flat):
            yield flat
        return
    yield region.retract(best)
    if spec.increasing:  # no two bumps of one layer are ordered
        layers = layout.sum(1)
        widest = np.bincount(layers, spec.cell_stakes).argmax()
        yield region.retract(np.select([layers < widest, layers > widest], [region.lower, region.upper], best))


def _states(spec: Spec, bump_of: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Low and high risks on either side of `base`, `[2, distances, cells]`, that each bump can take independently.

    `bump_of` gives each cell's bump (group). Two linked cells in different bumps each get half of their constraint's
    slack at `base`. As `base` is feasible, enforcing the constraints moves the risks toward it and never past it.
    """
    region = spec.convex_set()
    first, second = region.links.pairs.T
    room = (region.links.limits - base[second] + base[first]).clip(0) / 2
    crosses = bump_of[first] != bump_of[second]
    floor = region.lower.copy()
    ceiling = region.upper.copy()
    np.maximum.at(floor, first[crosses], (base[first] - room)[crosses])
    np.minimum.at(ceiling, second[crosses], (base[second] + room)[crosses])

    people = np.bincount(bump_of, spec.fit_weights)[bump_of]
    low, high = Ambiguity.in_each_cell(spec).levels(_DISTANCES / np.sqrt(people.clip(0.25))[:, None])
    wanted = np.array([low.T.clip(floor, base), high.T.clip(base, ceiling)])
    return np.array(region.envelopes(*near_in_log_odds(wanted, base, spec.space.log_odds_room)))


def _at_stake(spec: Spec, risks: np.ndarray) -> np.ndarray:
    """What B loses at each cell's low risk and A at its high one, `[2, cells]`. It is 0 unless both lose."""
    losses = gains(spec.stakes, risks.T).T * [[-1], [1]]
    return losses * (losses > 0).all(0)


def _rough_regrets(spec: Spec, bump_of: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """Each bump's Bayes regret between its low and high `risks[2, cells]`, by a normal approximation."""
    from scipy.special import ndtr

    low, high = np.arcsin(np.sqrt(Ambiguity.in_each_cell(spec).sampled(risks.T).T))
    apart = np.sqrt(np.bincount(bump_of, spec.fit_weights * (high - low) ** 2))
    wasted, missed = (np.bincount(bump_of, each) for each in _at_stake(spec, risks))
    return 2 * ratio(wasted * missed, wasted + missed) * ndtr(-apart)


def hardest_bumps(spec: Spec) -> Bumps | None:
    """The hypercube prior with the greatest approximate Bayes regret, over several widths and heights of bump.

    None where the cells cannot move independently, as with a known mean or sparse states.
    """
    if spec.convex_set().mean is not None or spec.space.sparse:
        return None
    found = []
    layouts = [(layout, np.unique(layout, axis=0, return_inverse=True)[1].ravel()) for layout in _layouts(spec)]
    for layout, bump_of in [*layouts, (spec.convex_set().links.ranks, np.arange(spec.cells))]:
        for base in _bases(spec, layout):
            states = _states(spec, bump_of, base)
            regrets = np.array([_rough_regrets(spec, bump_of, risks) for risks in states.swapaxes(0, 1)])
            hardest = states[:, regrets.argmax(0)[bump_of], np.arange(spec.cells)]
            found.append(Bumps(bump_of, hardest, regrets.max(0).sum(), int(np.count_nonzero(regrets.max(0)))))
    return max(found, key=lambda bumps: bumps.value, default=None)


def bayes_regret_of(spec: Spec, bumps: Bumps, seed: int) -> Bayes:
    """Simulate the Bayes regret of a hypercube prior. It runs on the host, since a draw needs only its counts."""
    from scipy.special import expit

    bump_of = bumps.bump_of
    sizes = spec.fit_weights.astype(int)
    sampled = Ambiguity.in_each_cell(spec).sampled(bumps.risks.T).T
    wasted, missed = _at_stake(spec, bumps.risks)
    chance_high = ratio(np.bincount(bump_of, wasted), np.bincount(bump_of, wasted + missed), 0.5)
    chance_high = expit(log_odds_of(chance_high).round(_CHANCE_DIGITS))
    log_odds = log_odds_of(sampled)
    for_an_event = log_odds[1] - log_odds[0]
    without_events = sizes * (np.logaddexp(0, log_odds[0]) - np.logaddexp(0, log_odds[1]))
    order = np.argsort(bump_of, kind="stable")
    starts = np.searchsorted(bump_of[order], np.arange(len(chance_high)))

    random = np.random.default_rng([seed, 3])
    draws = _NUMBERS // _CHUNKS // spec.cells
    regrets = []
    for _ in range(_CHUNKS):
        is_drawn_high = random.random((draws, len(chance_high))) < chance_high
        events = random.binomial(sizes, np.where(is_drawn_high[:, bump_of], sampled[1], sampled[0]))
        evidence = np.add.reduceat((events * for_an_event + without_events)[:, order], starts, 1)
        posterior = expit(log_odds_of(chance_high) + evidence)[:, bump_of]
        regrets.append(np.minimum(posterior * missed, (1 - posterior) * wasted).sum(1))

    both = StateList(bumps.risks, sampled)
    priors = [
        (StateList(both.risks[:, bump_of == bump], both.sampled[:, bump_of == bump]), np.array([1 - chance, chance]))
        for bump, chance in enumerate(chance_high)
    ]
    std_error = np.std(regrets, ddof=1) / np.sqrt(_CHUNKS * draws)
    return Bayes(float(np.mean(regrets)), float(std_error), *independent(bump_of, priors), bump_of)
