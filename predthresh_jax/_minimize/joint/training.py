"""The planner's side of adversarial training: stochastic gradient descent on smoothed regret, against nature's pool.

Each step draws a batch of states by their weights, and one sample from each. One compiled program takes a descent's
steps and then scores the rule in the whole pool. It runs in float32, since it only proposes a rule.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.tree_util import Partial

from predthresh_jax._common.placement import Work
from predthresh_jax._devices.runtime import Runtime, narrowed
from predthresh_jax._evaluate.chunks import Grid
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._minimize.descent import Descent, gradient_step
from predthresh_jax._minimize.joint.pool import Pool
from predthresh_jax._predictors.base import Predictor, Tuning, run, tuning_of
from predthresh_jax._types import PyTree
from predthresh_jax.kernels._arrays import AnyArray, SameArray, namespace
from predthresh_jax.kernels._dice import smooth_treat, treat
from predthresh_jax.kernels._draws import rough_counts
from predthresh_jax.kernels._regret import Stakes, cell_regrets, margins
from predthresh_jax.kernels._seeds import key_of, seeds_from

_LEAST_RISK = 1e-6  # within this of 0 or 1, `_log_odds` departs from the log odds so as to stay finite
_WIDTHS = (1.0, 0.3)  # the width of the smoothed decision in log odds, at the start and at the end
_WIDE_MARGIN = 1.0  # if the harmonic mean margin in log odds is below this, those widths shrink with its square
_LEAST_MARGIN = 0.01  # added to each margin, so that a tie does not decide that mean
_RAMP_WIDTHS = (0.03, 0.002)  # the widths in units of risk, for a rule that randomises and so is nearly smooth
_RATE = 0.003  # the default optimiser's learning rate
_WARM_UP = 10  # steps of each descent, in which that rate is reached
_LAST_RATE = 0.02  # the factor on the optimiser's steps at the end of the training's cosine decay
_FARTHEST_THRESHOLD = 4.0  # the limit in log odds from break-even, since a bias and a threshold can drift together

_POOL = 8  # the pool's size, as a multiple of the batch
_LEAST_POOL = 256
_MOST_POOL_RISKS = 1 << 23  # the most states × cells, since the host must mutate and send them in each round
_DRAWS = 8  # samples that estimate the regret in each state after a descent
_USUAL_BATCH = 256  # states in a step on a CPU
_LEAST_BATCH = 16
_WIDEST_BATCH = 1024
_ACCELERATOR_WIDTH = 16  # an accelerator multiplies the batch and the work by this
_FEWEST_ROUNDS = 60  # a slow model gets narrower batches before it gets fewer rounds than this
_ROUNDS_A_STEP = 4  # the most rounds for each step of a descent. More work then makes the batches wider.
_GRADIENT_COST = 3  # the cost of a gradient, in fits of the model
_DRAW_COST = 1.0  # the cost in linear fits of drawing one cell's count
_LEAST_FIT_COST = 0.6  # the least cost in linear fits for one cell, which is that of its smoothed decision
_SLOW_FIT = 4  # a model that costs more linear fits than this for each cell gets all the work, even with few parameters
_MANY_PARAMETERS = 4000  # a quick model with fewer converges sooner, and gets only a fraction of the work
_LEAST_WORK = 0.25  # the least such fraction
_PARAMETERS_A_FIT = 1000  # the parameters that a network multiplies by in the time of a linear fit


class Tuned(NamedTuple):
    """The variables that the training optimises: the predictor's parameters and the thresholds."""

    params: PyTree
    log_odds: AnyArray  # [cells]: the log odds of each threshold, taken as a fraction of the highest possible one


class _Task(NamedTuple):
    """The model and the welfare, which stay fixed during the training."""

    fit: Partial  # from (params, frequencies, weights) to predictions
    dice: Partial | None
    stakes: Stakes
    highest_threshold: float
    break_even: np.ndarray  # [cells], in the units of `Tuned.log_odds`


