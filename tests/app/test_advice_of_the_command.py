"""The command's messages name its own flags, and what they advise works."""

import json

import numpy as np
import pandas as pd
import pytest

import predthresh_jax as pt
from predthresh_jax._app.cli import main

COHORTS = pd.DataFrame({"g": [0, 0, 0, 1, 1, 1], "s": [0.1, 0.22, 0.28] * 2, "y": [10, 22, 28] * 2, "n": 100})
CENSORED = pd.DataFrame(
    {
        "points": np.repeat([0, 1, 2, 5], 3),
        "y": [0, 1, None] * 4,
        "n": [95, 2, 3, 90, 6, 4, 70, 25, 5, 40, 55, 5],
    }
)


def of_cohorts(**options):
    usual = {"outcome": "y", "trials": "n", "by": "g", "score": "s", "predictors": "cell", "warn": False}
    return pt.analyze(COHORTS, **usual | options)


@pytest.fixture
def run(tmp_path, capsys):
    """The JSON of an analysis of the censored table, or else the refusal."""
    CENSORED.to_csv(tmp_path / "data.csv", index=False)

    def run(options):
        usual = ["analyze", str(tmp_path / "data.csv"), "--outcome", "y", "--count", "n", "--predictors", "cell"]
        if "--predictors" in options:
            usual = usual[:-2]
        status = main([*usual, "--json", *options.split()])
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return run


@pytest.mark.slow
def test_a_score_in_cells_takes_a_welfare_for_each():
    with pytest.raises(pt.InputError, match="--bin s="):
        of_cohorts(welfare=[0.8, 0.8, 0.7, 0.7])
    found = of_cohorts(bins={"s": [0.25]}, welfare=[0.8, 0.8, 0.7, 0.7])
    assert found.problem.welfare.tolist() == [0.8, 0.8, 0.7, 0.7]
    assert found.cells["treat"].tolist() == [False, True, False, False]
    assert json.loads(found.to_json())["score"]["treat"] == [False, True, False, False]
    assert found.results["score as it is", "none"].value == pytest.approx(0.8 / 3 + 0.2 / 6 + 0.7 / 2)
    assert "mean score reaches its own break-even" in found.to_html()
    assert found.apply(pd.DataFrame({"g": [0, 1], "s": 0.27}))["treatment"].tolist() == ["B", "A"]


@pytest.mark.slow
def test_a_list_of_one_welfare_is_that_number():
    assert of_cohorts(welfare=[0.8]).cells.equals(of_cohorts(welfare=0.8).cells)


@pytest.mark.slow
def test_the_advice_on_censoring_works_for_a_score_in_points(run, tmp_path):
    refusal = run("--score points --welfare 0.8 --capacity 0.3")
    assert "--any-missing" in refusal and "leave out --capacity" in refusal and "--own-level" not in refusal
    found = run(f"--score points --welfare 0.8 --any-missing --out {tmp_path}")
    assert [cell["treat"] for cell in found["cells"]] == [False, False, True, True]
    assert any("not taken as a predicted risk" in note for note in found["notes"])


@pytest.mark.slow
def test_the_advice_on_censoring_works_with_fit(run):
    advice = "--by in place of --fit"
    assert advice in run("--fit points --welfare 0.8")
    assert advice in run("--fit points --welfare 0.8 --any-missing")
    assert advice in " ".join(run("--fit points --welfare 0.8 --drop-missing")["warnings"])
    assert len(run("--by points --welfare 0.8 --any-missing")["cells"]) == 4


@pytest.mark.slow
def test_negated_costs_can_be_typed(run):
    assert "negate all four" in run("--by points --any-missing --payoffs 0 1e1 1,1,2,2 3")
    assert len(run("--by points --any-missing --payoffs 0 -1e1 -1,-1,-2,-2 -3")["cells"]) == 4


@pytest.mark.slow
def test_notes_name_no_python_keyword(run):
    found = run("--by points --drop-missing --welfare 0.99999 --dtype float32 --predictors marginal")
    assert "a dtype of float64" in " ".join(found["notes"]) and "dtype=" not in " ".join(found["notes"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--welfare 80", "--welfare is 80"),
        ("--welfare 0.8,0.7", "--welfare is [0.8, 0.7]: 2 values for 4 cells"),
        ("--payoffs 1 0 0.8,0.7 0.8", "--payoffs is [0.8, 0.7]"),
        ("--welfare 0.8 --time-limit 0", "--time-limit is 0"),
        ("--welfare 0.8 --draws 1", "--draws is 1"),
        ("--welfare 0.8 --max-step 2", "--max-step is 2"),
        ("--welfare 0.8 --near-logit -1", "--near-logit is -1"),
        ("--welfare 0.8 --shares 0.3", "--shares is"),
        ("--welfare 0.8 --lower 0.5 --upper 0.2", "must not exceed --upper"),
        ("--welfare 0.8 --lower 0.5,0,0,0 --upper 1,1,1,0.2 --increasing", "--lower and --upper and --increasing"),
        ("--welfare 0.8 --predictors optimal", "cannot compare with --any-missing. "),
    ],
)
def test_refusals_name_the_flags_that_were_given(run, options, message):
    assert message in run(f"--by points --any-missing {options}")
