"""Bounds for rules such as `Cell()`, whose regret is a sum of functions of one risk each."""

from collections.abc import Callable

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.samplers.own_counts import own_chances
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.region import chains_of
from predthresh_jax.kernels._dice import Dice, treat
from predthresh_jax.kernels._regret import gain_regret, gains

_SPLITS = 128  # intervals bisected in each cell, each round
_NEAR = np.sinh(np.linspace(-2.5, 2.5, 95)) * 0.8  # where most first nodes lie, in standard errors from break-even
_MOST_ROUNDS = 200
_NODE_COST = 10  # the cost in linear fits of each risk of each cell in a round
_MOST_NODES = 1 << 22  # the most risks tried in all cells together, which bounds the memory


def _best_through(scores: np.ndarray) -> np.ndarray:
    """The largest total score of a path through each entry of `scores[cells, positions]`.

    A path takes one position in each cell, and never moves to a lower one. This is a forward-backward dynamic program.
    """
    before, after = np.zeros((2, *scores.shape))
    for k in range(1, len(scores)):
        before[k] = np.maximum.accumulate(before[k - 1] + scores[k - 1])
        after[-1 - k] = np.maximum.accumulate((after[-k] + scores[-k])[::-1])[::-1]
    return before + scores + after


def bound_own_frequencies(
    spec: Spec, thresholds: np.ndarray, tolerance: float, budget: Budget, dice: Dice | None = None
) -> tuple[np.ndarray, float, float]:
    """Bound the maximum regret of `Cell()`, and return the worst risks found, their regret and an upper bound.

    A cell with no observations is taken to get the worse treatment, unless its threshold fixes it.
    """
    cuts = thresholds[:, None]

    def chances(risks: np.ndarray) -> np.ndarray:
        if spec.sample is None:
            return treat(dice, risks, cuts)
        return own_chances(spec.fit_weights, cuts, risks, dice)[:, 0]

    is_fixed = treat(dice, np.ones(cuts.shape), cuts) == treat(dice, np.zeros(cuts.shape), cuts)
    is_free = (spec.fit_weights[:, None] == 0) & ~is_fixed
    return bound_by_own_risks(spec, chances, tolerance, budget, is_free)


def bound_own_counts(bracket: Bracket) -> None:
    spec = bracket.evaluator.spec
    dice = bracket.evaluator.model.dice
    state, _, most = bound_own_frequencies(spec, bracket.thresholds, bracket.tolerance, bracket.budget, dice)
    bracket.prove(most)
    bracket.offer_near(state[None])


def bound_by_own_risks(
    spec: Spec,
    chances: Callable[[np.ndarray], np.ndarray],
    tolerance: float,
    budget: Budget,
    is_free: np.ndarray | bool = False,
) -> tuple[np.ndarray, float, float]:
    """Bound maximum regret by bisection, when each cell's chance of B rises with its own risk and depends on no other.

    It returns the worst risks found, their regret, and an upper bound. `chances` maps risks `[cells, nodes]` to chances
    of B, whose values at an interval's ends bound them inside. A cell that `is_free` gets the worse treatment.

    This closes the gap on a box or a chain of increasing risks. Other links are left out, which only loosens the bound.
    Nature samples the least risk that she may where B is better, and the greatest where A is.
    """
    region = spec.convex_set()
    stakes = spec.stakes
    chains = chains_of(region, np.arange(spec.cells), spec.cells, by_steps=False)
    lower = region.lower[:, None]
    upper = region.upper[:, None]
    state = region.lower.copy()
    risks = np.zeros((len(state), 0))
    treated = np.zeros((2, len(state), 0))  # q at the least and the greatest sampled risk
    best = spec.default_thresholds
    errors = spec.standard_errors(spec.default_thresholds)
    ends = [np.unique([lower[chain], upper[chain]]) for chain in chains]
    new = np.zeros((len(state), _SPLITS + max(map(len, ends))))
    for chain, nodes in zip(chains, ends, strict=True):  # whose cells share their nodes
        whose = np.resize(chain, len(_NEAR))
        near = (best[whose] + errors[whose] * _NEAR).clip(nodes[0], nodes[-1])
        even = np.linspace(nodes[0], nodes[-1], new.shape[1] - len(nodes) - len(near))
        new[chain] = np.concatenate([nodes, near, even])
    for _ in range(min(_MOST_ROUNDS, max(_MOST_NODES // new.size, 1))):
        sampled = spec.space.sampled_ends(new)
        chance = np.where(is_free, new < spec.default_thresholds[:, None], [chances(each) for each in sampled])
        risks = np.hstack([risks, new])
        treated = np.concatenate([treated, chance[[0, -1]]], -1)
        order = risks.argsort(1)
        risks = np.take_along_axis(risks, order, 1)
        treated = np.take_along_axis(treated, order[None], 2)
        gain = gains(stakes, risks)
        values = np.where(
            (risks >= lower) & (risks <= upper), gain_regret(gain, np.where(gain > 0, treated[0], treated[1])), -np.inf
        )
        least_q, most_q = np.where(is_free, 0, treated[0, :, :-1]), np.where(is_free, 1, treated[1, :, 1:])
        bounds = np.maximum(gain[:, 1:] * (1 - least_q), -gain[:, :-1] * most_q).clip(0)
        bounds[(risks[:, 1:] < lower) | (risks[:, :-1] > upper)] = -np.inf
        slack = bounds - np.minimum(values[:, 1:], values[:, :-1]).clip(0)
        new = np.zeros((len(state), _SPLITS))
        least = 0.0
        most = 0.0
        for chain in chains:
            nodes = risks[chain[0]]
            reached = _best_through(values[chain])
            bounded = _best_through(bounds[chain])
            state[chain] = nodes[reached.argmax(1)]
            least = least + reached.max()
            most = most + bounded.max()
            # A split helps only where a cell's own bound is loose, and the whole chain's is too high because of it.
            promise = np.minimum(slack[chain], bounded - reached.max()).max(0)
            new[chain] = ((nodes[1:] + nodes[:-1]) / 2)[np.argsort(-promise)[:_SPLITS]]
        budget.spend(fits=_NODE_COST * risks.size)
        if most - least <= tolerance / 2 or budget.must_stop():
            break
    return state, least, most
