"""A result that the clock changed says so. These tests move the clock themselves, and time nothing."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import predthresh_jax as pt
from predthresh_jax._devices import clock
from predthresh_jax._devices.budget import Budget

RISING = pt.States(increasing=True)
SIMULATED = pt.Problem(range(3), [0.9, 0.85, 0.8], states=RISING, sample=pt.Stratified(400))
THIN = pt.Problem(range(30), 0.8, states=RISING, sample=pt.Stratified(3))
CALLS = {
    "regret_bounds": partial(pt.regret_bounds, SIMULATED, pt.Linear(), time_limit=1),
    "minimax_thresholds": partial(pt.minimax_thresholds, SIMULATED, pt.Linear(), [0.1, 0.2], over="set", time_limit=1),
    "search_thresholds": partial(pt.search_thresholds, SIMULATED, pt.Linear(), over="set", time_limit=1, steps=5),
    "search_jointly": partial(pt.search_jointly, SIMULATED, over="set", time_limit=1, steps=5),
    "optimal_rule": partial(pt.optimal_rule, THIN, over="set", time_limit=1),
}
CUBE = list(np.ndindex(2, 2, 2, 2, 2))
FEW = pt.Problem(range(3), 0.5, states=RISING, sample=pt.Stratified(6))
DATA = pd.DataFrame({"x": [0, 1, 2], "y": [1, 4, 9], "n": 30})
# These have proofs or games that would not end for a long time without a limit.
UNENDING = {
    "integer programs": partial(pt.regret_bounds, pt.Problem(CUBE, 0.4), pt.Linear(), time_limit=0.3),
    "a regression's cases": partial(pt.regret_bounds, pt.Problem(range(10), 0.4), pt.Logit(), time_limit=0.3),
    "boxes": partial(pt.regret_bounds, FEW, pt.Isotonic(), tol=1e-12, time_limit=0.01),
    "the game on a grid": partial(pt.optimal_rule, FEW, gap=1e-12, time_limit=0.3),
    "no data": partial(pt.no_data_regret, pt.Problem(CUBE, 0.4, states=replace(RISING, mean=0.5)), time_limit=0.1),
    "analyze": partial(pt.analyze, DATA, outcome="y", trials="n", by="x", welfare=0.8, increasing=True, time_limit=2),
}


def set_clock(monkeypatch, seconds_a_reading):
    readings = itertools.count(0.0, seconds_a_reading)
    monkeypatch.setattr(clock, "now", lambda: next(readings))


def time_notes(notes):
    return [note for note in notes if note.startswith("Time ran out")]


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_slow_machine_brings_a_note(name, monkeypatch):
    set_clock(monkeypatch, 0.2)
    with pytest.warns(pt.AccuracyWarning, match="Time ran out"):
        notes = time_notes(CALLS[name]().notes)
    assert notes and all(note.endswith("Raise time_limit.") for note in notes)


@pytest.mark.slow
def test_a_quick_machine_brings_none(monkeypatch):
    set_clock(monkeypatch, 0.0)
    assert not CALLS["regret_bounds"]().notes


@pytest.mark.slow
def test_a_descent_that_time_ends_says_so(monkeypatch):
    """The candidates' game is over by then, and the verdict has time of its own."""
    from predthresh_jax._minimize import thresholds

    search_from, late = thresholds.search_from, [0.0]
    monkeypatch.setattr(clock, "now", lambda: late[0])

    def with_no_time_left(*arguments):
        late[0] = 0.51
        return search_from(*arguments)

    monkeypatch.setattr(thresholds, "search_from", with_no_time_left)
    assert any("a better rule may have been missed" in note for note in CALLS["search_thresholds"]().notes)


@pytest.mark.slow
def test_a_call_with_no_time_limit_does_not_advise_one(monkeypatch):
    set_clock(monkeypatch, 5.0)
    with pytest.warns(pt.AccuracyWarning, match="Time ran out") as caught:
        pt.regret_by_sample_size(SIMULATED, pt.Linear(), [400])
    assert not any("time_limit" in str(each.message) for each in caught)


def test_an_analysis_that_a_limit_shortens_names_its_flag():
    data = pd.DataFrame({"x": [0, 1], "y": [1, 4], "n": 6})
    found = pt.analyze(data, outcome="y", trials="n", by="x", welfare=0.5, predictors="cell", time_limit=5, warn=False)
    assert "The time limit shortened" in found.warnings[0] and found.warnings[0].endswith("Raise --time-limit.")


def test_a_part_that_is_cut_short_tells_the_whole_and_no_other():
    whole = Budget(100.0).start()
    first, second = whole.part(0.0).watched(), whole.part(0.5).watched()
    assert first.must_stop() and not second.must_stop()
    assert whole.was_cut_short and not second.was_cut_short and not Budget(100.0).start().was_cut_short


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS | UNENDING)
def test_a_reproducible_run_is_the_same_by_any_clock(name, monkeypatch):
    printed = []
    for seconds_a_reading in (0.0, 100.0):
        set_clock(monkeypatch, seconds_a_reading)
        found = (CALLS | UNENDING)[name](reproducible=True)
        printed.append((repr(found), found.comparison.to_json() if name == "analyze" else (found.value, found.upper)))
    assert printed[0] == printed[1]
    assert "Another run" not in printed[0][0]


def test_a_reproducible_budget_counts_the_work_of_its_parts_and_of_no_other_job():
    shared = Budget.of_limit(10, reproducible=True)
    first = shared.start()
    part = first.part(0.5).start()
    part.spend(seconds=5)
    assert part.must_stop() and first.seconds_left == 5
    assert shared.start().seconds_left == 10
    with pytest.raises(pt.InputError, match="reproducible is 'yes'"):
        pt.compare(FEW, reproducible="yes")
