"""Rules that cut each cell's own count, at any sample size: branch and bound on polynomials that are close to regret.

Regret is a polynomial of the sample's own degree, which may be millions. So each risk's range is cut into
intervals, at break-even too, and on a *patch*, one interval for each cell, regret is interpolated at Chebyshev
nodes. The intervals are short enough that a bound on the binomial's derivatives proves the error small.

Blocks are bounded one by one, without the links between them, and their bounds add.
"""

import math
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.checkpoint import digest
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._devices.threads import cores, in_order
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.proofs.boxes import Patches, branch_and_bound
from predthresh_jax._maximize.proofs.cellwise import bound_by_own_risks
from predthresh_jax._problem.cuts import Block, at_least, at_thresholds, class_chances, table_chances
from predthresh_jax._problem.rules import CutRule
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._regret import decide

_NODES = 7
_PLACES = (1 - np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)) / 2  # of the nodes, from 0 to 1
_LEBESGUE = 1 + 2 / np.pi * math.log(_NODES)  # interpolation at these nodes magnifies an error by this at most
_WIDTHS = 2.0 ** -np.arange(0, 40, 0.125)  # to try for an interval, as parts of what is left of the range
_ERROR_PART = 0.25  # of the tolerance, for the interpolation
_MOST_PATCHES = 200_000
_MEMORY = 1 << 24  # coefficients to keep


def _to_bernstein() -> np.ndarray:
    """`[nodes, coefficients]`: from values at the nodes to the Bernstein coefficients of their polynomial."""
    power, ways = np.arange(_NODES)[:, None], [[math.comb(_NODES - 1, k)] for k in range(_NODES)]
    return np.linalg.inv(ways * _PLACES**power * (1 - _PLACES) ** (_NODES - 1 - power))


def _largest_term(spec: Spec, cell: int, needed: np.ndarray) -> float:
    """The most that the cell can lose, if the others' counts give it the worst entry of its table."""
    region, size, best = spec.convex_set(), spec.fit_weights[cell], spec.default_thresholds[cell]
    reach = np.append(0, np.geomspace(1e-12, 1, 400))
    above, below = ((best + sign * reach).clip(region.lower[cell], region.upper[cell]) for sign in (1, -1))
    missed = (above[1:] - best) * (1 - at_least(needed.max(), size, above[:-1]))
    wasted = (best - below[1:]) * at_least(needed.min(), size, below[:-1])
    return float(spec.shares[cell] * spec.stakes.slope[cell] * max(missed.max(), wasted.max(), 0))


