"""Check a user's options for reading a table, and read the rows that they select."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from predthresh_jax._app.data.keep import Condition, Keep, parse_keep
from predthresh_jax._app.data.outcomes import COUNT_HINT
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.rows import Data, Roles, Rows, load, names_needed, rows_of
from predthresh_jax._app.data.words import as_list, fold, listing, quote
from predthresh_jax._errors import InputError
from predthresh_jax._types import Numbers

Bins: TypeAlias = Mapping[str, Numbers]  # the edges of a covariate's bins
Order: TypeAlias = Mapping[str, Iterable[object]]  # a covariate's categories, from first to last
Values: TypeAlias = Mapping[str, Iterable[object]]  # some of a covariate's values, or lists of them


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The user's options for reading a table. Each is described under the argument of `analyze` with its name."""

    trials: str | None = None
    count: str | None = None
    non_events: str | None = None
    event: object = None
    drop_missing: bool = False
    keep: Keep | None = None
    bins: Bins | None = None
    order: Order | None = None
    merge: Values | None = None
    own_level: Values | None = None
    category: str | Sequence[str] = ()
    columns: Sequence[str] | None = None
    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None


class Read(NamedTuple):
    """A table that has been read: its rows, how each covariate is to be recoded, and the conditions on rows."""

    rows: Rows
    recodings: dict[str, Recoding]  # by the case-folded name of each covariate
    conditions: list[Condition]
    decimal: str | None  # the decimal mark, if the user gave it

    @property
    def rows_read(self) -> int:
        return len(self.rows.table.frame) + sum(self.rows.table.dropped.values())

    @property
    def dropped(self) -> dict[str, int]:
        return {**self.rows.table.dropped, **self.rows.dropped}


def read(
    data: Data,
    outcome: str,
    covariates: list[str],
    how: Reading,
    others: Sequence[str] = (),
    time: str | None = None,
    competing: Sequence[object] = (),
) -> Read:
    """Load a file or DataFrame, check the options for reading it, and choose the rows to use.

    `others` are further columns that each row must have, such as the `time` of follow-up. `competing` are the outcomes
    that are competing events.
    """
    roles = Roles(outcome, covariates, how.trials, how.count, how.non_events, how.event, others, time, competing)
    _check_options(roles, how.decimal)
    recodings = _recodings(covariates, how.bins, how.order, how.merge, how.own_level, how.category)
    conditions = parse_keep(how.keep)
    table = load(data, names_needed(roles, conditions), columns=how.columns, encoding=how.encoding, sheet=how.sheet)
    optional = {key for key, recoding in recodings.items() if recoding.apart is not None} - set(map(fold, others))
    rows = rows_of(table, roles, conditions, optional, how.drop_missing, how.decimal)
    return Read(rows, recodings, conditions, how.decimal)


def refuse_fitting_the_outcome(outcome: str, fit: str | Sequence[str]) -> None:
    if fold(outcome) in map(fold, as_list(fit)):
        raise InputError(f"--fit names the outcome, {quote(outcome)}. A score must not be made from what it predicts.")


def _check_options(roles: Roles, decimal: object) -> None:
    if roles.non_events is not None and (roles.trials, roles.count) != (None, None):
        raise InputError("--non-events does not go with --trials or --count. Each says how many people a row has.")
    if roles.non_events is not None and roles.event is not None:
        raise InputError("--event does not go with --non-events, where the outcome is the number of events.")
    if roles.trials is not None and roles.count is not None:
        raise InputError(
            "--count does not go with --trials. Give --count if the outcome says who had the event, and --trials "
            "if it is the number of events."
        )
    if roles.competing and (roles.trials, roles.non_events) != (None, None):
        raise InputError(
            "--competing does not go with --trials or --non-events, where the outcome is a number of events. Give "
            "each outcome its own row, and the number of people as --count."
        )
    if not roles.covariates:
        raise InputError("--by must name at least one column, unless there is a --score or --fit.")
    own = replace(roles, others=()).names
    folded = [fold(name) for name in own]
    if twice := [name for name in own if folded.count(fold(name)) > 1]:
        raise InputError(
            f"Column {quote(twice[0])} is named twice among --outcome, --by, --score, --fit, --trials and --count."
        )
    if roles.trials is not None and roles.event is not None:
        raise InputError(f"--event does not go with --trials, where the outcome is the number of events. {COUNT_HINT}")
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")


def _by_covariate(option: str, given: Mapping[str, object] | None, by: list[str]) -> dict[str, list[object]]:
    """Check that an option's mapping names only covariates in `by`, and return its lists by case-folded name."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{option} must map a column's name to a list, and is {given!r}.")
    found = {}
    for name, values in (given or {}).items():
        if fold(name) not in map(fold, by):
            raise InputError(f"{option} names {quote(name)}, which is not among --by, --score or --fit: {listing(by)}.")
        if fold(name) in found:
            raise InputError(f"{option} names {quote(name)} twice.")
        found[fold(name)] = as_list(values)
    return found


def _recodings(
    by: list[str],
    bins: Bins | None,
    order: Order | None,
    merge: Values | None,
    own_level: Values | None,
    category: object,
) -> dict[str, Recoding]:
    """Gather the options that recode covariates into one `Recoding` for each, keyed by its case-folded name."""
    edges = _by_covariate("--bin", bins, by)
    orders = _by_covariate("--order", order, by)
    merges = _by_covariate("--merge", merge, by)
    apart = _by_covariate("--own-level", own_level, by)
    codes = _by_covariate("--category", dict.fromkeys(as_list(category), ()), by)
    groups = {  # one list, or a list of lists
        key: [given]
        if all(len(as_list(item)) == 1 for item in given) and not any(isinstance(item, list) for item in given)
        else list(map(as_list, given))
        for key, given in merges.items()
    }
    return {
        k: Recoding(edges.get(k), orders.get(k), groups.get(k, ()), apart.get(k), k in codes) for k in map(fold, by)
    }