class _Round(NamedTuple):
    """The inputs that the host sends to the device for one round of gradient steps."""

    tuned: Tuned
    risks: np.ndarray  # [cells, states]
    sampled: np.ndarray
    picks: np.ndarray  # [steps, batch]: the states of each step
    weights: np.ndarray  # [cells, 1], or many draws of the cell sizes if those are random
    seed: np.ndarray
    progress: float  # how far the whole training has come, from 0 to 1
    scale: float  # a typical regret, by which the objective is divided


class _Design(NamedTuple):
    """The static arguments for which the training program is compiled."""

    most_people: int  # the most observations in a cell, or 0 with unlimited data
    takes_seeds: bool
    draws: int


def _log_odds(risks: SameArray) -> SameArray:
    """The log odds of `risks`, altered very near 0 and 1 so as to be finite and increasing for any real number."""
    xp = namespace(risks)
    return xp.arcsinh(risks / (2 * _LEAST_RISK)) - xp.arcsinh((1 - risks) / (2 * _LEAST_RISK))


def _falling(ends: tuple[float, float], progress: Array) -> Array:
    return ends[0] * (ends[1] / ends[0]) ** progress


def _treated(task: _Task, tuned: Tuned, predictions: Array, progress: Array | None) -> Array:
    """The chance of B, `[cells, offsets, batch]`, given the predictions.

    The decision is smoothed, less so as `progress` goes from 0 to 1. With None it is not smoothed at all.
    """
    thresholds = task.highest_threshold * jax.nn.sigmoid(tuned.log_odds)
    cuts = (thresholds[:, None] - task.stakes.offsets)[..., None]
    dice = None if task.dice is None else task.dice(tuned.params)
    if progress is None:
        return treat(dice, predictions[:, None], cuts).astype(predictions.dtype)
    if dice is not None:
        return smooth_treat(dice, predictions[:, None], cuts, _falling(_RAMP_WIDTHS, progress))
    margin = _log_odds(margins(predictions, 0.0))[:, None] - _log_odds(cuts)
    # A network widens its margins as it learns. An estimate of risk cannot, and so needs a narrower step.
    typical = lax.stop_gradient(1 / (1 / (jnp.abs(margin) + _LEAST_MARGIN)).mean())
    margin /= _falling(_WIDTHS, progress) * jnp.minimum(typical / _WIDE_MARGIN, 1) ** 2
    # A sigmoid's gradient would vanish where the rule is confidently wrong. This step has heavier tails.
    return (1 + margin * lax.rsqrt(4 + margin**2)) / 2


class _Batch(NamedTuple):
    """A training batch: some states' risks, with one simulated sample from each."""

    risks: Array  # [cells, batch]
    frequencies: Array
    weights: Array  # the same, or [cells, 1]
    seeds: Array | None


def _drawn(design: _Design, given: _Round, states: Array, key: Array) -> _Batch:
    for_sizes, for_sample, for_model = jax.random.split(key, 3)
    weights = jnp.asarray(given.weights)
    if weights.shape[1] > 1:
        weights = jax.random.choice(for_sizes, weights, states.shape, axis=1)
    frequencies = jnp.asarray(given.sampled)[:, states]
    if design.most_people:
        uniforms = jax.random.uniform(for_sample, frequencies.shape, frequencies.dtype)
        frequencies = rough_counts(design.most_people, weights, frequencies, uniforms) / jnp.maximum(weights, 1)
    seeds = seeds_from(for_model, len(states)) if design.takes_seeds else None
    return _Batch(jnp.asarray(given.risks)[:, states], frequencies, weights, seeds)


def _regrets(task: _Task, tuned: Tuned, batch: _Batch, progress: Array | None) -> Array:
    predictions, _ = run(Partial(task.fit, tuned.params), batch.frequencies, batch.weights, batch.seeds)
    return cell_regrets(task.stakes, batch.risks, _treated(task, tuned, predictions, progress)).sum(0)


