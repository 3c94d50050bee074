"""A quick look at a predictor on a fixed set of states, which is enough to show that most models cannot win."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predthresh_jax._calls.reporting import result_of
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.search.coordinates import Chart
from predthresh_jax._maximize.search.starts import alike_states, at_bounds, random_states
from predthresh_jax._maximize.search.terrains import moves_of
from predthresh_jax._maximize.verdict import Verdict
from predthresh_jax._minimize.candidates import fine_candidates
from predthresh_jax._problem.predictors.base import Predictor
from predthresh_jax._problem.results import Regret
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import Way

_QUICK_DRAWS = 2048  # behind a reported value, unless the user names a number
_RANDOM_STATES = 96
_RANKING = Draws(256, stream=6)  # a whole block, so that the fresh draws need no other program
_STEPS, _RATE = 300, 0.3  # of multiplicative weights on the states, for regrets of about 1


class Screened(NamedTuple):
    least: float  # about the least maximum regret that any thresholds have on these states
    results: dict[Way, Regret]  # lower bounds, for thresholds that were chosen against these states alone


def telling_states(spec: Spec, seed: int) -> np.ndarray:
    """Random ones, and ones in which all cells are alike. At the bounds, a wrong model is wrong every time."""
    random = np.random.default_rng(seed)
    if not spec.is_plain:
        return (chart := Chart(spec)).states(chart.starts(2 * _RANDOM_STATES, random))
    states = random_states(spec, moves := moves_of(spec), _RANDOM_STATES, random)
    return np.unique(np.vstack([alike_states(spec, moves)[::4], states, at_bounds(spec, moves, states[::4])]), axis=0)


def _game(table: np.ndarray, starts: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """A lower bound for any picks in `table[cells, candidates, states]`, and good picks."""
    cells, logs, least, tried = np.arange(len(table)), np.zeros(table.shape[-1]), 0.0, list(starts)
    mean_prior, by_state = np.zeros(len(logs)), np.ascontiguousarray(table.reshape(-1, len(logs)).T)
    for step in range(1, _STEPS + 1):
        prior = np.exp(logs - logs.max())
        mean_prior += (prior / prior.sum() - mean_prior) * 2 / (step + 1)
        expected = (np.array([prior, mean_prior], table.dtype) @ by_state).reshape(2, len(table), -1)
        now, mean = expected.argmin(-1)
        least, values = max(least, expected[1].min(-1).sum()), table[cells, now].sum(0)
        logs += _RATE * values / (values.max() or 1)
        tried += [now, mean]
    return least, min(tried, key=lambda picks: table[cells, picks].sum(0).max())


def screen(spec: Spec, predictor: Predictor, settings: Settings, states: np.ndarray) -> Screened:
    quick = replace(settings, draws=settings.draws or _QUICK_DRAWS, effort=replace(settings.effort, has_few_fits=True))
    evaluator = Evaluator.build(spec, predictor, quick)
    best, cells = spec.default_thresholds, np.arange(spec.cells)
    candidates = np.column_stack([best, np.tile(fine_candidates(spec)[0], (spec.cells, 1))])
    table = evaluator.table(states, candidates, _RANKING).astype(np.float32)
    picks = [0 * cells, 0 * cells + 1 + table[:, 1:].sum(0).max(1).argmin()]
    least, searched = _game(table, picks)
    ways: dict[Way, np.ndarray] = {"default": picks[0], "common": picks[1], "searched": searched}
    results = {}
    for way, chosen in ways.items():
        thresholds = candidates[cells, chosen]
        found = evaluator.evaluate(states[table[cells, chosen].sum(0).argmax()], thresholds)
        verdict = Verdict(found, upper=max(spec.most_regret(thresholds), found.value))
        results[way] = result_of(evaluator, thresholds, verdict, "set", ())
    return Screened(least, results)
