"""Closed-form results from the paper's sections 2 and 3, which need no search.

In a cell with share P, risk p and best threshold p#, B gains s (p − p#) over A, where
s = [U(A,0) − U(B,0)] + [U(B,1) − U(A,1)]. With welfare given as U_xB, s = 1 and p# = 1 − U_xB. Each formula
is written in these terms, with risks between l and u, so that it covers `Payoffs` and bounded risks.

Every call takes a `Problem`, ignores its grid, and raises `InputError` if the formula does not apply to it.
"""

from predthresh_jax.closed_forms._correct import best_common_threshold, correct_model, shifted_predictor
from predthresh_jax.closed_forms._misspecified import best_cells, marginal_two_cells, through_cells
from predthresh_jax.closed_forms._no_data import best_thresholds, best_treatment, no_data, risk_bounds

__all__ = [
    "best_cells",
    "best_common_threshold",
    "best_thresholds",
    "best_treatment",
    "correct_model",
    "marginal_two_cells",
    "no_data",
    "risk_bounds",
    "shifted_predictor",
    "through_cells",
]