def _scan_batches(
    step: Callable[[PyTree, _Batch], tuple], start: PyTree, draw: Callable[..., _Batch], picks: AnyArray, key: Array
) -> tuple[PyTree, Array]:
    """Run `lax.scan` of `step` over batches, one drawn from the states in each row of `picks`.

    Each is drawn a step ahead. Otherwise XLA fuses the drawing into every use of the sample, and repeats it there.
    """
    keys = jax.random.split(key, len(picks) + 1)

    def with_next_batch(carry: tuple, coming: tuple) -> tuple[tuple, Array]:
        state, result = step(*carry)
        return (state, draw(*coming)), result

    first = draw(picks[0], keys[0])
    (end, _), results = lax.scan(with_next_batch, (start, first), (jnp.roll(picks, -1, 0), keys[1:]))
    return end, results


def _train(
    design: _Design, optimizer: optax.GradientTransformation, task: _Task, given: _Round
) -> tuple[Tuned, Array, Array]:
    """Run one round of stochastic gradient descent.

    Return the new parameters and thresholds, the objective at each step, and the unsmoothed regret in each state.
    """
    draw = partial(_drawn, design, given)
    for_steps, for_scores = jax.random.split(key_of(given.seed))
    progress = jnp.asarray(given.progress)
    rate = _LAST_RATE + (1 - _LAST_RATE) * (1 + jnp.cos(jnp.pi * progress)) / 2

    def step(carry: tuple[Tuned, optax.OptState], batch: _Batch) -> tuple[tuple, Array]:
        def objective(tuned: Tuned) -> Array:
            return _regrets(task, tuned, batch, progress).mean() / given.scale

        tuned, memory, value = gradient_step(optimizer, objective, *carry, rate)
        shift = jnp.clip(tuned.log_odds - task.break_even, -_FARTHEST_THRESHOLD, _FARTHEST_THRESHOLD)
        return (tuned._replace(log_odds=task.break_even + shift), memory), value * given.scale

    (tuned, _), trace = _scan_batches(step, (given.tuned, optimizer.init(given.tuned)), draw, given.picks, for_steps)

    def score(_: None, batch: _Batch) -> tuple[None, Array]:
        return None, _regrets(task, tuned, batch, progress=None)

    every_state = jnp.tile(jnp.arange(given.risks.shape[1]), design.draws).reshape(-1, given.picks.shape[1])
    _, scores = _scan_batches(score, None, draw, every_state, for_scores)
    return tuned, trace, scores.reshape(design.draws, -1).mean(0)


@cache
def default_optimizer() -> optax.GradientTransformation:
    return optax.adam(optax.linear_schedule(_RATE / _WARM_UP, _RATE, _WARM_UP), b2=0.95)


class Plan(NamedTuple):
    """The device, batch size, pool size and number of rounds with which each restart is trained."""

    runtime: Runtime
    batch: int
    pool: int
    rounds: int
    work_a_round: float  # the cost of one round of all the restarts, in linear fits on a CPU


