"""Compare rules where the cells are too many to search a threshold for each."""

from collections.abc import Sequence

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import MANY_CELLS
from predthresh_jax._devices.settings import Settings
from predthresh_jax._minimize.tournament.hard_priors import HardPriors
from predthresh_jax._minimize.tournament.plain_rules import plain_rules
from predthresh_jax._minimize.tournament.rival import Rival
from predthresh_jax._minimize.tournament.tournament import RuleKey, Standings, Tournament
from predthresh_jax._predictors.base import Predictor, name_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._rules.recipe import Recipe


def _key(rival: Rival) -> RuleKey:
    is_at_break_even = (rival.thresholds == rival.spec.default_thresholds).all()
    return name_of(rival.predictor), "default" if is_at_break_even else "centred"


def compare_on_many(spec: Spec, predictors: Sequence[Predictor], settings: Settings, budget: Budget) -> Standings:
    """Compare `predictors` at break-even thresholds by maximum regret. With none, compare suitable built-in rules."""
    tournament = Tournament(spec, settings, MANY_CELLS, budget)
    recipes = [Recipe(spec, predictor, spec.default_thresholds) for predictor in predictors]
    rivals = tournament.rivals_of(recipes or plain_rules(spec)[0])
    priors = HardPriors(tournament)
    priors.learn()
    tournament.enter(rivals, priors.states)
    winner = tournament.winner(tournament.rivals)

    # Kernels of several widths have one row, which is the winner's or else the best one's.
    worst_first = sorted(rivals, key=lambda rival: (rival is winner, -rival.found.value))
    shown = {_key(rival): rival for rival in worst_first}
    key = _key(winner)
    quick = [name for (name, _), rival in shown.items() if not rival.is_judged and name != key[0]]
    return Standings(shown, key, tied=(key,), quick=tuple(dict.fromkeys(quick)))
