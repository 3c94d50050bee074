"""`compare(checkpoint=)`: a sweep resumes to the same table, and never takes the rows of another call."""

import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import predthresh_jax as pt
from predthresh_jax._calls.agenda import Agenda
from predthresh_jax._common.storage import save_archive

PROBLEM = pt.Problem([0, 1], [0.4, 0.6], states=pt.States(5, increasing=True), sample=pt.Stratified(3))
PREDICTORS = (pt.Cell(), pt.Marginal())
PULL = {"by": 0.1}


def pulled(frequencies, weights):
    return frequencies + PULL["by"]


def sweep(path=None, problem=PROBLEM, predictors=PREDICTORS, **options):
    return pt.compare(problem, list(predictors), **{"ways": "default", **options}, checkpoint=path)


@pytest.fixture
def answered(monkeypatch):
    """The numbers of the entries that are computed. The one whose number is `stop_at` is interrupted."""
    answer, numbers = Agenda.answer, []

    def counted(agenda, number, *arguments, **keywords):
        if number == getattr(counted, "stop_at", None):
            counted.stop_at = None
            raise KeyboardInterrupt
        numbers.append(number)
        return answer(agenda, number, *arguments, **keywords)

    counted.numbers = numbers
    monkeypatch.setattr(Agenda, "answer", counted)
    return counted


@pytest.mark.parametrize("over", ["grid", pytest.param("set", marks=pytest.mark.slow)])
def test_an_interrupted_sweep_repeats_no_work(over, tmp_path, answered):
    options = {"problem": [PROBLEM, replace(PROBLEM, sample=pt.Stratified(2))], "over": over, "reproducible": True}
    options |= {"optimal": True, "ways": ["default", "common"]} if over == "set" else {}
    answered.stop_at = 2
    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path / "rows", **options)
    resumed = sweep(tmp_path / "rows", **options)
    again = sweep(tmp_path / "rows", **options)
    assert answered.numbers == [0, 1, 2, 3]
    pd.testing.assert_frame_equal(resumed, sweep(**options), check_exact=True)
    pd.testing.assert_frame_equal(resumed, again, check_exact=True)


KILLED = """
import os, signal, sys
import predthresh_jax as pt
from predthresh_jax._calls import agenda, kept_rows

kept_rows.SECONDS_BETWEEN_WRITES = 0
answer = agenda.Agenda.answer
agenda.Agenda.answer = lambda self, number, *more: (
    os.kill(os.getpid(), signal.SIGKILL) if number else answer(self, number, *more)
)
problem = pt.Problem(range(8), 0.8, states=pt.States(increasing=True), sample=pt.Stratified(40))
pt.compare(
    problem, [lambda f, w: f * f, pt.Tree(2)], ways="default", over="set", time_limit=2, reproducible=True,
    checkpoint=sys.argv[1],
)
"""


@pytest.mark.slow
def test_a_killed_search_of_the_set_resumes_in_another_process(tmp_path, answered):
    path = tmp_path / "rows"
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -signal.SIGKILL
    problem = pt.Problem(range(8), 0.8, states=pt.States(increasing=True), sample=pt.Stratified(40))
    options = {"problem": problem, "predictors": [lambda f, w: f * f, pt.Tree(2)], "over": "set", "time_limit": 2}
    resumed = sweep(path, **options, reproducible=True)
    assert answered.numbers == [1]
    pd.testing.assert_frame_equal(resumed, sweep(**options, reproducible=True), check_exact=True)


def test_the_warnings_come_again(tmp_path):
    for _ in range(2):
        with pytest.warns(pt.AccuracyWarning, match="No draws were needed"):
            sweep(tmp_path / "rows", draws=100)


@pytest.mark.parametrize(
    "change",
    [
        {"problem": replace(PROBLEM, welfare=0.5)},
        {"problem": replace(PROBLEM, states=pt.States(6, increasing=True))},
        {"problem": replace(PROBLEM, sample=pt.RandomSample(6))},
        {"problem": replace(PROBLEM, missing=0.1)},
        {"predictors": [pt.Marginal(), pt.Cell()]},
        {"predictors": [pt.Cell()]},
        {"ways": "common"},
        {"over": "set"},
        {"optimal": True},
        {"seed": 1},
        {"dtype": "float32"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_the_checkpoint_of_another_call_is_refused_and_left_alone(change, tmp_path):
    path = tmp_path / "rows"
    sweep(path)
    before = path.read_bytes()
    with pytest.raises(pt.InputError, match="another problem, predictor or call"):
        sweep(path, **change)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_a_changed_model_is_noticed(tmp_path, monkeypatch):
    pairs = [
        (pt.Estimator(Ridge(1.0)), pt.Estimator(Ridge(1.0 + 1e-9))),
        (pt.Kernel([[1, 0.5], [0.5, 1]]), pt.Kernel([[1, 0.5], [0.5 + 1e-9, 1]])),
        (pt.Boosting(2), pt.Boosting(3)),
    ]
    for number, (first, second) in enumerate(pairs):
        path = tmp_path / str(number)
        assert sweep(path, predictors=[first]).equals(sweep(path, predictors=[first]))
        with pytest.raises(pt.InputError, match="another problem"):
            sweep(path, predictors=[second])
    sweep(tmp_path / "function", predictors=[pulled])
    monkeypatch.setitem(PULL, "by", 0.1 + 1e-9)
    with pytest.raises(pt.InputError, match="another problem"):
        sweep(tmp_path / "function", predictors=[pulled])


def test_a_damaged_or_foreign_file_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "rows"
    sweep(path)
    whole = path.read_bytes()
    stored = {name: array for name, array in np.load(path, allow_pickle=False).items() if name in ("work", "function")}

    def refused(message):
        before = path.read_bytes()
        with pytest.raises(pt.InputError, match=message):
            sweep(path)
        return path.read_bytes() == before

    for content in (b"", whole[: len(whole) // 2], b"my notes"):
        path.write_bytes(content)
        assert refused("damaged")
    save_archive(path, "checkpoint of compare", 1, stored | {"parts": np.frombuffer(b"[1]", np.uint8)})
    assert refused("rows cannot be read")
    save_archive(path, "checkpoint of compare", 2, stored)
    assert refused("format version 2")
    path.unlink()
    pt.max_regret(PROBLEM, pt.Cell(), checkpoint=path)
    assert refused("not a checkpoint of compare")


@pytest.mark.slow
def test_a_row_with_starts_is_that_of_regret_bounds():
    problem = pt.Problem(list(np.ndindex(2, 2, 2, 2)), 0.5, sample=pt.Stratified(5))
    options = {"time_limit": 0.01, "reproducible": True, "starts": problem.covariates.sum(1) % 2}
    table = sweep(problem=problem, predictors=[pt.Tree(2)], over="set", no_data=False, **options)
    assert table["value"].tolist() == [pt.regret_bounds(problem, pt.Tree(2), **options).value]
    assert table["value"][0] >= 0.25
    with pytest.raises(pt.InputError, match="starts needs over='set'"):
        sweep(starts=[0.5, 0.5])
