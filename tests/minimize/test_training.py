"""The joint search where samples are simulated: its training, its pool, and what its result says."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import binom

import predthresh_jax as pt
from predthresh_jax._devices import clock
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.choose import grid_nature
from predthresh_jax._minimize.descent import Descent
from predthresh_jax._minimize.joint import search as joint
from predthresh_jax._minimize.joint import training
from predthresh_jax._minimize.joint.pool import Pool
from predthresh_jax._problem.problem import spec_of

RISING = pt.States(increasing=True)
TWELVE = pt.Problem(range(12), 0.5, states=RISING, sample=pt.Stratified(20))
SQUARE = pt.Problem(list(np.ndindex(2, 3)), 0.7, sample=pt.Stratified(40))


def network(layers, frequencies, weights):
    first, second = layers
    return jax.nn.sigmoid(jnp.tanh(jnp.tanh(2 * frequencies - 1) @ first) @ second)


def untrained(cells):
    random = np.random.default_rng(0)
    return pt.Parametric(network, [random.normal(size=shape) / 4 for shape in [(cells, 32), (32, cells)]])


@pytest.mark.parametrize(
    ("change", "on_grid"),
    [
        ({"states": pt.States(increasing=True, mean=0.3)}, False),
        ({"states": pt.States(sparse=1), "missing": 0.1}, False),
        ({"states": pt.States(5, max_step=0.25)}, True),
        ({"states": pt.States(3, sparse=1)}, True),
    ],
    ids=repr,
)
def test_a_pool_stays_among_the_allowed_states(change, on_grid):
    spec = spec_of(replace(SQUARE, **change))
    grid = grid_nature(Evaluator.build(spec, pt.Cell(), Settings())).grid if on_grid else None
    pool = Pool(spec, grid, 256, np.random.default_rng(0))
    for progress in np.linspace(0, 1, 5):
        states, chances = pool.next_round(progress)
        pool.update(states.risks.var(1))
        least, most = (spec.space.sampled_ends(states.risks.T)[end].T for end in (0, -1))
        assert chances.sum() == pytest.approx(1) and len(chances) == len(states) == Pool.states_in_a_round(256)
        assert spec.region.contains(states.risks, 1e-9).all() and spec.space.shape.contains(states.risks).all()
        assert ((least - 1e-12 <= states.sampled) & (states.sampled <= most + 1e-12)).all()
        assert not on_grid or np.isin(states.risks, spec.levels[0]).all()


def test_a_pool_finds_the_worst_state_of_a_fixed_rule():
    def regrets(risks):
        return ((risks - 0.5).clip(0) - (risks - 0.5) * binom.sf(10, 20, risks)).mean(1)

    pool = Pool(spec_of(replace(TWELVE, states=pt.States())), None, 256, np.random.default_rng(0))
    for progress in np.linspace(0, 1, 40):
        pool.update(regrets(pool.next_round(progress)[0].risks))
    most = regrets(np.linspace(0, 1, 1001)[:, None]).max()
    assert regrets(pool.worst(1).risks)[0] > 0.99 * most and pool.regret > 0.9 * most


@pytest.mark.slow
@pytest.mark.parametrize("sample", [pt.Stratified([3, 10, 400]), pt.RandomSample(60), None], ids=repr)
def test_the_trainings_scores_estimate_the_true_regret(sample, monkeypatch):
    """With a rate of 0 the rule stays a kernel, whose regret the package gives by other code."""
    problem = pt.Problem(range(3), [0.9, 0.6, 0.5], [0.5, 0.3, 0.2], sample=sample)
    evaluator = Evaluator.build(spec_of(problem), pt.Kernel(np.eye(3) + 0.3), Settings())
    descent = Descent(optax.sgd(0.0), restarts=1, steps=20)
    trainer = training.Trainer(evaluator, training.plan_for(evaluator, descent, 1e7), descent, None, 0)
    rounds, next_round = [], trainer.pool.next_round
    monkeypatch.setattr(trainer.pool, "next_round", lambda progress: rounds.append(next_round(progress)) or rounds[0])
    monkeypatch.setattr(trainer.pool, "update", rounds.append)
    trainer.play_round(0.0)
    (states, _), scores = rounds
    trained = Evaluator.build(evaluator.spec, trainer.predictor, Settings(method="monte_carlo" if sample else "auto"))
    assert scores.mean() == pytest.approx(trained.values(states, trainer.thresholds).mean(), rel=0.03)


@pytest.mark.slow
def test_a_network_comes_near_the_best_rule():
    found = pt.search_jointly(TWELVE, untrained(12), over="set", time_limit=25, reproducible=True)
    afresh = pt.regret_bounds(TWELVE, found.predictor, found.thresholds, time_limit=10, seed=9, reproducible=True)
    assert afresh.value < 0.5 * pt.regret_bounds(TWELVE, pt.Cell()).value
    assert found.value == pytest.approx(afresh.value, rel=0.1) and found.status == "simulated lower bound"
    assert found.trace.shape[1] == 2 and len(found.trace) % 150 == 0 and not found.notes
    in_hardest = pt.regret(TWELVE, found.predictor, found.thresholds, found.hard_states[0])
    assert (np.diff(found.hard_states) > -1e-9).all() and in_hardest.value > 0.8 * found.value


@pytest.mark.slow
def test_a_busy_machine_says_that_the_start_came_back(monkeypatch):
    readings = iter(range(0, 10**9, 1000))
    monkeypatch.setattr(clock, "now", lambda: next(readings))
    start = untrained(12)
    with pytest.warns(pt.AccuracyWarning, match="no better rule than the predictor that it started from"):
        found = pt.search_jointly(TWELVE, start, over="set", time_limit=1)
    assert np.allclose(found.predictor.params[0], start.params[0])


def hurry_the_rivals(monkeypatch):
    """Leave the untuned rules no time for their searches, as a busy machine would, and hurry no other step."""
    search = joint.search

    def hurried(nature, descent):
        nature.budget = replace(nature.budget, deadline=-1.0)
        return search(nature, descent)

    monkeypatch.setattr(joint, "search", hurried)


@pytest.mark.slow
def test_a_hurried_rival_that_is_far_behind_changes_nothing(monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: 0.0)
    idle = pt.search_jointly(TWELVE, untrained(12), over="set", time_limit=4)
    hurry_the_rivals(monkeypatch)
    busy = pt.search_jointly(TWELVE, untrained(12), over="set", time_limit=4)
    assert np.array_equal(busy.trace, idle.trace) and np.array_equal(busy.hard_states, idle.hard_states)
    assert busy.value == idle.value and not busy.notes


@pytest.mark.slow
@pytest.mark.parametrize("people", [4, 400], ids=["exact gradients", "samples"])
def test_a_hurried_rival_that_may_matter_brings_a_note(people, monkeypatch):
    problem = pt.Problem(range(3), 0.5, states=RISING, sample=pt.Stratified(people))
    monkeypatch.setattr(clock, "now", lambda: 0.0)
    hurry_the_rivals(monkeypatch)
    with pytest.warns(pt.AccuracyWarning, match="a better rule may have been missed. Another run may give other"):
        found = pt.search_jointly(problem, over="set", time_limit=4, steps=20)
    assert not np.array_equal(found.predictor.weights, np.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["ridge", "lasso"])
def test_a_logits_penalty_is_tuned(penalty):
    """A penalty this large flattens the fit, which loses much when the risks are steep."""
    problem = pt.Problem(range(4), 0.6, states=pt.States(9, increasing=True), sample=pt.Stratified(3))
    start = pt.Logit("likelihood", **{penalty: 0.3})
    found = pt.search_jointly(problem, start, steps=40)
    tuned = found.predictor
    assert 0 < getattr(tuned, penalty) < 0.3 and tuned.ridge * tuned.lasso == 0
    assert found.value == pt.max_regret(problem, tuned, found.thresholds).value
    assert found.value < pt.search_thresholds(problem, start).value


@pytest.mark.slow
def test_a_slow_search_of_the_grid_gives_advice_first_and_a_bar(capsys, monkeypatch):
    problem = pt.Problem(range(3), 0.5, states=pt.States(5, increasing=True), sample=pt.Stratified(400))
    with pytest.warns(pt.AccuracyWarning, match="With over='set' it ends"):
        pt.search_jointly(problem, steps=2, progress=True)
    assert "%" in capsys.readouterr().err
    monkeypatch.setattr("predthresh_jax._minimize.joint.search.search", lambda *_: pytest.fail("The work began."))
    with warnings.catch_warnings(action="error"), pytest.raises(pt.AccuracyWarning, match="no time limit"):
        pt.search_jointly(problem)
