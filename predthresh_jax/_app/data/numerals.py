"""Numbers written as text, as spreadsheets save them: with grouped thousands, a percent sign or a currency."""

import re
from contextlib import suppress

import numpy as np

from predthresh_jax._app.data.words import listing, quote, tidy
from predthresh_jax._errors import InputError

_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?:[{mark}]\d*)?"
        rf"|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?)"
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {mark: str.maketrans(mark, ".", group + " '’") for mark, group in (".,", ",.")}
_PLAIN_CHARACTERS = b"0123456789.,+-eE"
_CURRENCY = r"(?:US|[ACR])?\$|[£¥₠-₿]|USD|EUR|GBP|CHF|kr\.?|zł|Kč"
_UNIT = re.compile(rf"%|{_CURRENCY}")
_DIGITS = r"[\d.,](?:[\d.,'’ ]*\d)?"
_UNIT_BEFORE = re.compile(rf"(?P<sign>[+-]?) ?(?P<unit>{_CURRENCY}) ?(?P<digits>-?{_DIGITS})")
_UNIT_AFTER = re.compile(rf"(?P<sign>[+-]?)(?P<digits>{_DIGITS}) ?(?P<unit>%|{_CURRENCY})")
_LIMIT = re.compile(r"[<>≤≥]=? ?[-\d.,]")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}|\d{1,2}[A-Za-z]{3}\d{2,4}$|\d{4}-\d\d$")
_DURATION = re.compile(r"-?[\d.]+ (day|week|month|year)s?\b")
_DECIMAL_HINT = 'Give the decimal mark with --decimal . or --decimal , (in Python, decimal="." or ",").'


def are_plain(texts: list[str]) -> bool:
    """Whether the texts hold only digits, signs, points, commas and exponents. It is quick for a million of them."""
    joined = "".join(texts)
    return joined.isascii() and not joined.encode().translate(None, _PLAIN_CHARACTERS)


def has_units(texts: list[str]) -> bool:
    """Whether any of the texts has a percent sign or a currency."""
    return not are_plain(texts) and bool(_UNIT.search("\n".join(texts)))


def _split_unit(text: str) -> tuple[str, str]:
    """Split a text into its number and its unit: a percent sign, a currency, or "" if it has none.

    An amount with a unit in brackets is negative, as accountants write it.
    """
    is_bracketed = text.startswith("(") and text.endswith(")")
    inner = text[1:-1] if is_bracketed else text
    match = _UNIT_AFTER.fullmatch(inner) or _UNIT_BEFORE.fullmatch(inner)
    if match is None:
        return text, ""
    return "-" * is_bracketed + match["sign"] + match["digits"], match["unit"]


def _split_units(texts: list[str]) -> tuple[list[str], np.ndarray]:
    numerals, units = zip(*(_split_unit(text.replace("−", "-")) for text in texts), strict=True)
    return list(numerals), np.array(units)


def _parse_plain(texts: list[str], mark: str) -> np.ndarray:
    joined = "\n".join(texts).replace("−", "-")
    if texts and not re.search(rf"[^0-9eE+\n{mark}-]", joined):
        with suppress(ValueError):
            return np.array(joined.replace(mark, ".").split("\n"), dtype=float)
    matches = _NUMBER[mark].fullmatch
    plain = _PLAIN[mark]
    items = joined.split("\n") if texts else []
    return np.array([float(text.translate(plain)) if matches(text) else np.nan for text in items])


def parse_numbers(texts: list[str], mark: str = ".") -> np.ndarray:
    """Parse normalised texts as numbers with this decimal mark. A text that is not one gives NaN, and 64% is 0.64."""
    numbers = _parse_plain(texts, mark)
    unread = np.flatnonzero(np.isnan(numbers))
    if has_units(others := [texts[i] for i in unread]):
        numerals, units = _split_units(others)
        numbers[unread] = _parse_plain(numerals, mark)
        percentages = unread[units == "%"]
        numbers[percentages] = [float(f"{each / 100:.15g}") for each in numbers[percentages]]  # so 7.1% is just 0.071
    return numbers