def _derivative_bound(order: int, size: float, steps: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """On the derivative, between `low` and `high`, of the mean of a function from a binomial count to [0, 1].

    The function changes only where the count reaches one of `steps`. The derivative is a falling factorial times
    a mean difference. By Cauchy-Schwarz it is also at most the function's standard deviation times the norm of a
    Krawtchouk polynomial.
    """
    if size < order or not steps.size:
        return np.zeros(low.shape)
    falling, first, last = float(math.perm(int(size), order)), steps.min(), steps.max()
    # The chance of a count near the steps. The second is a lower tail, so that it keeps its digits.
    near = np.minimum(at_least(first - order, size, high), at_least(size - order - last + 1, size - order, 1 - low))
    variance = np.minimum(low * (1 - low), high * (1 - high)).clip(1e-30)
    by_norm = np.sqrt(np.minimum(near, 0.25) * math.factorial(order) * falling / variance**order)
    return np.minimum(by_norm, near * falling * 2.0 ** (order - 1))


def _intervals(spec: Spec, block: Block, cell: int, others: float, allowed: float) -> np.ndarray:
    """The ends of intervals on each of which interpolation along this risk errs by `allowed` at most.

    `others` is the most that the other cells can lose.
    """
    region, size, best = spec.convex_set(), spec.fit_weights[cell], spec.default_thresholds[cell]
    steps = np.concatenate(
        [block.edges[cell], np.floor(block.needed[cell]).ravel(), np.ceil(block.needed[cell]).ravel()]
    )
    steps, stake = steps[(steps > 0) & (steps <= size)], spec.shares[cell] * spec.stakes.slope[cell]
    ends = [np.clip(best, region.lower[cell], region.upper[cell])]
    for goal in (region.lower[cell], region.upper[cell]):
        here = ends[0]
        while here != goal:
            tried = np.append(goal, here + (goal - here) * _WIDTHS[1:])
            low, high = np.minimum(here, tried), np.maximum(here, tried)
            highest, lesser = (_derivative_bound(order, size, steps, low, high) for order in (_NODES, _NODES - 1))
            derivative = (others + stake * np.abs(tried - best)) * highest + stake * _NODES * lesser
            errors = derivative * 2 * ((high - low) / 4) ** _NODES / math.factorial(_NODES)
            ends.append(here := tried[np.flatnonzero(errors <= allowed)[0]])
    return np.unique(ends) if len(ends) > 1 else np.repeat(ends, 2)


class _Sums(NamedTuple):
    """Regret on the patches that share their first intervals, with those cells' classes summed out.

    Summing out a cell drops the first axis of classes, and adds a last axis for its coefficients.
    """

    earlier: np.ndarray  # those cells' terms together, [classes of each later cell, coefficients of each earlier one]
    later: list[np.ndarray]  # each later cell's own, [intervals, classes of the other later cells, its own, the same]
    firsts: np.ndarray  # [later cells]: the number of each one's first interval there


class _Interpolation:
    """The Bernstein coefficients of regret on any patch. Regret is linear in each cell's chances, so they factor."""

    def __init__(self, spec: Spec, block: Block, ends: list[np.ndarray]) -> None:
        to_bernstein, terms = _to_bernstein(), []
        self.classes = []  # for each cell: [intervals, classes, coefficients]
        for cell, its_ends in enumerate(ends):
            risks, size = its_ends[:-1, None] + np.diff(its_ends)[:, None] * _PLACES, spec.fit_weights[cell]
            gain = spec.shares[cell] * (spec.stakes.slope[cell] * risks + spec.stakes.intercept[cell, 0])
            classes = class_chances(block.edges[cell], size, risks.ravel()).reshape(-1, *risks.shape)
            treated = table_chances(block.needed[cell], size, risks.ravel()).reshape(-1, *risks.shape)
            self.classes.append(classes.swapaxes(0, 1) @ to_bernstein)
            terms.append((gain * ((gain > 0) - treated)).swapaxes(0, 1) @ to_bernstein)
        self.start = _Sums(np.zeros(0), terms, np.zeros(spec.cells, int))

    def _narrowed(self, sums: _Sums, patches: np.ndarray) -> _Sums:
        """Sum out the next cell, for `patches[patches, later cells]` that share its interval."""
        classes, low, high = self.classes[-len(sums.later)][patches[0, 0]], patches.min(0), patches.max(0) + 1
        own, *others = (
            each[start:stop]
            for each, start, stop in zip(sums.later, low - sums.firsts, high - sums.firsts, strict=True)
        )
        nodes_so_far = _NODES ** (len(self.classes) - len(sums.later))
        earlier = own.reshape(-1, _NODES, nodes_so_far).swapaxes(1, 2).reshape(-1, _NODES)
        if sums.earlier.size:
            earlier = earlier + sums.earlier.reshape(len(classes), -1).T @ classes
        later = [each.reshape(len(each), len(classes), -1).swapaxes(1, 2) @ classes for each in others]
        return _Sums(earlier, later, low[1:])

    def coefficients(self, patch: np.ndarray) -> np.ndarray:
        sums = self.start
        for cell in range(len(patch)):
            sums = self._narrowed(sums, patch[None, cell:])
        return sums.earlier.reshape([_NODES] * len(patch))

    def highest(self, patches: np.ndarray, sums: _Sums) -> np.ndarray:
        """The largest coefficient on each of some patches, which are in lexicographic order."""
        if len(sums.later) > 1:
            return np.concatenate([self.highest(each[:, 1:], self._narrowed(sums, each)) for each in _runs(patches)])
        classes = self.classes[-1][patches[:, 0]].swapaxes(1, 2)
        found = classes @ sums.earlier.reshape(classes.shape[-1], -1)
        return np.array(
            [
                np.add(each.ravel(), sums.later[0][place].ravel(), out=each.ravel()).max()
                for each, place in zip(found, patches[:, 0] - sums.firsts, strict=True)
            ]
        )


def _runs(patches: np.ndarray, cells: int = 1) -> list[np.ndarray]:
    """Of those that share their first cells' intervals."""
    return np.split(patches, np.flatnonzero(np.diff(patches[:, :cells], axis=0).any(1)) + 1)


def _bound_block(bracket: Bracket, block: Block) -> None:
    spec, region, cells = bracket.evaluator.spec, bracket.region, len(block.cells)
    largest = np.array([_largest_term(spec, cell, needed) for cell, needed in enumerate(block.needed)])
    bracket.prove(largest.sum())
    error = _ERROR_PART * bracket.tolerance
    allowed = error / sum(_LEBESGUE**axis for axis in range(cells))
    ends = [_intervals(spec, block, cell, largest.sum() - largest[cell], allowed) for cell in range(cells)]
    numbers, low, high = np.zeros((1, 0), int), region.lower[None], region.upper[None]
    for cell, its_ends in enumerate(ends):  # the patches that meet the set, a cell at a time
        parents, interval = np.divmod(np.arange(len(numbers) * (len(its_ends) - 1)), len(its_ends) - 1)
        numbers, low, high = np.column_stack([numbers[parents], interval]), low[parents], high[parents]
        low[:, cell], high[:, cell] = (
            np.maximum(low[:, cell], its_ends[interval]),
            np.minimum(high[:, cell], its_ends[interval + 1]),
        )
        low, high, inside = region.trimmed(low, high)
        numbers = numbers[inside]
        if len(numbers) > _MOST_PATCHES:
            return
    interpolation, found = _Interpolation(spec, block, ends), list[np.ndarray]()
    highest = partial(interpolation.highest, sums=interpolation.start)
    for each in in_order(highest, _runs(numbers, cells=max(cells - 3, 1)), cores()):
        if bracket.budget.is_spent:
            return
        found.append(each)
    bounds = np.concatenate(found) + error
    frames = np.stack([[each[numbers[:, cell] + side] for cell, each in enumerate(ends)] for side in (0, 1)]).swapaxes(
        1, 2
    )
    remembered = lru_cache(maxsize=_MEMORY // _NODES**cells)
    polynomials = Patches(remembered(lambda number: interpolation.coefficients(numbers[number])), frames, error)
    # The tables are exact in float64, and their bound must stay so on every device.
    branch_and_bound(
        bracket, Runtime("float64"), polynomials, np.column_stack([bounds, np.arange(len(numbers)), low, high])
    )


def _bracket_of(bracket: Bracket, part: Spec, block: Block, budget: Budget) -> Bracket:
    """Of one block, on its own cells and in the units of the whole problem."""
    whole, own = bracket.evaluator, block._replace(cells=np.arange(part.cells))
    evaluator = Evaluator.build(
        part, CutRule(part.fit_weights, [own]), replace(whole.settings, method="auto", draws=None)
    )
    tolerance = 0.9 * bracket.tolerance * max(part.total_stake / whole.spec.total_stake, 1e-6)
    inner = Bracket(evaluator, np.full(part.cells, 0.5), tolerance, budget)
    best, errors = part.default_thresholds, part.standard_errors(part.default_thresholds)
    inner.offer_near(
        best + errors * np.random.default_rng(0).normal(size=(256, part.cells)) * np.linspace(0, 2, 256)[:, None]
    )
    inner.polish()
    _bound_block(inner, own)
    return inner


def bound_cut_tables(bracket: Bracket, blocks: tuple[Block, ...]) -> float:
    """It also gives the sum of the worst values found in the blocks, which stands for a bound that stays wide."""
    spec, state = bracket.evaluator.spec, bracket.region.lower.copy()
    sizes, always, never = spec.fit_weights, decide(0.0, bracket.thresholds), ~decide(1.0, bracket.thresholds)
    blocks = tuple(at_thresholds(block, *(each[block.cells] for each in (sizes, always, never))) for block in blocks)
    found = upper = 0.0
    if singles := [block for block in blocks if len(block.cells) == 1]:
        cells, needed = np.concatenate([b.cells for b in singles]), np.array([b.needed[0] for b in singles])
        part = spec.part(cells, linked=False)
        tolerance = bracket.tolerance * part.total_stake / spec.total_stake
        state[cells], found, upper = bound_by_own_risks(
            part, lambda risks: at_least(needed, sizes[cells, None], risks), tolerance, bracket.budget
        )
    parts = [(block, spec.part(block.cells)) for block in blocks if len(block.cells) > 1]
    names = [digest((part.identity, block.edges, block.needed)) for block, part in parts]
    brackets: dict[str, Bracket] = {}
    for name, (block, part) in zip(names, parts, strict=True):
        if name not in brackets:
            brackets[name] = _bracket_of(
                bracket, part, block, bracket.budget.part(1 / (len(set(names)) - len(brackets)))
            )
        state[block.cells] = brackets[name].states.risks[0]
        found, upper = found + brackets[name].lower, upper + brackets[name].upper
    bracket.prove(upper)
    bracket.offer_near(state[None])
    return found
