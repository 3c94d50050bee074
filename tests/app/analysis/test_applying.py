"""New rows are read as the analysis read its own, and covariates are recoded as the user meant."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from counting import count_cells

import predthresh_jax as pt
from predthresh_jax._app.analysis.applying import treatments_in
from predthresh_jax._app.data.new_rows import applied_to
from predthresh_jax._app.data.table import read_table


def frame(text):
    return pd.read_csv(io.StringIO(text.replace(" / ", "\n")), sep="|", dtype=str, keep_default_na=False)


def applier(text, **options):
    """From values of x to their treatments, by way of the JSON and of the object alike."""
    found = pt.analyze(frame(text), outcome="y", trials="n", welfare=0.8, predictors="cell", warn=False, **options)
    stored = treatments_in(json.loads(found.to_json()))

    def apply(*values):
        new = pd.DataFrame({"x": values})
        treatments = applied_to(new, stored, "treatment", None, None)["treatment"].tolist()
        assert treatments == found.apply(new)["treatment"].tolist()
        return "".join(treatments)

    return apply


def test_a_score_beyond_break_even_needs_data_there():
    apply = applier("x|y|n / 0.02|1|100 / 0.1|5|100", score="x", bins={"x": [0.05]})
    assert apply(0.19) == "A"
    with pytest.raises(pt.InputError, match="only rows with x < 0.2"):
        apply(0.95)


def test_a_treatment_does_not_depend_on_the_other_rows():
    apply = applier("x|y|n / +|60|100 / -|2|100 / |50|100", by="x", own_level={"x": []})
    assert apply("-") == "A" and apply("-", "+", "") == "ABB"


def test_a_special_code_is_never_binned():
    text, options = "x|y|n|site / 20|2|100|a / 70|60|100|a / 999|1|100|b", {"by": "x", "bins": {"x": [50]}}
    assert applier(text, own_level={"x": [999, 888]}, **options)(888, 777) == "AB"
    with pytest.raises(pt.InputError, match="No cell fits"):
        applier(text, own_level={"x": [999]}, keep="site=a", **options)(999)


def test_codes_that_are_one_number_stay_apart():
    assert applier("x|y|n / 250.1|60|100 / 250.10|2|100", by="x", category="x")("250.1", "250.10") == "BA"
    assert len(count_cells(frame("x|y / 1|0 / 1.0|1 / 2|1"), outcome="y", by="x", category="x").n) == 2


def test_a_point_may_still_group_thousands():
    apply = applier("x|y|n / 9.500|2|100 / 45.000|60|100", by="x", bins={"x": [20_000]}, decimal=",")
    with pytest.raises(pt.InputError, match="may be 45 or 45000"):
        apply("45.000")


def test_a_score_has_the_same_cells_from_a_table_as_from_people():
    scores, counts = [0.02, 0.05, 0.1, 0.15, 0.3, 0.4, 0.5, 0.9], [5, 6, 5, 500, 500, 5, 7, 5]
    table = pd.DataFrame({"s": scores * 2, "y": np.repeat([0, 1], 8), "n": counts * 2})
    options = {"outcome": "y", "score": "s", "break_even": 0.2}
    people = count_cells(table.loc[table.index.repeat(table["n"])], **options)
    assert count_cells(table, count="n", **options).to_frame().equals(people.to_frame())
    assert "give --count 'n'" in count_cells(table, **options).warnings[0] and not people.warnings


@pytest.mark.parametrize(
    ("values", "options"),
    [
        ([1, 2, 3, 4], {"merge": {"x": [[1, 3], [4, 2]]}}),
        ([1, 2, 3, 3], {"merge": {"x": [1, 3]}, "order": {"x": ["1.0", "2.0", "3.0"]}}),
        (pd.Categorical(["lo", "mid", "hi", "hi"], ["lo", "mid", "hi"], ordered=True), {"merge": {"x": ["lo", "hi"]}}),
    ],
)
def test_only_neighbours_in_an_order_merge(values, options):
    with pytest.raises(pt.InputError, match="not next to each other"):
        count_cells(pd.DataFrame({"x": values, "y": 1}), outcome="y", by="x", **options)


def test_a_missing_value_with_its_own_level_does_not_meet_a_condition():
    table, options = frame("x|y / 10|0 / 20|1 / |1"), {"outcome": "y", "by": "x", "own_level": {"x": []}}
    assert count_cells(table, keep="x>=18", **options).labels == ("x: 20",)
    assert count_cells(table, keep="x!=10", **options).labels == ("x: 20", "x: not recorded")


def test_files_with_spaces_or_one_column(tmp_path):
    (path := tmp_path / "table").write_text("id x visits note\n1 20 3 ok\n2    70\n")
    with pytest.raises(pt.InputError, match="Spaces do not show which field is empty"):
        read_table(path, only=["x"])
    path.write_text('"x" "y"\n"1" 20 0\n"2" 70 1\n')
    assert read_table(path, only=["x"], keep_whole=True).whole.to_dict("list") == {
        "": ["1", "2"],
        "x": ["20", "70"],
        "y": ["0", "1"],
    }
    path.write_text("x\n20,5\n70,25\n")
    assert read_table(path, only=["x"]).frame["x"].tolist() == ["20,5", "70,25"]


def test_stata_labels_leave_other_numbers_as_they_are(tmp_path):
    table = pd.DataFrame({"x": np.float32([0.1, 0.7, 0.7, 0.9, 9]), "y": 1, "unused": [1, 2, 1, 2, 1]})
    table.to_stata(path := tmp_path / "table.dta", value_labels={"x": {9: "refused"}, "unused": {1: "a", 2: "a"}})
    counts = count_cells(path, outcome="y", by="x", bins={"x": [0.7]}, own_level={"x": ["refused"]})
    assert counts.n.tolist() == [1, 3, 1]
