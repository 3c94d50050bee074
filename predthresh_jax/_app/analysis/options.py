"""The command-line options of an analysis. Importing this loads neither pandas nor JAX."""

import argparse
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from predthresh_jax._app.data.options import Once
from predthresh_jax._app.data.words import split_list
from predthresh_jax._errors import InputError

_NEGATED = re.compile(r"-[^-]")  # a number, or the name of a column
_PAYOFFS = 4
LEAST_DRAWS = 2


def with_negative_payoffs(words: Sequence[str]) -> list[str]:
    """A command line, with a space before each. Otherwise argparse takes -1,-2 and -cost for options."""
    spaced = list(words)
    for place, word in enumerate(words):
        is_payoff = "--payoffs" in words[max(place - _PAYOFFS, 0) : place]
        if is_payoff and _NEGATED.match(word):
            spaced[place] = f" {word}"
    return spaced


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
        nargs=_PAYOFFS,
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


def _check_ranges(given: dict[str, Any]) -> None:
    """Here, so that a refusal names the flag and not its keyword."""
    from predthresh_jax._common import checks

    checkers: dict[str, Callable[[str, Any], object]] = {
        "welfare": partial(checks.in_range, strict=True),
        "shares": checks.in_range,
        "lower": checks.in_range,
        "upper": checks.in_range,
        "shift": checks.in_range,
        "max_step": partial(checks.in_range, max_axes=0),
        "near_logit": checks.not_negative,
        "time_limit": checks.positive,
        "draws": partial(checks.count, least=LEAST_DRAWS),
        "seed": partial(checks.count, least=0),
    }
    for name, check in checkers.items():
        if given.get(name) is not None:
            check(_flag(name), given[name])
    bounds = {_flag(name): checks.numeric(name, given[name]) for name in ("lower", "upper") if name in given}
    if len(bounds) == 2:
        lower, upper = checks.same_length(**bounds)
        if (lower > upper).any():
            raise InputError(f"--lower is {checks.show(lower)}; it must not exceed --upper, {checks.show(upper)}.")


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _payoffs(texts: list[str]) -> object:
    from predthresh_jax._problem.welfare import Payoffs

    numbers = [_numbers("--payoffs", text) for text in texts]
    try:
        return Payoffs(*numbers)
    except InputError as error:
        raise InputError(f"--payoffs takes a0, a1, b0 and b1, in that order. {error}") from None


def analysis_keywords(args: argparse.Namespace) -> dict[str, Any]:
    names = ("welfare", "shares", "lower", "upper", "max_step", "near_logit", "shift", "capacity")
    given: dict[str, object] = {
        name: _numbers(_flag(name), text) for name in names if (text := getattr(args, name)) is not None
    }
    given |= {name: split_list(text) for name in ("predictors", "names") if (text := getattr(args, name)) is not None}
    given |= {name: getattr(args, name) for name in ("increasing", "any_missing", "time_limit", "draws", "seed")}
    _check_ranges(given)
    if args.payoffs:
        given["welfare"] = _payoffs(args.payoffs)
    # The command prints the warnings as part of the result.
    return {**given, "decreasing": args.decreasing or (), "progress": True, "warn": False}
