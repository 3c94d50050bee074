"""Programs and files from release 4a44304 keep working. The files in its folder were written by that release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released
import released_4a44304 as calls
import test_release

import predthresh_jax as pt

RELEASE = Path(__file__).parent / "4a44304"


def stored(name):
    return json.loads((RELEASE / name).read_text())


def test_every_released_name_takes_the_same_arguments(monkeypatch):
    monkeypatch.setattr(test_release, "RELEASE", RELEASE)
    test_release.test_every_released_name_takes_the_same_arguments()


@pytest.mark.parametrize("command", ["analyze", "apply", "reproduce", "check"])
def test_every_released_flag_remains(command):
    assert set(stored("flags.json")[command]) <= set(released.flags(command))


@pytest.mark.parametrize("name", ["randomised", "deterministic"])
def test_a_stored_cut_rule_treats_and_explains_as_it_did(name):
    rule, case = pt.Rule.load(RELEASE / f"rule_{name}.npz"), stored("rules.json")[name]
    assert isinstance(rule, pt.CutRule)
    assert rule(calls.EVENTS).tolist() == case["treated"]
    assert rule.needed(calls.EVENTS).tolist() == case["needed"]
    assert rule.explain(calls.EVENTS[1]) == case["reasons"]


@pytest.mark.parametrize("name", calls.long_runs(None))
def test_an_interrupted_run_resumes_to_the_released_result(name, tmp_path):
    path = shutil.copy(RELEASE / "checkpoints" / f"{name}.npz", tmp_path)
    with np.load(path) as file:
        groups_before = file["counts"][0, 2]
    result = calls.long_runs(pt.Rule.load(RELEASE / "rule_deterministic.npz"))[name](checkpoint=path)
    with np.load(path) as file:
        assert file["counts"][0, 2] > groups_before > 0, "the stored work was not continued"
    expected = stored("long_runs.json")[name]
    assert result.value == pytest.approx(expected["value"], abs=1e-12)
    assert result.state.tolist() == pytest.approx(expected["state"], abs=1e-12)


@pytest.mark.parametrize("name", calls.ANALYSES)
def test_a_stored_analysis_gives_the_same_treatments(name):
    printed = calls.printed_by("apply", RELEASE / name / "analysis.json", RELEASE / "newcomers.csv")
    assert printed == (RELEASE / name / "applied.csv").read_text()


@pytest.mark.parametrize("name", calls.ANALYSES)
def test_an_analysis_keeps_its_keys_columns_and_rows(name, tmp_path):
    calls.printed_by("analyze", RELEASE / "people.csv", *calls.COMMON, *calls.ANALYSES[name], "--out", tmp_path)
    before, now = stored(f"{name}/analysis.json"), json.loads((tmp_path / "analysis.json").read_text())
    assert released.keys(before) <= released.keys(now)
    for table in ("cells.csv", "comparison.csv"):
        assert set(pd.read_csv(RELEASE / name / table)) <= set(pd.read_csv(tmp_path / table))
    rows_before, rows_now = ({(row["predictor"], row["way"]) for row in each["comparison"]} for each in (before, now))
    assert rows_before <= rows_now
