"""The command-line options of an analysis. Importing this loads neither pandas nor JAX."""

import argparse
from pathlib import Path
from typing import Any

from predthresh_jax._app.data.options import Once
from predthresh_jax._app.data.words import split_list
from predthresh_jax._errors import InputError


def add_analysis_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("assumptions", "Lists have one number a cell, in the order of the cells' table.")
    stakes = group.add_mutually_exclusive_group(required=True).add_argument
    stakes(
        "--welfare",
        action=Once,
        metavar="U",
        help="the welfare of treatment B, where A gives 1 without the event and 0 with it: a number or a list",
    )
    stakes(
        "--payoffs",
        action=Once,
        nargs=4,
        metavar=("A0", "A1", "B0", "B1"),
        help="the welfare of A and of B, without and with the event: each a number or a list",
    )
    add = group.add_argument
    add(
        "--shares",
        action=Once,
        metavar="LIST",
        help="the cells' shares of the population (default: of the data)",
    )
    add("--increasing", action="store_true", help="assume that risk does not fall as a covariate rises")
    add("--decreasing", action="append", metavar="COL", help="assume that risk does not rise with it; repeatable")
    add("--near-logit", action=Once, metavar="DELTA", help="assume log odds within this of a logit model")
    add("--capacity", action=Once, metavar="FRACTION", help="with a score, the largest share that may get B")
    add("--shift", action=Once, metavar="RISK", help="the most that the sampled risks differ from the population's")
    add(
        "--any-missing",
        action="store_true",
        help="let people with no outcome have any risk, as censored follow-up needs",
    )
    add(
        "--lower",
        action=Once,
        metavar="RISK",
        help="the least possible risk: a number or a list (default: 0)",
    )
    add("--upper", action=Once, metavar="RISK", help="the greatest possible risk (default: 1)")
    add(
        "--max-step",
        action=Once,
        metavar="RISK",
        help="the most that the risks of neighbouring cells can differ",
    )

    add = parser.add_argument_group("simulation and output").add_argument
    add("--predictors", action=Once, metavar="LIST", help="compare only these, such as cell,optimal,logistic")
    add("--time-limit", type=float, metavar="SECONDS", help="cut the searches short, to end in about this time")
    add("--names", action=Once, metavar="A,B", help="what to call the two treatments, such as watch,biopsy")
    add("--draws", type=int, help="simulated samples behind each reported value (default: 20000)")
    add("--seed", type=int, default=0, help="the seed of the simulations and searches (default: 0)")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="write report.html, analysis.json, cells.csv and comparison.csv here",
    )
    add("--json", action="store_true", help="print one JSON object instead of text")


def _numbers(option: str, text: str) -> float | list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        hint = " Write 20% as 0.2." if "%" in text else ""
        raise InputError(f"{option} is {text!r}; it must be a number, or numbers between commas.{hint}") from None
    if len(numbers) == 2 and numbers[0] == 0 and "." not in text and numbers[1] > 1:
        raise InputError(f"{option} is {text!r}. Write decimals with a point: commas separate the cells.")
    return numbers[0] if len(numbers) == 1 else numbers


def analysis_keywords(args: argparse.Namespace) -> dict[str, Any]:
    names = ("welfare", "shares", "lower", "upper", "max_step", "near_logit", "shift", "capacity")
    given: dict[str, object] = {
        name: _numbers("--" + name.replace("_", "-"), text)
        for name in names
        if (text := getattr(args, name)) is not None
    }
    if args.payoffs:
        from predthresh_jax._problem.welfare import Payoffs

        given["welfare"] = Payoffs(*(_numbers("--payoffs", text) for text in args.payoffs))
    given |= {name: split_list(text) for name in ("predictors", "names") if (text := getattr(args, name)) is not None}
    given |= {name: getattr(args, name) for name in ("increasing", "any_missing", "time_limit", "draws", "seed")}
    # The command prints the warnings as part of the result.
    return {**given, "decreasing": args.decreasing or (), "progress": True, "warn": False}
