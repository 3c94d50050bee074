"""The supports on which a least favourable prior is learned. Each starts as a uniform prior.

Where it can, a state is stored as a partition of the cells into groups, with a risk for each group. One such assignment
of risks is called a variant. Otherwise the states are listed cell by cell.
"""

import itertools

import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._errors import TooLargeError
from predthresh_jax._minimize.priors.levels import Ambiguity, near_in_log_odds
from predthresh_jax._predictors.prior import Prior
from predthresh_jax._predictors.set_class import SetClass, sets_allowed_by
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.starts import random_heights
from predthresh_jax._states.state_list import StateList
from predthresh_jax.kernels._partitions import Groups, Partitions

_DISTANCES = 6  # how many distances from break-even are used, in a geometric sequence
_NEAREST, _FARTHEST = 0.9, 6.0  # the ends of that sequence, in standard errors of an estimate that pools all the cells
_MOST_STATES = 1 << 14  # in a support that is built on partitions
_MOST_MEMBERS = 1 << 22  # the most groups × cells, beyond which likelihoods are not cheap
_SETS = 1024  # the most upper sets that are drawn
_SET_ENTRIES = 1 << 20  # the most sets × cells
_LISTED = 1024  # the most states that are listed
_LISTED_ENTRIES = 1 << 20  # the most listed states × cells
_STARTS_PART = 0.25  # the fraction of the listed states that are starting points of the worst-case search


def _distances(spec: Spec, number: int) -> np.ndarray:
    """A geometric sequence of distances from break-even, on the scale of the pooled estimate's standard error.

    It reaches further if the cells with most at stake have few of the observations.
    """
    sizes = spec.fit_weights
    by_people = sizes.sum() ** -0.5
    by_stakes = np.sqrt((spec.cell_stakes**2 / sizes.clip(1)).sum()) / spec.total_stake
    return np.geomspace(_NEAREST * by_people, _FARTHEST * max(by_people, by_stakes), number)


def _best_sets(best: Partial, gains: Array) -> Array:
    return best(gains, 0.0)


def _drawn_sets(spec: Spec, sets: SetClass, number: int, random: np.random.Generator) -> np.ndarray:
    """Random allowed sets of cells to treat, as masks `[number, cells]`. Each is the best set for gains of pure noise.

    Those are the sets that a rule is misled into treating.
    """
    scales = spec.cell_stakes / np.sqrt(spec.fit_weights.clip(1))
    noise = (scales / scales.max() + 1e-3)[:, None] * random.normal(size=(spec.cells, number))
    runtime = Runtime("float32").beside_the_host() if sets.solver.calls_back else Runtime("float32")
    return runtime.run_once(_best_sets, (), sets.solver.best, noise).T


def _signed_partitions(spec: Spec, random: np.random.Generator) -> tuple[Partitions, np.ndarray] | None:
    """Partitions of the cells into groups, and masks `[patterns, groups]` of the groups in which B is better.

    None if the restrictions on the states give no such partitions, or too many.
    """
    sets = sets_allowed_by(spec)
    sparse = spec.space.sparse
    if sets.line:
        return sets.line, np.array([[False, True]])
    if spec.increasing:
        drawn = _drawn_sets(spec, sets, min(_SETS, _SET_ENTRIES // spec.cells), random)
        both_ends = np.repeat([[False], [True]], spec.cells, 1)
        return Groups.numbered(np.unique(np.vstack([drawn, both_ends]), axis=0).astype(int)), np.array([[False, True]])
    if sparse is None or sparse.groups.size * sparse.most_groups > _MOST_MEMBERS:
        return None
    groups = max(sparse.most_groups, 2)
    room = max(_MOST_STATES // _DISTANCES // sparse.groups.shape[1], 2)
    if groups > np.log2(room):
        return Groups.numbered(sparse.groups.T), random.random((room, groups)) < 0.5
    return Groups.numbered(sparse.groups.T), np.array(list(itertools.product([False, True], repeat=groups)))


def _on_partitions(spec: Spec, random: np.random.Generator) -> Prior | None:
    """A uniform prior on two-level states: a little above break-even on one set of cells, and below it elsewhere.

    The sets are those that could be best to treat, and each comes at several distances from break-even. It is None
    unless the cells share one break-even risk, the states are increasing or sparse and allow such steps, and the sets
    are few enough.
    """
    region = spec.convex_set()
    best = spec.one_break_even
    if best is None or region.mean is not None or not region.lower.max() < best < region.upper.min():
        return None
    interval = Ambiguity.in_all_cells(spec)
    wanted = np.vstack(interval.levels(_distances(spec, _DISTANCES)[None])).clip(region.lower.max(), region.upper.min())
    levels = near_in_log_odds(wanted, best, spec.space.log_odds_room)
    if region.links.max_step is not None:
        levels = levels.clip(best - region.links.max_step / 2, best + region.links.max_step / 2)
    if (levels != wanted)[:, _DISTANCES // 2].any():  # a step must then be too small to matter
        return None
    try:
        found = _signed_partitions(spec, random)
    except TooLargeError:
        return None
    if found is None:
        return None
    partitions, patterns = found
    variants = np.where(patterns, levels[1, :, None, None], levels[0, :, None, None]).reshape(-1, patterns.shape[1])
    count = len(partitions.members) if isinstance(partitions, Groups) else spec.cells + 1
    risks = np.tile(variants, (count, 1, 1))
    sampled = risks if spec.space.samples_population else np.tile(interval.sampled(variants), (count, 1, 1))
    return Prior(partitions, risks, sampled, np.full(risks.shape[:2], 1 / risks[..., 0].size))


def _about_break_even(spec: Spec, number: int, random: np.random.Generator) -> np.ndarray:
    """Random states `[number, cells]` that step or ramp through each cell's break-even risk, or a shared one."""
    region = spec.convex_set()
    scales = spec.space.scales
    heights = random_heights(region, scales, number, random)
    heights = heights - np.take_along_axis(heights, random.integers(0, spec.cells, (number, 1)), 1)
    heights = heights + random.choice([0, 0, 0, 0, np.inf, -np.inf], (number, 1)) + 1e-9
    is_step = random.random((number, 1)) < 0.6
    sides = np.where(is_step, np.sign(heights), heights.clip(-2, 2))
    low, high = Ambiguity.in_each_cell(spec).levels(random.choice(_distances(spec, 4 * _DISTANCES), number)[None])
    risks = scales.break_even + np.where(sides > 0, high.T - scales.break_even, scales.break_even - low.T) * sides
    is_shared = random.random((number, 1)) < 0.5
    return risks + is_shared * (random.choice(scales.break_even, (number, 1)) - scales.break_even)


def _listed(spec: Spec, random: np.random.Generator) -> Prior:
    """A uniform prior on a list of random states, which suits any restrictions on the states."""
    space = spec.space
    number = min(_LISTED, _LISTED_ENTRIES // spec.cells)
    starts = int(_STARTS_PART * number) if space.is_convex else number
    risks = space.states(space.starts(starts, random)).risks
    if space.is_convex:
        risks = np.vstack([risks, spec.convex_set().retract(_about_break_even(spec, number - starts, random))])
    states = StateList(risks, Ambiguity.in_each_cell(spec).sampled(risks.T).T)
    return Prior.on(states, np.full(len(risks), 1 / len(risks)))


def family_for(spec: Spec, random: np.random.Generator) -> Prior:
    """The uniform prior from which a least favourable one is learned, on states that suit the problem."""
    return _on_partitions(spec, random) or _listed(spec, random)
