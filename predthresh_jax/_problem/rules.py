"""A treatment rule as a table over samples, its file, and the result that holds the best one."""

import math
from dataclasses import dataclass

import numpy as np

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.printing import Columns, Printable
from predthresh_jax._storage import load_archive, save_archive
from predthresh_jax._types import Numbers, StrPath

_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """A possibly randomised rule. Calling it on counts gives the probability of B in each cell.

    `optimal_rule` finds one. It is a statistical decision function in Wald's sense (section 1), and needs no
    prediction or threshold. The paper has no equation for it.

    Args:
        sizes: `[designs, cells]`, each set of cell sizes that it covers. A stratified sample has one row.
        probabilities: `[samples, cells]`, of B, design by design, with the last cell's count changing fastest.

    Example:
        >>> import predthresh_jax as pt
        >>> rule = pt.Rule(sizes=[[2]], probabilities=[[0.0], [0.5], [1.0]])
        >>> rule([1]).tolist()
        [0.5]
    """

    sizes: np.ndarray
    probabilities: np.ndarray

    def __post_init__(self) -> None:
        sizes = checks.whole("sizes", self.sizes, 0, max_axes=2)
        probabilities = checks.in_range("probabilities", self.probabilities, max_axes=2)
        if sizes.ndim != 2 or probabilities.shape != (np.prod(sizes + 1, 1).sum(), sizes.shape[1]):
            raise InputError(
                f"probabilities has shape {probabilities.shape}; it needs a row for each sample that sizes allows."
            )
        checks.assign(self, sizes=sizes, probabilities=probabilities)

    def __call__(self, events: Numbers, sizes: Numbers | None = None) -> np.ndarray:
        """The probability of B in each cell, after seeing a sample.

        Args:
            events: `[..., cells]`, the number of events in each cell, for one sample or many.
            sizes: `[cells]`, the observed cell sizes. Only a rule for a random sample needs them.

        Returns:
            Probabilities of the same shape as `events`.

        Example:
            >>> import predthresh_jax as pt
            >>> rule = pt.Rule(sizes=[[2]], probabilities=[[0.0], [0.5], [1.0]])
            >>> rule([[0], [2]]).tolist()
            [[0.0], [1.0]]
        """
        cells = self.sizes.shape[1]
        if sizes is None and len(self.sizes) > 1:
            raise InputError("sizes is None; a rule for a random sample needs the observed cell sizes.")
        sizes = self.sizes[0] if sizes is None else checks.per_cell("sizes", checks.whole("sizes", sizes, 0), cells)
        design = np.flatnonzero((self.sizes == sizes).all(1))
        if not design.size:
            covered = f"sizes that sum to {self.sizes[0].sum()}" if len(self.sizes) > 1 else self.sizes[0].tolist()
            raise InputError(f"sizes is {checks.show(sizes)}; the rule is for {covered}.")
        counts = checks.whole("events", events, 0, max_axes=None)
        if counts.shape[-1:] != (cells,) or (counts > sizes).any():
            raise InputError(
                f"events is {checks.show(counts)}; it needs one count a cell, at most {checks.show(sizes)}."
            )
        strides = [math.prod((sizes[cell + 1 :] + 1).tolist()) for cell in range(cells)]
        return self.probabilities[np.prod(self.sizes[: design[0]] + 1, 1).sum() + counts @ strides]

    def save(self, path: StrPath) -> None:
        """Write the rule to a file that `Rule.load` reads.

        Args:
            path: The file to write.

        Example:
            >>> import tempfile
            >>> import predthresh_jax as pt
            >>> rule = pt.Rule(sizes=[[2]], probabilities=[[0.0], [0.5], [1.0]])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     rule.save(f"{folder}/rule.npz")
            ...     pt.Rule.load(f"{folder}/rule.npz").sizes.tolist()
            [[2]]
        """
        save_archive(path, "rule", _VERSION, {"sizes": self.sizes, "probabilities": self.probabilities})

    @classmethod
    def load(cls, path: StrPath) -> "Rule":
        """Read a rule that `save` wrote.

        Args:
            path: The file to read.

        Returns:
            The `Rule` that was saved.

        Example:
            >>> import tempfile
            >>> import predthresh_jax as pt
            >>> rule = pt.Rule(sizes=[[2]], probabilities=[[0.0], [0.5], [1.0]])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     rule.save(f"{folder}/rule.npz")
            ...     pt.Rule.load(f"{folder}/rule.npz")([1]).tolist()
            [0.5]
        """
        stored = load_archive(path, "rule", _VERSION, ("sizes", "probabilities"))
        return cls(stored["sizes"], stored["probabilities"])

    def __repr__(self) -> str:
        samples, cells = self.probabilities.shape
        return f"A rule that gives the probability of B in {cells} cells for each of {samples:,} samples."


@dataclass(frozen=True, eq=False, repr=False)
class OptimalRule(Printable):
    """Bounds on the least maximum regret, over the grid, of any function of the counts.

    `optimal_rule` gives one. It is problem 16 with no restriction on the rule, which the paper does not solve.

    Attributes:
        lower: The Bayes regret under `prior`. No rule has a maximum regret below it.
        upper: The exact maximum regret of `rule`.
        rule: The best rule found.
        prior: The least favourable prior found: a probability for each of `states`.
        states: `[states, cells]`, the likeliest first.
        notes: Warnings about this result.

    Example:
        >>> import predthresh_jax as pt
        >>> best = pt.optimal_rule(pt.Problem([0], welfare=0.5, sample=pt.Stratified(1)))
        >>> round(best.lower, 2), round(best.upper, 2)
        (0.06, 0.06)
    """

    lower: float
    upper: float
    rule: Rule
    prior: np.ndarray
    states: np.ndarray
    notes: tuple[str, ...] = ()

    def _sentence(self) -> str:
        return (
            f"The best rule's maximum regret on the grid is between {self.lower:.6g} and {self.upper:.6g} "
            "(proven). The least favourable prior:"
        )

    def _columns(self) -> Columns:
        return {
            "probability": self.prior,
            **{f"risk {cell}": risks for cell, risks in enumerate(self.states.T)},
        }
