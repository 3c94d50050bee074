"""`analyze`, which reads a table, counts its cells, chooses a rule and presents the result."""

from collections.abc import Sequence
from dataclasses import replace

from predthresh_jax import _errors
from predthresh_jax._app.analysis.choosing import on_score
from predthresh_jax._app.analysis.choosing.assumptions import AssumedLinks, links_of, problem_of
from predthresh_jax._app.analysis.choosing.choice import Chosen, choose
from predthresh_jax._app.analysis.choosing.missingness import missing_warnings
from predthresh_jax._app.analysis.choosing.refutation import observed_loss, refutations
from predthresh_jax._app.analysis.counting.cells import count_cells, read_people
from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._app.analysis.presenting.findings import Details
from predthresh_jax._app.analysis.request import Request
from predthresh_jax._app.analysis.result import Analysis
from predthresh_jax._app.data.keep import Keep
from predthresh_jax._app.data.reading import Bins, Order, Values
from predthresh_jax._app.data.rows import Data, credit_of
from predthresh_jax._calls.reporting import unused_draws
from predthresh_jax._devices.settings import Settings
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._results.results import Regret
from predthresh_jax._types import DType, Numbers


def analyze(
    data: Data,
    *,
    outcome: str,
    by: str | Sequence[str] = (),
    welfare: Numbers | Payoffs,
    trials: str | None = None,
    count: str | None = None,
    event: object = None,
    increasing: bool = False,
    drop_missing: bool = False,
    shares: Numbers | None = None,
    lower: Numbers = 0.0,
    upper: Numbers = 1.0,
    max_step: float | None = None,
    bins: Bins | None = None,
    keep: Keep | None = None,
    order: Order | None = None,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    progress: bool | None = None,
    warn: bool = True,
    score: str | None = None,
    non_events: str | None = None,
    merge: Values | None = None,
    own_level: Values | None = None,
    category: str | Sequence[str] = (),
    decreasing: str | Sequence[str] = (),
    near_logit: float | None = None,
    shift: Numbers = 0.0,
    any_missing: bool = False,
    predictors: str | Sequence[str] | None = None,
    time_limit: float | None = None,
    reproducible: bool = False,
    names: Sequence[str] | None = None,
    fit: str | Sequence[str] = (),
    capacity: float | None = None,
) -> Analysis:
    """Recommend a predictor and thresholds for a table of people or of counts, and apply them.

    It solves the paper's problem 16 among the usual predictors, over the whole set of allowed risks. The choice
    uses the cell sizes and never the outcomes, since maximum regret is judged before the data.

    Args:
        data: A DataFrame, or the path of a text, xlsx, Stata or Parquet file, or of a folder of Parquet parts.
        outcome: The column that says who had the event; with `trials`, the number of events.
        by: The covariates, which may make up to 24 cells, or 4,096 if the assumptions link them.
        welfare: U_xB, the welfare of B where A gives 1 without the event and 0 with it (equation 9): one number
            or one a cell. Or `Payoffs`.
        trials: The column with the number of people, if each row is a group.
        count: Instead, the column with the number of people, if each row is a cell and one outcome.
        event: The outcome's value for the event, unless that is 1, yes or true.
        increasing: Assume that risk does not fall when a covariate rises. Cells with no order stay unlinked.
        drop_missing: Drop and count rows that lack a value in a used column, instead of refusing them. It
            assumes that they are missing at random, which censored outcomes are not.
        shares: The cells' shares of the population. By default, their shares of the data.
        lower: The least possible risk: one number or one a cell.
        upper: The greatest possible risk: one number or one a cell.
        max_step: The most that the risks of neighbouring cells can differ.
        bins: Edges that cut a number, as in `{"age": [40, 60]}`.
        keep: Conditions on rows, as in `["birads=4,5", "age>=40"]`.
        order: Categories from first to last, as in `{"grade": ["low", "high"]}`.
        columns: A name for every column, for a file with no header.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.
        sheet: The name of a workbook's sheet.
        decimal: "." or ",", for when the numbers themselves do not show the decimal mark.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        progress: Say what is running, on standard error. By default it does on a terminal or in a notebook.
        warn: Issue each of the result's `warnings` as an `AccuracyWarning` too.
        score: The column of a number that orders people by risk, such as a predicted risk or points. Its best cut is
            recommended. With `by` or `bins` it is put in cells instead. Welfare by cell needs its edges in `bins`.
        non_events: In place of `trials`, the column with the number of people without the event.
        merge: Values that are one category, as in `{"shape": [[1, 2], [3, 4]]}`.
        own_level: Covariates whose missing values and special codes are a level, as in `{"income": [-9], "age": []}`.
        category: Covariates whose numbers are only codes.
        decreasing: Covariates with which risk is assumed not to rise.
        near_logit: Assume that the log odds are within this of a logit model.
        shift: The most by which the sampled risks may differ from the population's: one number or one a cell.
        any_missing: Let the people whose outcome is missing have any risk, as censored follow-up needs. It implies
            `drop_missing`.
        predictors: Compare only these: "cell", "marginal", "linear", "logistic", "logit", "classifier", "isotonic"
            or "optimal".
        time_limit: The searches are cut short after about this many seconds. Time spent compiling does not count.
        reproducible: Count planned work in place of seconds, so that a busy machine gives the same numbers.
        names: What to call the treatments A and B.
        fit: Covariates from which to make a score, by penalised logistic regression. It needs scikit-learn.
        capacity: With a score, the largest share of the people that may get B.

    Returns:
        An `Analysis`, with the recommended `rule`, each cell's treatment in `cells`, and the `comparison`.

    Examples:
        >>> import pandas as pd
        >>> import predthresh_jax as pt
        >>> data = pd.DataFrame({"smoker": [0, 1], "ill": [1, 4], "people": [6, 6]})
        >>> analysis = pt.analyze(data, outcome="ill", trials="people", by="smoker", welfare=0.5)
        >>> analysis.cells[["label", "estimate", "treat"]].round(2)
               label  estimate  treat
        0  smoker: 0      0.17  False
        1  smoker: 1      0.67   True
    """
    request = Request.of(locals())

    # Read.
    rows = read_people(data, request.counting, request.reading)

    # Count.
    counts = count_cells(rows, request.counting)
    links = links_of(counts, request.assumed)
    problem = problem_of(counts, request.assumed, links)
    counts = _as_assumed(counts, problem, request)

    # Choose.
    chosen = choose(counts, problem, request)

    # Present.
    analysis = _analysis_of(chosen, counts, problem, links, request, credit_of(data))
    if request.warn:
        _errors.warn(analysis.warnings)
    return analysis


