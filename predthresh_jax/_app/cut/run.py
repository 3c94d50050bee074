"""Read, weigh, fit and decide."""

from collections.abc import Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from predthresh_jax import _errors
from predthresh_jax._app.cut.cohort import Cohort, dependence
from predthresh_jax._app.cut.deciding import bar_for
from predthresh_jax._app.cut.findings import Account, CutFindings
from predthresh_jax._app.cut.result import ScoreCut
from predthresh_jax._app.cut.rule import ScoreRule
from predthresh_jax._app.cut.stakes import GivenStakes, one_number
from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.missing import MissingOutcomesError
from predthresh_jax._app.data.reading import Read, Reading, read, refuse_fitting_the_outcome
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.rows import Data, credit_of
from predthresh_jax._app.data.words import as_list, checked_names, fold, listing, quote
from predthresh_jax._app.scores import doubts
from predthresh_jax._app.scores.curve import RiskCurve
from predthresh_jax._app.scores.cuts import checked_capacity
from predthresh_jax._app.scores.fitting import fitted_score
from predthresh_jax._app.scores.formula import FITTED_NAME
from predthresh_jax._app.scores.sampling import Sampling, WeighedRows, sample_of
from predthresh_jax._errors import InputError

if TYPE_CHECKING:
    from predthresh_jax._problem.welfare import Payoffs

_CLEAR_DEPENDENCE = 3.5  # standard errors, which the largest of four tests passes in 1 of 500 samples
_SOME_DEPENDENCE = 2.5  # from which a bound that needs none is no longer called proven
_ON_CENSORING = (
    "If outcomes are missing because follow-up ended, do not drop them: code them as no event, and give --time and "
    "--horizon."
)


def _optional_number(option: str, given: object) -> float | None:
    return None if given is None else one_number(option, given)


def _checked_reading(given: dict[str, Any]) -> Reading:
    if unknown := given.keys() - {field.name for field in fields(Reading)}:
        raise InputError(f"cut_score has no argument {listing(sorted(unknown))}.")
    return Reading(**given)


def _checked_direction(decreasing: bool | str | None, score: str | None) -> bool | None:
    """Whether risk rises with the score. None if the data are to say."""
    if score is None:
        if decreasing:
            raise InputError("--decreasing does not go with --fit, whose score is a risk.")
        return True
    if isinstance(decreasing, str) and fold(decreasing) != fold(score):
        raise InputError(
            f"--decreasing names {quote(decreasing)}, but the score is {quote(score)}. Leave the name out."
        )
    return None if decreasing is None else not decreasing


def _read(data: Data, outcome: str, score: str | None, fit: list[str], how: Reading, others: list[str]) -> Read:
    if (score is None) == (not fit):
        raise InputError(
            "Give either --score, a column that orders people by risk, or --fit, to make one from several."
        )
    refuse_fitting_the_outcome(outcome, fit)
    try:
        found = read(data, outcome, fit if score is None else [score], how, others)
    except MissingOutcomesError as error:
        raise InputError(f"{error} {_ON_CENSORING}") from None
    if score is not None and found.recodings[fold(score)] != Recoding():
        raise InputError("--bin, --order, --merge, --own-level and --category are for --fit. A score is cut as it is.")
    return found


def _on_the_stakes(cohort: Cohort, stakes: GivenStakes, fit: list[str]) -> list[str]:
    """Warnings where they contradict what the rule takes for granted."""
    if cohort.is_alike:
        return []
    warnings = []
    lines = cohort.lines
    people = (cohort.places, cohort.has_event, cohort.weights, cohort.hefts)
    traits = (np.nan_to_num(lines.break_evens), lines.stakes)
    if max(dependence(*people, trait) for trait in traits) > _CLEAR_DEPENDENCE:
        lacking = [name for name in stakes.columns if fold(name) not in map(fold, fit)]
        remedy = "Give the score and those columns to --fit."
        if fit:
            remedy = "Add those columns to --fit." if lacking else "Let --fit bend with them, by --bin or --category."
        warnings.append(
            f"Among people with one score, the risk differs with {listing(stakes.columns)}. The rule takes it to be "
            f"the same, so it treats some people wrongly, and no figure here counts that. {remedy}"
        )
    if lines.is_reversed.any():
        warnings.append(
            f"For {cohort.shares @ lines.is_reversed:.1%} of the people, B is better without the event and A with it, "
            "so they get B at low risks. Check the signs of their payoffs."
        )
    return warnings


def _is_beyond_proof(sample: WeighedRows, sampling: Sampling, scores: np.ndarray) -> bool:
    """The proof is for independent outcomes, with weights that do not follow them."""
    has_repeats = sample.persons is not None and np.bincount(sample.persons).max() > 1
    if sample.censored or has_repeats:
        return True
    if sampling.weights is None:
        return False
    outcomes, rows = np.nonzero(sample.counts)
    people = (scores[rows], outcomes == 1, sample.counts[outcomes, rows], 1.0)
    return dependence(*people, sample.weights[outcomes, rows]) > _SOME_DEPENDENCE


def _account(data: Data, found: Read, sample: WeighedRows, notes: Sequence[str]) -> Account:
    is_counted = sample.counts.any(0)
    people = sample.counts.sum() if sample.persons is None else len(np.unique(sample.persons[is_counted]))
    return Account(
        event=found.rows.outcomes.event,
        rows_read=found.rows_read,
        dropped=found.dropped,
        people=int(people),
        censored=sample.censored,
        has_dropped_missing=bool(found.rows.is_lost.any()),
        notes=(*found.rows.table.notes, *notes),
        credit=credit_of(data),
    )


