import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import predthresh_jax as pt
from predthresh_jax._devices import checkpoint, clock, threads
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._evaluate import chunks

PROBLEM = pt.Problem([0, 1, 3], [0.3, 0.5, 0.5], states=pt.States(9), sample=pt.Stratified([3, 2, 4]))


def summary(result):
    return result.value, result.state.tolist(), result.thresholds.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("points", "options"), [(9, {}), (6, {"method": "monte_carlo", "draws": 512})], ids=str)
def test_an_interrupted_run_resumes_without_repeating_its_work(tmp_path, monkeypatch, points, options):
    problem = replace(PROBLEM, states=pt.States(points))

    def call(**more):
        return summary(pt.minimax_thresholds(problem, pt.Linear(), [0.4, 0.6], chunk_size=100, **options, **more))

    record, done, budget = checkpoint.Checkpoint.record, [], [np.inf]

    def interruptible(self, sweep, ranking, finished):
        record(self, sweep, ranking, finished)
        done.extend([] if finished else [(sweep, ranking.groups)])
        if len(done) >= budget[0]:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_WRITES", -1)
    monkeypatch.setattr(checkpoint.Checkpoint, "record", interruptible)
    expected = call(checkpoint=tmp_path / "whole")
    whole = done.copy()
    assert expected == call() and len(whole) >= 3
    for budget[0] in sorted({1, len(whole) // 2, len(whole) - 1}):
        done.clear()
        path = tmp_path / f"stopped at {budget[0]}"
        with pytest.raises(KeyboardInterrupt):
            call(checkpoint=path)
        budget[0] = np.inf
        assert call(checkpoint=path) == expected
        assert done == whole


@pytest.mark.slow
def test_a_killed_process_resumes(tmp_path):
    path, problem = tmp_path / "run", pt.Problem(range(5), 0.5, states=pt.States(17))
    script = (
        "import sys, predthresh_jax as pt; from predthresh_jax._devices import checkpoint;"
        "checkpoint.SECONDS_BETWEEN_WRITES = 0;"
        "pt.max_regret(pt.Problem(range(5), 0.5, states=pt.States(17)), pt.Linear(),"
        "chunk_size=1000, checkpoint=sys.argv[1])"
    )

    def groups_done():
        return int(np.load(path)["counts"].reshape(-1, 3)[:, 2].sum()) if path.exists() else 0

    with subprocess.Popen([sys.executable, "-c", script, path]) as child:
        while child.poll() is None and groups_done() < 20:
            time.sleep(0.01)
        child.kill()
    stopped_at = groups_done()
    resumed = pt.max_regret(problem, pt.Linear(), chunk_size=1000, checkpoint=path)
    assert 20 <= stopped_at < groups_done()
    assert summary(resumed) == summary(pt.max_regret(problem, pt.Linear()))


def test_a_foreign_or_damaged_checkpoint_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "run"
    pt.max_regret(PROBLEM, pt.Linear(), checkpoint=path)
    stored = path.read_bytes()
    others = [
        (replace(PROBLEM, welfare=0.4), pt.Linear(), None),
        (replace(PROBLEM, states=pt.States(8)), pt.Linear(), None),
        (replace(PROBLEM, sample=None), pt.Linear(), None),
        (PROBLEM, pt.Marginal(), None),
        (PROBLEM, pt.Linear(), 0.4),
    ]
    for arguments in others:
        with pytest.raises(pt.InputError, match="another problem"):
            pt.max_regret(*arguments, checkpoint=path)
    with pytest.raises(pt.InputError, match="chunk_size=100 "):
        pt.max_regret(PROBLEM, pt.Linear(), chunk_size=100, checkpoint=path)
    assert path.read_bytes() == stored
    rows = stored.index(b"rows.npy") + 60
    for damaged in (b"", stored[:-30], stored[:rows] + bytes([stored[rows] ^ 1]) + stored[rows + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(pt.InputError, match="damaged"):
            pt.max_regret(PROBLEM, pt.Linear(), checkpoint=path)
        assert path.read_bytes() == damaged


def test_an_edited_function_is_another_predictor(tmp_path):
    pt.max_regret(PROBLEM, lambda f, w, x: f, checkpoint=tmp_path / "run")
    with pytest.raises(pt.InputError, match="another problem"):
        pt.max_regret(PROBLEM, lambda f, w, x: 0.9 * f, checkpoint=tmp_path / "run")


def test_so_is_one_edited_only_for_rare_samples(tmp_path):
    pt.max_regret(PROBLEM, lambda f, w, x: f + 0.0 * (f == 0.25), checkpoint=tmp_path / "run")
    with pytest.raises(pt.InputError, match="another problem"):
        pt.max_regret(PROBLEM, lambda f, w, x: f + 0.5 * (f == 0.25), checkpoint=tmp_path / "run")


def test_abandoned_jobs_end_at_their_next_step():
    started, ended = threading.Event(), threading.Event()

    def job(fails):
        if fails:
            started.wait(60)
            raise KeyboardInterrupt
        try:
            for _ in range(100_000):
                pt.predict(PROBLEM, pt.Linear(), [0, 0, 0])
                started.set()
        except CancelledError:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        threads.side_by_side(job, [True, False], workers=2)
    assert ended.wait(60)


@pytest.mark.parametrize("sample", [None, PROBLEM.sample], ids=repr)
@pytest.mark.parametrize("increasing", [False, True])
def test_the_path_for_large_grids_gives_the_same_result(monkeypatch, sample, increasing):
    problem = replace(PROBLEM, states=pt.States(27, increasing=increasing), sample=sample)
    expected = summary(pt.minimax_thresholds(problem, pt.Linear()))
    monkeypatch.setattr(chunks.Grid, "is_small", False)
    assert summary(pt.minimax_thresholds(problem, pt.Linear(), chunk_size=1000)) == expected


def test_progress_is_shown_only_when_wanted(capsys):
    pt.max_regret(PROBLEM, pt.Linear())
    assert capsys.readouterr().err == ""
    pt.max_regret(PROBLEM, pt.Linear(), progress=True)
    assert "729" in capsys.readouterr().err


def test_time_limits_leave_compiling_aside(monkeypatch):
    seconds = [0.0]
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: seconds[0]))
    monkeypatch.setattr(clock, "_lost", 0.0)

    def slow_to_trace(shared, local):
        seconds[0] += 100
        return shared + 1

    assert Runtime("float64").run_once(slow_to_trace, (), np.zeros(1)) == 1
    seconds[0] += 3
    assert (clock.now(), seconds[0]) == (3, 103)
