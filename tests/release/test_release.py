"""Programs and files from every release keep working. Each folder beside this file was written by its release."""

import inspect
import io
import json
import pickle
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import released
import surface
from released import FOLDER, RELEASES

import predthresh_jax as pt


def stored(release, name):
    return json.loads((FOLDER / release / name).read_text())


def each_in(by_release):
    return [(release, name) for release, names in by_release.items() for name in names]


def words_and_numbers(sentences):
    """A risk of exactly 21.875% rounds up or down with the last bit of a sum, which differs between versions of JAX."""
    parts = re.split(r"(\d+\.\d+)(?=%)", " ".join(sentences))
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_takes_the_same_arguments(release):
    now = surface.signatures()
    for name, before in stored(release, "signatures.json").items():
        assert name in now
        positional = [parameter[0] for parameter in before if parameter[1] != "KEYWORD_ONLY"]
        assert [p[0] for p in now[name] if p[1] != "KEYWORD_ONLY"][: len(positional)] == positional, name
        defaults = {parameter: default for parameter, _, default in now[name]}
        for parameter, _, default in before:
            assert parameter in defaults and default in (None, defaults.pop(parameter)), (name, parameter)
        catch_alls = {parameter for parameter, kind, _ in now[name] if kind.startswith("VAR_")}
        assert all(defaults[new] is not None for new in defaults.keys() - catch_alls), f"{name} needs a new argument"


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_flag_remains(release):
    for command, flags in stored(release, "flags.json").items():
        assert set(flags) <= set(surface.flags(command)), command


def test_errors_keep_their_bases():
    assert {pt.InputError, ValueError} <= set(inspect.getmro(pt.TooLargeError))
    assert issubclass(pt.AccuracyWarning, UserWarning)


@pytest.mark.parametrize(("release", "name"), each_in({each: stored(each, "rules.json") for each in RELEASES}))
def test_a_stored_rule_treats_and_explains_as_it_did(release, name):
    rule, case = pt.Rule.load(FOLDER / release / f"rule_{name}.npz"), stored(release, "rules.json")[name]
    events = case.get("events", released.EVENTS)
    assert rule(events, case.get("sizes")).tolist() == case["treated"]
    if "needed" in case:
        assert isinstance(rule, pt.CutRule)
        assert rule.needed(events).tolist() == case["needed"]
        assert words_and_numbers(rule.explain(events[1])) == pytest.approx(
            words_and_numbers(case["reasons"]), abs=0.0101
        )


def groups_done(checkpoint):
    with np.load(checkpoint) as file:
        return dict(zip(file["sweeps"], file["counts"][:, 2], strict=True))


@pytest.mark.parametrize(("release", "name"), each_in(released.LONG_RUNS))
def test_an_interrupted_run_resumes_to_the_released_result(release, name, tmp_path):
    path = shutil.copy(FOLDER / release / "checkpoints" / f"{name}.npz", tmp_path)
    expected, begun = stored(release, "long_runs.json")[name], groups_done(path)
    result = released.LONG_RUNS[release][name](checkpoint=path)
    ended = groups_done(path)
    assert any(ended[sweep] > groups > 0 for sweep, groups in begun.items()), "the stored work was not continued"
    if name == "search":  # a better search may end elsewhere
        assert result.value <= expected["value"] * 1.01
        return
    assert result.value == pytest.approx(expected["value"], abs=1e-6 if name == "float32" else 1e-12)
    assert result.state.tolist() == pytest.approx(expected["state"], abs=1e-12)
    if "thresholds" in expected:
        assert result.thresholds.tolist() == list(map(float, expected["thresholds"]))


@pytest.mark.parametrize(("release", "name"), each_in(released.ANALYSES))
def test_a_stored_analysis_gives_the_same_treatments(release, name):
    folder = FOLDER / release
    printed = surface.printed_by("apply", folder / name / "analysis.json", folder / "newcomers.csv")
    assert printed == (folder / name / "applied.csv").read_text()


@pytest.mark.parametrize(("release", "name"), each_in(released.CUTS))
def test_a_stored_cut_gives_the_same_treatments(release, name):
    folder = FOLDER / release
    printed = surface.printed_by("apply", folder / name / "cut.json", folder / "newcomers.csv")
    assert printed == (folder / name / "applied.csv").read_text()


