"""The levels of one covariate: its numbers, its bins or its categories."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import EXACT, Column
from predthresh_jax._app.data.numerals import parse_numbers
from predthresh_jax._app.data.words import fold, listing, quote, tidy
from predthresh_jax._errors import InputError, TooLargeError

MOST_CELLS = 24  # Beyond this, thresholds for each cell take too long to search, and cells need links to each other.
MOST_LINKED_CELLS = 4096


@dataclass(frozen=True, eq=False)
class Levels:
    """A covariate as a factor: its levels, and the level of each row that is used."""

    name: str
    codes: np.ndarray  # [rows]: the level of each
    labels: tuple[str, ...]  # [levels]
    scores: np.ndarray | None  # [levels]: the number that models see; None if there is no order
    edges: np.ndarray | None = None  # [levels - 1], if the levels are bins
    members: tuple[tuple[str, ...], ...] | None = None  # [levels]: the values in each, if not just its label
    has_apart: bool = False  # whether a last level, which has no score, holds missing values and special codes
    special: tuple[str, ...] = ()  # those special codes, which fit no level unless `has_apart`

    @property
    def values(self) -> tuple[tuple[str, ...], ...]:
        return self.members or tuple((label,) for label in self.labels)

    def described(self) -> dict[str, object]:
        """The levels as a dict to store in JSON, without the rows' codes or the levels' scores."""
        return {
            "name": self.name,
            "labels": self.labels,
            "values": self.values,
            "edges": self.edges,
            "last_takes_missing": self.has_apart,
            "special_codes": self.special,
        }

    @classmethod
    def from_description(cls, given: Mapping[str, Any]) -> "Levels":
        return cls(
            name=given["name"],
            codes=np.zeros(0),
            labels=tuple(given["labels"]),
            scores=None,
            edges=None if given["edges"] is None else np.array(given["edges"], float),
            members=tuple(map(tuple, given["values"])),
            has_apart=given["last_takes_missing"],
            special=tuple(given["special_codes"]),
        )

    def locate(self, column: Column) -> np.ndarray:
        """[rows]: the level of each row of a column, which may be new data, or -1 where no level fits."""
        found = np.full(len(column.values), -1)
        if self.edges is not None:
            found = np.where(np.isnan(column.amounts), -1, np.searchsorted(self.edges, column.amounts, side="right"))
        named = [(level, value) for level, values in enumerate(self.values) for value in values]
        if (found < 0).any():  # a bin's label may stand for its numbers
            for level, value in named:
                found[column.matching(value)] = level
            for level, value in named:  # two codes, such as 01 and 1, may be one number
                found[column.folded == fold(value)] = level
        apart = len(self.labels) - 1 if self.has_apart else -1
        return np.where(column.rows_with(self.special), apart, np.append(found, apart)[column.codes])

    def around(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """The nearest level at or below each row's value, and the nearest at or above it, or -1 where there is none.

        The two differ only if the levels are increasing numbers and the row has a number that is not among them.
        """
        found = self.locate(column)
        numbers = parse_numbers(list(self.labels[: len(self.labels) - self.has_apart]))
        if self.edges is not None or np.isnan(numbers).any() or (np.diff(numbers) <= 0).any():
            return found, found
        is_new = (found < 0) & ~np.isnan(column.row_amounts) & ~column.rows_with(self.special)
        above = np.searchsorted(numbers, column.row_amounts)
        return np.where(is_new, above - 1, found), np.where(is_new & (above < len(numbers)), above, found)

    def features(self) -> dict[str, np.ndarray]:
        """The covariate's columns of the design matrix, by name, each `[levels]`.

        They are the levels' numeric scores, if any, and then an indicator of each level that has no score. The first of
        unordered levels is the baseline.
        """
        indicators = np.eye(len(self.labels))
        first = 1 if self.scores is None else len(self.scores)
        others = {f"{self.name}: {label}": indicators[i] for i, label in enumerate(self.labels) if i >= first}
        if self.scores is not None:
            return {self.name: np.resize(self.scores.astype(float), len(self.labels)), **others}
        return others or {self.name: np.zeros(1)}


def plain_levels(column: Column, most: int) -> Levels:
    """Infer at most `most` levels from a column alone: its numbers in increasing order, or else its categories.

    A mix of numbers and text is refused, since it is more likely a typing error than a set of codes.
    """
    if column.is_text:
        return text_levels(column, most)
    is_text = np.isnan(column.numbers)
    values = column.numbers
    if is_text.sum() < (~is_text).sum():  # Labels on a few numbers, such as a top code, do not make categories.
        values = column.amounts
        is_text = np.isnan(values)
    numbers, codes = np.unique(values, return_inverse=True)
    _check_size(column, len(numbers), most)
    if is_text.any():
        raise InputError(
            f"Column {quote(column.name)} has numbers and also {listing(column.values[is_text].tolist())}. "
            "Correct the text, choose rows with --keep, or list all the values as categories with --order."
        )
    return Levels(column.name, codes[column.codes], tuple(map(tidy, numbers)), numbers)


def code_levels(column: Column, most: int) -> Levels:
    """Make unordered levels from a column whose numbers are only codes for categories.

    Codes are compared as text where reading them as numbers would merge some, such as 250.1 and 250.10.
    """
    typed = {re.sub(r"[.,]0*$", "", text) for text in column.folded}
    if np.isnan(column.numbers).any() or len(typed) > len(set(column.numbers)) or column.numbers.max() > EXACT:
        return text_levels(column, most)
    return replace(plain_levels(column, most), scores=None)


def text_levels(column: Column, most: int) -> Levels:
    """Make unordered levels from a column's categories, listed alphabetically, each under its most common spelling."""
    _check_size(column, len(pd.unique(column.folded)), most)
    keys, codes = np.unique(column.folded, return_inverse=True)
    rows = np.bincount(column.codes)
    labels = tuple(_usual_spelling(column, rows, codes == level) for level in range(len(keys)))
    stems = [key.strip(" .,;:'\"") for key in keys]
    repeats = Counter(stems)
    if alike := [label for label, stem in zip(labels, stems, strict=True) if repeats[stem] > 1]:
        raise InputError(
            f"Column {quote(column.name)} has {listing(alike)}, which differ only in punctuation. Spell each "
            "category one way, or list them all with --order."
        )
    return Levels(column.name, codes[column.codes], labels, None)


