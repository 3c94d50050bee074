"""What it can lose to take the cut that is best in the data, against the cut that is best for the true risks.

Both figures use the people at each score and never their outcomes. The bound holds for any risks. The worst case is
found among risks that are flat or take one step, which are the hardest for this rule.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._calls.reporting import result_of
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.proofs.best_set import bound_set_choice
from predthresh_jax._maximize.verdict import Verdict, checked_bound
from predthresh_jax._minimize.priors.levels import Doubt
from predthresh_jax._minimize.rival import Rival
from predthresh_jax._problem.predictors.empirical_welfare import EmpiricalWelfare
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.results import Regret
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.state_list import StateList
from predthresh_jax._problem.states import States
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._types import Numbers

MOST_GROUPS = 400  # of neighbouring values, for the simulation. The bound is the same for any grouping.
_DISTANCES = np.geomspace(0.6, 3, 8)  # from break-even, in standard errors of the risk of all who may get B
_SIDES = ((1, 1), (3, 1), (1, 3))  # times that distance, below a step and above it
_MOST_LISTED = 1 << 15  # samples
_BUDGET = Budget(3.0, is_limit=False)


def _groups(cuts: Cuts, cells: np.ndarray) -> np.ndarray:
    """`[values]`, from the safest on. The values beyond the capacity never get B, and need only their cells."""
    people, cells = (cuts.riskiest_first(each)[::-1] for each in (cuts.tally.people, cells))
    may_get_b = np.arange(len(people)) >= len(people) - cuts.widest
    before = (people * may_get_b).cumsum() - people * may_get_b
    runs = np.arange(len(people)) if cuts.widest <= MOST_GROUPS else before * MOST_GROUPS // cuts.people[cuts.widest]
    begins = (np.diff(np.where(may_get_b, runs, -1)) != 0) | (np.diff(cells) != 0)
    return np.append(0, begins.cumsum())


def _steps(spec: Spec, places: np.ndarray, people: float) -> StateList:
    low, high = Doubt.in_all_cells(spec).levels(_DISTANCES[None] / np.sqrt(max(people, 1)))
    best, states = spec.default_thresholds[0], []
    for place, (below, above) in product(places, _SIDES):
        is_above = np.arange(spec.cells) >= place
        states.append(np.where(is_above, best + above * (high.T - best), best - below * (best - low.T)))
    return StateList.of(np.unique(np.vstack(states).clip(*spec.risk_range), axis=0))


def worst_case_of_cut(
    cuts: Cuts, cells: np.ndarray, welfare: Numbers | Payoffs, states: States, settings: Settings
) -> Regret:
    """The result has a row for each of `cells[values]`, which are runs of values, numbered from the lowest.

    Of `states`, only the one lower and the one upper bound count.
    """
    groups = cuts.riskiest_first(_groups(cuts, cells)[::-1])  # by value again
    people = np.bincount(groups, cuts.tally.people)
    cell_of = np.zeros(len(people), int)
    cell_of[groups] = cells
    eligible = cuts.people[cuts.widest]
    upper = np.where(people[::-1].cumsum()[::-1] <= eligible, np.asarray(states.upper), cuts.break_even)
    rising = States(lower=states.lower, upper=upper, increasing=True)
    spec = spec_of(Problem(np.arange(len(people)), welfare, people / people.sum(), rising, Stratified(people)))

    thresholds, settings = spec.default_thresholds, replace(settings, most_listed=_MOST_LISTED)
    rival = Rival(spec, EmpiricalWelfare(), thresholds, settings)
    places = np.flatnonzero(np.diff(cell_of, prepend=-1, append=-1))
    rival.look(_steps(spec, places, eligible), np.inf, _BUDGET)
    evaluator = Evaluator.build(spec, EmpiricalWelfare(), settings)
    worst = evaluator.evaluate(rival.states[:1], thresholds)
    bracket = Bracket(evaluator, thresholds, 0.0, Budget())
    bracket.prove(spec.most_regret(thresholds))
    assert evaluator.model.choice is not None
    bound_set_choice(bracket, evaluator.model.choice, thresholds)
    bound, notes = checked_bound(evaluator, thresholds, bracket.upper, worst)
    found = result_of(evaluator, thresholds, Verdict(worst, bound, notes=notes), "set", ())

    def mean_by_cell(by_group: np.ndarray) -> np.ndarray:
        return np.bincount(cell_of, people * by_group) / np.bincount(cell_of, people)

    return replace(
        found,
        state=mean_by_cell(found.state),
        treated=mean_by_cell(found.treated),
        by_cell=np.bincount(cell_of, found.by_cell),
        thresholds=mean_by_cell(thresholds).round(15),
    )
