"""Build many rules' chances of B from those of a few.

A cell's q depends on its own threshold alone. So once the nine common thresholds have been computed as *sources*,
each of the 6,561 vectors of them takes every cell's row from one of the nine.
"""

from collections.abc import Sequence

import numpy as np

_MOST_MIXED = 16  # cells: each is an argument of a program, so with more a rule is its own source


class Sources:
    """The cuts `[cells, offsets]` of the rules whose q is computed."""

    def __init__(self) -> None:
        self.cuts: list[np.ndarray] = []
        self._numbers: dict[tuple[int, bytes], int] = {}

    def numbers_for(self, cuts: np.ndarray) -> Sequence[int]:
        """Each cell's source, or one for them all. A rule with a cut that no source has becomes one."""
        keys = [(cell, part.tobytes()) for cell, part in enumerate(cuts if mixes(len(cuts)) else [cuts])]
        if not all(key in self._numbers for key in keys):
            self._numbers.update(dict.fromkeys(keys, len(self.cuts)))
            self.cuts.append(cuts)
        return [self._numbers[key] for key in keys]


def mixes(cells: int) -> bool:
    return cells <= _MOST_MIXED
