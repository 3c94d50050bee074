"""The best thresholds among candidates, exactly, without a table of states × threshold vectors."""

from collections.abc import Sequence

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._common.text import number
from predthresh_jax._errors import TooLargeError
from predthresh_jax._maximize.nature import Nature, Query
from predthresh_jax._minimize.game import Choice, play_together
from predthresh_jax._minimize.table import Combinations, RegretTable
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.state_list import StateList
from predthresh_jax._types import Numbers

_MOST_VECTORS = 20_000_000  # the most threshold vectors. Each keeps a bound and a distance: 320 MB in all.
_EVEN = 201  # the number of fine candidates that are evenly spaced across the span
_NEAR = 21  # and of those around break-even, which a rare outcome needs
# Offsets from break-even for the candidates that a warning suggests, as fractions of its distance to the nearer end of
# the thresholds' range. The first set that is small enough is used.
_ADVISED_STEPS = ((-0.5, -0.25, 0, 0.25, 0.5), (-0.25, 0, 0.25), (0,))
_MOST_ADVISED = 15  # the most candidates that a warning suggests
_CLEARLY_WORSE = 1.5  # a user's candidates get a warning at this multiple of the default thresholds' maximum regret


class _CandidatePlanner(RegretTable):
    def __init__(self, nature: Nature, candidates: np.ndarray, common: bool) -> None:
        super().__init__(nature.evaluator, candidates, StateList.empty(len(candidates)))
        self.common = common
        distances = self.distance.sum(0)[None] if common else self.distance
        self.combinations = Combinations(list(distances), 4 * self.evaluator.resolution)

    def choose(self) -> tuple[np.ndarray, float]:
        picks, claim = self.combinations.best(list(self.table.sum(0)[None] if self.common else self.table))
        return self.thresholds(picks), claim


def best_candidates_together(
    games: Sequence[tuple[Nature, bool]], candidates: np.ndarray, rounds: float = np.inf
) -> list[Choice]:
    """The minimax-regret thresholds among `candidates`, for several problems that differ only in known welfare.

    Each game pairs a worst-case solver with whether all cells share one threshold. They advance in step, so a round is
    one pass over the states, and every planner learns the states found against any.
    """
    natures = [nature for nature, _ in games]
    planners = [_CandidatePlanner(nature, candidates, common) for nature, common in games]
    planners[0].add(StateList.joined(nature.known_states for nature in natures), planners[1:])

    def respond(moves: dict[int, tuple[np.ndarray, float]]) -> None:
        queries = [Query(natures[game], *move) for game, move in moves.items()]
        natures[0].prepare(queries)
        found = []
        for nature, thresholds, claim in queries:
            worst = nature.worst_case(thresholds, claim)
            if not (nature.answers_together and worst.value <= claim + nature.slack(claim)):  # else it is confirmed
                found.append(worst.states)
        if found:
            first, *others = (planners[game] for game in moves)
            first.add(StateList.joined(found), others)

    slacks = [nature.slack for nature in natures]
    ends = play_together(planners, respond, slacks, lambda done: done < rounds and not natures[0].choosing.must_stop())
    return [Choice(nature, thresholds) for nature, (thresholds, _) in zip(natures, ends, strict=True)]


def best_candidates(nature: Nature, candidates: np.ndarray, *, common: bool, rounds: float = np.inf) -> Choice:
    """The minimax-regret thresholds among `candidates[cells, candidates]`, by constraint generation.

    With `common`, all cells take the same column. Otherwise each takes any of its own.
    """
    return best_candidates_together([(nature, common)], candidates, rounds)[0]


def candidates_of(spec: Spec, candidates: Numbers | None) -> np.ndarray:
    """The user's candidate thresholds or the default ones, checked, sorted and repeated as `[cells, candidates]`."""
    given = spec.default_candidates if candidates is None else candidates
    checked = checks.in_range("candidates", given, spec.highest_threshold, infinite=True)
    return np.tile(np.unique(checked), (spec.cells, 1))