def _with_one_mark(texts: list[str], decimal: str | None, point_may_group: bool, where: str) -> np.ndarray:
    """Parse texts as numbers that share one decimal mark, which is inferred unless `decimal` gives it.

    `point_may_group` says that "1.234" could mean 1234. `where` names the column in an error.
    """
    if decimal is None and not point_may_group and "," not in "".join(texts):
        return parse_numbers(texts)
    # If the last value is a number only with a decimal comma, and no value has a point, that settles it.
    last = texts[-1:]
    only_comma = np.isnan(parse_numbers(last, ".")) & ~np.isnan(parse_numbers(last, ","))
    if only_comma.any() and decimal != "." and "." not in "".join(texts):
        return parse_numbers(texts, ",")
    point = parse_numbers(texts, ".")
    comma = parse_numbers(texts, ",")
    needs_point = np.isnan(comma) & ~np.isnan(point)
    needs_comma = np.isnan(point) & ~np.isnan(comma)
    if decimal is not None:
        numbers, misfits = (point, needs_comma) if decimal == "." else (comma, needs_point)
        if misfits.any():
            value = quote(texts[misfits.argmax()])
            raise InputError(f"{where} holds {value}, but the decimal mark given is {decimal!r}.")
        return numbers
    if needs_point.any() and needs_comma.any():
        pair = listing([texts[needs_point.argmax()], texts[needs_comma.argmax()]])
        raise InputError(f"{where} mixes decimal points and decimal commas: {pair}. Use one of them.")
    if needs_point.any() or needs_comma.any():
        return point if needs_point.any() else comma
    for i in np.flatnonzero(np.abs(point - comma) > 0):
        if point_may_group or "," in texts[i]:
            readings = f"{tidy(point[i])} or {tidy(comma[i])}"
            raise InputError(f"{where} holds {quote(texts[i])}, which may be {readings}. {_DECIMAL_HINT}")
    return point


def read_column(texts: list[str], decimal: str | None, point_may_group: bool, name: str) -> np.ndarray:
    """Parse a column's texts as numbers, with NaN for any that is not one.

    All must share one decimal mark and one unit. The values must show which mark that is, or else `decimal` must say.
    `point_may_group` says that "1.234" could mean 1234.
    """
    where = f"Column {quote(name)}"
    if not has_units(texts):
        return _with_one_mark(texts, decimal, point_may_group, where)
    units = _split_units(texts)[1]
    is_percentage = units == "%"
    is_money = (units != "") & ~is_percentage
    numbers = _with_one_mark(texts, decimal, point_may_group or is_money.any(), where)
    # Beside percentages, a plain 0.5 is a share, but a plain 64 has probably lost its percent sign.
    has_lost_sign = is_percentage.any() & (numbers > 1) & (numbers <= 100)
    compared = np.flatnonzero(~np.isnan(numbers) & ((units != "") | has_lost_sign))
    examples = compared[np.unique(units[compared], return_index=True)[1]]
    if len(examples) > 1:
        raise InputError(f"{where} mixes units: {listing([texts[i] for i in examples])}. Use one of them.")
    return numbers


def remedy_for(texts: list[str]) -> str:
    """Advice on correcting texts that should have been numbers, with a leading space, to append to an error."""
    if any(map(_LIMIT.match, texts)):
        return (
            " A value with < or > is only a limit. Replace it with a number just beyond that limit, which keeps the "
            "order, and keep its row."
        )
    if any(map(_DATE.match, texts)):
        return (
            " These look like dates. Replace them with the time that has passed, such as the days from each person's "
            "start to their event or last contact."
        )
    if any(map(_DURATION.match, texts)):
        return " Give durations as plain numbers, all in one unit."
    return " Correct those values, or leave a field empty if its value is not known."
