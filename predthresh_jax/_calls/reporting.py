"""Turn a worst case into a result, with warnings where it could mislead."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import warn
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._evaluate.host_fits import HostFits
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._minimize.game import Choice
from predthresh_jax._minimize.tournament.rival import Rival
from predthresh_jax._results.coarseness import grid_notes
from predthresh_jax._results.results import Regret
from predthresh_jax.kernels._arrays import tie_tolerance

UNUSED_DRAWS = "No draws were needed, since the samples could be listed. method='monte_carlo' forces them."


def unused_draws(settings: Settings, results: Sequence[Regret]) -> tuple[str, ...]:
    if settings.draws is None or any(result.method == "monte_carlo" for result in results):
        return ()
    return (UNUSED_DRAWS,)


def announced(result: Regret, settings: Settings) -> Regret:
    """Issue a result's notes as warnings and return it, with one more note if `draws` was given but not used."""
    result = replace(result, notes=result.notes + unused_draws(settings, [result]))
    warn(result.notes)
    return result


def warn_of(results: Sequence[Regret], settings: Settings) -> None:
    """Issue the notes of all these results as warnings, for a call whose table or plot has no place for notes."""
    warn([*(note for result in results for note in result.notes), *unused_draws(settings, results)])


def _host_notes(host: HostFits, unfitted: float | None) -> list[str]:
    """Warnings about a model that is fitted outside JAX. `unfitted` is the chance of a sample that it cannot fit."""
    notes = []
    if host.first_error:
        chance = "" if unfitted is None else f" Their chance in this state is {unfitted:.3g}."
        notes.append(
            f"The model cannot be fitted to some samples, which get the pooled frequency in every cell.{chance} "
            f"It said: {host.first_error}"
        )
    if host.has_unused_threshold:
        notes.append(
            "The model has a threshold of its own, which is not used: its predict_proba is compared with thresholds. "
            "Give its threshold as thresholds."
        )
    if host.is_limit and host.is_random:
        notes.append("The model depends on its seed, and the limit draws nothing. The result is for Estimator's seed.")
    return notes


def fit_notes(fitter: Fitter, unconverged: int, unfitted: float | None = None) -> list[str]:
    """Warnings about the model's fits: failures, lack of convergence, and too little precision.

    `unconverged` counts fits. `unfitted` is the chance of a sample that the model cannot fit in the reported state, or
    None if there is no state.
    """
    notes = []
    if unconverged:
        notes.append(f"{unconverged:,} model fits did not converge; their last iterates were used.")
    if fitter.host:
        notes += _host_notes(fitter.host, unfitted)
    if fitter.model.needs_float64 and fitter.runtime.dtype != np.float64:
        notes.append(
            "In float32, a logit on several covariates can be far off for samples near separation. Confirm "
            "the result with a dtype of float64."
        )
    if fitter.model.snapshot and fitter.model.snapshot.loses_digits and fitter.runtime.dtype == np.float64:
        notes.append(
            "The predictor reads or returns float32 values, whose rounding may decide ties. Keep its constants in "
            "NumPy arrays, or pass them through Parametric."
        )
    return notes


def result_of(evaluator: Evaluator, thresholds: np.ndarray, found: WorstCase, over: str) -> Regret:
    """Build the public `Regret` from the worst case `found`, which this evaluator must already have evaluated."""
    worst = found.evaluation
    assert worst is not None
    report = worst.report
    notes = [*found.notes, *fit_notes(evaluator.sampler.fitter, report.unconverged, report.unfitted)]
    notes += [
        f"In float32, a prediction within {tie_tolerance(np.float32):g} of its threshold is a tie, which is too "
        f"coarse for the threshold {threshold:.6g}. Use a dtype of float64."
        for threshold in evaluator.blurred_thresholds(thresholds)[:1]
    ]
    return Regret(
        value=found.value,
        state=worst.state,
        by_cell=worst.by_cell,
        thresholds=thresholds,
        treated=worst.treated,
        method=evaluator.sampler.method,
        over=over,
        predictor=evaluator.predictor,
        std_error=found.std_error,
        upper=None if np.isinf(found.upper) else found.upper,
        upper_is_simulated=found.upper_is_simulated,
        proven=found.proven,
        welfare=worst.welfare,
        sampled=worst.sampled,
        unconverged=report.unconverged,
        notes=tuple(dict.fromkeys(notes)),
        states_tried=found.search.states,
        hardly_searched=found.hardly_searched,
        restarts=found.search.restarts,
        restarts_near_best=found.search.near_best,
        _in_the_limit=evaluator.spec.sample is None,
        _covariates=evaluator.spec.covariates_in_words,
    )


def reported(choice: Choice, *, users_own: bool = False) -> Regret:
    """Find the worst case of the chosen thresholds, and return it as a `Regret`, with notes if the grid is coarse.

    `users_own` says that the user gave the thresholds, so the grid must be fine enough for them as well as break-even.
    """
    nature = choice.nature
    thresholds = choice.thresholds
    coarse = grid_notes(nature.spec, thresholds if users_own else None) if nature.over == "grid" else []
    found = choice._replace(notes=(*coarse, *choice.notes)).verdict()
    return replace(result_of(nature.evaluator, thresholds, found, nature.over), trace=choice.trace)


def result_of_rival(rival: Rival) -> Regret:
    """The worst case found over the set for one of several competing rules, as a `Regret`."""
    evaluator, found = rival.evaluated()
    result = result_of(evaluator, rival.thresholds, found, "set")
    return replace(result, method="no_data") if evaluator.spec.sample is None else result