def threshold_span(spec: Spec) -> tuple[float, float]:
    """The ends of the interval in which thresholds can matter: the range of the risks, plus any welfare estimate."""
    low, high = spec.risk_range
    offsets = spec.stakes.offsets
    best = spec.default_thresholds
    start, end = min(low.min() + offsets.min(), best.min()), max(high.max() + offsets.max(), best.max())
    return float(start), float(max(end, start + 1e-6))


def fine_candidates(spec: Spec) -> np.ndarray:
    """A fine, sorted grid of thresholds `[cells, candidates]`, which is denser near each cell's break-even risk."""
    best = spec.default_thresholds[:, None]
    near = best + np.minimum(best, spec.highest_threshold - best) * np.linspace(-0.5, 0.5, _NEAR)
    even = np.append(np.linspace(*threshold_span(spec), _EVEN), [-np.inf, np.inf])
    return np.sort(np.hstack([np.tile(even, (spec.cells, 1)), near, candidates_of(spec, None)]).round(15))


def can_list_vectors(candidates: np.ndarray) -> bool:
    return candidates.shape[1] ** len(candidates) <= _MOST_VECTORS


def refuse_too_many(candidates: np.ndarray, remedy: str) -> None:
    if not can_list_vectors(candidates):
        cells, count = candidates.shape
        raise TooLargeError(
            f"{count} candidates for each of {cells} cells are {checks.magnitude(count**cells)} threshold vectors; "
            f"the limit is {_MOST_VECTORS:,}. {remedy}"
        )


def _better_candidates(spec: Spec, common: bool) -> str:
    """A sentence that suggests better candidate thresholds: each break-even risk and, if few, some around it."""
    best = np.unique(spec.default_thresholds[spec.shares > 0])[:, None]
    room = np.minimum(best, spec.highest_threshold - best)
    for steps in _ADVISED_STEPS:
        advised = dict.fromkeys(f"{each:.12g}" for each in np.sort(best + room * steps, axis=None))
        if len(advised) <= _MOST_ADVISED and (common or len(advised) ** spec.cells <= _MOST_VECTORS):
            return f"Set candidates=[{', '.join(advised)}], or use search_thresholds."
    return "Use search_thresholds."


def default_candidate_notes(spec: Spec, common: bool = False) -> tuple[str, ...]:
    """A warning if some cell's break-even risk lies outside the range of the default candidate thresholds."""
    best = spec.default_thresholds[spec.shares > 0]
    candidates = spec.default_candidates
    far = best[(best < candidates[0] - 1e-9) | (best > candidates[-1] + 1e-9)]
    if not far.size:
        return ()
    return (
        f"The default candidates, 0.1 to 0.9, are too coarse for the break-even risk {far[0]:.6g}, so other "
        f"thresholds may be far better. {_better_candidates(spec, common)}",
    )


def _own_candidate_notes(choice: Choice, candidates: np.ndarray, common: bool) -> tuple[str, ...]:
    """A warning if the best of a user's candidates is clearly worse than the default thresholds."""
    nature = choice.nature
    default = nature.spec.default_thresholds
    was_tried = np.isin(default, candidates).all()
    if was_tried or (common and np.ptp(default)):
        return ()
    bar = (nature.known_worst(choice.thresholds) - nature.tolerance) / _CLEARLY_WORSE
    if nature.known_worst(default) >= bar:  # which spares a search
        return ()
    if nature.worst_case(default, claim=bar).value >= bar:
        return ()
    name = "break-even thresholds" if nature.spec.welfare_known else "the threshold 1"
    return (
        f"These candidates do clearly worse than {name}, for which the worst case found is "
        f"{number(nature.worst_case(default).value)}. {_better_candidates(nature.spec, common)}",
    )


def with_candidate_notes(choice: Choice, candidates: Numbers | None, common: bool) -> Choice:
    """`choice` with any warning that its candidate thresholds were poor. `candidates` is None for the default."""
    spec = choice.nature.spec
    if candidates is None:
        notes = default_candidate_notes(spec, common)
    else:
        notes = _own_candidate_notes(choice, candidates_of(spec, candidates), common)
    return choice._replace(notes=choice.notes + notes)
