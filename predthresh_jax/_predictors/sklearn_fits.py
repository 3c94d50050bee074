"""Fit a scikit-learn model to one sample, as its user would: a row a person, in the order of their arrival."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sklearn
from sklearn.exceptions import ConvergenceWarning

from predthresh_jax._common import checks
from predthresh_jax._common.process_state import caught_warnings, seeded_generator
from predthresh_jax._errors import InputError
from predthresh_jax._predictors import sklearn_parts
from predthresh_jax._predictors.base import HostFit

_LIMIT_PEOPLE = 1e9  # the total row weight that stands for unlimited data, so that a fixed penalty fades
_TRIAL_PEOPLE = 600  # the size of a trial sample, which is fitted both as weighted rows and as a row a person
_LEAST_TRIAL_CELL = 8  # the least typical size of a cell in a trial sample
_PURE_PARTS = (0.0, 0.0, 0.5, 0.5, 1.0, 1.0)  # for each trial, the fraction of cells with one outcome and so one row
_SAME_FIT = 0.005  # the most that a trial's two fits may differ, since solvers stop short
_WHOLE = 1e-6  # a count within this fraction of its cell's size of a whole number is whole, even from float32
_SEEDS = 1 << 32  # the number of seeds that NumPy's global generator accepts


@dataclass(frozen=True)
class Fitting:
    """Fits clones of a scikit-learn model to samples, as a row for each person or as weighted rows.

    In its methods, `counts[cells, 2]` are the events and non-events, and a *row* is an index into the flattened counts.
    """

    model: Any
    seed: int
    covariates: Any  # an array [cells, features], or the user's DataFrame
    config: dict[str, Any] = field(default_factory=sklearn.get_config)  # the caller's, which other threads lack

    def _fit_rows(self, rows: np.ndarray, weights: np.ndarray | None, seed: int) -> HostFit:
        cells, is_other = np.divmod(rows, 2)
        if isinstance(self.covariates, np.ndarray):
            people = self.covariates[cells]
        else:
            people = self.covariates.iloc[cells].reset_index(drop=True)
        keywords = {}
        config = self.config
        if weights is not None:
            keywords = dict.fromkeys(sklearn_parts.weight_keywords(self.model), weights)
            config = config | {"enable_metadata_routing": False}
        with seeded_generator(seed), caught_warnings() as caught, sklearn.config_context(**config):
            fitted = sklearn.clone(self.model)
            fitted.fit(people, 1 - is_other, **keywords)
            risks = sklearn_parts.output_of(fitted, self.covariates.copy())
            has_threshold = sklearn_parts.has_unused_threshold(fitted, self.covariates.copy(), risks)
        if np.isnan(risks).any():
            raise InputError("it predicted NaN")
        converged = not any(issubclass(category, ConvergenceWarning) for category in caught)
        return HostFit(risks, converged, has_unused_threshold=has_threshold)

    def _fit_or_pool(self, counts: np.ndarray, rows: np.ndarray, weights: np.ndarray | None, seed: int) -> HostFit:
        """Fit the model to these rows, or predict the pooled frequency if the fit raises an error."""
        try:
            return self._fit_rows(rows, weights, seed % _SEEDS)
        except Exception as error:  # models refuse a sample with errors of every kind
            pooled = np.full(len(counts), counts[:, 0].sum() / counts.sum())
            has_both_outcomes = counts.sum(0).all()
            return HostFit(pooled, error=f"{type(error).__name__}: {error}".strip() if has_both_outcomes else None)

    def _to_people(self, counts: np.ndarray, order: int) -> HostFit:
        random = np.random.default_rng([self.seed, abs(order), *counts.ravel().tolist()])
        rows = np.repeat(np.arange(counts.size), counts.ravel())
        if order >= 0:
            rows = random.permutation(rows)
        elif order % 2:
            rows = rows[::-1]
        return self._fit_or_pool(counts, rows, None, int(random.integers(_SEEDS)))

    def _to_weights(self, counts: np.ndarray, order: int) -> HostFit:
        rows = np.flatnonzero(counts)
        return self._fit_or_pool(counts, rows, counts.ravel()[rows].astype(float), self.seed + abs(order))

    @cached_property
    def takes_weights(self) -> bool:
        """Whether the model treats `sample_weight` as frequency weights, judging by trial fits.

        It does not if it resamples rows, or counts them.
        """
        if sklearn_parts.is_known_to_count_rows(self.model):
            return False
        cells = len(self.covariates)
        random = np.random.default_rng(0)
        typical = max(_TRIAL_PEOPLE // cells, _LEAST_TRIAL_CELL)
        for pure_part in _PURE_PARTS:
            sizes = random.integers(typical // 2, 2 * typical, cells)
            is_pure = random.random(cells) < pure_part
            risks = np.where(is_pure, random.permutation(cells) % 2, random.uniform(0.1, 0.9, cells))
            events = random.binomial(sizes, risks)
            counts = np.column_stack([events, sizes - events])
            weighted = self._to_weights(counts, order=0)
            people = self._fit_or_pool(counts, np.repeat(np.arange(counts.size), counts.ravel()), None, self.seed)
            if people.error and not pure_part:
                raise InputError(f"model cannot be fitted to a trial sample of {sizes.sum()} people. {people.error}")
            if weighted.error != people.error or np.abs(weighted.risks - people.risks).max() > _SAME_FIT:
                return False
        return True

    def to_sample(self, frequencies: np.ndarray, sizes: np.ndarray, order: int) -> HostFit:
        counts = sizes[:, None] * np.column_stack([frequencies, 1 - frequencies])
        if (np.abs(counts - counts.round()) <= _WHOLE * sizes[:, None]).all():
            return self._to_people(counts.round().astype(int), order)
        if not self.takes_weights:
            raise InputError(
                f"frequencies is {checks.show(frequencies)}, which is no count of the cells' people, and "
                f"{type(self.model).__name__} cannot be fitted to weighted rows."
            )
        return self._to_weights(counts, order)

    def to_population(self, risks: np.ndarray, shares: np.ndarray, order: int) -> HostFit:
        fit = self._to_weights(_LIMIT_PEOPLE * shares[:, None] * np.column_stack([risks, 1 - risks]), order)
        if fit.error:
            raise InputError(f"model cannot be fitted in the limit at the risks {checks.show(risks)}. {fit.error}")
        return fit

    def to_each(self, is_limit: bool, samples: np.ndarray, orders: Sequence[int]) -> list[HostFit]:
        """Fit the model to each of `samples[samples, 2, cells]`, which are frequencies and weights.

        `orders` seed the model and the shuffling of rows. With `is_limit`, the samples are risks and population shares.
        """
        fit = self.to_population if is_limit else self.to_sample
        return [
            fit(frequencies, weights, int(order)) for (frequencies, weights), order in zip(samples, orders, strict=True)
        ]
