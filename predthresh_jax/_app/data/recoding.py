"""What the user says of one covariate, and the levels that follow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.levels import Levels, binned_levels, ordered_levels, plain_levels, text_levels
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

    def levels(self, column: Column, rows: np.ndarray, dtype: object) -> Levels:
        others = {"--order": self.order is not None, "--category": self.is_category, "--merge": bool(self.merged)}
        if self.edges is not None and (clash := [option for option, is_given in others.items() if is_given]):
            raise InputError(f"Column {quote(column.name)} has both --bin and {clash[0]}. Bins are already in order.")
        if self.order is not None and self.is_category:
            raise InputError(f"Column {quote(column.name)} has both --order and --category, which has no order.")
        is_apart = np.zeros(len(rows), bool)
        if self.apart is not None:
            named = [column.require_match(code, "--own-level") for code in self.apart]
            is_apart = np.append(np.any([np.zeros(len(column.values), bool), *named], 0), True)[column.codes]
        if not (rows & ~is_apart).any():
            raise InputError(f"--own-level leaves column {quote(column.name)} with no other value.")
        found = self._merged_levels(column, rows & ~is_apart, dtype)
        if not (rows & is_apart).any():
            return found
        codes = np.full(rows.sum(), len(found.labels))
        codes[~is_apart[rows]] = found.codes
        members = (*found.values, tuple(map(tidy, self.apart or ())))
        return replace(found, codes=codes, labels=(*found.labels, _APART), members=members, has_apart=True)

    def _levels(self, column: Column, whole: Column, dtype: object) -> Levels:
        if self.edges is not None:
            return binned_levels(column, self.edges)
        if self.order is not None:
            for value in self.order:
                whole.require_match(value, "--order")
            return ordered_levels(column, self.order)
        if self.is_category:
            return text_levels(column) if np.isnan(column.numbers).any() else replace(plain_levels(column), scores=None)
        if isinstance(dtype, pd.CategoricalDtype):
            return ordered_levels(column, as_list(dtype.categories)) if dtype.ordered else text_levels(column)
        return plain_levels(column)

    def _merged_levels(self, column: Column, rows: np.ndarray, dtype: object) -> Levels:
        """Each group goes by its first value until the levels are made."""
        target, is_merged = np.arange(len(column.values)), np.zeros(len(column.values), bool)
        for group in self.merged:
            named = np.any([column.require_match(value, "--merge") for value in group], 0)
            if len(group) < 2 or (named & is_merged).any():
                raise InputError(
                    f"--merge of {quote(column.name)} has [{listing(group)}]. Each list needs two values or more, "
                    "and a value may be in only one."
                )
            target[named], is_merged = column.matching(group[0]).argmax(), is_merged | named
        found = self._levels(column.renamed(target).take(rows), column, dtype)
        members = list(found.values)
        for group in self.merged:
            for level, label in enumerate(found.labels):
                if (column.matching(label) & column.matching(group[0])).any():
                    members[level] = tuple(map(tidy, group))
                    self._check_adjacent(column, found, level, group)
        return replace(found, labels=tuple(map(" or ".join, members)), members=tuple(members))

    def _check_adjacent(self, column: Column, found: Levels, level: int, group: list[object]) -> None:
        if found.scores is None:
            return
        if self.order is None:
            places = column.numbers[[column.matching(value).argmax() for value in group]]
        else:
            places = np.flatnonzero([fold(value) in map(fold, group) for value in self.order])
        others = np.delete(found.scores, level)
        if ((others > places.min()) & (others < places.max())).any():
            raise InputError(
                f"--merge joins {listing(group)} of {quote(column.name)}, which are not next to each other in its "
                "order. Merge the values between them too, or give --category."
            )
