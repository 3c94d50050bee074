"""Numbers and users' text, as results, plots and reports show them."""

import re

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Control characters, which could steer a terminal, as escapes."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def percent(number: float) -> str:
    return f"{100 * number:.4g}%"
