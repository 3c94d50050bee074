"""The user's options for recoding one covariate, and the levels that they give it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.levels import (
    MOST_CELLS,
    Levels,
    binned_levels,
    code_levels,
    ordered_levels,
    plain_levels,
    text_levels,
)
from predthresh_jax._app.data.words import as_list, fold, listing, quote, tidy
from predthresh_jax._errors import InputError

_APART = "not recorded"


@dataclass(frozen=True)
class Recoding:
    edges: list[object] | None = None
    order: list[object] | None = None
    merged: Sequence[list[object]] = ()  # groups of values that are one category
    apart: list[object] | None = None  # codes that, with missing values, are a level of their own
    is_category: bool = False  # whether its numbers are only codes

    def levels(self, column: Column, rows: np.ndarray, dtype: object, most: int = MOST_CELLS) -> Levels:
        """Make the covariate's levels from the rows in a mask, with a last one for missing values if asked for."""
        others = {"--order": self.order is not None, "--category": self.is_category, "--merge": bool(self.merged)}
        if self.edges is not None and (clash := [option for option, is_given in others.items() if is_given]):
            raise InputError(f"Column {quote(column.name)} has both --bin and {clash[0]}. Bins are already in order.")
        if self.order is not None and self.is_category:
            raise InputError(f"Column {quote(column.name)} has both --order and --category, which has no order.")
        special = tuple(map(tidy, self.apart or ()))
        if special and not column.rows_with(special).any():  # a codebook's other codes may come in later rows
            column.require_match(special[0], "--own-level")
        is_apart = (column.missing | column.rows_with(special)) & (self.apart is not None)
        if not (rows & ~is_apart).any():
            raise InputError(f"--own-level leaves column {quote(column.name)} with no other value.")
        found = replace(self._merged_levels(column, rows & ~is_apart, dtype, most), special=special)
        if not (rows & is_apart).any():
            return found
        if _APART in map(fold, found.labels):
            raise InputError(f"Column {quote(column.name)} already has {quote(_APART)}. List it in --own-level too.")
        codes = np.full(rows.sum(), len(found.labels))
        codes[~is_apart[rows]] = found.codes
        members = (*found.values, special)
        return replace(found, codes=codes, labels=(*found.labels, _APART), members=members, has_apart=True)

    def _levels(self, column: Column, whole: Column, dtype: object, most: int) -> Levels:
        if self.edges is not None:
            return binned_levels(column, self.edges)
        if self.order is not None:
            for value in self.order:
                whole.require_match(value, "--order")
            return ordered_levels(column, self.order, most)
        if self.is_category:
            return code_levels(column, most)
        if isinstance(dtype, pd.CategoricalDtype):
            order = as_list(dtype.categories)
            return ordered_levels(column, order, most) if dtype.ordered else text_levels(column, most)
        return plain_levels(column, most)

    def _merged_levels(self, column: Column, rows: np.ndarray, dtype: object, most: int) -> Levels:
        """Make a covariate's levels, with each group of merged values as one level, labelled like "a or b".

        A group is represented by its first value while the levels are made.
        """
        target = np.arange(len(column.values))
        is_merged = np.zeros(len(column.values), bool)
        for group in self.merged:
            named = np.any([column.require_match(value, "--merge") for value in group], 0)
            if len(group) < 2 or (named & is_merged).any():
                raise InputError(
                    f"--merge of {quote(column.name)} has [{listing(group)}]. Each list needs two values or more, "
                    "and a value may be in only one."
                )
            target[named], is_merged = column.matching(group[0]).argmax(), is_merged | named
        found = self._levels(column.renamed(target).take(rows), column, dtype, most)
        members = list(found.values)
        for group in self.merged:
            for level, label in enumerate(found.labels):
                if (column.matching(label) & column.matching(group[0])).any():
                    members[level] = tuple(map(tidy, group))
            if found.scores is not None:
                self._check_adjacent(column.take(rows), group, dtype)
        return replace(found, labels=tuple(map(" or ".join, members)), members=tuple(members))

    def _check_adjacent(self, column: Column, group: list[object], dtype: object) -> None:
        order = self.order or (as_list(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else None)
        places = column.numbers if order is None else np.argmax(list(map(column.matching, order)), 0)
        named = np.any(list(map(column.matching, group)), 0)
        if named.any() and ((places[~named] > places[named].min()) & (places[~named] < places[named].max())).any():
            raise InputError(
                f"--merge joins {listing(group)} of {quote(column.name)}, which are not next to each other in its "
                "order. Merge the values between them too, or give --category."
            )