def ordered_levels(column: Column, order: Sequence[object], most: int) -> Levels:
    """Make ordered levels from the categories in `order` that have rows. Each is scored by its place there, from 0."""
    _check_size(column, len(pd.unique(column.folded)), most)
    ranks = np.full(len(column.values), -1)
    for rank, value in enumerate(order):
        found = column.matching(value)
        if (ranks[found] >= 0).any():
            raise InputError(f"The order of {quote(column.name)} has {quote(value)} twice.")
        ranks[found] = rank
    if (ranks < 0).any():
        raise InputError(
            f"The order of {quote(column.name)} leaves out {listing(column.values[ranks < 0].tolist())}. "
            "List every value, or choose rows with --keep."
        )
    scores, codes = np.unique(ranks, return_inverse=True)
    return Levels(column.name, codes[column.codes], tuple(tidy(order[rank]) for rank in scores), scores)


def bin_labels(edges: np.ndarray) -> tuple[str, ...]:
    texts = [tidy(edge) for edge in edges]
    return (f"under {texts[0]}", *(f"{low} to under {high}" for low, high in pairwise(texts)), f"{texts[-1]} and over")


def binned_levels(column: Column, cuts: Sequence[object]) -> Levels:
    """Make levels by binning a numeric column at the edges `cuts`.

    A bin holds its lower edge and not its upper one, and is scored by its position, from 0.
    """
    edges = parse_numbers([tidy(cut) for cut in cuts])
    name = quote(column.name)
    if not edges.size or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
        raise InputError(
            f"The bins of {name} need increasing numbers as edges, such as 40,50,60, not [{listing(cuts)}]."
        )
    numbers = column.require_numbers("to be binned")
    labels = bin_labels(edges)
    codes = np.searchsorted(edges, numbers, side="right")
    empty = [label for level, label in enumerate(labels) if level not in codes]
    if empty:
        raise InputError(
            f"No row has {name} in the bin {quote(empty[0])}: the values used run from {tidy(numbers.min())} "
            f"to {tidy(numbers.max())}. Give only the edges between bins, and none that leaves a bin empty."
        )
    return Levels(column.name, codes[column.codes], labels, np.arange(len(labels)), edges)


def _usual_spelling(column: Column, rows: np.ndarray, among: np.ndarray) -> str:
    """The most common of the column's values in the mask `among`, given the number of `rows` that hold each."""
    return max(zip(rows[among], map(tidy, column.values[among]), strict=True))[1]


def ways_past(limit: int) -> str:
    """Advice on how to get past a limit on the number of cells, to append to the error message."""
    linking = (
        f" Up to {MOST_LINKED_CELLS:,} cells are allowed if --increasing, --decreasing, --max-step or --near-logit "
        "links them."
    )
    return linking * (limit < MOST_LINKED_CELLS) + " --fit makes one score from any numbers and categories."


def _check_size(column: Column, count: int, most: int) -> None:
    if count <= most:
        return
    numbers = column.amounts
    if np.isnan(numbers).any():
        first = listing(column.values[np.isnan(numbers)][:3].tolist())
        hint = f"It has text such as {first}, and only numbers can be put in bins with --bin. Group its values"
    else:
        rows = numbers[column.codes]
        edges = np.quantile(rows[rows > rows.min()], [0.25, 0.5, 0.75], method="lower")
        cuts = ",".join(map(tidy, np.unique(edges)))
        hint = f"Put it in bins, as with --bin {column.name}={cuts} (in Python, bins=)"
    raise TooLargeError(
        f"Column {quote(column.name)} has {count:,} different values, and the limit is {most:,} cells. "
        f"{hint}, or leave it out if it identifies people.{ways_past(most)}"
    )