@pytest.mark.parametrize(("release", "name"), each_in(released.CUTS))
def test_a_cut_keeps_its_keys(release, name):
    options = released.CUTS[release][name]
    now = json.loads(surface.printed_by("cut", FOLDER / release / "people.csv", "--outcome", "ill", *options, "--json"))
    before = stored(release, f"{name}/cut.json")
    assert surface.keys(before) <= surface.keys(now)
    assert (now["format"], now["format_version"]) == (before["format"], before["format_version"])


def rows_of(analysis):
    return {(row["predictor"], row["way"]): row["value"] for row in analysis["comparison"]}


def check_keys_columns_and_rows(folder_before, folder_now):
    before, now = (json.loads((each / "analysis.json").read_text()) for each in (folder_before, folder_now))
    assert surface.keys(before) <= surface.keys(now) and now["format"] == before["format"]
    assert rows_of(before).keys() <= rows_of(now).keys()
    for table in ("cells.csv", "comparison.csv"):
        columns = pd.read_csv(folder_before / table).columns.tolist()
        assert pd.read_csv(folder_now / table).columns.tolist()[: len(columns)] == columns
    return before, now


@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, marks=[pytest.mark.slow] if name not in ("cut", "bins") else [])
        for release, name in each_in(released.ANALYSES)
    ],
)
def test_an_analysis_keeps_its_keys_columns_and_rows(release, name, tmp_path):
    folder, options = FOLDER / release, released.ANALYSES[release][name]
    surface.printed_by("analyze", folder / "people.csv", *released.COMMON, *options, "--out", tmp_path)
    before, now = check_keys_columns_and_rows(folder / name, tmp_path)
    if before.get("cut"):
        printed = surface.printed_by("apply", tmp_path / "analysis.json", folder / "newcomers.csv")
        assert printed == (folder / name / "applied.csv").read_text()
        assert now["format_version"] == before["format_version"]


def test_the_first_analysis_keeps_its_cells_and_values(tmp_path):
    pt.analyze(pd.read_csv(io.StringIO(released.TABLE)), **released.ANALYSIS).save(tmp_path)
    before, now = check_keys_columns_and_rows(FOLDER / "773f2bd", tmp_path)
    for old, new in zip(before["cells"], now["cells"], strict=True):
        assert all(old[key] == new[key] for key in ("label", "n", "events", "share", "treat"))
    for key in [("no data", "none"), ("cell", "default")]:
        assert rows_of(now)[key] == pytest.approx(rows_of(before)[key], abs=1e-5)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_pickled_results_open_and_work():
    things, printed = pickle.loads((FOLDER / "159b399" / "pickled.pkl").read_bytes())
    for name in ("problem", "predictors", "optimal", "bayes_on_groups"):
        assert repr(things[name]) == printed[name]
    assert isinstance(things["regret"], pt.Regret)
    assert things["regret"].value == pytest.approx(pt.regret_bounds(released.LINKED, pt.Linear()).value, abs=1e-4)
    assert pt.max_regret(things["problem"], pt.Marginal()).value > 0
    for name in ("cells", "fit"):
        decision = json.loads(things[name].to_json())["recommendation"]["decision"]
        assert " ".join(decision.split()) in " ".join(printed[name].split())
    assert things["classifier"].predict([[-1000], [1000]]).tolist() == [0, 1]
    for name in ("bayes_on_groups", "empirical_welfare_on_a_grid", "isotonic"):
        case = stored("159b399", "rules.json")[name]
        assert things[name](case["events"]).tolist() == case["treated"]


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_pickled_cuts_open_and_work():
    things, figures = pickle.loads((FOLDER / "ac6ce8b" / "pickled.pkl").read_bytes())
    newcomers = pd.read_csv(FOLDER / "ac6ce8b" / "newcomers.csv")
    for name, before in figures.items():
        found = things[name]
        now = found.to_dict()
        assert "".join(found.apply(newcomers)["treatment"]) == before["treatments"]
        for key in ("gain", "treated", "sensitivity", "people"):
            assert now[key] == pytest.approx(before[key]), (name, key)
        assert now["regret"]["upper"] == pytest.approx(before["regret"]["upper"])
        assert "Choose B" in repr(found)
    assert things["censored"].to_html().count("<img") == 3
    assert things["classifier"].regret_.upper > 0
    assert "Choose B" in repr(things["analysis"])
    assert pt.regret_bounds(things["problem"], pt.Linear()).value == pytest.approx(things["regret"].value, abs=1e-4)
