"""The flags of `analyze` and `cut`, each of which gives one keyword of the call. It loads neither pandas nor JAX."""

from functools import partial
from typing import Any

from predthresh_jax._app.flags import PAYOFFS, Flag, Heading, items, lists_by_column, numbers
from predthresh_jax._common import checks
from predthresh_jax._errors import InputError

LEAST_DRAWS = 2


def _merges(flag: str, texts: list[str]) -> dict[str, list[list[str]]]:
    """Parse the texts of --merge into the groups of values to merge, by column. A column may have several groups."""
    merges: dict[str, list[list[str]]] = {}
    for text in texts:
        for name, values in lists_by_column(flag, [text], "shape=1,2").items():
            merges.setdefault(name, []).append(values)
    return merges


def _own_levels(flag: str, texts: list[str]) -> dict[str, list[str]]:
    """Parse the texts of --own-level into each column's codes for a missing value, of which there may be none."""
    without_codes = {text: list[str]() for text in texts if "=" not in text}
    return without_codes | lists_by_column(flag, [text for text in texts if "=" in text], "income=-9,999")


def _columns_to_fit(flag: str, text: str) -> list[str]:
    """Parse --fit into column names. An empty text gives [""], so that it is refused and not taken for no flag."""
    return items(flag, text) or [""]


def _payoffs(flag: str, texts: list[str]) -> object:
    from predthresh_jax._problem.welfare import Payoffs  # imports JAX

    values = [numbers(flag, text) for text in texts]
    try:
        return Payoffs(*values)
    except InputError as error:
        raise InputError(f"{flag} takes a0, a1, b0 and b1, in that order. {error}") from None


def check_bounds(keywords: dict[str, Any]) -> None:
    """Refuse a --lower that exceeds --upper. The check is made here so that the error names the flags."""
    if "lower" not in keywords or "upper" not in keywords:
        return
    bounds = {f"--{name}": checks.numeric(name, keywords[name]) for name in ("lower", "upper")}
    lower, upper = checks.same_length(**bounds)
    if (lower > upper).any():
        raise InputError(f"--lower is {checks.show(lower)}; it must not exceed --upper, {checks.show(upper)}.")


_repeatable = partial(Flag, action="append")

_OUTCOME = Flag(
    "--outcome", "COL", "the column that says who had the event; with --trials, the number of events", required=True
)
_BY = _repeatable("--by", "COL", "a covariate; repeat for more")
_COVARIATES = [
    Flag("--score", "COL", "a number that orders people by risk, to find its best cut"),
    Flag("--fit", "COL,COL,...", "make that score from these, by logistic regression", _columns_to_fit),
    Flag("--non-events", "COL", "the number without the event, if each row is a group"),
    Flag("--trials", "COL", "the number of people, if each row is a group"),
    Flag("--count", "COL", "the number of people, if each row is a cell and an outcome"),
    Flag("--event", "VALUE", "the event, unless it is 1, yes or true"),
    _repeatable(
        "--bin",
        "COL=40,50,60",
        "cut a number at these edges; repeatable",
        partial(lists_by_column, example="age=40,50,60"),
        keyword="bins",
    ),
    _repeatable(
        "--order",
        "COL=low,mid,high",
        "order categories; repeatable",
        partial(lists_by_column, example="grade=low,mid,high"),
    ),
    _repeatable("--merge", "COL=a,b", "make these values one category; repeatable", _merges),
    _repeatable("--own-level", "COL[=-9,999]", "missing values and these codes are a level", _own_levels),
    _repeatable("--category", "COL", "its numbers are only codes, with no order; repeatable"),
]
_ROWS = Heading(
    "rows",
    [
        _repeatable("--keep", "CONDITION", "use only rows such as birads=4,5 or 'site!=B' or 'age>=40'; repeatable"),
        Flag(
            "--drop-missing",
            None,
            "drop and count rows with no value in a used column; not for outcomes that are censored",
        ),
    ],
)
FILE = Heading(
    "reading the file",
    [
        Flag("--columns", "A,B,C", "name the columns of a file with no header", items),
        Flag("--encoding", "NAME", "such as cp1250; Unicode is detected"),
        Flag("--sheet", "NAME", "the sheet of an xlsx file"),
        Flag("--decimal", "MARK", "'.' or ',', if numbers like 1,234 leave it unclear"),
    ],
)

