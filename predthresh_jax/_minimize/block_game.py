"""The minimax-regret rule for a block: a few linked cells, with any number of observations.

Only counts near break-even leave the choice in doubt, so each cell's possible counts are grouped into a few bins, which
the code calls classes, and the game is solved on those. Nature searches the whole set for her states. The binned rule
then becomes a cut-off on each cell's own count, which errs no more often in any state (Karlin and Rubin, 1956).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._maximize.bracket import distinct
from predthresh_jax._maximize.search.landscapes import SHARP, landscape_of
from predthresh_jax._maximize.search.walk import Fall, Walk, climbs, jumps
from predthresh_jax._minimize.game import play
from predthresh_jax._minimize.matching import FIRST_STATES, Players, regrets_of
from predthresh_jax._predictors.blocks import Block, at_least, block_chances, class_chances, exactly
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._arrays import ratio
from predthresh_jax.kernels._binomial import joint
from predthresh_jax.kernels._regret import Stakes, gains

LARGEST_BLOCK = 5
_CLASSES = {2: 32, 3: 20, 4: 14, 5: 9}  # the most bins for a cell, by block size. A step visits every combination.
_MERGED = 2.2  # counts more than this many standard errors from break-even share one bin
_DOUBT = 3.0  # a count more than this many standard errors from break-even decides alone, whatever the others are
_CLEAR = 3.5  # a risk more than this many standard errors from break-even is taken to give a count in the outer bin
_TABLE = 1024  # the number of risks at which the bins' probabilities are tabulated. The game needs no exact ones.
_TAIL = 7  # that table ends this many standard errors beyond the outer bins
_RESTARTS = 96  # starting states for nature's search in each round
_ADDED = 32  # the most states that a round adds to the game
_SEARCH = (jumps(16, blur=SHARP, loss=Fall(0.02, 0.002)), climbs(24, blur=SHARP, size=Fall(0.3, 0.03)))
_SCORE_COST = 4000  # the rough cost, in linear fits, of a block rule's regret in one state
_MOST_ROUNDS = 40
_GAP_PART = 0.7  # the game aims at this fraction of the gap asked for, to allow for states that the search misses
_SHARPNESS = 60  # the inverse temperature of the soft maximum in `_rounded`, with the largest regret scaled to 1


class BlockRule(NamedTuple):
    """The solution of one block's game: its rule in two versions, and nature's least favourable prior."""

    randomised: Block
    deterministic: Block
    states: np.ndarray  # of the least favourable prior
    prior: np.ndarray
    in_time: bool


def _counts_near(spec: Spec, risks: np.ndarray, errors: float) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's event counts at `errors` standard errors below and above `risks`.

    Distance is measured on the variance-stabilising arcsine scale, which suits rare outcomes too.
    """
    sizes = spec.fit_weights
    angle = np.arcsin(np.sqrt(risks))
    low, high = (
        np.sin((angle + side * errors / 2 / np.sqrt(sizes.clip(1))).clip(0, np.pi / 2)) ** 2 for side in (-1, 1)
    )
    return np.floor(sizes * low), np.ceil(sizes * high)


def _doubtful(spec: Spec, errors: float) -> tuple[np.ndarray, np.ndarray]:
    return _counts_near(spec, spec.default_thresholds, errors)


def _critical_risks(spec: Spec) -> list[np.ndarray]:
    """The risk vectors near which counts must be binned finely.

    One is break-even. With a known mean, another holds the risk that each cell must have if the rest are at break-even.
    """
    region = spec.convex_set()
    best = spec.default_thresholds
    if region.mean is None:
        return [best]
    return [best, (best + ratio(region.mean - spec.shares @ best, spec.shares)).clip(*spec.risk_range)]


def _edges_near(spec: Spec, risks: np.ndarray, most: int) -> list[np.ndarray]:
    """Each cell's edges for at most `most` bins of its event count, with the narrowest bins at `risks`.

    Every count has its own bin if there are few enough.
    """
    from scipy.special import ndtr, ndtri

    edges = []
    places = 1.5 * ndtri(np.linspace(ndtr(-_MERGED / 1.5), ndtr(_MERGED / 1.5), most - 1))
    for size, risk, low, high in zip(spec.fit_weights, risks, *_counts_near(spec, risks, _DOUBT), strict=True):
        each = np.arange(1, size + 1) if size < most else np.arange(low + 1, min(high + 1, size) + 1)
        if len(each) >= most:
            each = np.round(size * risk + 0.5 + places * math.sqrt(size * risk * (1 - risk))).clip(1, size)
        edges.append(each)
    return edges


