"""The counts of each cell, and a record of which rows were used and dropped."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from predthresh_jax._app.analysis.counting.score import Score
from predthresh_jax._app.data.keep import Condition
from predthresh_jax._app.data.levels import MOST_CELLS, Levels
from predthresh_jax._app.data.missing import Missing
from predthresh_jax._app.data.words import on_the_rows, quote
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """People and events in every combination of the covariates' levels. The last covariate varies fastest."""

    by: tuple[str, ...]  # The covariates' names, as the data spell them.
    labels: tuple[str, ...]  # [cells], such as "birads: 4, age: under 60"
    levels: Mapping[str, tuple[str, ...]]  # For each covariate, its level in each cell.
    n: np.ndarray  # [cells]; 0 for a combination with no rows
    events: np.ndarray  # [cells]
    covariates: np.ndarray  # [cells, features], for the linear and logit models
    features: tuple[str, ...]  # [features]: the names of the columns of `covariates`
    ordered: Mapping[str, bool]  # For each covariate, whether its levels have an order.
    event: str  # Such as "severity = 1". For rows of counts, the name of the column of events.
    rows_read: int  # The number of rows in the table, without the header.
    dropped: Mapping[str, int]  # The number of rows dropped for each reason. Each row is counted once.
    notes: tuple[str, ...]  # What was assumed, as sentences to show to the user.
    missing: Missing  # The people in the rows that were dropped for a missing value.
    warnings: tuple[str, ...]  # Signs that the table was misread.
    factors: tuple[Levels, ...] = ()  # Each covariate's levels, by which rows were put in cells.
    keep: tuple[Condition, ...] = ()
    score: Score | None = None
    decimal: str | None = None  # The decimal mark, if the user gave it.

    @property
    def frequencies(self) -> np.ndarray:
        """The observed event frequency in each cell, `[cells]`. It is 0 for an empty cell."""
        return self.events / np.maximum(self.n, 1)

    @property
    def cuts(self) -> Cuts | None:
        """The score's candidate cuts, if the best of them is the recommendation. Otherwise None."""
        return self.score.cuts if self.score else None

    @property
    def has_many_cells(self) -> bool:
        return len(self.n) > MOST_CELLS

    @property
    def rows_used(self) -> int:
        return self.rows_read - sum(self.dropped.values())

    def require_order(self, option: str = "--increasing") -> None:
        """Refuse an option that needs an order, if no covariate has one."""
        if any(self.ordered[name] and len(set(self.levels[name])) > 1 for name in self.by):
            return
        for name in self.by:
            levels = list(dict.fromkeys(self.levels[name]))
            if not self.ordered[name] and len(levels) > 1:
                example = shlex.quote(f"{name}={','.join(levels)}")
                raise InputError(
                    f"{option} needs an order, and the categories of {quote(name)} have none. Rearrange this "
                    f"alphabetical list from lowest risk to highest: --order {example} (in Python, order=), in "
                    "place of any --category."
                )

    def to_frame(self) -> pd.DataFrame:
        """A table of `events` and `n`, indexed by the cells' labels."""
        return pd.DataFrame({"events": self.events, "n": self.n}, index=pd.Index(self.labels, name="cell"))

    def __repr__(self) -> str:
        lines = [f"Event: {self.event}", self.to_frame().rename_axis(None).to_string()]
        lines += on_the_rows(self.rows_read, self.dropped)
        return "\n".join([*self.warnings, *lines, *self.notes])
