"""Where work goes, and what happens when memory is short, with a stand-in for an accelerator."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerators import DEVICES, standing_in
from paper import design
from scipy.stats import binom

import predthresh_jax as pt
from predthresh_jax._devices import runtime
from predthresh_jax._devices.checkpoint import Checkpoint
from predthresh_jax.kernels import _best_set

T4, V5E = DEVICES["t4"], DEVICES["v5e"]
ORDERED = pt.Problem(list(np.ndindex(*[2] * 6)), 0.5, states=pt.States(increasing=True), sample=pt.Stratified(4))
FREQUENCIES = np.random.default_rng(0).integers(0, 5, (70, 64)) / 4


def names(programs):
    return {program.jitted.__name__ for program in programs}


def test_passes_go_to_the_accelerator_and_narrow_work_does_not():
    with standing_in(T4) as sent:
        pt.predict(design(), pt.Linear(), [0, 0.5, 0.5, 1])
        pt.regret(design(n=400), pt.Linear(), None, 0.5)
        pt.max_regret(design(points=3), pt.Linear())
        pt.regret_bounds(design(increasing=True, n=3), pt.Linear())
        assert not sent
        worst = max((risk - 0.5) * binom.cdf(5, 10, risk) for risk in np.linspace(0.5, 1, 11))
        assert pt.max_regret(design(n=10), pt.Cell()).value == pytest.approx(worst)
        assert names(sent) == {"_make_states", "_treat_chunk", "_worst_in_chunk"}


def test_one_rules_fits_come_from_one_device(monkeypatch):
    expected = pt.minimax_thresholds(design(increasing=True), pt.Linear()).value
    called, call = set(), runtime.Program.__call__
    monkeypatch.setattr(runtime.Program, "__call__", lambda *given: called.add(given[0]) or call(*given))
    with standing_in(T4) as sent:
        assert pt.minimax_thresholds(design(increasing=True), pt.Linear()).value == expected
    fits = [program for program in called if program.jitted.__name__.startswith("_fit")]
    assert len(fits) == 1 and fits[0] in sent


def test_float64_leaves_a_tpu_and_a_users_choice_wins():
    with standing_in(V5E) as sent:
        pt.max_regret(design(increasing=True), pt.Marginal(), dtype="float64")
        assert not sent
    with standing_in(T4) as sent:
        with jax.default_device("cpu"):
            pt.max_regret(design(increasing=True), pt.Marginal())
        assert not sent
        with jax.default_device("gpu"):
            assert runtime.Runtime(None).devices == (T4,)


@pytest.mark.slow
def test_a_model_that_fits_on_the_host_stays_there_and_fits_no_padding(monkeypatch):
    samples, cut = [], _best_set._minimum_cut
    monkeypatch.setattr(_best_set, "_minimum_cut", lambda *given: samples.append(len(given[1])) or cut(*given))
    with standing_in(T4) as sent:
        pt.predict(ORDERED, pt.Isotonic(), FREQUENCIES[0])
        assert 0 < sum(samples) < 12
        pt.regret(ORDERED, pt.Isotonic(), None, 0.5, draws=2048)
        assert not sent


@pytest.mark.slow
def test_such_a_model_works_with_no_cpu_backend(request, monkeypatch):
    expected = pt.predict(ORDERED, pt.Isotonic(), FREQUENCIES)
    request.getfixturevalue("as_accelerator")
    monkeypatch.setattr(jax, "pure_callback", None)
    assert pt.predict(ORDERED, pt.Isotonic(), FREQUENCIES) == pytest.approx(expected, abs=1e-12)


def wide_function(frequencies, weights):
    """It holds 500 numbers for each cell of each sample, which no estimate from the cells would show."""
    waves = jnp.clip(frequencies[:, None] * jnp.linspace(-2, 2, 500), -1, 1)
    return frequencies + 0.01 * (waves @ waves.T)[0] / 500


def record_memory(monkeypatch, name):
    """The bytes that each program which runs has planned, if its name starts with `name`."""
    planned, call = [], runtime.Program.__call__

    def recorded(program, shared, group):
        if program.jitted.__name__.startswith(name):
            planned.append(program.compiled(shared, group).memory_analysis().temp_size_in_bytes)
        return call(program, shared, group)

    monkeypatch.setattr(runtime.Program, "__call__", recorded)
    return planned


def test_memory_follows_a_users_function_and_chunk_size(monkeypatch):
    problem = design(points=4)
    expected, planned = pt.max_regret(problem, wide_function).value, record_memory(monkeypatch, "_fit")
    with standing_in(replace(T4, gib=0.01), has_cpu=False):
        assert pt.max_regret(problem, wide_function).value == expected
        by_memory = max(planned)
        planned.clear()
        assert pt.max_regret(problem, wide_function, chunk_size=8).value == expected
    assert 4 * max(planned) < by_memory < 0.004 * 2**30


@pytest.mark.parametrize("name", ["_fit_cheaply", "_worst_in_chunk"])
def test_a_device_that_runs_out_goes_on(name, monkeypatch):
    """A fit is halved until it has room. A program of fixed size goes to the CPU."""
    failed, call = [], runtime.Program.__call__

    def running_out(program, shared, group):
        if program in sent and program.jitted.__name__ == name and len(failed) < 2:
            failed.append(program)
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return call(program, shared, group)

    monkeypatch.setattr(runtime.Program, "__call__", running_out)
    with standing_in(T4) as sent:
        assert pt.max_regret(design(), pt.Linear()).value == pytest.approx(27 / 80)
    assert len(set(failed)) == (2 if name == "_fit_cheaply" else 1)


@pytest.mark.slow
def test_a_search_narrows_its_walks(monkeypatch):
    monkeypatch.setattr("predthresh_jax._maximize.search.plan._WORTH_COMPILING", 0)
    problem, planned = pt.Problem(range(8), 0.5), record_memory(monkeypatch, "_small_loop")
    with standing_in(replace(T4, gib=0.02), has_cpu=False) as sent:
        found = pt.regret_bounds(problem, wide_function, time_limit=8)
    compiled = [size for program in sent if names([program]) == {"_small_loop"} for size in program._bytes.values()]
    assert max(planned) < 0.02 * 2**30 < max(compiled)
    assert 0 < found.value <= 0.01


def test_a_checkpoint_resumes_on_a_device_with_other_chunks(tmp_path, monkeypatch):
    problem, path, record = pt.Problem(range(5), 0.5, states=pt.States(13)), tmp_path / "run.npz", Checkpoint.record

    def killed(checkpoint, sweep, ranking, finished):
        record(checkpoint, sweep, ranking, finished=True)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "record", killed)
        pt.max_regret(problem, pt.Linear(), checkpoint=path)
    expected = pt.max_regret(problem, pt.Linear())
    with standing_in(T4):
        resumed = pt.max_regret(problem, pt.Linear(), checkpoint=path)
    assert resumed.value == expected.value and resumed.state.tolist() == expected.state.tolist()


def test_chunks_follow_the_memory_of_the_device():
    sizes = []
    for gib in (4, 16):
        with standing_in(replace(T4, gib=gib), has_cpu=False):
            sizes.append(runtime.Runtime("float64").chunk_size(rows=6, states=21**6))
    assert sizes[1] == 4 * sizes[0]