def cut_score(
    data: Data,
    *,
    outcome: str,
    score: str | None = None,
    fit: str | Sequence[str] = (),
    welfare: "float | str | Payoffs | None" = None,
    payoffs: Sequence[float | str] | None = None,
    capacity: float | None = None,
    threshold: float | None = None,
    decreasing: bool | None = None,
    weights: str | None = None,
    prevalence: float | None = None,
    time: str | None = None,
    horizon: float | None = None,
    id: str | None = None,
    names: Sequence[str] | None = None,
    seed: int = 0,
    warn: bool = True,
    **reading: Any,
) -> ScoreCut:
    """Whom to treat, by a score: each person whose fitted risk is above their own break-even (equation 4).

    Risk is fitted to the score by weighted isotonic regression. With one welfare for all, that is the cut with the
    greatest gain in the data.

    Args:
        data: A DataFrame, or the path of a text, xlsx, Stata or Parquet file.
        outcome: The column that says who had the event.
        score: The column of a number that orders people by risk. It must not have been fitted to these rows.
        fit: Instead, covariates from which to make a score, by penalised logistic regression. It needs scikit-learn.
        welfare: U_B, the welfare of B where A gives 1 without the event and 0 with it: a number, or a column with each
            person's own. Or `Payoffs`.
        payoffs: Instead, a0, a1, b0 and b1 as for `Payoffs`. Each is a number or a column, and "-cost" negates one.
        capacity: The largest share of the people that may get B. It goes to those who gain most.
        threshold: A cut that is already in use, to be judged.
        decreasing: Whether risk falls as the score rises. By default it does not, unless the data clearly show it.
        weights: The column that says how many people of the population each person stands for.
        prevalence: The event's share of the population, for a sample of cases and controls.
        time: The column with the length of follow-up. The outcome then says whether that ended in the event.
        horizon: With `time`, the risk is that of an event by then.
        id: The column that says whose each row is, if a person may have several.
        names: What to call the treatments A and B.
        seed: The seed of the folds and the simulation.
        warn: Issue each of the result's `warnings` as an `AccuracyWarning` too.
        reading: Any of the keywords with which `analyze` reads a table, such as `event`, `trials` and `keep`.

    Returns:
        A `ScoreCut`, with the `threshold`, or with the `cuts` or the `risk_curve` where stakes differ.

    Examples:
        >>> import pandas as pd
        >>> import predthresh_jax as pt
        >>> data = pd.DataFrame({"points": [1, 2, 3] * 2, "ill": [5, 15, 35] * 2, "people": 100})
        >>> data["u"] = [0.9] * 3 + [0.7] * 3
        >>> found = pt.cut_score(data, outcome="ill", trials="people", score="points", welfare="u")
        >>> found.cuts[["break_even", "threshold"]]
           break_even  threshold
        0         0.1        2.0
        1         0.3        3.0
    """
    stakes = GivenStakes.given(welfare, payoffs)
    sampling = Sampling(
        weights, _optional_number("--prevalence", prevalence), time, _optional_number("--horizon", horizon), id
    )
    share = checked_capacity("--capacity", _optional_number("--capacity", capacity))
    in_use = _optional_number("--threshold", threshold)
    treatments = checked_names(names)
    given_direction = _checked_direction(decreasing, score)
    how = _checked_reading(reading)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"--seed is {seed!r}; it must be a whole number, 0 or more.")
    if fold(outcome) in map(fold, stakes.columns):
        raise InputError(f"{stakes.option} names the outcome, {quote(outcome)}, which is not known when B is chosen.")

    # Read and weigh.
    found = _read(data, outcome, score, as_list(fit), how, [*stakes.columns, *sampling.columns])
    sample = sample_of(found.rows, sampling)

    def used(name: str) -> Column:
        return found.rows.column(name).take(found.rows.is_used)

    lines = stakes.checked_lines(used)
    stakes.require_a_choice(lines.take(sample.counts.sum(0) > 0))
    warnings = [*found.rows.misreadings, *sample.warnings]

    # Fit.
    if score is None:
        fitted = fitted_score(found.rows, found.recodings, sample, seed)
        cohort = Cohort.of_fit(fitted, sample, lines)
        name = FITTED_NAME
        formula = fitted.formula
        notes = fitted.notes
        is_rough = True
        warnings += fitted.warnings
    else:
        column = used(score)
        scores = column.require_numbers("to be a --score")[column.codes]
        cohort = Cohort.of_scores(scores, sample, lines)
        name = column.name
        formula = None
        notes = ()
        is_rough = _is_beyond_proof(sample, sampling, scores)
        warnings += doubts.on_fitting(cohort.tally)
    tally = cohort.tally
    rises = doubts.rises_with(tally) if given_direction is None else given_direction
    if given_direction is None and not rises:
        warnings.append(doubts.on_a_fall(name, "--decreasing"))
    warnings += [*doubts.on_the_order(tally, rises), *_on_the_stakes(cohort, stakes, as_list(fit))]
    curve = RiskCurve.fitted(tally, rises)

    # Decide.
    rule = ScoreRule(
        score=name,
        rises=rises,
        curve=curve,
        stakes=stakes,
        bar=bar_for(cohort, curve, rises, share),
        scores_seen=(tally.values[0], tally.values[-1]),
        formula=formula,
        keep=tuple(found.conditions),
        decimal=how.decimal,
    )
    if warn:
        _errors.warn(warnings)
    findings = CutFindings(
        cohort=cohort,
        rule=rule,
        is_rough=is_rough,
        sampling=sampling,
        capacity=share,
        in_use=in_use,
        stake_values={name: used(name).row_amounts for name in stakes.columns},
        account=_account(data, found, sample, notes),
        warnings=tuple(warnings),
        names=treatments,
        seed=seed,
    )
    return ScoreCut(findings)