def plan_for(evaluator: Evaluator, descent: Descent, work: float) -> Plan:
    """Choose the batch size, pool size and rounds so that training costs about `work` linear fits on a CPU."""
    cells = evaluator.spec.cells
    runtime = evaluator.runtime.in_float32().placed(Work(work))
    width = 1 if runtime.on_cpu else _ACCELERATOR_WIDTH
    parameters = sum(np.size(leaf) for leaf in jax.tree.leaves(evaluator.model.fit))
    fit = max(evaluator.model.likely_cost + parameters / _PARAMETERS_A_FIT, _LEAST_FIT_COST * cells)
    if fit <= _SLOW_FIT * cells:
        work *= np.clip(math.sqrt(parameters / _MANY_PARAMETERS), _LEAST_WORK, 1)
    draw = _DRAW_COST * cells
    column = descent.steps * (_GRADIENT_COST * fit + draw) + Pool.states_in_a_round(_POOL) * _DRAWS * (fit + draw)
    columns = width * work / descent.restarts / column  # the affordable batch size × rounds
    most_rounds = _ROUNDS_A_STEP * descent.steps
    wanted = min(max(width * _USUAL_BATCH, columns / most_rounds), columns / _FEWEST_ROUNDS)
    most = min(width * _WIDEST_BATCH, _MOST_POOL_RISKS / _POOL / cells, runtime.most_at_once)
    batch = 1 << int(math.log2(max(min(max(wanted, _LEAST_BATCH), most), 1)))
    rounds = int(np.clip(columns / batch, 1, most_rounds))
    return Plan(runtime, batch, max(_POOL * batch, _LEAST_POOL), rounds, descent.restarts * batch * column / width)


class Trainer:
    """One restart of adversarial training: a rule, and the pool of states that it is trained against."""

    def __init__(self, evaluator: Evaluator, plan: Plan, descent: Descent, grid: Grid | None, restart: int) -> None:
        spec = evaluator.spec
        self._spec = spec
        self._plan = plan
        self._descent = descent
        self._random = np.random.default_rng([evaluator.settings.seed, restart])
        self._batch = plan.batch  # which is halved if the device has no room
        with plan.runtime.scope():
            tuning = tuning_of(evaluator.predictor, spec)
        assert tuning is not None
        self._tuning: Tuning = tuning
        break_even = _log_odds(spec.default_thresholds / spec.highest_threshold)
        self._task = _Task(tuning.fit, tuning.dice, spec.stakes, spec.highest_threshold, break_even)
        takes_seeds = evaluator.model.takes_seeds
        people = 0 if spec.sizes is None else int(spec.sizes.likely_most.max())
        self._design = _Design(people, takes_seeds, _DRAWS if people or takes_seeds else 1)
        self._least_scale = 1e3 * evaluator.resolution
        self._tuned = Tuned(tuning.params, break_even)
        self.pool = Pool(spec, grid, plan.pool, self._random)
        self.trace: list[np.ndarray] = []  # the objective at each step of each descent

    @property
    def predictor(self) -> Predictor:
        return self._tuning.predictor(jax.tree.map(lambda leaf: np.asarray(leaf, float), self._tuned.params))

    @property
    def thresholds(self) -> np.ndarray:
        return self._spec.highest_threshold / (1 + np.exp(-np.asarray(self._tuned.log_odds, float)))

    def _weights(self) -> np.ndarray:
        sizes = self._spec.sizes
        if sizes is None or sizes.is_fixed:
            return self._spec.fit_weights[:, None]
        return sizes.draw(self._random, self._plan.pool).T.astype(float)

    def play_round(self, progress: float) -> None:
        """Take one round of gradient steps, then update nature's pool. `progress` runs from 0 to 1 over training."""
        states, chances = self.pool.next_round(progress)
        runtime = self._plan.runtime

        def attempt(batch: int) -> tuple[Tuned, np.ndarray, np.ndarray]:
            self._batch = batch
            given = _Round(
                self._tuned,
                states.risks.T,
                states.sampled.T,
                picks=self._random.choice(len(states), (self._descent.steps, batch), p=chances).astype(np.int32),
                weights=self._weights(),
                seed=self._random.integers(1 << 32, size=2, dtype=np.uint32),
                progress=progress,
                scale=max(self.pool.regret or self._spec.total_stake / 100, self._least_scale),
            )
            return runtime.run_once_if_room(_train, (self._design, self._descent.optimizer), self._task, given)

        self._tuned, trace, regrets = narrowed(self._batch, attempt)
        self.trace.append(trace)
        self.pool.update(np.nan_to_num(regrets.astype(float)))
