"""Treatment rules on the counts of events, and their files: a table of samples, critical counts, or a fitted model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._common import checks
from predthresh_jax._common.placement import on_the_host
from predthresh_jax._common.storage import load_archive, save_archive
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._predictors.base import Model, Predictor, run
from predthresh_jax._predictors.blocks import Block, Lookup, chance_of_b, lookup_of, needed_events
from predthresh_jax._problem.spec import Spec
from predthresh_jax._rules.recipe import RECIPE_NAMES, Recipe, stored_recipe
from predthresh_jax._types import Numbers, StrPath
from predthresh_jax.kernels._arrays import broadcasting, precision_scope
from predthresh_jax.kernels._dice import treat
from predthresh_jax.kernels._regret import decide

_TABLE_VERSION = 1
_TABLE_NAMES = ("sizes", "probabilities")
_CUTS_VERSION = 2
_CUTS_NAMES = ("sizes", "block_lengths", "cells", "classes", "edges", "needed")
_RECIPE_VERSION = 3
_RANDOMISED_VERSION = 4  # a recipe with widths, which an earlier release must not read without them
_MOST_PROBABILITIES = 1 << 25  # the largest table of probabilities to list
_CHUNK_NUMBERS = 1 << 18  # the limit on samples × cells that a rule fits at once
_FEW_SAMPLES = 16  # a call on at most this many samples uses its own small program


@dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """A possibly randomised rule. Calling it on counts gives the probability of B in each cell.

    `optimal_rule` finds one. It is a statistical decision function in Wald's sense (section 1), and needs no
    prediction or threshold. The paper has no equation for it.

    Args:
        sizes: `[designs, cells]`, each set of cell sizes that it covers. A stratified sample has one row.
        probabilities: The chance of B `[samples, cells]`, design by design, the last cell's count changing fastest.

    Examples:
        >>> import predthresh_jax as pt
        >>> rule = pt.Rule(sizes=[[2]], probabilities=[[0.0], [0.5], [1.0]])
        >>> rule([1]).tolist()
        [0.5]
    """

    sizes: np.ndarray
    probabilities: np.ndarray

    def __post_init__(self) -> None:
        sizes = checks.whole("sizes", self.sizes, 0, max_axes=2)
        probabilities = checks.in_range("probabilities", self.probabilities, max_axes=2)
        if sizes.ndim != 2 or probabilities.shape != (np.prod(sizes + 1, 1).sum(), sizes.shape[1]):
            raise InputError(
                f"probabilities has shape {probabilities.shape}; it needs a row for each sample that sizes allows."
            )
        checks.assign(self, sizes=sizes, probabilities=probabilities)

    def __call__(self, events: Numbers, sizes: Numbers | None = None) -> np.ndarray:
        """The probability of B in each cell, after seeing a sample.

        Args:
            events: `[..., cells]`, the number of events in each cell, for one sample or many.
            sizes: `[cells]`, the observed cell sizes. Only a rule for a random sample needs them.

        Returns:
            Probabilities of the same shape as `events`.

        Examples:
            >>> import predthresh_jax as pt
            >>> rule = pt.Rule(sizes=[[2]], probabilities=[[0.0], [0.5], [1.0]])
            >>> rule([[0], [2]]).tolist()
            [[0.0], [1.0]]
        """
        cells = self.sizes.shape[1]
        if sizes is None and len(self.sizes) > 1:
            raise InputError("sizes is None; a rule for a random sample needs the observed cell sizes.")
        sizes = self.sizes[0] if sizes is None else checks.per_cell("sizes", checks.whole("sizes", sizes, 0), cells)
        design = np.flatnonzero((self.sizes == sizes).all(1))
        if not design.size:
            covered = f"sizes that sum to {self.sizes[0].sum()}" if len(self.sizes) > 1 else self.sizes[0].tolist()
            raise InputError(f"sizes is {checks.show(sizes)}; the rule is for {covered}.")
        return self._treat(self._counts(events, sizes), int(design[0]))

    def _counts(self, events: Numbers, sizes: np.ndarray) -> np.ndarray:
        counts = checks.whole("events", events, 0, max_axes=None)
        if counts.shape[-1:] != sizes.shape or (counts > sizes).any():
            raise InputError(
                f"events is {checks.show(counts)}; it needs one count a cell, at most {checks.show(sizes)}."
            )
        return counts

    def _treat(self, counts: np.ndarray, design: int) -> np.ndarray:
        sizes = self.sizes[design]
        strides = [math.prod((sizes[cell + 1 :] + 1).tolist()) for cell in range(len(sizes))]
        return self.probabilities[np.prod(self.sizes[:design] + 1, 1).sum() + counts @ strides]

    def _stored(self) -> tuple[int, dict[str, np.ndarray]]:
        """The version of the file format, and the arrays to save in the file."""
        return _TABLE_VERSION, {"sizes": self.sizes, "probabilities": self.probabilities}

    def save(self, path: StrPath) -> None:
        """Write the rule to a file that `Rule.load` reads.

        Args:
            path: The file to write.

        Examples:
            >>> import tempfile
            >>> import predthresh_jax as pt
            >>> rule = pt.Rule(sizes=[[2]], probabilities=[[0.0], [0.5], [1.0]])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     rule.save(f"{folder}/rule.npz")
            ...     pt.Rule.load(f"{folder}/rule.npz").sizes.tolist()
            [[2]]
        """
        save_archive(path, "rule", *self._stored())

    @classmethod
    def load(cls, path: StrPath) -> "Rule":
        """Read a rule that `save` wrote.

        Args:
            path: The file to read.

        Returns:
            The `Rule` or `CutRule` that was saved.

        Examples:
            >>> import tempfile
            >>> import predthresh_jax as pt
            >>> rule = pt.Rule(sizes=[[2]], probabilities=[[0.0], [0.5], [1.0]])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     rule.save(f"{folder}/rule.npz")
            ...     pt.Rule.load(f"{folder}/rule.npz")([1]).tolist()
            [0.5]
        """
        names = {
            _TABLE_VERSION: _TABLE_NAMES,
            _CUTS_VERSION: _CUTS_NAMES,
            _RECIPE_VERSION: RECIPE_NAMES,
            _RANDOMISED_VERSION: (*RECIPE_NAMES, "widths"),
        }
        stored = load_archive(path, "rule", names)
        if stored["version"] == _TABLE_VERSION:
            return Rule(stored["sizes"], stored["probabilities"])
        try:
            if stored["version"] in (_RECIPE_VERSION, _RANDOMISED_VERSION):
                return FittedRule(stored_recipe(stored))
            return CutRule(stored["sizes"], _blocks_in(stored))
        except (ValueError, TypeError, LookupError) as error:
            raise InputError(f"{path} is damaged: {error}.") from error

    def __repr__(self) -> str:
        samples, cells = self.probabilities.shape
        return f"A rule that gives the probability of B in {cells} cells for each of {samples:,} samples."


def _fit(lookup: Lookup, sizes: Array, frequencies: Array, weights: Array) -> Array:
    events = jnp.round(frequencies * sizes[:, None])
    return chance_of_b(events, needed_events(lookup, events))


class CutRule(Rule, Predictor):
    """A rule that gives a cell B once its events reach a number, which may depend on other cells' counts.

    So more events in a cell never move it from B to A. `optimal_rule(problem, over="set")` makes these, as its
    answer to problem 16. One that never randomises is also a predictor, of 0 for A and 1 for B.

    Args:
        sizes: The number of people sampled in each cell.
        blocks: The tables of events needed, one for each group of cells whose counts are read together.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0], welfare=0.8, sample=pt.Stratified(100))
        >>> rule = pt.optimal_rule(problem, over="set").deterministic
        >>> rule.explain([25])
        ['B, since 25 events reach the 20 needed']
    """

    _blocks: tuple[Block, ...]
    _lookup: Lookup

    def __init__(self, sizes: Numbers, blocks: Sequence[Block]) -> None:
        checked = checks.whole("sizes", sizes, 0)[None]
        checks.assign(self, sizes=checked, _blocks=tuple(blocks), _lookup=lookup_of(blocks))

    @property
    def probabilities(self) -> np.ndarray:  # type: ignore[override]
        """The probability of B `[samples, cells]` for every possible sample, if they are few enough to list."""
        if (samples := math.prod((self.sizes[0] + 1).tolist())) * self.sizes.size > _MOST_PROBABILITIES:
            raise TooLargeError(
                f"The rule has {checks.magnitude(samples)} samples, too many to list. Call it on counts."
            )
        return self(np.indices(self.sizes[0] + 1).reshape(self.sizes.size, -1).T)

    @property
    def is_deterministic(self) -> bool:
        """Whether every probability of B is 0 or 1."""
        return not (self._lookup.needed % 1).any()

    def needed(self, events: Numbers) -> np.ndarray:
        """The count of events that each cell needs to get B, given the other cells' counts in `events[..., cells]`.

        A fraction randomises: 4.25 gives B for 5 events, and with probability 0.75 for 4.
        """
        counts = self._counts(events, self.sizes[0])
        return self._needed(counts.reshape(-1, self.sizes.size)).reshape(counts.shape)

    def _needed(self, counts: np.ndarray) -> np.ndarray:
        return needed_events(self._lookup, counts.T).T

    def _treat(self, counts: np.ndarray, design: int) -> np.ndarray:
        return chance_of_b(counts, self.needed(counts))

    def explain(self, events: Numbers) -> list[str]:
        """Each cell's treatment and the reason for it, given one sample's `events[cells]`."""
        counts = self._counts(events, self.sizes[0])
        if counts.ndim != 1:
            raise InputError(f"events has shape {counts.shape}; explain takes one sample, with a count for each cell.")
        return self._reasons(counts)

    def _reasons(self, counts: np.ndarray) -> list[str]:
        given = [", given the other cells" if strides.any() else "" for strides in self._lookup.strides]
        cells = zip(counts.tolist(), self.needed(counts).tolist(), self.sizes[0].tolist(), given, strict=True)
        return [_reason(count, needed, size) + others for count, needed, size, others in cells]

    def _stored(self) -> tuple[int, dict[str, np.ndarray]]:
        edges = [each for block in self._blocks for each in block.edges]
        return _CUTS_VERSION, {
            "sizes": self.sizes[0],
            "block_lengths": np.array([len(block.cells) for block in self._blocks]),
            "cells": np.concatenate([block.cells for block in self._blocks]),
            "classes": np.array([len(each) + 1 for each in edges]),
            "edges": np.concatenate(edges),
            "needed": np.asarray(self._lookup.needed),
        }

    def _bind(self, spec: Spec) -> Model:
        if spec.sizes is None or not spec.sizes.is_fixed or not np.array_equal(spec.fit_weights, self.sizes[0]):
            raise InputError(
                f"The rule is for Stratified({checks.show(self.sizes[0])}), but sample is {spec.sample!r}."
            )
        return self._model()

    def _model(self) -> Model:
        return Model(Partial(_fit, self._lookup, self.sizes[0].astype(float)), cost=2, blocks=self._blocks)

    def _check_for_users(self) -> None:
        if not self.is_deterministic:
            raise InputError("predictor is a rule that randomises. Use the deterministic version of the optimal rule.")

    def _name(self) -> str:
        return "optimal rule"

    def __repr__(self) -> str:
        kind = "deterministic" if self.is_deterministic else "randomised"
        return f"A {kind} rule that cuts each cell's count of events, for cells of {checks.show(self.sizes[0])}."


_run = jax.jit(broadcasting(run))


def _decided(fit: Partial, thresholds: Array, frequencies: Array, weights: Array) -> tuple[Array, Array]:
    """Fit and apply the thresholds. Return the decisions (1 for B, 0 for A), and whether each fit converged."""
    predictions, converged = run(fit, frequencies, weights)
    return decide(predictions, thresholds[:, None]).astype(frequencies.dtype), converged


class FittedRule(CutRule):
    """A rule that fits a predictor to all the counts. The events that a cell needs follow from that fit."""

    _recipe: Recipe
    _fitted: Model

    def __init__(self, recipe: Recipe) -> None:
        sizes = checks.whole("sizes", recipe.spec.fit_weights, 0)[None]
        checks.assign(self, sizes=sizes, _recipe=recipe, _fitted=recipe.predictor._bind(recipe.spec))

    @property
    def is_deterministic(self) -> bool:
        """Whether every probability of B is 0 or 1."""
        return self._fitted.dice is None

    def _check_for_users(self) -> None:
        """Allow this rule as a predictor even if it randomises, since its model randomises in the same way."""

    def _predictions(self, counts: np.ndarray) -> np.ndarray:
        """The predicted risks `[samples, cells]` from the counts of events `[samples, cells]`."""
        sizes = self.sizes[0]
        at_once = _FEW_SAMPLES if len(counts) <= _FEW_SAMPLES else min(_CHUNK_NUMBERS // len(sizes), 256)
        if self._fitted.calls_back:  # a Python callback would fit the padding too
            at_once = 1
        predictions = np.empty(counts.shape)
        with precision_scope(np.float64), on_the_host(self._fitted.calls_back):
            fit = jax.device_put(self._fitted.fit)
            for start in range(0, len(counts), at_once):
                samples = np.arange(start, start + at_once).clip(max=len(counts) - 1)
                predictions[samples] = _run(fit, (counts[samples] / sizes.clip(1)).T, 1.0 * sizes[:, None])[0].T
        return predictions

    def _treat(self, counts: np.ndarray, design: int) -> np.ndarray:
        predictions = self._predictions(counts.reshape(-1, self.sizes.size)).reshape(counts.shape)
        return self._chances(predictions)

    def _chances(self, predictions: np.ndarray) -> np.ndarray:
        """The probability of B in each cell, given `predictions[..., cells]`."""
        by_sample = predictions.reshape(-1, self.sizes.size).T
        chances = treat(self._fitted.dice, by_sample, self._recipe.thresholds[:, None])
        return chances.T.reshape(predictions.shape).astype(float)

    def _needed(self, counts: np.ndarray) -> np.ndarray:
        """The fewest events that give each cell any chance of B, with the others' counts fixed, found by bisection."""
        sizes = self.sizes[0]
        is_own = np.eye(self.sizes.size, dtype=bool)
        needed = np.empty(counts.shape)
        for sample, others in enumerate(counts):
            too_few = np.full(len(sizes), -1)
            enough = sizes + 1
            while (is_open := enough - too_few > 1).any():
                middle = ((too_few + enough) // 2).clip(0)
                is_enough = self._treat(np.where(is_own, middle, others), 0).diagonal() > 0
                enough = np.where(is_open & is_enough, middle, enough)
                too_few = np.where(is_open & ~is_enough, middle, too_few)
            needed[sample] = enough
        return needed

    def _reasons(self, counts: np.ndarray) -> list[str]:
        predictions = self._predictions(counts[None])[0]
        return self._recipe.reasons(predictions, self._chances(predictions))

    def _stored(self) -> tuple[int, dict[str, np.ndarray]]:
        return _RECIPE_VERSION if self.is_deterministic else _RANDOMISED_VERSION, self._recipe.arrays()

    def _model(self) -> Model:
        fitted = self._fitted
        thresholds = self._recipe.thresholds
        if fitted.dice is not None:
            return fitted._replace(dice=fitted.dice._replace(thresholds=thresholds))
        if fitted.own_thresholds is not None:  # it predicts 0 or 1 already
            return fitted
        fit = Partial(_decided, fitted.fit, thresholds)
        return fitted._replace(
            fit=fit, own_thresholds=thresholds, affine=False, own_frequency=False, is_regression=False, curve=None
        )

    def __repr__(self) -> str:
        kind = "deterministic" if self.is_deterministic else "randomised"
        return f"A {kind} rule that {self._recipe.summary}, for cells of {checks.show(self.sizes[0])}."


def _reason(count: int, needed: float, size: int) -> str:
    def events_that(if_one: str, if_several: str) -> str:
        return f"1 event {if_one}" if count == 1 else f"{count:,} events {if_several}"

    if needed == 0:
        return "B, whatever its own events"
    if needed > size + 1 - 1e-9:
        return "A, whatever its own events"
    if count >= needed:
        return f"B, since {events_that('reaches', 'reach')} the {math.ceil(needed):,} needed"
    if count + 1 > needed:
        return f"B with probability {count + 1 - needed:.3g}, since {events_that('is', 'are')} on the boundary"
    return f"A, since {events_that('falls', 'fall')} short of the {math.ceil(needed):,} needed"


def _blocks_in(stored: Mapping[str, np.ndarray]) -> list[Block]:
    """Rebuild a `CutRule`'s tables of events needed from a file's arrays, or raise `ValueError` if they conflict."""
    sizes, lengths, cells, classes, edges, needed = (stored[name] for name in _CUTS_NAMES)
    if sorted(cells) != list(range(len(sizes))) or lengths.sum() != len(cells) or (classes - 1).sum() != len(edges):
        raise ValueError("its cells and classes do not match")
    all_edges = np.split(edges, (classes - 1).cumsum()[:-1])
    blocks = []
    for places in np.split(np.arange(len(cells)), lengths.cumsum()[:-1]):
        tables = []
        for place in places:
            shape = np.where(places == place, 1, classes[places])
            table, needed = np.split(needed, [shape.prod()])
            if not ((table >= 0) & (table <= sizes[cells[place]] + 1)).all() or (np.diff(all_edges[place]) <= 0).any():
                raise ValueError("a count is out of range")
            tables.append(table.reshape(shape))
        blocks.append(Block(cells[places], tuple(all_edges[place] for place in places), tuple(tables)))
    return blocks
