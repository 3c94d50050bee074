"""Counting a DataFrame: outcomes, covariates, chosen rows, and options that must not be ignored."""

import numpy as np
import pandas as pd
import pytest
from counting import count_cells

from predthresh_jax._errors import InputError, TooLargeError

PEOPLE = pd.DataFrame(
    {
        "age": [39, 40, 49.5, 50, 61, 75],
        "grade": ["low", "High", "mid", "low", "high ", "High"],
        "sex": ["F", "F", "M", "M", "F", "F"],
        "y": [0, 1, 0, 0, 1, 1],
        "unused": [None, "?", "", 1, 2, 3],
    }
)


def count(data=PEOPLE, **options):
    return count_cells(data, **({"outcome": "y", "by": "sex"} | options))


def pairs(counts):
    return list(zip(counts.events.tolist(), counts.n.tolist(), strict=True))


@pytest.mark.parametrize(
    ("no", "yes", "event", "name"),
    [
        (0, 1, None, "1"),
        ("0.0", "1.0", None, "1"),
        ("no", "Yes", None, "Yes"),
        ("false", "TRUE", None, "TRUE"),
        (False, True, None, "True"),
        (False, True, 1, "True"),
        (1, 0, "0", "0"),
        (1, 2, "2", "2"),
        (2, 1, 1, "1"),
        ("benign", "malignant", "MALIGNANT", "malignant"),
    ],
)
def test_outcome_spellings(no, yes, event, name):
    counts = count(PEOPLE.assign(y=[yes if y else no for y in PEOPLE.y]), event=event)
    assert pairs(counts) == [(3, 4), (0, 2)]
    assert counts.event == f"y = {name}"
    assert (counts.rows_read, counts.dropped, counts.notes) == (6, {}, ())


@pytest.mark.parametrize(
    ("values", "event", "message"),
    [
        ([1, 2], None, "'1', '2'.*--event"),
        (["benign", "malignant"], None, "'benign', 'malignant'.*--event"),
        (["T", "N"], None, "--event"),
        ([1, 2], "yes", "not a value"),
        (["benign", "malignant"], "bad", "'bad', which is not a value"),
        (["benign", "malignant", "malignnat"], "malignant", "two values"),
        ([0, 1, 9], None, "two values"),
    ],
)
def test_the_event_is_never_guessed(values, event, message):
    with pytest.raises(InputError, match=message):
        count(PEOPLE.assign(y=np.resize(values, 6)), event=event)


def test_no_events():
    for counts in count(PEOPLE.assign(y=0)), count(keep="sex=M", event=1):
        assert not counts.events.any()
        assert counts.notes == ("No one has the event (y = 1).",)


def test_cell_order_and_empty_cells():
    counts = count(by=["SEX", "age"], bins={"Age": [40, 50]})
    assert counts.labels[:2] == ("sex: F, age: under 40", "sex: F, age: 40 to under 50")
    assert counts.levels["age"] == ("under 40", "40 to under 50", "50 and over") * 2
    assert pairs(counts) == [(0, 1), (1, 1), (2, 2), (0, 0), (0, 1), (0, 1)]
    assert counts.covariates.tolist() == [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [1, 2]]
    assert counts.ordered == {"sex": False, "age": True}
    assert counts.notes == ("No one is in 'sex: M, age: under 40'.",)
    assert repr(count(PEOPLE[::-1], by=["sex", "age"], bins={"age": [40, 50]})) == repr(counts)


def test_numbers_are_their_values():
    counts = count(PEOPLE.assign(x=["10", "9", "9.0", "1e1", "−2", "10"]), by="x")
    assert counts.levels == {"x": ("-2", "9", "10")}
    assert counts.covariates.tolist() == [[-2], [9], [10]]
    assert pairs(counts) == [(1, 1), (1, 2), (1, 3)]


def test_unordered_text_is_indicators():
    counts = count(by="grade")
    assert counts.levels == {"grade": ("High", "low", "mid")}
    assert counts.features == ("grade: low", "grade: mid")
    assert counts.covariates.tolist() == [[0, 0], [1, 0], [0, 1]]
    for unordered in counts, count(by="sex"):
        with pytest.raises(InputError, match="--increasing needs an order.*--order"):
            unordered.require_order()


def test_ordered_text_is_its_rank():
    order = ["low", "mid", "high"]
    categories = pd.Categorical(PEOPLE.grade.str.strip().str.lower(), order, ordered=True)
    for counts in count(by="grade", order={"grade": order}), count(PEOPLE.assign(g=categories), by="g"):
        assert pairs(counts) == [(0, 2), (0, 1), (3, 3)]
        assert counts.covariates.tolist() == [[0], [1], [2]]
        counts.require_order()
    assert count(by="grade", order={"grade": order}, keep="grade!=mid").covariates.tolist() == [[0], [2]]


def test_pandas_types():
    cut = PEOPLE.assign(age=pd.cut(PEOPLE.age, [0, 40, 100]), y=PEOPLE.y.astype("boolean"))
    assert pairs(count(cut, by="age")) == [(1, 2), (2, 4)]
    assert pairs(count(PEOPLE.convert_dtypes(), by="age", bins={"age": 50})) == [(1, 3), (2, 3)]
    narrow = PEOPLE.assign(x=np.float32([0.1, 0.7] * 3))
    assert pairs(count(narrow, by="x", bins={"x": [0.7]})) == [(1, 3), (2, 3)]
    assert count(PEOPLE.assign(x=pd.Categorical([1, 2, 3] * 2)), by="x").ordered == {"x": False}


