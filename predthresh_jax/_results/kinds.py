"""What kind of number a result is."""

from collections.abc import Iterable
from enum import StrEnum

# Of a maximum over the set: the most that a full search is taken to miss. See docs/methods/whole-set.md.
SEARCH_MISSES = 0.03
CHANCE_OF_FAILURE = 1e-9  # of an upper bound that needs a simulated constant


class Kind(StrEnum):
    """From the weakest claim to the strongest. Each prints as a result's `status`."""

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
        """Whether the true maximum may be higher, since a search can miss it."""
        return self in (Kind.SIMULATED_LOWER_BOUND, Kind.LOWER_BOUND)

    @property
    def is_simulated(self) -> bool:
        return self in (Kind.SIMULATED_LOWER_BOUND, Kind.SIMULATED_ON_GRID, Kind.SIMULATED)


def weakest(kinds: Iterable[Kind]) -> Kind:
    """It is true of the others too."""
    return min(kinds, key=list(Kind).index)
