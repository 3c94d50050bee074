"""Plots of regret. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from predthresh_jax.plots._curves import regret_by_misspecification, regret_by_sample_size, regret_by_threshold
from predthresh_jax.plots._states import regret_surface, worst_state

__all__ = [
    "regret_by_misspecification",
    "regret_by_sample_size",
    "regret_by_threshold",
    "regret_surface",
    "worst_state",
]
