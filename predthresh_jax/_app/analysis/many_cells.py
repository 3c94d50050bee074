"""Compare rules on more cells than can have thresholds of their own. Every rule is at break-even."""

from collections.abc import Mapping
from dataclasses import replace

from predthresh_jax._app.analysis.findings import RuleKey
from predthresh_jax._app.analysis.rivals import Comparison
from predthresh_jax._calls.reporting import result_of
from predthresh_jax._devices.budget import FULL_SEARCH, Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.verdict import Verdict
from predthresh_jax._minimize.plain_rules import plain_rules
from predthresh_jax._minimize.rival import Rival
from predthresh_jax._minimize.rule_on_set import least_by_value_among
from predthresh_jax._predictors.base import Predictor, name_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.results import Regret
from predthresh_jax._rules.recipe import Recipe

_QUICK_DRAWS = 256  # behind the value of a rule that had only a quick look


def _key(rival: Rival) -> RuleKey:
    is_at_break_even = (rival.thresholds == rival.spec.default_thresholds).all()
    return name_of(rival.predictor), "default" if is_at_break_even else "centred"


def _result(rival: Rival, settings: Settings) -> Regret:
    evaluator = Evaluator.build(rival.spec, rival.predictor, replace(settings, draws=_QUICK_DRAWS, most_listed=0))
    worst = rival.worst or evaluator.evaluate(rival.states[:1], rival.thresholds)
    upper = max(rival.upper, worst.value)
    verdict = Verdict(worst, upper, notes=rival.notes, upper_is_simulated=rival.upper_is_simulated)
    return result_of(evaluator, rival.thresholds, verdict, "set", ())


def compare_on_many(
    spec: Spec, named: Mapping[str, Predictor] | None, settings: Settings, budget: Budget
) -> Comparison:
    """Among the predictors that are `named`, or else those that suit the assumptions."""
    recipes = (
        [Recipe(spec, each, spec.default_thresholds) for each in named.values()] if named else plain_rules(spec)[0]
    )
    settings = replace(settings, progress=False)
    rivals = [Rival(*recipe, settings) for recipe in recipes]
    planned = budget if budget.seconds < 2 * FULL_SEARCH else replace(budget, seconds=2 * FULL_SEARCH)
    winner = least_by_value_among(spec, rivals, settings, planned)
    # Kernels of several widths have one row, which is the winner's or else the best one's.
    shown = {_key(rival): rival for rival in sorted(rivals, key=lambda rival: (rival is winner, -rival.value))}
    quick = {name: None for (name, _), rival in shown.items() if not rival.is_judged and name != _key(winner)[0]}
    results = {key: _result(rival, settings) for key, rival in shown.items()}
    return Comparison(results, _key(winner), (_key(winner),), tuple(quick), cut_short=())