def _as_assumed(counts: Counts, problem: Problem, request: Request) -> Counts:
    """Clear the missing outcomes that the problem allows for, and compare a score with any break-evens by cell."""
    if request.assumed.any_missing:  # the problem allows for missing outcomes, so none is assumed missing at random
        counts = replace(counts, missing=replace(counts.missing, outcomes=0 * counts.n))
    if request.break_even is None:
        counts = on_score.with_own_break_evens(counts, spec_of(problem))
    return counts


def _unused_draws(settings: Settings, results: list[Regret]) -> list[str]:
    if not unused_draws(settings, results):
        return []
    return [f"--draws {settings.draws} had no effect: every value could be computed exactly, so nothing was simulated."]


def _analysis_of(
    chosen: Chosen, counts: Counts, problem: Problem, links: AssumedLinks, request: Request, credit: str | None
) -> Analysis:
    """Assemble the `Analysis` from the chosen rule, with all its warnings and notes. `credit` is the data's source."""
    spec = spec_of(problem)
    settings = request.settings
    rule = chosen.rule
    refuted = refutations(counts, spec)
    warnings = [*counts.warnings, *on_score.score_warnings(counts, request), *refuted]
    if refuted and not counts.cuts:
        warnings += observed_loss(counts, spec, rule.predictor, rule, settings)
    warnings += missing_warnings(counts, spec, rule, request.counting.has_capacity)
    warnings += chosen.time_warnings
    if not counts.cuts:  # a cut's worst case is always simulated, so it uses the draws
        warnings += _unused_draws(settings, [*chosen.results.values(), *chosen.larger_samples.values()])

    notes = [*links.notes, *chosen.left_out]
    if request.score is not None and not counts.cuts:
        cause = request.options_for_cells[0]
        notes.append(f"The score was put in cells, and not cut where it gains most, because of {cause}.")
    return Analysis(
        _counts=counts,
        problem=problem,
        results=chosen.results,
        recommended=chosen.recommended,
        tied=chosen.tied,
        _estimates=chosen.estimates,
        _more_data=chosen.larger_samples,
        _settings=settings,
        _notes=tuple(notes),
        _credit=credit,
        warnings=tuple(warnings),
        _refuted=bool(refuted),
        _details=Details(request.names, links.rising, links.falling, chosen.quick, chosen.worth_in_data),
        _chosen_set=chosen.chosen_set,
    )
