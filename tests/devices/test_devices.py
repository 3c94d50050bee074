import ipaddress
import json
import os
import re
import socket
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import on_chosen_device
import on_devices
import on_meshes
import pytest
import short_of_memory
from accelerators import DEVICES, standing_in
from paper import design

import predthresh_jax as pt
from predthresh_jax._app.paper import experiment
from predthresh_jax._devices import runtime
from predthresh_jax._devices.settings import Settings


def start(*arguments, devices, script=on_devices):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen(
        [sys.executable, script.__file__, *arguments], env=environment, stdout=subprocess.PIPE, text=True
    )


def outputs(*processes):
    try:
        printed = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [json.loads(re.search(r'\{"devices.*\}', text)[0]) for text in printed]


@pytest.mark.slow
def test_four_devices_agree_with_one():
    assert outputs(start(devices=4)) == [{"devices": 4, "results": on_devices.results()}]


@pytest.mark.slow
def test_programs_run_on_the_default_device():
    (printed,) = outputs(start(devices=3, script=on_chosen_device))
    used = {way: outcome["used"] for way, outcome in printed["results"].items()}
    assert used == {"context": [2], "none": [0, 1, 2], "option": [1], "platform": [0, 1, 2]}
    for outcome in printed["results"].values():
        assert outcome["values"] == [on_chosen_device.value()] * 6


def test_the_default_dtype_follows_the_default_device():
    cpu = jax.local_devices(backend="cpu")[0]
    with standing_in(DEVICES["v5e"]):
        assert Settings().dtype == np.float32
        with jax.default_device(cpu):
            assert Settings().dtype == runtime.Runtime(None).dtype == np.float64


@pytest.mark.slow
def test_two_unlike_hosts_agree_with_one():
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("JAX's CPU collectives listen on the host name's address, which is not loopback here")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    hosts = [start(port, str(host), devices=1) for host in range(2)]
    assert outputs(*hosts) == [{"devices": 2, "results": on_devices.results()}] * 2


@pytest.fixture
def waits(as_accelerator, monkeypatch):
    """An entry for each time that the host waits for the device."""
    found, fetch = [], runtime.fetch
    for name, module in list(sys.modules.items()):
        if name.startswith("predthresh_jax.") and vars(module).get("fetch") is fetch:
            monkeypatch.setattr(module, "fetch", lambda tree: found.append(None) or fetch(tree))
    return found


@pytest.mark.slow
def test_the_papers_questions_share_their_waits(waits, monkeypatch):
    linear = {key: value for key, value in experiment.published().items() if key.predictor == "linear"}
    monkeypatch.setattr(experiment, "published", lambda: linear)
    monkeypatch.setattr(experiment, "PREDICTORS", {"linear": pt.Linear()})
    experiment.compute()
    assert 0 < len(waits) <= len(linear) / 3  # all grids share one program, so a pass over the largest is three chunks


@pytest.mark.parametrize("n", [None, 3])
def test_a_batch_of_thresholds_shares_its_waits(request, n):
    problem, batch = design(n=n, points=5), np.random.default_rng(0).integers(1, 10, (70, 4)) / 10
    expected = pt.regret_by_threshold(problem, pt.Linear(), batch)
    waits = request.getfixturevalue("waits")
    found = pt.regret_by_threshold(problem, pt.Linear(), batch)
    assert 0 < len(waits) <= 6
    assert found.value.to_numpy() == pytest.approx(expected.value, abs=1e-14) and found.state.equals(expected.state)


@pytest.mark.slow
def test_the_accelerators_branches_give_the_same_numbers(request):
    *expected, (searched, *_) = on_devices.results()
    request.getfixturevalue("as_accelerator")
    *found, (searched_wider, *_) = on_devices.results()
    assert found == expected
    assert searched_wider == pytest.approx(searched, rel=1e-7)  # another plan, which ends as near the same supremum


@pytest.mark.parametrize("predictor", [pt.Linear(), pt.Kernel(np.eye(4) + 0.3), pt.ThroughCells([0, 2])], ids=repr)
def test_linear_proofs_close_in_float32_on_an_accelerator(request, predictor):
    truth = pt.regret_bounds(design(), predictor)
    request.getfixturevalue("as_accelerator")
    found = pt.regret_bounds(design(), predictor, dtype="float32")
    assert found.proven and found.lower <= truth.upper and truth.lower <= found.upper


@pytest.mark.slow
def test_no_proof_rests_on_a_logarithm():
    script = """
import jax.numpy as jnp, predthresh_jax as pt
for name in ("log1p", "log", "exp"):
    setattr(jnp, name, lambda x, right=getattr(jnp, name): right(x) * (1 + 1e-4))
for sample in (pt.Stratified(10), pt.RandomSample(4)):
    problem = pt.Problem([0, 1, 2, 3], 0.5, states=pt.States(increasing=True), sample=sample)
    found = pt.regret_bounds(problem, pt.Linear(), dtype="float32")
    print(found.lower, pt.regret(problem, pt.Linear(), None, found.state).value, found.upper, int(found.proven))
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    lower, _, upper, proven = map(float, printed.splitlines()[0].split())
    assert proven and lower <= 0.054745 and upper >= 0.054735
    lower, again, upper, proven = map(float, printed.splitlines()[1].split())
    truth = pt.regret_bounds(replace(design(increasing=True), sample=pt.RandomSample(4)), pt.Linear())
    assert proven and lower <= truth.upper and truth.lower <= upper and lower == pytest.approx(again, abs=1e-6)


def test_a_users_products_have_the_highest_precision(monkeypatch):
    texts, call = [], runtime.Program.__call__

    def keep_text(program, shared, group):
        texts.append(program.jitted.lower(shared, group).as_text())
        return call(program, shared, group)

    def smooth(frequencies, weights, covariates=None):
        return (np.eye(4) + 0.125) @ frequencies

    monkeypatch.setattr(runtime.Program, "__call__", keep_text)
    pt.predict(design(), smooth, [0, 0.5, 0.5, 1], dtype="float32")
    texts.append(jax.jit(lambda p: pt.kernels.smooth_regret(smooth, 0.5, p, 0.5, 0.25)).lower(np.zeros(4)).as_text())
    for text in texts:
        products = [line for line in text.splitlines() if "dot_general %" in line]
        assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
def test_a_users_mesh_changes_no_value():
    errors = json.loads(start(devices=2, script=on_meshes).communicate()[0])
    assert len(errors) == 21 and max(errors.values()) < 1e-5, errors


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space as Linux does")
def test_an_allocation_that_fails_after_the_first_call_halves_the_work():
    printed = json.loads(start(devices=1, script=short_of_memory).communicate()[0])
    assert printed["failures"] and printed["after"] == printed["before"] == pytest.approx(0.2)
