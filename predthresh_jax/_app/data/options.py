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


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """Add FILE and the options that `data_keywords` reads."""
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV or xlsx file: one row a person, or counts")
    cells = parser.add_argument_group("outcome and cells").add_argument
    cells(
        "--outcome",
        action=Once,
        required=True,
        metavar="COL",
        help="the column that says who had the event; with --trials, the number of events",
    )
    cells("--by", action="append", required=True, metavar="COL", help="a covariate; repeat for more")
    cells("--trials", action=Once, metavar="COL", help="the number of people, if each row is a group")
    cells("--count", action=Once, metavar="COL", help="the number of people, if each row is a cell and an outcome")
    cells("--event", action=Once, metavar="VALUE", help="the event, unless it is 1, yes or true")
    cells("--bin", action="append", metavar="COL=40,50,60", help="cut a number at these edges; repeatable")
    cells("--order", action="append", metavar="COL=low,mid,high", help="order categories; repeatable")

    rows = parser.add_argument_group("rows").add_argument
    rows(
        "--keep",
        action="append",
        metavar="CONDITION",
        help="use only rows such as birads=4,5 or 'site!=B' or 'age>=40'; repeatable",
    )
    rows("--drop-missing", action="store_true", help="drop and count rows with no value in a used column")

    file = parser.add_argument_group("reading the file").add_argument
    file("--columns", action=Once, metavar="A,B,C", help="name the columns of a file with no header")
    file("--encoding", action=Once, metavar="NAME", help="such as cp1250; Unicode is detected")
    file("--sheet", action=Once, metavar="NAME", help="the sheet of an xlsx file")
    file("--decimal", action=Once, metavar="MARK", help="'.' or ',', if numbers like 1,234 leave it unclear")


def data_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Every argument of `count_cells`, the file included: `count_cells(**data_keywords(args))`."""
    return {
        "data": args.file,
        "outcome": args.outcome,
        "by": args.by,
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
