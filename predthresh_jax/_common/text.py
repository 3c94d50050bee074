"""Numbers and users' text, as results, plots and reports show them."""

import re
from decimal import Decimal

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_SIGNED = re.compile(r"\s*[+-]([\d.,]+([eE][+-]?\d+)?%?)?\s*")


def printable(text: str) -> str:
    """Escape the control characters in a text, since they could steer a terminal."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def inert(text: str) -> str:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula. A number or a lone sign is left alone."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) and not _SIGNED.fullmatch(text) else text


def number(value: float, digits: int = 3) -> str:
    """Format a number to this many significant digits, with no exponent."""
    return f"{Decimal(f'{value:.{digits}g}'):f}"


def with_error(value: float, error: float) -> str:
    """Format a value to the digits that its standard error supports. The error itself is not shown."""
    return f"{value:.{max(-Decimal(f'{error:.1g}').adjusted(), 0)}f}" if error > 1e-3 * value else number(value)


def percent(number: float) -> str:
    return f"{100 * number:.4g}%"
