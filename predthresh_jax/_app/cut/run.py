"""`cut_score`, which reads the data, weights the rows, fits the risk and chooses whom to treat."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from predthresh_jax import _errors
from predthresh_jax._app.cut.cohort import Cohort
from predthresh_jax._app.cut.deciding import bar_for, curve_for
from predthresh_jax._app.cut.findings import Account, CutFindings
from predthresh_jax._app.cut.result import ScoreCut
from predthresh_jax._app.cut.rule import ScoreRule
from predthresh_jax._app.cut.stakes import GivenStakes, one_number
from predthresh_jax._app.cut.warnings import is_beyond_proof, on_the_stakes
from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.missing import MissingOutcomesError
from predthresh_jax._app.data.reading import Read, Reading, read, refuse_fitting_the_outcome
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.rows import Data, credit_of
from predthresh_jax._app.data.words import as_list, checked_names, fold, listing, quote, tidy
from predthresh_jax._app.scores import doubts
from predthresh_jax._app.scores.cuts import checked_capacity
from predthresh_jax._app.scores.fitting import fitted_score
from predthresh_jax._app.scores.formula import FITTED_NAME, Formula
from predthresh_jax._app.scores.sampling import Sampling, WeighedRows, census_of, lacking_only_follow_up, sample_of
from predthresh_jax._errors import InputError

if TYPE_CHECKING:
    from predthresh_jax._problem.welfare import Payoffs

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
    """Whether risk rises with the score, by the option `decreasing`. None leaves the direction to the data."""
    if score is None:
        if decreasing:
            raise InputError("--decreasing does not go with --fit, whose score is a risk.")
        return True
    if isinstance(decreasing, str) and fold(decreasing) != fold(score):
        raise InputError(
            f"--decreasing names {quote(decreasing)}, but the score is {quote(score)}. Leave the name out."
        )
    return None if decreasing is None else not decreasing


def _read(
    data: Data, outcome: str, score: str | None, fit: list[str], how: Reading, stakes: GivenStakes, sampling: Sampling
) -> Read:
    if (score is None) == (not fit):
        raise InputError(
            "Give either --score, a column that orders people by risk, or --fit, to make one from several."
        )
    refuse_fitting_the_outcome(outcome, fit)
    try:
        others = [*stakes.columns, *sampling.columns]
        found = read(data, outcome, fit if score is None else [score], how, others, sampling.time, sampling.competing)
    except MissingOutcomesError as error:
        raise InputError(f"{error} {_ON_CENSORING}") from None
    if score is not None and found.recodings[fold(score)] != Recoding():
        raise InputError("--bin, --order, --merge, --own-level and --category are for --fit. A score is cut as it is.")
    return found


def _checked_competing(competing: object) -> tuple[str, ...]:
    return () if competing is None else tuple(map(tidy, as_list(competing)))


def _census(found: Read, sampling: Sampling, sample: WeighedRows, stakes: GivenStakes, score: str | Formula) -> Cohort:
    """The cohort of everyone whose score and payoffs are known, even without an outcome, scored like new rows."""
    rows = found.rows
    among = rows.is_used | lacking_only_follow_up(rows, found.recodings, sampling)

    def numbers_in(name: str) -> np.ndarray:
        return rows.column(name).take(among).row_amounts

    scores = score.risks_in(rows, among) if isinstance(score, Formula) else numbers_in(score)
    lines = stakes.lines(numbers_in)
    everyone = census_of(rows, sampling, among) if sampling.prevalence is None else sample
    is_known = ~np.isnan(scores + lines.stakes) & ~stakes.is_out_of_range(lines)
    return Cohort.of_scores(scores, everyone._replace(counts=everyone.counts * is_known), lines)


def _account(data: Data, found: Read, sample: WeighedRows, notes: Sequence[str]) -> Account:
    with_outcome = int(sample.counts.sum())
    return Account(
        event=found.rows.outcomes.event,
        rows_read=found.rows_read,
        dropped=found.dropped,
        people=with_outcome if sample.persons is None else len(np.unique(sample.persons[sample.counts.any(0)])),
        censored=sample.censored,
        has_dropped_missing=bool(found.rows.is_lost.any()),
        notes=(*found.rows.table.notes, *notes),
        credit=credit_of(data),
        events=int(sample.counts[1].sum()),
        competing=sample.follow_up.prevented if sample.follow_up else 0,
        rows_with_outcome=None if sample.persons is None else with_outcome,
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
    competing: object = None,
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
        competing: With `time`, the outcome or outcomes that end follow-up and prevent the event, such as death.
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
        weights=weights,
        prevalence=_optional_number("--prevalence", prevalence),
        time=time,
        horizon=_optional_number("--horizon", horizon),
        id=id,
        competing=_checked_competing(competing),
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
    found = _read(data, outcome, score, as_list(fit), how, stakes, sampling)
    sample = sample_of(found, sampling)

    def used(name: str) -> Column:
        return found.rows.column(name).take(found.rows.is_used)

    lines = stakes.checked_lines(used)
    stakes.require_a_choice(lines.take(sample.counts.sum(0) > 0))
    warnings = [*found.rows.warnings, *sample.warnings]

    # Fit.
    if score is None:
        fitted = fitted_score(found.rows, found.recodings, sample, seed)
        scores = fitted.risks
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
        is_rough = is_beyond_proof(sample, sampling, scores) or bool(found.rows.warnings_on_dropped)
        warnings += doubts.on_fitting(cohort.tally)
    if sample.censored or found.rows.is_lost.any() or (formula and stakes.columns):
        cohort = replace(cohort, census=_census(found, sampling, sample, stakes, formula or name))
    tally = cohort.tally
    rises = doubts.rises_with(tally) if given_direction is None else given_direction
    if given_direction is None and not rises:
        warnings.append(doubts.on_a_fall(name, "--decreasing"))
    warnings += [*doubts.on_the_order(tally, rises), *on_the_stakes(cohort, stakes, as_list(fit))]
    stake_values = {column: used(column).row_amounts for column in stakes.columns}
    if sample.follow_up:
        traits = {"the score": scores} | {quote(column): values for column, values in stake_values.items()}
        warnings += [each for trait in traits.items() for each in sample.follow_up.on_leaving(*trait)]

    # Decide.
    curve = curve_for(cohort, rises, share, is_fitted_risk=formula is not None)
    rule = ScoreRule(
        score=name,
        rises=rises,
        curve=curve,
        stakes=stakes,
        bar=bar_for(cohort, curve, rises, share),
        scores_seen=(cohort.everyone.tally.values[0], cohort.everyone.tally.values[-1]),
        formula=formula,
        keep=tuple(found.conditions),
        decimal=how.decimal,
    )
    if formula is None:
        turns = curve.edges if cohort.kinds is None else [rule.threshold_for(line) for line in cohort.lines_of_kinds]
        warnings += doubts.on_a_gap(tally, turns)
    if warn:
        _errors.warn(warnings)
    findings = CutFindings(
        cohort=cohort,
        rule=rule,
        is_rough=is_rough,
        sampling=sampling,
        capacity=share,
        in_use=in_use,
        stake_values=stake_values,
        account=_account(data, found, sample, notes),
        warnings=tuple(warnings),
        names=treatments,
        seed=seed,
    )
    return ScoreCut(findings)