def test_text_that_looks_special():
    assert count(PEOPLE.assign(x=["+", "-", "None"] * 2), by="x").levels == {"x": ("+", "-", "None")}


@pytest.mark.parametrize(
    ("values", "message"), [(["4", "4a"], "numbers and also '4a'"), (["low", "low."], "only in punctuation")]
)
def test_likely_slips_need_an_order(values, message):
    data = PEOPLE.assign(x=values * 3)
    with pytest.raises(InputError, match=message):
        count(data, by="x")
    assert pairs(count(data, by="x", order={"x": values})) == [(1, 3), (2, 3)]


@pytest.mark.parametrize("gap", ["?", "NA", "", " ", None, np.nan, pd.NA])
def test_missing_values(gap):
    data = PEOPLE.assign(sex=[gap, gap, "M", "M", "F", "F"], y=[gap, 1, gap, 0, 1, 1])
    with pytest.raises(InputError, match="'y' in 2 rows.*'sex' in 2 rows.*--drop-missing"):
        count(data)
    counts = count(data, drop_missing=True)
    assert pairs(counts) == [(2, 2), (0, 1)]
    assert counts.dropped == {"missing y": 2, "missing sex": 1}
    assert count(data, keep="age>=50").dropped == {"fails age >= 50": 3}


@pytest.mark.parametrize(
    ("keep", "expected"),
    [
        ("grade=LOW, mid", [(0, 1), (0, 2)]),
        ({"grade": ["low", "mid"]}, [(0, 1), (0, 2)]),
        ("grade != high", [(0, 1), (0, 2)]),
        (["age>39", "age<=50"], [(1, 1), (0, 2)]),
        ("age==40.0", [(1, 1)]),
    ],
)
def test_keep(keep, expected):
    counts = count(keep=keep)
    assert pairs(counts) == expected
    assert counts.rows_used == counts.n.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": []}, "at least one"),
        ({"by": ["sex", "Y"]}, "named twice"),
        ({"by": "sx"}, "Did you mean 'sex'"),
        ({"bins": {"age": [50]}}, "not among --by"),
        ({"order": {"grade": ["low"]}}, "not among --by"),
        ({"bins": {"sex": [1]}}, "must hold numbers"),
        ({"by": "age", "bins": {"age": [50, 40]}}, "increasing"),
        ({"by": "age", "bins": {"age": []}}, "increasing"),
        ({"by": "age", "bins": {"age": [50, 90]}}, "'90 and over'"),
        ({"by": "age", "bins": {"age": [50]}, "order": {"age": [1]}}, "both"),
        ({"order": {"sex": ["F"]}}, "leaves out 'M'"),
        ({"order": {"sex": ["F", "M", "X"]}}, "'X', which is not a value"),
        ({"order": {"sex": ["F", "M", "f"]}}, "twice"),
        ({"keep": "sex=F,X"}, "'X', which is not a value"),
        ({"keep": "sex"}, "not a condition"),
        ({"keep": "age>old"}, "one number"),
        ({"keep": "sex>1"}, "must hold numbers"),
        ({"keep": "age>99"}, "No rows are left"),
        ({"keep": "unused=1"}, "missing: 'unused' in 3 rows"),
        ({"trials": "age", "event": 1}, "does not go with"),
        ({"sheet": "a"}, "DataFrame"),
        ({"columns": ["a"]}, "DataFrame"),
        ({"decimal": ";"}, "--decimal"),
    ],
)
def test_no_option_is_ignored(options, message):
    with pytest.raises(InputError, match=message):
        count(**options)


def test_the_cell_limit():
    data = pd.DataFrame({"x": range(25), "id": [f"p{i}" for i in range(25)], "y": 0})
    assert len(count(data[:24], by="x").n) == 24
    with pytest.raises(TooLargeError, match="25 different values.*--bin x=6,12,18"):
        count(data, by="x")
    with pytest.raises(TooLargeError, match="identifies people"):
        count(data, by="id")
    with pytest.raises(TooLargeError, match="25 cells.*--bin"):
        count(data[:5], by=["x", "id"])


def test_rows_of_counts_add_up():
    counts = count(pd.DataFrame({"sex": list("FMFX"), "y": [1, 2, 3, 0], "n": [10, 20.0, 30, 0]}), trials="n")
    assert pairs(counts) == [(4, 40), (2, 20), (0, 0)]
    assert counts.event == "y"


def test_a_total_that_is_not_the_sum_is_noted():
    data = pd.DataFrame({"hip": ["partial", "total"], "y": [1, 2], "n": [10, 40]})
    assert "'total' in column 'hip' was counted" in count(data, by="hip", trials="n").notes[0]


@pytest.mark.parametrize(
    ("y", "n", "message"),
    [
        ([1, 2, 1], [10, 20.5, 5], "'20.5'.*survey weights"),
        ([1, -2, 1], [10, 20, 5], "whole numbers"),
        ([1, 30, 1], [10, 20, 5], "row 1, 'y' is 30 and 'n' is only 20"),
        ([1, "<5", 1], [10, 20, 5], "'<5'"),
        ([0, 0, 0], [0, 0, 0], "no one"),
        ([1, 2, 3], [10, 20, 30], "'Total' in column 'sex' is the sum"),
    ],
)
def test_bad_counts(y, n, message):
    with pytest.raises(InputError, match=message):
        count(pd.DataFrame({"sex": ["F", "M", "Total"], "y": y, "n": n}), trials="n")