def _edges(spec: Spec) -> list[np.ndarray]:
    """Each cell's bin edges for its event count: as many as the block can afford, and densest where counts matter."""
    for most in range(_CLASSES[spec.cells], 1, -1):
        near = [_edges_near(spec, risks, most) for risks in _critical_risks(spec)]
        edges = [np.unique(np.concatenate(each)).astype(int) for each in zip(*near, strict=True)]
        if max(map(len, edges)) < _CLASSES[spec.cells]:
            break
    return edges


def _class_factors(tables: list[tuple[Array, Array, Array]], states: Array) -> tuple[Array, Array]:
    parts = []
    for (first, last, table), risks in zip(tables, states, strict=True):
        place = jnp.clip((risks - first) / (last - first), 0, 1) * (_TABLE - 1)
        node = jnp.minimum(place.astype(jnp.int32), _TABLE - 2)
        parts.append(table[:, node] + (place - node) * (table[:, node + 1] - table[:, node]))
    return joint(parts[: len(parts) // 2]), joint(parts[len(parts) // 2 :])


def _factors_of(spec: Spec, edges: list[np.ndarray]) -> Partial:
    """A function from states to the binned samples' interpolated probabilities, factored by halves of the cells."""
    counts = np.vstack([_counts_near(spec, risks, _DOUBT + _TAIL) for risks in _critical_risks(spec)])
    low, high = np.array([counts.min(0), counts.max(0)]) / spec.fit_weights.clip(1)
    ends = zip(low, np.where(high > low, high, 1), strict=True)
    tables = [
        (first, last, class_chances(its_edges, size, np.linspace(first, last, _TABLE)))
        for its_edges, size, (first, last) in zip(edges, spec.fit_weights, ends, strict=True)
    ]
    return Partial(_class_factors, tables)


def _merged_regret(factors_of: Partial, stakes: Stakes, rule: Array, states: Array, *_: Array) -> Array:
    return regrets_of(gains(stakes, states), factors_of(states), rule)


def _made_uninformative(spec: Spec, states: np.ndarray) -> np.ndarray:
    """`states`, with the risks that are far from break-even pushed as far out as the constraints allow.

    Binned counts are unaffected. Without this, a planner who sees the full counts could identify the state from them.
    """
    region = spec.convex_set()
    low, high = np.array(_doubtful(spec, _CLEAR)) / spec.fit_weights.clip(1)
    if region.mean is not None:  # one risk cannot move alone
        return states
    is_below, is_above = states < low, (states > high) & (spec.fit_weights > 0)
    least, most, inside = region.trimmed(
        np.where(is_below, region.lower, states), np.where(is_above, region.upper, states)
    )
    moved = states.copy()
    moved[inside] = np.where(is_below[inside], least, most)
    return region.retract(moved)


def _as_cuts(spec: Spec, edges: list[np.ndarray], rule: np.ndarray) -> Block:
    """Turn a `rule` on binned counts into a cut-off on each cell's own count, which may be fractional (randomised).

    For each combination of the other cells' bins, the cut-off gives B as often as `rule` does at the break-even risk.
    """
    shape = [len(each) + 1 for each in edges]
    tables = []
    for cell, (low, high) in enumerate(zip(*_doubtful(spec, _DOUBT), strict=True)):
        size = spec.fit_weights[cell]
        best = spec.default_thresholds[cell, None]
        classes = class_chances(edges[cell], size, best)[:, 0]
        treated = np.expand_dims(np.tensordot(classes, rule[cell].reshape(shape), (0, cell)), cell)
        counts = np.arange(low, min(high + 1, size) + 2)
        tables.append(np.interp(-treated, -at_least(counts, size, best), counts).round(3))
    return Block(np.arange(spec.cells), tuple(edges), tuple(tables))


def _rounded(spec: Spec, block: Block, states: np.ndarray) -> Block:
    """Make a block's rule deterministic by greedily rounding its fractional cut-offs, the most influential first.

    Each is rounded in the direction that keeps a soft maximum of regret over `states` lower.
    """
    sizes = spec.fit_weights
    risks = states.T
    gain = gains(spec.stakes, risks)
    values = (gain * ((gain > 0) - block_chances(block, sizes, risks))).sum(0)
    scale = _SHARPNESS / (values.max() or 1)
    classes = [class_chances(*each) for each in zip(block.edges, sizes, risks, strict=True)]
    steps = []  # what asking for one more event adds to regret, [fractional entries, states]
    for cell, needed in enumerate(block.needed):
        is_fraction = needed.ravel() % 1 > 0
        counts, places = np.unique(np.floor(needed.ravel()[is_fraction]), return_inverse=True)
        by_count = scale * gain[cell] * exactly(counts[:, None], sizes[cell], risks[cell])
        others = [each.astype(np.float32) for each in classes[:cell] + classes[cell + 1 :]]
        steps.append(by_count.astype(np.float32)[places] * joint(others)[is_fraction])
    step = np.concatenate(steps)
    flat = np.concatenate([needed.ravel() for needed in block.needed])
    fractional = np.flatnonzero(flat % 1)
    part = flat[fractional] % 1
    scaled = scale * (values - values.max())
    whole = np.round(flat)
    weight = np.abs(step).max(1) * np.minimum(part, 1 - part)
    for entry in np.argsort(-weight)[: np.count_nonzero(weight > 1e-3)]:
        options = scaled + np.outer([-part[entry], 1 - part[entry]], step[entry])
        up = np.exp(options - options.max()).sum(1).argmin()
        scaled = options[up]
        whole[fractional[entry]] = np.floor(flat[fractional[entry]]) + up
    tables = np.split(whole, np.cumsum([needed.size for needed in block.needed])[:-1])
    return block._replace(needed=tuple(t.reshape(needed.shape) for t, needed in zip(tables, block.needed, strict=True)))


def best_for_block(spec: Spec, gap: float, budget: Budget, seed: int) -> BlockRule:
    """Solve the minimax-regret game of one block to a relative `gap`. `spec` holds the block's cells alone."""
    runtime = Runtime("float32")  # enough, since the game only proposes a rule
    random = np.random.default_rng(seed)
    region = spec.convex_set()
    edges = _edges(spec)
    scales = spec.space.scales
    factors_of = _factors_of(spec, edges)

    def near_break_even(number: int) -> np.ndarray:
        common = random.normal(size=(number, 1))
        own = random.normal(size=(number, spec.cells))
        centres = np.tile(spec.default_thresholds, (number, 1))
        if np.ptp(centres):  # links can hold all the cells at one risk, which is then between their break-evens
            centres[::3] = random.uniform(centres.min(), centres.max(), (len(centres[::3]), 1))
        return region.retract(centres + scales.noise * (0.7 * common + 2 * random.random((number, 1)) * own))

    def steps(number: int) -> np.ndarray:
        """Random states in which some cells share a risk near break-even, and the rest are at their bounds."""
        heights = scales.covariates @ random.random((scales.covariates.shape[1], number))
        low, high = np.sort(np.take_along_axis(heights, random.integers(0, spec.cells, (2, number)), 0), 0)
        risks = np.select(
            [(heights < low).T, (heights > high).T],
            [region.lower, region.upper],
            scales.levels(number, random)[:, None],
        )
        return region.retract(risks)

    def usual_starts(number: int) -> np.ndarray:
        return spec.space.starts(number, random)

    first = _made_uninformative(spec, np.vstack([usual_starts(FIRST_STATES // 2), near_break_even(FIRST_STATES // 2)]))
    players = Players(spec, runtime, factors_of, math.prod(len(each) + 1 for each in edges), first)
    seen = [first]
    spacing = 0.1 * scales.noise  # within which states count as one

    def worst_states(rule: np.ndarray, claim: float) -> np.ndarray:
        states, chances = players.prior
        known = states[random.choice(len(states), _RESTARTS // 3, p=np.sqrt(chances) / np.sqrt(chances).sum())]
        count = _RESTARTS + players.room  # the same for every scoring, which is then one program
        stepped = steps(count)
        stepped = stepped[distinct(stepped, players.regrets(rule, stepped), _RESTARTS // 3, spacing)]
        starts = np.vstack([known, stepped, near_break_even(_RESTARTS // 6), usual_starts(_RESTARTS)])[:_RESTARTS]
        landscape = landscape_of(spec, Partial(_merged_regret, factors_of, spec.stakes, rule))
        walk = Walk(runtime, landscape, _SCORE_COST, together=_RESTARTS // 2)
        ends = region.retract(walk.run(starts, _SEARCH, random, Budget()).points)
        found = _made_uninformative(spec, np.vstack([ends, stepped]))
        values = players.regrets(rule, np.resize(found, (count, spec.cells)))[: len(found)]
        players.judge(rule, np.resize(np.vstack([found[[values.argmax()]], players.states]), (count, spec.cells)))
        seen.append(found)
        budget.spend(fits=players.work_a_round + _SCORE_COST * _RESTARTS * sum(phase.moves for phase in _SEARCH))
        return found[distinct(found, values, _ADDED, spacing)]

    play(
        players,
        worst_states,
        slack=lambda lower: _GAP_PART * gap * lower,
        keep_going=lambda done: done < _MOST_ROUNDS and not budget.must_stop(),
    )
    block = _as_cuts(spec, edges, players.rule.astype(float))
    states, prior = players.prior
    hard = np.vstack([states, *seen[-3:], steps(FIRST_STATES // 2), near_break_even(FIRST_STATES // 2)])
    return BlockRule(block, _rounded(spec, block, hard), states, prior, in_time=not budget.must_stop())
