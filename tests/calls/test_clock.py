"""A result that the clock changed says so. These tests move the clock themselves, and time nothing."""

import itertools

import pandas as pd
import pytest

import predthresh_jax as pt
from predthresh_jax._devices import clock
from predthresh_jax._devices.budget import Budget

RISING = pt.States(increasing=True)
SIMULATED = pt.Problem(range(3), [0.9, 0.85, 0.8], states=RISING, sample=pt.Stratified(400))
CALLS = {
    "regret_bounds": lambda: pt.regret_bounds(SIMULATED, pt.Linear(), time_limit=1),
    "minimax_thresholds": lambda: pt.minimax_thresholds(SIMULATED, pt.Linear(), [0.1, 0.2], over="set", time_limit=1),
    "search_thresholds": lambda: pt.search_thresholds(SIMULATED, pt.Linear(), over="set", time_limit=1, steps=5),
    "search_jointly": lambda: pt.search_jointly(SIMULATED, over="set", time_limit=1, steps=5),
    "optimal_rule": lambda: pt.optimal_rule(
        pt.Problem(range(30), 0.8, states=RISING, sample=pt.Stratified(3)), over="set", time_limit=1
    ),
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
