"""Which of the rules that were compared to recommend."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from predthresh_jax._app.analysis.findings import NO_DATA, OPTIMAL, RuleKey
from predthresh_jax._results.kinds import SEARCH_MISSES
from predthresh_jax._results.results import Regret, kind_of
from predthresh_jax._types import Way

WAYS: tuple[Way, ...] = ("default", "common", "searched")
_SIMPLEST_FIRST = (NO_DATA[1], *WAYS, OPTIMAL[1])


class Recommendation(NamedTuple):
    rule: RuleKey
    tied: tuple[RuleKey, ...]  # the rules that the errors cannot tell from the best


def guarantee(key: RuleKey, result: Regret) -> float:
    """What a rule is ranked by. The blocks of an optimal rule bound it better than any search can."""
    return (result.upper or result.value) if key == OPTIMAL else result.value


def is_guaranteed(key: RuleKey, result: Regret) -> bool:
    """Whether no search can raise what the rule is ranked by."""
    return key == OPTIMAL or not kind_of(result).is_searched


def recommend(results: Mapping[RuleKey, Regret], tolerance: float) -> Recommendation:
    """Of those tied with the best, the one whose value is best established, and then the simplest."""
    values = {key: guarantee(key, result) for key, result in results.items()}
    best = min(values, key=values.__getitem__)
    missed = 0.0 if is_guaranteed(best, results[best]) else SEARCH_MISSES * values[best]

    def is_tied(key: RuleKey) -> bool:
        margin = tolerance + 2 * math.hypot(results[key].std_error, results[best].std_error)
        if is_guaranteed(key, results[key]):
            margin += missed
        return values[key] - values[best] <= margin

    def doubt(key: RuleKey) -> tuple[bool, bool, int]:
        return not is_guaranteed(key, results[key]), kind_of(results[key]).is_simulated, _SIMPLEST_FIRST.index(key[1])

    tied = tuple(filter(is_tied, results))
    return Recommendation(min(tied, key=doubt), tied)
