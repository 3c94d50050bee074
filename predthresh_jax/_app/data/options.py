"""The command-line options that describe a data file. Importing this loads neither pandas nor JAX."""

import argparse
from typing import Any

from predthresh_jax._app.data.words import quote, split_list
from predthresh_jax._errors import InputError


class Once(argparse.Action):
    """Store a value, and refuse a second one instead of forgetting the first."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        option_string: str | None = None,
    ) -> None:
        if getattr(namespace, self.dest) is not None:
            raise argparse.ArgumentError(self, "may be given only once")
        setattr(namespace, self.dest, values)


def add_data_options(parser: argparse.ArgumentParser, takes_cells: bool = True) -> None:
    """Add FILE and the options that `data_keywords` reads."""
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a text, xlsx, Stata or Parquet file, or a folder of Parquet parts: one row a person, or counts",
    )
    cells = parser.add_argument_group("outcome and covariates").add_argument
    cells(
        "--outcome",
        action=Once,
        required=True,
        metavar="COL",
        help="the column that says who had the event; with --trials, the number of events",
    )
    if takes_cells:
        cells("--by", action="append", metavar="COL", help="a covariate; repeat for more")
    cells("--score", action=Once, metavar="COL", help="a number that orders people by risk, to find its best cut")
    cells("--fit", action=Once, metavar="COL,COL,...", help="make that score from these, by logistic regression")
    cells("--non-events", action=Once, metavar="COL", help="the number without the event, if each row is a group")
    cells("--trials", action=Once, metavar="COL", help="the number of people, if each row is a group")
    cells("--count", action=Once, metavar="COL", help="the number of people, if each row is a cell and an outcome")
    cells("--event", action=Once, metavar="VALUE", help="the event, unless it is 1, yes or true")
    cells("--bin", action="append", metavar="COL=40,50,60", help="cut a number at these edges; repeatable")
    cells("--order", action="append", metavar="COL=low,mid,high", help="order categories; repeatable")
    cells("--merge", action="append", metavar="COL=a,b", help="make these values one category; repeatable")
    cells("--own-level", action="append", metavar="COL[=-9,999]", help="missing values and these codes are a level")
    cells("--category", action="append", metavar="COL", help="its numbers are only codes, with no order; repeatable")

    rows = parser.add_argument_group("rows").add_argument
    rows(
        "--keep",
        action="append",
        metavar="CONDITION",
        help="use only rows such as birads=4,5 or 'site!=B' or 'age>=40'; repeatable",
    )
    rows(
        "--drop-missing",
        action="store_true",
        help="drop and count rows with no value in a used column; not for outcomes that are censored",
    )
    add_file_options(parser)


def add_file_options(parser: argparse.ArgumentParser) -> None:
    file = parser.add_argument_group("reading the file").add_argument
    file("--columns", action=Once, metavar="A,B,C", help="name the columns of a file with no header")
    file("--encoding", action=Once, metavar="NAME", help="such as cp1250; Unicode is detected")
    file("--sheet", action=Once, metavar="NAME", help="the sheet of an xlsx file")
    file("--decimal", action=Once, metavar="MARK", help="'.' or ',', if numbers like 1,234 leave it unclear")


def data_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Every argument of `count_cells`, the file included: `count_cells(**data_keywords(args))`."""
    merge: dict[str, list[list[str]]] = {}
    for text in args.merge or []:
        for name, values in (_lists("--merge", [text], "shape=1,2") or {}).items():
            merge.setdefault(name, []).append(values)
    coded = [text for text in args.own_level or [] if "=" in text]
    own_level = {text: list[str]() for text in args.own_level or [] if text not in coded}
    return {
        "data": args.file,
        "outcome": args.outcome,
        **({"by": args.by or ()} if "by" in args else {}),
        "score": args.score,
        "fit": () if args.fit is None else split_list(args.fit) or [""],
        "non_events": args.non_events,
        "merge": merge or None,
        "own_level": own_level | (_lists("--own-level", coded, "income=-9,999") or {}) or None,
        "category": args.category or (),
        "trials": args.trials,
        "count": args.count,
        "event": args.event,
        "drop_missing": args.drop_missing,
        "bins": _lists("--bin", args.bin, "age=40,50,60"),
        "keep": args.keep,
        "order": _lists("--order", args.order, "grade=low,mid,high"),
        "columns": None if args.columns is None else split_list(args.columns),
        "encoding": args.encoding,
        "sheet": args.sheet,
        "decimal": args.decimal,
    }


def _lists(option: str, texts: list[str] | None, example: str) -> dict[str, list[str]] | None:
    found = {}
    for text in texts or []:
        name, _, values = (part.strip() for part in text.partition("="))
        if not name or not values:
            raise InputError(f"{option} {quote(text)} needs a column and a list, as in {option} {example}.")
        if name in found:
            raise InputError(f"{option} names {quote(name)} twice.")
        found[name] = split_list(values)
    return found or None
