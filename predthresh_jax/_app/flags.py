"""Command-line flags as entries of a table, and the parsers of their text. It loads neither pandas nor JAX."""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from predthresh_jax._app.data.words import quote, split_list
from predthresh_jax._errors import InputError

Convert: TypeAlias = Callable[[str, Any], object]  # called with a flag's name and what was given for it

PAYOFFS = ("A0", "A1", "B0", "B1")
_NEGATED = re.compile(r"-[^-]")  # a minus sign before a number or the name of a column


class _Once(argparse.Action):
    """An argparse action that stores a value, and refuses a second one instead of forgetting the first."""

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


class Flag:
    """A command-line flag that supplies one keyword argument of a Python call, or none if it is left out.

    The keyword has the flag's own name, unless `keyword` names another. Without a `metavar` the flag is a switch.
    `read` parses its text, and `check` validates the value with an error that names the flag. `more` goes to argparse.
    """

    def __init__(
        self,
        name: str,
        metavar: str | tuple[str, ...] | None,
        help: str,
        read: Convert | None = None,
        check: Convert | None = None,
        keyword: str | None = None,
        **more: Any,
    ) -> None:
        self.name = name
        self.read = read
        self.check = check
        self.attribute = name.removeprefix("--").replace("-", "_")
        self.keyword = keyword or self.attribute
        usual = {"action": _Once, "metavar": metavar} if metavar else {"action": "store_const", "const": True}
        self.for_argparse: dict[str, Any] = {"help": help, **usual, **more}

    def value_of(self, given: object) -> object:
        value = self.read(self.name, given) if self.read else given
        if self.check:
            self.check(self.name, value)
        return value


class Heading(NamedTuple):
    """A group of flags that stand under one title in the help."""

    title: str
    flags: Sequence[Flag]
    description: str | None = None
    either: Sequence[Flag] = ()  # mutually exclusive flags, which are listed first
    needs_either: bool = False  # whether one of those is required


def add_flags(parser: argparse.ArgumentParser, headings: Iterable[Heading]) -> None:
    for heading in headings:
        group = parser.add_argument_group(heading.title, heading.description)
        if heading.either:
            exclusive = group.add_mutually_exclusive_group(required=heading.needs_either)
            for flag in heading.either:
                exclusive.add_argument(flag.name, **flag.for_argparse)
        for flag in heading.flags:
            group.add_argument(flag.name, **flag.for_argparse)


def flags_of(headings: Iterable[Heading]) -> list[Flag]:
    return [flag for heading in headings for flag in (*heading.either, *heading.flags)]


def keywords_of(args: argparse.Namespace, headings: Iterable[Heading]) -> dict[str, Any]:
    """The keyword arguments for the flags that were given, each parsed and checked."""
    given = {flag: getattr(args, flag.attribute) for flag in flags_of(headings)}
    return {flag.keyword: flag.value_of(value) for flag, value in given.items() if value is not None}


def with_negative_payoffs(words: Sequence[str]) -> list[str]:
    """The command line, with a space put before each value of --payoffs that starts with a minus sign.

    Otherwise argparse takes -1,-2 and -cost for options.
    """
    spaced = list(words)
    for place, word in enumerate(words):
        is_payoff = "--payoffs" in words[max(place - len(PAYOFFS), 0) : place]
        if is_payoff and _NEGATED.match(word):
            spaced[place] = f" {word}"
    return spaced


def numbers(flag: str, text: str) -> float | list[float]:
    """Parse a flag's text as one number, or as a list of numbers between commas."""
    try:
        found = [float(part) for part in text.split(",")]
    except ValueError:
        hint = " Write 20% as 0.2." if "%" in text else ""
        raise InputError(f"{flag} is {text!r}; it must be a number, or numbers between commas.{hint}") from None
    if len(found) == 2 and found[0] == 0 and "." not in text and found[1] > 1:
        raise InputError(f"{flag} is {text!r}. Write decimals with a point: commas separate the cells.")
    return found[0] if len(found) == 1 else found


def items(flag: str, text: str) -> list[str]:
    return split_list(text)


def lists_by_column(flag: str, texts: Iterable[str], example: str) -> dict[str, list[str]]:
    """Parse a repeated flag's texts, each of the form "COL=a,b,c", into a list of values for each column."""
    found = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        if not name or not values:
            raise InputError(f"{flag} {quote(text)} needs a column and a list, as in {flag} {example}.")
        if name in found:
            raise InputError(f"{flag} names {quote(name)} twice.")
        found[name] = split_list(values)
    return found
