"""Each person's gain from B over A, as a linear function of their risk, from numbers or from columns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.words import as_list, listing, quote, tidy
from predthresh_jax._errors import InputError

_PAYOFFS = ("a0", "a1", "b0", "b1")
_DIGITS = 15  # decimals to which a break-even is rounded, so that 1 − 0.8 is 0.2


def one_number(option: str, given: object) -> float:
    """An option's value as one finite float, from a number of any type or from text. Anything else is refused."""
    try:
        number = float(str(given if isinstance(given, str) else np.asarray(given).reshape(())))
    except (ValueError, TypeError):
        hint = " Write 20% as 0.2." if "%" in str(given) else ""
        raise InputError(f"{option} is {given!r}; it must be one number.{hint}") from None
    if not np.isfinite(number):
        raise InputError(f"{option} is {number}; it must be a finite number.")
    return number


class Lines(NamedTuple):
    """The gain from B over A without the event and with it, which make the expected gain a line in the risk.

    Each field is an array with a value for each person, or one number for all.
    """

    without_event: Any
    with_event: Any

    @property
    def stakes(self) -> np.ndarray:
        """How much the expected gain from B grows as the risk goes from 0 to 1."""
        return np.asarray(self.with_event - self.without_event)

    @property
    def break_evens(self) -> np.ndarray:
        """The risk at which A and B are equally good.

        It is outside 0 to 1 if one treatment is always better, and NaN if the gain does not depend on the risk.
        """
        stakes = np.where(self.stakes == 0, np.nan, self.stakes)
        return np.round(-self.without_event / stakes, _DIGITS) + 0.0

    @property
    def depends_on_risk(self) -> np.ndarray:
        """Whether A is better at low risks, and B at high ones."""
        return np.asarray((self.without_event < 0) & (self.with_event > 0))

    @property
    def is_reversed(self) -> np.ndarray:
        return np.asarray((self.without_event > 0) & (self.with_event < 0))

    def at(self, risks: np.ndarray | float) -> np.ndarray:
        return self.without_event + risks * self.stakes

    def take(self, rows: np.ndarray | int) -> "Lines":
        return Lines(*(each[rows] if np.ndim(each) else each for each in self))


def _term(option: str, given: object) -> float | str:
    """Parse a welfare or a payoff as a number, or else as the name of a column."""
    if not isinstance(given, str):
        return one_number(option, given)
    try:
        float(given.replace(",", ".").rstrip("%"))
    except ValueError:
        return given.strip()
    return one_number(option, given)


class GivenStakes(NamedTuple):
    """The welfare or payoffs as the user gave them. Each is a number or a column's name, which a minus sign negates."""

    terms: Mapping[str, float | str]  # "welfare", or the four payoffs

    @classmethod
    def given(cls, welfare: object, payoffs: Sequence[object] | None) -> "GivenStakes":
        if (welfare is None) == (payoffs is None):
            raise InputError("Give either --welfare or --payoffs, which say what is at stake.")
        if all(hasattr(welfare, name) for name in _PAYOFFS):
            payoffs = [getattr(welfare, name) for name in _PAYOFFS]
        if payoffs is None:
            return cls({"welfare": _term("--welfare", welfare)})
        if len(as_list(payoffs)) != len(_PAYOFFS):
            raise InputError(f"--payoffs is {payoffs!r}; it must be four: a0, a1, b0 and b1, in that order.")
        return cls({name: _term("--payoffs", each) for name, each in zip(_PAYOFFS, payoffs, strict=True)})

    @property
    def option(self) -> str:
        return "--welfare" if "welfare" in self.terms else "--payoffs"

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(term.removeprefix("-") for term in self.terms.values() if isinstance(term, str)))

    def lines(self, numbers_in: Callable[[str], np.ndarray]) -> Lines:
        """Each person's gain from B without the event and with it. `numbers_in` reads a column by its name."""

        def value(term: float | str) -> np.ndarray | float:
            if not isinstance(term, str):
                return term
            return -numbers_in(term[1:]) if term.startswith("-") else numbers_in(term)

        values = {name: value(term) for name, term in self.terms.items()}
        if "welfare" in values:
            return Lines(values["welfare"] - 1, values["welfare"])
        return Lines(values["b0"] - values["a0"], values["b1"] - values["a1"])

    def is_out_of_range(self, lines: Lines) -> np.ndarray:
        """Whether each person's welfare is outside 0 to 1. It is false for payoffs, which may be any numbers."""
        return np.asarray(("welfare" in self.terms) & ((lines.with_event < 0) | (lines.with_event > 1)))

    def checked_lines(self, column_named: Callable[[str], Column]) -> Lines:
        """Each row's gain from B without the event and with it. Text, or a welfare outside 0 to 1, is refused."""

        def numbers_in(name: str) -> np.ndarray:
            column = column_named(name)
            return column.require_numbers(f"to be used with {self.option}")[column.codes]

        lines = self.lines(numbers_in)
        if (is_wrong := self.is_out_of_range(lines)).any():
            wrong = np.unique(np.asarray(lines.with_event)[is_wrong])
            found = (
                f"{quote(self.columns[0])} has {listing(wrong.tolist())}" if self.columns else f"is {tidy(wrong[0])}"
            )
            hint = " If that is a percentage, divide it by 100." if wrong.min() > 1 and wrong.max() <= 100 else ""
            raise InputError(f"--welfare {found}; it must be from 0 to 1.{hint}")
        return lines

    def require_a_choice(self, lines: Lines) -> None:
        if not lines.depends_on_risk.any():
            raise InputError(self._why_no_score_helps(lines))

    def _why_no_score_helps(self, lines: Lines) -> str:
        cause = "no one's better treatment depends on their risk, so a score cannot help"
        if lines.is_reversed.any():
            cause = "B is better without the event and A with it, and it must be the other way round"
        elif not np.any(np.maximum(*lines) > 0):
            cause = "B is better for no one at any risk, so there is nothing to choose"
        if "welfare" in self.terms:
            return f"Under this --welfare, {cause}. Give a welfare above 0 and below 1, such as 0.8 to treat above 20%."
        return (
            f"Under these --payoffs, {cause}. Check their order: A without the event, A with it, B without it and B "
            "with it. If they are costs, negate them. A loss of 100 that B prevents for 20 is 0 -100 -20 -20."
        )
