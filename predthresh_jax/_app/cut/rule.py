"""The rule that `cut` finds and cut.json stores: give B where its expected gain at the fitted risk is large enough."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from predthresh_jax._app.cut.stakes import GivenStakes, Lines
from predthresh_jax._app.data.keep import Condition
from predthresh_jax._app.data.new_rows import Applied, Placing
from predthresh_jax._app.data.words import quote
from predthresh_jax._app.scores.curve import RiskCurve
from predthresh_jax._app.scores.formula import Formula

FORMAT = "predthresh_jax cut"
VERSION = 1
_RISK_ROUNDING = 1e-9  # the rounding error by which a stored risk may be above 1
_TIE = 1e-10  # a gain within this fraction of a person's stake from the required gain is tied with it


class Bar(NamedTuple):
    """The expected gain that a person must exceed to get B, with a score threshold that breaks ties.

    The gain is above 0 only where a capacity leaves no room for all who would benefit.
    """

    gain: float
    threshold: float  # people with exactly that gain get B from this score, or below it if risk falls

    @classmethod
    def without_capacity(cls, rises: bool) -> "Bar":
        return cls(0.0, np.inf if rises else -np.inf)

    def side_of(self, lines: Lines, risks: np.ndarray | float) -> np.ndarray:
        """1, 0 or -1, as each person's expected gain from B at these risks is above, at or below the required gain."""
        excess = lines.at(risks) - self.gain
        return np.sign(excess) * (np.abs(excess) > _TIE * np.abs(lines.stakes))


class ScoreRule(NamedTuple):
    """A rule that turns a score into a risk, and gives B where the expected gain at that risk exceeds `bar`."""

    score: str
    rises: bool  # whether risk rises with the score
    curve: RiskCurve
    stakes: GivenStakes
    bar: Bar
    scores_seen: tuple[float, float]  # the least and the greatest score in the data
    formula: Formula | None = None  # the regression that gives the score, if it was fitted
    keep: tuple[Condition, ...] = ()
    decimal: str | None = None  # the decimal mark that was given for the data

    def treats(self, scores: np.ndarray, lines: Lines) -> np.ndarray:
        side = self.bar.side_of(lines, self.curve.at(scores))
        return (side > 0) | ((side == 0) & ((scores >= self.bar.threshold) == self.rises))

    def threshold_for(self, line: Lines) -> float:
        """The score from which people with these stakes get B, or below which they do if risk falls."""
        turns = np.unique([-np.inf, *self.curve.edges, self.bar.threshold])
        return float(turns[self.treats(turns, line) == self.rises].min(initial=np.inf))

    @property
    def columns(self) -> list[str]:
        """The names of the columns that a table needs for the rule to be applied to it."""
        for_score = [term.name for term in self.formula.terms] if self.formula else [self.score]
        return list(dict.fromkeys([*for_score, *self.stakes.columns]))

    def _lines(self, placing: Placing) -> Lines:
        def numbers_in(name: str) -> np.ndarray:
            column = placing.column(name)
            placing.reject_values(np.isnan(column.row_amounts), column, None)
            return np.nan_to_num(column.row_amounts)

        lines = self.stakes.lines(numbers_in)
        for name in self.stakes.columns:
            placing.reject(self.stakes.is_out_of_range(lines), f"the welfare {quote(name)} must be from 0 to 1")
        return lines

    def of(self, placing: Placing) -> Applied:
        """Apply the rule to new rows. Someone whose treatment is the same at any risk may have a missing score."""
        lines = self._lines(placing)
        if self.formula:
            scores = self.formula.risks_of_new_rows(placing)
        else:
            column = placing.column(self.score)
            needs_score = self.bar.side_of(lines, 0.0) * self.bar.side_of(lines, 1.0) < 1
            placing.reject_values(np.isnan(column.row_amounts) & needs_score, column, None)
            placing.warn_if_far(column, self.scores_seen)
            scores = np.nan_to_num(column.row_amounts)
        placing.keep_only(self.keep)
        return placing.applied(self.treats(scores, lines))

    def described(self) -> dict[str, object]:
        """The rule as a dictionary for JSON, which `from_description` reads back."""
        return {
            "score": self.score,
            "rises": self.rises,
            "curve": self.curve._asdict(),
            "stakes": dict(self.stakes.terms),
            "bar": self.bar._asdict(),
            "scores_seen": self.scores_seen,
            "fit": self.formula and self.formula.described(),
            "keep": [(each.column, each.sign, each.values) for each in self.keep],
            "decimal": self.decimal,
        }

    @classmethod
    def from_description(cls, given: Mapping[str, Any]) -> "ScoreRule":
        """Rebuild a rule from its JSON dictionary. A faulty one raises `ValueError`, `TypeError` or `LookupError`."""
        curve = RiskCurve(*(np.array(given["curve"][name], float) for name in RiskCurve._fields))
        is_sound = curve.risks.shape == (len(curve.edges) + 1,) and (np.diff(curve.edges) > 0).all()
        are_risks = ((curve.risks >= 0) & (curve.risks <= 1 + _RISK_ROUNDING)).all()
        if not (is_sound and are_risks and isinstance(given["rises"], bool)):
            raise ValueError("its curve is not one of risks")
        terms = given["stakes"]
        payoffs = None if "welfare" in terms else [terms[name] for name in ("a0", "a1", "b0", "b1")]
        least, greatest = map(float, given["scores_seen"])
        return cls(
            score=str(given["score"]),
            rises=given["rises"],
            curve=curve,
            stakes=GivenStakes.given(terms.get("welfare"), payoffs),
            bar=Bar(*(float(given["bar"][name]) for name in Bar._fields)),
            scores_seen=(least, greatest),
            formula=given["fit"] and Formula.from_description(given["fit"]),
            keep=tuple(Condition(column, sign, tuple(values)) for column, sign, values in given["keep"]),
            decimal=given["decimal"],
        )
