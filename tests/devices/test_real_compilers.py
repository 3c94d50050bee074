"""What XLA's own compilers for a T4 and a TPU v5e make of our programs. `make test-accelerators` runs these."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from accelerators import has_compiler, planned_for
from paper import design

import predthresh_jax as pt
from predthresh_jax._app.paper import experiment
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._minimize.descent import Descent
from predthresh_jax._minimize.joint import training
from predthresh_jax._problem.problem import spec_of

pytestmark = [
    pytest.mark.t4,
    pytest.mark.skipif(not has_compiler("t4"), reason="needs the T4's compiler"),
    pytest.mark.filterwarnings("ignore:Error reading persistent compilation cache"),  # which needs the device
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # from programs that return zeros
]
IN_ONE_PROCESS = pytest.mark.xdist_group("v5e")  # only one at a time may load libtpu
DEVICES = [  # and whether its programs are compiled, or only lowered to StableHLO
    pytest.param("t4", True, id="t4"),
    pytest.param("v5e", True, id="v5e", marks=[pytest.mark.v5e, IN_ONE_PROCESS]),
    pytest.param("v5e", False, id="v5e-only-lowered"),
]
MOST_GIB = {"t4": 5.5, "v5e": 7.8}  # half of what JAX gets, since two programs may be in flight
RISING, TWENTY = pt.States(increasing=True), pt.Stratified(20)
SQUARE = pt.Problem(list(np.ndindex(8, 8)), 0.5, states=pt.States(2, increasing=True), sample=TWENTY)


def sent_by(call, device="t4", run=False, compiles=True):
    """The programs on the accelerator, after the checks that all must pass. Only a compiler gives their memory."""
    with planned_for(device, run=run, compiles=compiles) as programs:
        call()
    sent = [program for program in programs if program.on_accelerator]
    for program in sent:
        assert not compiles or program.gib <= MOST_GIB[device], program.name
        assert all("HIGHEST, HIGHEST" in line for line in program.text.splitlines() if "dot_general %" in line)
        assert not re.search(r"stablehlo\.(custom_call|infeed|outfeed|send|recv)", program.text)  # no host, no LU
        assert device == "t4" or not re.search(r"[<x]f64>", program.text), program.name
    return sent


def network(frequencies, weights):
    """Each pair of cells has 64 hidden units."""
    pairs = jnp.tanh(frequencies[:, None, None] * frequencies[:, None] * jnp.arange(64.0))
    return jnp.einsum("abh,cbh->ac", pairs, pairs).mean(1) / pairs[0].size


LARGE = {
    "logit on 200 cells": lambda: pt.regret(pt.Problem(range(200), 0.5, sample=TWENTY), pt.Logit(), None, 0.4),
    "logit in the limit": lambda: pt.regret_bounds(pt.Problem(range(256), 0.5), pt.Logit()),
    "tree": lambda: pt.regret(
        pt.Problem(np.random.default_rng(0).random((200, 10)), 0.5, sample=TWENTY), pt.Tree(5), None, 0.4
    ),
    "a user's function": lambda: pt.regret(pt.Problem(range(128), 0.5, sample=TWENTY), network, None, 0.4),
}


@pytest.mark.parametrize("name", LARGE)
def test_large_fits_have_room(name):
    assert any(program.name.startswith("_fit") for program in sent_by(LARGE[name]))


TRAINED = {
    "boosting": (pt.Boosting(), (2,) * 12, pt.Stratified(1)),
    "boosting on many values": (pt.Boosting(depth=6), (64, 64), pt.Stratified(3)),
    "network": (pt.Network(), (2,) * 12, None),
    "deep network": (pt.Network((64, 64)), (16, 16, 16), pt.RandomSample(10_000)),
}


@pytest.mark.parametrize("name", TRAINED)
def test_varied_trained_models_are_searched_on_the_accelerator(name):
    model, levels, sample = TRAINED[name]
    problem = pt.Problem(list(np.ndindex(*levels)), 0.5, sample=sample)
    assert any(program.name == "_fit" for program in sent_by(lambda: pt.regret_bounds(problem, model, draws=256)))


def deep_network(layers, frequencies, weights):
    hidden = frequencies
    for matrix in layers:
        hidden = jnp.tanh(hidden @ matrix)
    return 0.5 + hidden


def trained_inside(start, frequencies, weights, covariates):
    """A network that takes 100 steps on each sample, from starting weights that are the parameters."""

    def log_odds(params):
        slope, shift, output = params
        return (jnp.tanh(covariates[:, None] * slope + shift) * output).sum(1)

    def loss(params):
        return jnp.average(optax.sigmoid_binary_cross_entropy(log_odds(params), frequencies), weights=weights)

    trained = jax.lax.fori_loop(0, 100, lambda _, params: params - 0.05 * jax.grad(loss)(params), start)
    return jax.nn.sigmoid(log_odds(trained))


TUNED = {
    "network": (30, TWENTY, pt.Parametric(deep_network, [np.ones((30, 64)), np.ones((64, 64)), np.ones((64, 30))])),
    "varied: wide network": (1024, TWENTY, pt.Parametric(deep_network, [np.ones((1024, 1024))] * 3)),
    "varied: trained inside": (4096, pt.RandomSample(40_000), pt.Parametric(trained_inside, np.ones((3, 6)))),
    "varied: ridge": (200, None, pt.Logit("likelihood", ridge=0.01)),
}


@pytest.mark.parametrize("name", TUNED)
def test_the_training_is_on_the_accelerator_and_has_room(name):
    cells, sample, model = TUNED[name]
    evaluator = Evaluator.build(spec_of(pt.Problem(range(cells), 0.5, states=RISING, sample=sample)), model, Settings())
    descent = Descent(training.default_optimizer(), restarts=2, steps=150)
    on_cpu = training.plan_for(evaluator, descent, 2e9)

    def one_round():
        placed = Evaluator.build(evaluator.spec, model, Settings())
        plan = training.plan_for(placed, descent, 2e9)
        assert plan.batch > on_cpu.batch or cells > 30
        training.Trainer(placed, plan, descent, None, 0).play_round(0.0)

    assert "_train" in {program.name for program in sent_by(one_round)}


def test_chunk_size_lowers_the_memory_of_the_fits():
    def most_for_a_fit(chunk_size):
        sent = sent_by(lambda: pt.max_regret(SQUARE, pt.Isotonic(), draws=512, chunk_size=chunk_size))
        return max(program.gib for program in sent if program.name == "_fit")

    assert most_for_a_fit(256) < 0.6 * most_for_a_fit(None)


@pytest.mark.parametrize(("device", "compiles"), DEVICES)
def test_the_tables_need_few_programs_and_keep_their_passes(device, compiles):
    tables = []
    sent = sent_by(lambda: tables.append(experiment.compute()), device, run=True, compiles=compiles)
    assert {"_make_states", "_fit", "_treat_chunk", "_worst_in_chunk"} <= {program.name for program in sent}
    assert len(sent) <= 10 and not any("stablehlo.scatter" in program.text for program in sent)
    assert tables[0].values == pytest.approx(experiment.compute().values, abs=5e-4)


def test_a_small_analysis_compiles_nothing_for_the_accelerator():
    options = {"outcome": "malignant", "trials": "masses", "by": "age", "increasing": True, "welfare": 0.8}
    assert not sent_by(lambda: pt.analyze(pt.mammography("age"), **options), run=True)


CELLS = pt.Problem(list(np.ndindex(4, 3, 3)), 0.5, states=pt.States(increasing=True, mean=0.4))
MAIN_CALLS = {
    "simulation": lambda: pt.max_regret(design(n=400, points=10), pt.Linear(), draws=256, method="monte_carlo"),
    "search": lambda: pt.regret_bounds(replace(CELLS, sample=pt.RandomSample(200)), pt.Linear()),
    "trained": lambda: pt.compare(
        replace(CELLS, sample=TWENTY), [pt.Boosting(), pt.Network()], ways="default", over="set", time_limit=20
    ),
    "thresholds": lambda: pt.search_thresholds(design(n=400), pt.Cell()),
    "jointly": lambda: pt.search_jointly(design(increasing=True, n=6)),
    "many problems": lambda: pt.compare([design(welfare, n=10) for welfare in (0.3, 0.6)], pt.Linear()),
    "optimal rule": lambda: pt.optimal_rule(pt.Problem(range(200), 0.5, states=RISING, sample=TWENTY), over="set"),
}


@pytest.mark.parametrize(("device", "compiles"), DEVICES)
@pytest.mark.parametrize("name", MAIN_CALLS)
def test_the_main_calls_suit_the_device(name, device, compiles):
    """On the v5e that includes the proofs and priors in float64, which must stay on the CPU."""
    assert sent_by(MAIN_CALLS[name], device, compiles=compiles)


PREDICTORS = [
    *(pt.Linear(), pt.Logit(), pt.Logit("likelihood"), pt.Logit("likelihood", lasso=0.01), pt.Isotonic()),
    *(pt.Tree(4), pt.EmpiricalWelfare(), pt.Marginal(), network, pt.Cell()),
]
LAYOUTS = [(4096,), (1000,), (300,), (64, 64), (20, 15), (2,) * 12, (2,) * 8]


def varied_call(number):
    """Each predictor gets three: a simulation in one state, a batch of predictions, and a search."""
    random = np.random.default_rng([27, number])
    predictor = PREDICTORS[number % len(PREDICTORS)]
    needs_order = isinstance(predictor, pt.Isotonic | pt.EmpiricalWelfare)
    layouts = [(200,), (12, 12)] if predictor is network else LAYOUTS[:5] if needs_order else LAYOUTS
    levels = layouts[random.integers(len(layouts))]
    kinds = [RISING, pt.States(), pt.States(max_step=0.05), pt.States(near_logit=0.3), pt.States(sparse=1)]
    states = kinds[0 if needs_order else random.integers(len(kinds) - (len(levels) < 3))]
    cells = int(np.prod(levels))
    samples = [pt.Stratified(1), pt.Stratified(random.integers(1, 300, cells)), pt.RandomSample(5 * cells)]
    missing = 0.1 * (random.random() < 0.2)
    problem = pt.Problem(list(np.ndindex(*levels)), 0.9, None, states, samples[random.integers(3)])
    if number < len(PREDICTORS):
        return lambda: pt.regret(problem, predictor, None, 0.1, method="monte_carlo", draws=512)
    if number < 2 * len(PREDICTORS):
        return lambda: pt.predict(problem, predictor, np.zeros((8, cells)))
    sample = None if random.random() < 0.4 else problem.sample
    return lambda: pt.regret_bounds(replace(problem, sample=sample, missing=missing), predictor, time_limit=6)


@pytest.mark.parametrize("number", range(3 * len(PREDICTORS)))
def test_varied_calls_have_room(number, monkeypatch):
    """Even narrow work goes to the T4 here, as it does when a user chooses that device."""
    monkeypatch.setattr("predthresh_jax._common.placement.Work.is_worth_sending", True)
    assert sent_by(varied_call(number))
