"""The joint search's objective: chunks change no number, and keep its memory small."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import expit

import predthresh_jax as pt
from predthresh_jax._devices import runtime
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._minimize import smoothed
from predthresh_jax._minimize.joint import joint_descent
from predthresh_jax._minimize.smoothed import Samples, Setting, SmoothedRegrets, Tuned, samples_in
from predthresh_jax._predictors.base import tuning_of
from predthresh_jax._problem.problem import spec_of

WIDTH = 0.05


def shrunk(pull, frequencies, weights, covariates):
    return (1 - pull) * frequencies + pull * (weights @ frequencies) / weights.sum()


def plain_regrets(setting, pull, thresholds):
    """In NumPy, for U = 0.5 and three equal shares."""
    frequencies, weights, factors, _ = setting.samples
    pooled = (weights * frequencies).sum(0) / weights.sum(0)
    margins = (1 - pull) * frequencies + pull * pooled - thresholds[:, None, None]
    treated = expit(margins / WIDTH - np.log1p(0.001 / WIDTH)).mean(-1)
    if factors is not None:
        treated = treated @ np.einsum("as,bs->abs", *factors).reshape(treated.shape[1], -1)
    gain = (setting.risks - 0.5) / 3
    return (gain.clip(0) - gain * treated).sum(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "chunk_bytes"),
    [(None, 2000), (pt.Stratified([4, 2, 6]), 10_000), (pt.Stratified(50), 200_000), (pt.RandomSample(200), 20_000)],
    ids=["limit", "listed", "whole states", "parts of states"],
)
def test_chunks_give_the_plain_regrets_and_their_gradient(sample, chunk_bytes, monkeypatch, x64):
    monkeypatch.setattr(smoothed, "_WHOLE_BYTES", 0)
    monkeypatch.setattr(smoothed, "_CHUNK_BYTES", chunk_bytes)
    spec = spec_of(pt.Problem(range(3), 0.5, sample=sample))
    predictor = pt.Parametric(shrunk, 0.3)
    evaluator = Evaluator.build(spec, predictor, Settings(dtype="float64"))
    risks = np.random.default_rng(0).uniform(0.3, 0.7, (3, 11))
    setting = Setting(tuning_of(predictor, spec).fit, evaluator.stakes, 1.0, risks, samples_in(evaluator, risks, 1))
    thresholds = np.array([0.45, 0.5, 0.6])

    @jax.jit
    def with_slope(pull):
        def regrets(pull):
            return SmoothedRegrets(restarts=1, on_cpu=False)(setting, Tuned([pull], thresholds), jnp.array(WIDTH))

        return regrets(pull), jax.grad(lambda pull: regrets(pull).sum())(pull)

    found, slope = with_slope(0.3)
    rise = plain_regrets(setting, 0.3 + 1e-6, thresholds) - plain_regrets(setting, 0.3 - 1e-6, thresholds)
    assert "scan" in str(with_slope.trace(0.3).jaxpr)
    assert np.asarray(found) == pytest.approx(plain_regrets(setting, 0.3, thresholds), abs=1e-14)
    assert float(slope) == pytest.approx(rise.sum() / 2e-6, rel=1e-6)


def trained_network(start, frequencies, weights, covariates):
    def log_odds(params):
        slope, shift, output = params
        return (jnp.tanh(covariates[:, None] * slope + shift) * output).sum(1)

    def loss(params):
        return jnp.average(optax.sigmoid_binary_cross_entropy(log_odds(params), frequencies), weights=weights)

    trained = jax.lax.fori_loop(0, 100, lambda _, params: params - 0.05 * jax.grad(loss)(params), start)
    return jax.nn.sigmoid(log_odds(trained))


@pytest.mark.slow
@pytest.mark.parametrize("cells", [256, 4096])
def test_a_networks_descent_plans_under_8_gib(cells, monkeypatch):
    spec = spec_of(pt.Problem(range(cells), 0.5, sample=pt.RandomSample(10 * cells)))
    where = runtime.Runtime("float64")
    with where.scope():
        tuning = tuning_of(pt.Parametric(trained_network, np.ones((3, 6))), spec)
    drawn = jax.ShapeDtypeStruct((cells, 192, 128), float)
    setting = Setting(tuning.fit, spec.stakes, 1.0, np.zeros((cells, 192)), Samples(drawn, drawn, None))
    plans = []

    def plan_instead_of_running(program, shared, group):
        plans.append(program.jitted.lower(shared, group).compile().memory_analysis())

    monkeypatch.setattr(runtime.Program, "__call__", plan_instead_of_running)
    joint_descent(None, restarts=2, steps=150).run(
        where,
        SmoothedRegrets(restarts=2, on_cpu=False),
        setting,
        Tuned([np.ones((2, 3, 6))], np.ones((2, cells))),
        present=np.ones(192, bool),
        scale=0.1,
        widths=(0.03, 0.002),
        softness=(0.05, 0.01),
    )
    (plan,) = plans
    assert plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes < 8 << 30