_ASSUMPTIONS = Heading(
    "assumptions",
    description="Lists have one number a cell, in the order of the cells' table.",
    needs_either=True,
    either=[
        Flag(
            "--welfare",
            "U",
            "the welfare of treatment B, where A gives 1 without the event and 0 with it: a number or a list",
            numbers,
            partial(checks.in_range, strict=True),
        ),
        Flag(
            "--payoffs",
            PAYOFFS,
            "the welfare of A and of B, without and with the event: each a number or a list",
            _payoffs,
            keyword="welfare",
            nargs=len(PAYOFFS),
        ),
    ],
    flags=[
        Flag(
            "--shares", "LIST", "the cells' shares of the population (default: of the data)", numbers, checks.in_range
        ),
        Flag("--increasing", None, "assume that risk does not fall as a covariate rises"),
        _repeatable("--decreasing", "COL", "assume that risk does not rise with it; repeatable"),
        Flag("--near-logit", "DELTA", "assume log odds within this of a logit model", numbers, checks.not_negative),
        Flag("--capacity", "FRACTION", "with a score, the largest share that may get B", numbers),
        Flag(
            "--shift", "RISK", "the most that the sampled risks differ from the population's", numbers, checks.in_range
        ),
        Flag("--any-missing", None, "let people with no outcome have any risk, as censored follow-up needs"),
        Flag("--lower", "RISK", "the least possible risk: a number or a list (default: 0)", numbers, checks.in_range),
        Flag("--upper", "RISK", "the greatest possible risk (default: 1)", numbers, checks.in_range),
        Flag(
            "--max-step",
            "RISK",
            "the most that the risks of neighbouring cells can differ",
            numbers,
            partial(checks.in_range, max_axes=0),
        ),
    ],
)
_number = partial(Flag, action="store")  # the last one counts, so that a script can override its own default
_COMPARISON = Heading(
    "the comparison",
    [
        Flag("--predictors", "LIST", "compare only these, such as cell,optimal,logistic", items),
        _number(
            "--time-limit",
            "SECONDS",
            "cut the searches short, to end in about this time",
            check=checks.positive,
            type=float,
        ),
        Flag("--reproducible", None, "give the same numbers on a busy machine, however long that takes"),
        Flag("--names", "A,B", "what to call the two treatments, such as watch,biopsy", items),
        _number(
            "--draws",
            "DRAWS",
            "simulated samples behind each reported value (default: 20000)",
            check=partial(checks.count, least=LEAST_DRAWS),
            type=int,
        ),
        _number(
            "--seed",
            "SEED",
            "the seed of the simulations and searches (default: 0)",
            check=partial(checks.count, least=0),
            type=int,
        ),
    ],
)
ANALYZE = [Heading("outcome and covariates", [_OUTCOME, _BY, *_COVARIATES]), _ROWS, FILE, _ASSUMPTIONS, _COMPARISON]

_STAKES = Heading(
    "what is at stake",
    description="Each is a number, or a column with each person's own. -COL negates a column of costs.",
    needs_either=True,
    either=[
        Flag("--welfare", "U", "that of B, where A gives 1 without the event and 0 with it"),
        Flag("--payoffs", PAYOFFS, "the welfare of A and of B, without and with the event", nargs=len(PAYOFFS)),
    ],
    flags=[],
)
_RULE = Heading(
    "the rule",
    either=[
        Flag(
            "--increasing",
            None,
            "risk rises with the score (default: it does, unless it clearly falls)",
            keyword="decreasing",
            const=False,
        ),
        Flag("--decreasing", "COL", "risk falls as the score rises", action="store", nargs="?", const=True),
    ],
    flags=[
        Flag("--capacity", "FRACTION", "the largest share that may get B"),
        Flag("--threshold", "T", "a cut that is already in use, to be judged"),
        Flag("--names", "A,B", "what to call the two treatments, such as lend,decline", items),
        _number("--seed", "SEED", "the seed of the folds and the simulation (default: 0)", type=int),
    ],
)
_SAMPLE = Heading(
    "the sample",
    description="By default it is random, with complete follow-up.",
    flags=[
        Flag("--weights", "COL", "how many people of the population each person stands for"),
        Flag("--prevalence", "P", "the event's share of the population, for cases and controls"),
        Flag("--time", "COL", "follow-up; the outcome says whether it ended in the event"),
        Flag("--horizon", "T", "with --time, the risk is that of an event by then"),
        _repeatable(
            "--competing", "VALUE", "with --time, an outcome that prevents the event, such as death; repeatable"
        ),
        Flag("--id", "COL", "whose each row is, if a person may have several"),
    ],
)
CUT = [Heading("outcome and covariates", [_OUTCOME, *_COVARIATES]), _ROWS, FILE, _STAKES, _RULE, _SAMPLE]
