"""Bounds for `Cell()`, whose regret is a sum of functions of one risk each."""

import numpy as np

from predthresh_jax._evaluate.samplers.own_counts import own_chances
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._problem.region import Region
from predthresh_jax.kernels._regret import decide, gain_regret

_SPLITS = 128  # intervals bisected in each cell, each round
_MOST_ROUNDS = 200
_MOST_NODES = 1 << 22  # in all cells together, which bounds the memory


def _chains(region: Region) -> list[list[int]]:
    """Cells in runs along which risk cannot fall. The links that these leave out only loosen a bound."""
    ranks = region.links.ranks
    if not region.links.increasing:
        return [[cell] for cell in range(len(ranks))]
    chains: list[list[int]] = []
    tops = np.zeros_like(ranks)  # of each chain so far
    for cell in np.argsort(ranks.sum(1), kind="stable").tolist():
        steps = ranks[cell] - tops[: len(chains)]
        chain = np.append((steps >= 0).all(1) & steps.any(1), True).argmax()  # the first below it, or a new one
        if chain == len(chains):
            chains.append([])
        chains[chain].append(cell)
        tops[chain] = ranks[cell]
    return chains


def _best_through(scores: np.ndarray) -> np.ndarray:
    """For `[cells of a chain, positions]`: the largest sum over rising positions that passes through each."""
    before, after = np.zeros((2, *scores.shape))
    for k in range(1, len(scores)):
        before[k] = np.maximum.accumulate(before[k - 1] + scores[k - 1])
        after[-1 - k] = np.maximum.accumulate((after[-k] + scores[-k])[::-1])[::-1]
    return before + scores + after


def bound_own_counts(bracket: Bracket) -> None:
    """For `Cell()`, q rises with the cell's own risk, so its values at an interval's ends bound it inside.

    This closes the gap on a box or a chain of increasing risks, at any sample size and number of cells. A cell
    with no observations is taken to get the worse treatment, unless its threshold leaves it no choice.
    """
    evaluator, region, stakes = bracket.evaluator, bracket.region, bracket.evaluator.stakes
    sizes, cuts, chains = evaluator.spec.fit_weights, bracket.thresholds[:, None], _chains(region)
    is_free = (sizes[:, None] == 0) & decide(1.0, cuts) & ~decide(0.0, cuts)
    lower, upper, state = region.lower[:, None], region.upper[:, None], region.lower.copy()
    risks, treated = np.zeros((2, len(state), 0))
    ends = [np.unique([lower[chain], upper[chain]]) for chain in chains]
    new = np.zeros((len(state), _SPLITS + max(map(len, ends))))
    for chain, nodes in zip(chains, ends, strict=True):  # whose cells share their nodes
        new[chain] = np.append(nodes, np.linspace(nodes[0], nodes[-1], new.shape[1] - len(nodes)))
    for _ in range(min(_MOST_ROUNDS, max(_MOST_NODES // new.size, 1))):
        own = decide(new, cuts) if evaluator.spec.sample is None else own_chances(sizes, cuts, new)[:, 0]
        chance = np.where(is_free, new < evaluator.spec.default_thresholds[:, None], own)
        risks, treated = np.hstack([risks, new]), np.hstack([treated, chance])
        order = risks.argsort(1)
        risks, treated = np.take_along_axis(risks, order, 1), np.take_along_axis(treated, order, 1)
        gain = stakes.shares[:, None] * (stakes.slope[:, None] * risks + stakes.intercept)
        values = np.where((risks >= lower) & (risks <= upper), gain_regret(gain, treated), -np.inf)
        least_q, most_q = np.where(is_free, 0, treated[:, :-1]), np.where(is_free, 1, treated[:, 1:])
        bounds = np.maximum(gain[:, 1:] * (1 - least_q), -gain[:, :-1] * most_q).clip(0)
        bounds[(risks[:, 1:] < lower) | (risks[:, :-1] > upper)] = -np.inf
        new, least, most = np.zeros((len(state), _SPLITS)), 0.0, 0.0
        for chain in chains:
            nodes, reached, bounded = (
                risks[chain[0]],
                _best_through(values[chain]),
                _best_through(bounds[chain]),
            )
            state[chain], least, most = nodes[reached.argmax(1)], least + reached.max(), most + bounded.max()
            new[chain] = ((nodes[1:] + nodes[:-1]) / 2)[np.argsort(-bounded.max(0))[:_SPLITS]]
        if most - least <= bracket.tolerance / 2 or bracket.seconds_left <= 0:
            break
    bracket.prove(most)
    bracket.offer(state[None])
