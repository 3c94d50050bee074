"""The command-line options of `predthresh cut`. Importing this does not load pandas."""

import argparse
from pathlib import Path
from typing import Any

from predthresh_jax._app.data.options import Once
from predthresh_jax._app.data.words import split_list

_PASSED_ON = (
    *("welfare", "payoffs", "capacity", "threshold", "decreasing"),
    *("weights", "prevalence", "time", "horizon", "id", "seed"),
)


def add_cut_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "what is at stake", "Each is a number, or a column with each person's own. -COL negates a column of costs."
    )
    stakes = group.add_mutually_exclusive_group(required=True).add_argument
    stakes("--welfare", action=Once, metavar="U", help="that of B, where A gives 1 without the event and 0 with it")
    stakes(
        "--payoffs",
        action=Once,
        nargs=4,
        metavar=("A0", "A1", "B0", "B1"),
        help="the welfare of A and of B, without and with the event",
    )

    group = parser.add_argument_group("the rule")
    direction = group.add_mutually_exclusive_group().add_argument
    direction(
        "--increasing",
        dest="decreasing",
        action="store_const",
        const=False,
        help="risk rises with the score (default: it does, unless it clearly falls)",
    )
    direction("--decreasing", nargs="?", const=True, metavar="COL", help="risk falls as the score rises")
    add = group.add_argument
    add("--capacity", action=Once, metavar="FRACTION", help="the largest share that may get B")
    add("--threshold", action=Once, metavar="T", help="a cut that is already in use, to be judged")

    add = parser.add_argument_group("the sample", "By default it is random, with complete follow-up.").add_argument
    add("--weights", action=Once, metavar="COL", help="how many people of the population each person stands for")
    add("--prevalence", action=Once, metavar="P", help="the event's share of the population, for cases and controls")
    add("--time", action=Once, metavar="COL", help="follow-up; the outcome says whether it ended in the event")
    add("--horizon", action=Once, metavar="T", help="with --time, the risk is that of an event by then")
    add("--id", action=Once, metavar="COL", help="whose each row is, if a person may have several")

    add = parser.add_argument_group("output").add_argument
    add("--names", action=Once, metavar="A,B", help="what to call the two treatments, such as lend,decline")
    add("--seed", type=int, default=0, help="the seed of the folds and the simulation (default: 0)")
    add("--out", type=Path, metavar="DIR", help="write cut.json and report.html here")
    add("--json", action="store_true", help="print one JSON object instead of text")
    add("--no-cache", action="store_true", help="as for the other commands; this one never keeps a cache")


def cut_keywords(args: argparse.Namespace) -> dict[str, Any]:
    names = None if args.names is None else split_list(args.names)
    # The command prints the warnings as part of the result.
    return {name: getattr(args, name) for name in _PASSED_ON} | {"names": names, "warn": False}
