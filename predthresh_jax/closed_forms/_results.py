"""The result classes of the closed forms. Every array has one value for each cell, unless it says otherwise."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._results.printing import Columns, Printable

if TYPE_CHECKING:
    import pandas as pd


class _Result(Printable):
    def to_frame(self) -> "pd.DataFrame":
        """The printed table as a DataFrame, with a row for each cell."""
        return super().to_frame().rename_axis("cell").reset_index()


class _ByCell(_Result):
    by_cell: np.ndarray

    @property
    def value(self) -> float:
        """The total over the population: the sum of the cells' share-weighted parts in `by_cell`."""
        return float(self.by_cell.sum())


@dataclass(frozen=True, eq=False, repr=False)
class BestTreatment(_ByCell):
    """The best treatments and their welfare when the risks are known (equations 2 and 3), from `best_treatment`.

    Attributes:
        treated: 1 where B is better, and otherwise 0.
        thresholds: The risks at which A and B are equally good.
        welfare: The expected welfare of one person who gets the best treatment.
        by_cell: `welfare` weighted by the shares. It sums to `value`.

    Examples:
        >>> import predthresh_jax as pt
        >>> best = pt.closed_forms.best_treatment(pt.Problem([0, 1], welfare=0.8), [0.1, 0.5])
        >>> best.treated.tolist(), round(best.value, 6)
        ([0.0, 1.0], 0.85)
    """

    treated: np.ndarray
    thresholds: np.ndarray
    welfare: np.ndarray
    by_cell: np.ndarray

    def _sentence(self) -> str:
        return f"With known risks, mean welfare is {self.value:.6g} at best."

    def _columns(self) -> Columns:
        treatment = np.where(self.treated, "B", "A")
        return {"threshold": self.thresholds, "treatment": treatment, "welfare": self.welfare}


@dataclass(frozen=True, eq=False, repr=False)
class RiskBounds(_Result):
    """The least and the greatest risk of each cell (section 2.2), from `risk_bounds`.

    Attributes:
        lower: The least risks, p_xm in the paper.
        upper: The greatest risks, p_xM.

    Examples:
        >>> import predthresh_jax as pt
        >>> bounds = pt.closed_forms.risk_bounds(pt.Problem([0, 1], welfare=0.5, states=pt.States(mean=0.2)))
        >>> bounds.upper.round(6).tolist()
        [0.4, 0.4]
    """

    lower: np.ndarray
    upper: np.ndarray

    def _sentence(self) -> str:
        return "Each cell's risk lies within these bounds, and can reach both."

    def _columns(self) -> Columns:
        return {"lower": self.lower, "upper": self.upper}


@dataclass(frozen=True, eq=False, repr=False)
class NoData(_ByCell):
    """The minimax-regret treatment without data (sections 2.2 and 2.3), from `no_data`.

    Attributes:
        by_cell: Each cell's maximum regret, weighted by its share. It sums to `value`.
        treated: The fraction of each cell that gets B.
        risks: The bounds that were used.
        exact: False if the states link the cells, which makes `value` an upper bound on minimax regret.

    Examples:
        >>> import predthresh_jax as pt
        >>> best = pt.closed_forms.no_data(pt.Problem([0, 1], welfare=[0.2, 0.9]))
        >>> best.treated.tolist(), round(best.value, 6), best.exact
        ([0.0, 1.0], 0.15, True)
    """

    by_cell: np.ndarray
    treated: np.ndarray
    risks: RiskBounds
    exact: bool

    def _sentence(self) -> str:
        if self.exact:
            return f"Minimax regret without data is {self.value:.6g}."
        return (
            f"Minimax regret without data is at most {self.value:.6g}, its value for each cell's bounds "
            "alone. The states also link the cells."
        )

    def _columns(self) -> Columns:
        bounds = {"least risk": self.risks.lower, "greatest risk": self.risks.upper}
        return {**bounds, "P(B)": self.treated, "regret": self.by_cell}


@dataclass(frozen=True, eq=False, repr=False)
class Supremum(_ByCell):
    """The supremum of a rule's limit regret over the whole set of states: the inner maximum of problem 17.

    Attributes:
        by_cell: Each cell's part, weighted by its share. It sums to `value`.
        thresholds: The rule's thresholds.
        state: The worst risks.
        attained: Whether regret in `state` is `value`. If not, a prediction there is on its threshold and
            gives A, and regret tends to `value` as the risks fall to `state` from above.

    Examples:
        >>> import predthresh_jax as pt
        >>> worst = pt.closed_forms.correct_model(pt.Problem([0], welfare=0.8), thresholds=0.5)
        >>> round(worst.value, 6), worst.state.tolist(), worst.attained
        (0.3, [0.5], True)
    """

    by_cell: np.ndarray
    thresholds: np.ndarray
    state: np.ndarray
    attained: bool

    def _sentence(self) -> str:
        where = "attained in this state" if self.attained else "approached just above this state"
        return f"Maximum regret in the limit is {self.value:.6g}, {where}:"

    def _columns(self) -> Columns:
        return {"threshold": self.thresholds, "risk": self.state, "regret": self.by_cell}


@dataclass(frozen=True, eq=False, repr=False)
class ChosenCells(_Result):
    """Bounds on the limit maximum regret of any model that is fitted exactly to K cells and to no others.

    `through_cells` and `best_cells` give one. `lower` and `upper` are the two sides of equation 25.

    Attributes:
        cells: The numbers of the K cells.
        thresholds: The extreme thresholds, with which maximum regret is `lower`.
        lower_by_cell: Each cell's part of `lower`, weighted by its share.
        upper_by_cell: Each cell's part of `upper`.

    Examples:
        >>> import predthresh_jax as pt
        >>> bounds = pt.closed_forms.through_cells(pt.Problem([0, 1], welfare=0.8), [0])
        >>> round(bounds.lower, 6), round(bounds.upper, 6)
        (0.1, 0.4)
    """

    cells: np.ndarray
    thresholds: np.ndarray
    lower_by_cell: np.ndarray
    upper_by_cell: np.ndarray

    @property
    def lower(self) -> float:
        """The lower bound on maximum regret, which the extreme `thresholds` attain."""
        return float(self.lower_by_cell.sum())

    @property
    def upper(self) -> float:
        """The upper bound on maximum regret, whatever the thresholds of the cells that are not fitted."""
        return float(self.upper_by_cell.sum())

    def _sentence(self) -> str:
        return (
            f"Through cells {checks.show(self.cells)}, limit maximum regret is from {self.lower:.6g} to "
            f"{self.upper:.6g}. These thresholds give the least:"
        )

    def _columns(self) -> Columns:
        return {"threshold": self.thresholds, "lower": self.lower_by_cell, "upper": self.upper_by_cell}
