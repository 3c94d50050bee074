"""Programs and files from a release keep working. The files beside this one were written by that release."""

import inspect
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released

import predthresh_jax as pt

RELEASE = Path(__file__).parent / "773f2bd"


def stored(name):
    return json.loads((RELEASE / name).read_text())


def test_every_released_name_takes_the_same_arguments():
    now = released.signatures()
    for name, before in stored("signatures.json").items():
        assert name in now
        positional = [parameter[0] for parameter in before if parameter[1] != "KEYWORD_ONLY"]
        assert [p[0] for p in now[name] if p[1] != "KEYWORD_ONLY"][: len(positional)] == positional, name
        defaults = {parameter: default for parameter, _, default in now[name]}
        for parameter, _, default in before:
            assert parameter in defaults and default in (None, defaults.pop(parameter)), (name, parameter)
        assert None not in defaults.values(), f"{name} needs a new argument"


@pytest.mark.parametrize("command", ["analyze", "reproduce", "check"])
def test_every_released_flag_remains(command):
    assert set(stored("flags.json")[command]) <= set(released.flags(command))


def test_errors_keep_their_bases():
    assert {pt.InputError, ValueError} <= set(inspect.getmro(pt.TooLargeError))
    assert issubclass(pt.AccuracyWarning, UserWarning)


@pytest.mark.parametrize("name", ["stratified", "random"])
def test_a_stored_rule_treats_as_it_did(name):
    case = stored("rules.json")[name]
    assert pt.Rule.load(RELEASE / f"rule_{name}.npz")(case["events"], case["sizes"]).tolist() == case["treated"]


@pytest.mark.parametrize("name", released.LONG_RUNS)
def test_an_interrupted_run_resumes_to_the_released_result(name, tmp_path):
    path, expected = shutil.copy(RELEASE / "checkpoints" / f"{name}.npz", tmp_path), stored("long_runs.json")[name]
    with np.load(path) as file:
        begun = dict(zip(file["sweeps"], file["counts"][:, 2], strict=True))
    result = released.LONG_RUNS[name](checkpoint=path)
    with np.load(path) as file:
        ended = dict(zip(file["sweeps"], file["counts"][:, 2], strict=True))
    assert any(ended[sweep] > groups for sweep, groups in begun.items()), "the stored work was not continued"
    if name == "search":  # a better search may end elsewhere
        assert result.value <= expected["value"] * 1.01
    else:
        assert result.value == pytest.approx(expected["value"], abs=1e-6 if name == "float32" else 1e-12)
        assert result.state.tolist() == pytest.approx(expected["state"], abs=1e-12)
        assert result.thresholds.tolist() == list(map(float, expected["thresholds"]))


def test_an_analysis_keeps_its_keys_columns_and_rows(tmp_path):
    pt.analyze(pd.read_csv(io.StringIO(released.TABLE)), **released.ANALYSIS).save(tmp_path)
    before, now = stored("analysis.json"), json.loads((tmp_path / "analysis.json").read_text())
    assert released.keys(before) <= released.keys(now) and now["format"] == before["format"]
    for name in ("cells.csv", "comparison.csv"):
        columns = pd.read_csv(RELEASE / name).columns.tolist()
        assert pd.read_csv(tmp_path / name).columns.tolist()[: len(columns)] == columns
    for old, new in zip(before["cells"], now["cells"], strict=True):
        assert all(old[key] == new[key] for key in ("label", "n", "events", "share", "treat"))
    rows = [{(row["predictor"], row["way"]): row["value"] for row in each["comparison"]} for each in (before, now)]
    assert rows[0].keys() <= rows[1].keys()
    for key in [("no data", "none"), ("cell", "default")]:
        assert rows[1][key] == pytest.approx(rows[0][key], abs=1e-5)
