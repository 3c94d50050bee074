"""The labels that say whether a result is proven, exact, simulated or only a lower bound."""

from collections.abc import Iterable
from enum import StrEnum

# The largest fraction of the maximum regret that a full search is assumed to miss. See docs/methods/whole-set.md.
SEARCH_MISSES = 0.03
CHANCE_OF_FAILURE = 1e-9  # the chance that an upper bound with a simulated constant is wrong


class Kind(StrEnum):
    """The labels that a result's `status` can have, ordered from the weakest guarantee to the strongest."""

    SIMULATED_LOWER_BOUND = "simulated lower bound"
    LOWER_BOUND = "lower bound"
    SIMULATED_ON_GRID = "simulated on the grid"
    EXACT_ON_GRID = "exact on the grid"
    SIMULATED = "simulated"
    EXACT = "exact"
    ALL_BUT_PROVEN = "proven, unless a simulation had one-in-a-billion bad luck"
    PROVEN = "proven"

    @property
    def is_searched(self) -> bool:
        """Whether the value comes from a search, which may have missed a higher maximum."""
        return self in (Kind.SIMULATED_LOWER_BOUND, Kind.LOWER_BOUND)

    @property
    def is_simulated(self) -> bool:
        return self in (Kind.SIMULATED_LOWER_BOUND, Kind.SIMULATED_ON_GRID, Kind.SIMULATED)


def weakest(kinds: Iterable[Kind]) -> Kind:
    """The status label with the weakest guarantee, which therefore holds for all the results."""
    return min(kinds, key=list(Kind).index)
