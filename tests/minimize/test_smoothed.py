"""The joint search's exact objective: chunks change no number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import predthresh_jax as pt
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._minimize.joint import smoothed
from predthresh_jax._minimize.joint.smoothed import Setting, SmoothedRegrets, Tuned, samples_in
from predthresh_jax._predictors.base import tuning_of
from predthresh_jax._problem.problem import spec_of

WIDTH = 0.05


def shrunk(pull, frequencies, weights, covariates):
    return (1 - pull) * frequencies + pull * (weights @ frequencies) / weights.sum()


def plain_regrets(setting, pull, thresholds):
    """In NumPy, for U = 0.5 and three equal shares."""
    frequencies, weights, factors = setting.samples
    pooled = (weights * frequencies).sum(0) / weights.sum(0)
    margins = (1 - pull) * frequencies + pull * pooled - thresholds[:, None]
    treated = expit(margins / WIDTH - np.log1p(0.001 / WIDTH))
    if factors is not None:
        treated = treated @ np.einsum("as,bs->abs", *factors).reshape(treated.shape[1], -1)
    gain = (setting.risks - 0.5) / 3
    return (gain.clip(0) - gain * treated).sum(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "chunk_bytes"),
    [(None, 2000), (pt.Stratified([4, 2, 6]), 10_000), (pt.RandomSample(4), 10_000)],
    ids=["limit", "listed", "random sizes"],
)
def test_chunks_give_the_plain_regrets_and_their_gradient(sample, chunk_bytes, monkeypatch, x64):
    monkeypatch.setattr(smoothed, "_WHOLE_BYTES", 0)
    monkeypatch.setattr(smoothed, "_CHUNK_BYTES", chunk_bytes)
    spec = spec_of(pt.Problem(range(3), 0.5, sample=sample))
    predictor = pt.Parametric(shrunk, 0.3)
    evaluator = Evaluator.build(spec, predictor, Settings(dtype="float64"))
    risks = np.random.default_rng(0).uniform(0.3, 0.7, (3, 11))
    setting = Setting(tuning_of(predictor, spec).fit, evaluator.stakes, 1.0, risks, samples_in(evaluator, risks))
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
