"""Stata files, Parquet files and workbooks keep their meaning, when they are counted and when they are treated."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from counting import count_cells
from pyarrow import parquet

from predthresh_jax._app.cli import main
from predthresh_jax._errors import InputError

LONG_ID = 2**53 + 1
YEARS = pd.to_datetime(["2015", "2016", "2016", "2017"])


@pytest.fixture
def stata(tmp_path):
    def write(columns, **options):
        pd.DataFrame({"y": 1} | columns).to_stata(tmp_path / "data.dta", write_index=False, **options)
        return tmp_path / "data.dta"

    return write


@pytest.fixture
def applied(tmp_path, capsys):
    """The lines that `apply` prints, for a stored analysis that gives B to the last level of x."""

    def apply(path, labels, keep=()):
        content = {
            "format": "predthresh_jax analysis",
            "format_version": 1,
            "settings": {"by": ["x"], "keep": keep},
            "cells": [{"label": f"x: {label}", "treat": label == labels[-1]} for label in labels],
        }
        (tmp_path / "analysis.json").write_text(json.dumps(content))
        assert main(["apply", str(tmp_path / "analysis.json"), str(path)]) == 0
        return capsys.readouterr().out.splitlines()[1:]

    return apply


def count(data, **options):
    return count_cells(data, **{"outcome": "y", "by": "x"} | options)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_years_are_numbers(stata, version):
    counts = count(stata({"x": YEARS}, convert_dates={"x": "ty"}, version=version), keep="x>=2016")
    assert counts.labels == ("x: 2016", "x: 2017")
    assert counts.ordered["x"]


def test_an_analysis_that_names_years_as_moments_still_applies(stata, applied):
    moments = [str(year) for year in YEARS.unique()]
    lines = applied(stata({"x": YEARS}, convert_dates={"x": "ty"}), moments, keep=[["x", "=", moments]])
    assert lines == ["1,2015,A", "1,2016,A", "1,2016,A", "1,2017,B"]


@pytest.mark.parametrize("unit", ["td", "tc", "tw", "tm", "tq", "th"])
def test_other_stata_dates_are_named_by_their_day(stata, applied, unit):
    path = stata({"x": YEARS}, convert_dates={"x": unit})
    assert count(path, keep="x!=2015-01-01").labels == ("x: 2016-01-01", "x: 2017-01-01")
    assert [line[-1] for line in applied(path, [str(year) for year in YEARS.unique()])] == list("AAAB")


def test_numbers_with_a_labelled_top_code_are_numbers(stata, applied):
    path = stata({"x": [30, 50, 70, 90, np.nan]}, value_labels={"x": {90: "ninety or more"}})
    binned = count(path, bins={"x": [60]}, drop_missing=True)
    assert binned.n.tolist() == [2, 2]
    assert "90 = ninety or more" in binned.notes[0]
    assert count(path, keep="x>40", drop_missing=True).covariates.ravel().tolist() == [50, 70, 90]
    alone = stata({"x": [90]}, value_labels={"x": {90: "=90+"}})
    assert applied(alone, ["under 60", "60 and over"]) == ["1,'=90+,B"]


def test_a_labelled_missing_code_is_missing(stata):
    path = stata({"x": np.int8([1, 2, 77])}, value_labels={"x": {2147483622: "refused"}}, version=114)
    path.write_bytes(path.read_bytes().replace(b"\x01\x00\x00\x00\x4d", b"\x01\x00\x00\x00\x66"))  # 77 becomes .a
    assert count(path, drop_missing=True).dropped == {"missing x": 1}


def test_labels_on_counts_scores_and_outcomes(stata):
    columns = {"p": [0, 0, 0.9], "y": [0, 1, 1], "n": [7, 1, 5]}
    path = stata(columns, value_labels={"p": {0: "no risk"}, "n": {1: "one"}, "y": {0: "alive", 1: "dead"}})
    counts = count_cells(path, outcome="y", event=1, score="p", count="n")
    assert counts.to_frame().to_numpy().tolist() == [[1, 8], [5, 5]]
    assert counts.event == "y = dead"


def test_codes_of_categories_are_not_amounts(stata):
    path = stata({"x": [1, 2, 3]}, value_labels={"x": {1: "none", 2: "one", 3: "more"}})
    assert not count(path).ordered["x"]
    with pytest.raises(InputError, match="must hold numbers"):
        count(path, bins={"x": [2]})
    with pytest.raises(InputError, match="not a value"):
        count(stata({"x": pd.Categorical(["1", "5", "9+"])}), keep="x=2")


def test_a_label_used_twice_brings_a_note(stata, applied):
    path = stata({"x": [1, 2, 3], "z": [1, 2, 2]}, value_labels={"x": {1: "other", 2: "flat", 3: "other"}})
    assert "one label twice" in count(path).notes[0]
    assert not any("twice" in note for note in count(path, by="z").notes)
    assert applied(path, ["1", "2", "3"]) == ["1,1,1,A", "1,2,2,A", "1,3,2,B"]


@pytest.mark.parametrize("ordered", [True, False])
def test_parquet_keeps_categories_or_says_that_it_did_not(tmp_path, ordered):
    numbers = pd.Categorical([1, 2, 3], [3, 2, 1], ordered)
    words = pd.Categorical(["a", "b", "c"], ["c", "b", "a"], ordered=True)
    pd.DataFrame({"x": numbers, "z": words, "y": [0, 1, 1]}).to_parquet(path := tmp_path / "data")
    assert "--order" in count(path).notes[0]
    assert count(path, by="z").labels == ("z: c", "z: b", "z: a")
    assert not count(path, by="z").notes


def test_parquet_fields_are_written_as_stored(tmp_path, applied):
    columns = {
        "id": [LONG_ID, None],
        "x": pa.array([0.1, 0.7], pa.float32()),
        "flag": [True, None],
        "fee": [Decimal("0.00000000"), None],
        "visits": [[1, 2], None],
    }
    parquet.write_table(pa.table(columns), path := tmp_path / "data")
    assert applied(path, ["0.1", "0.7"]) == [f'{LONG_ID},0.1,True,0.00000000,"[1, 2]",A', ",0.7,,,,B"]


def test_long_ids_in_stata_and_workbooks(stata, applied, tmp_path):
    path = stata({"x": [1], "wide": [2.0**60], "narrow": np.float32([123456792])})
    assert applied(path, ["1"]) == [f"1,1,{2**60},123456792,B"]
    pd.DataFrame({"x": [1], "id": [1234567890123456]}).to_excel(path := tmp_path / "data.xlsx", index=False)
    assert applied(path, ["1"]) == ["1,1234567890123456,B"]


def test_long_codes_and_decimals_in_a_frame():
    frame = pd.DataFrame({"x": [LONG_ID, LONG_ID - 1], "y": 1, "n": [Decimal("2.000"), Decimal("3.000")]})
    assert count(frame, category="x", count="n").n.tolist() == [3, 2]


def test_a_folder_of_parts(tmp_path, applied):
    (folder := tmp_path / "parts").mkdir()
    parquet.write_table(pa.table({"id": [LONG_ID], "x": [1], "y": [0]}), folder / "part.2.parquet")
    parquet.write_table(pa.table({"id": [None, 5], "x": [2, 2], "y": [0, 1]}), folder / "part.10.parquet")
    (folder / "_SUCCESS").touch()
    (folder / ".part.2.parquet.crc").write_text("crc")
    assert count(folder).n.tolist() == [1, 2]
    assert applied(folder, ["1", "2"]) == [f"{LONG_ID},1,0,A", ",2,0,B", "5,2,1,B"]


def test_partitions_are_columns(tmp_path):
    frame = pd.DataFrame({"x": [9, 10, 10, 10], "site": ["a/b", "a/b", "c d", None], "y": [0, 1, 1, 0]})
    frame.to_parquet(tmp_path, partition_cols=["x", "site"])
    assert count(tmp_path).covariates.ravel().tolist() == [9, 10]
    assert count(tmp_path, by="site", own_level={"site": []}).levels["site"] == ("a/b", "c d", "not recorded")


def test_folders_that_are_not_one_table(tmp_path):
    def refused(reason):
        with pytest.raises(InputError, match=reason):
            count(tmp_path)

    refused("no Parquet parts")
    parquet.write_table(pa.table({"x": [1], "y": [0]}), tmp_path / "a")
    parquet.write_table(pa.table({"x": [1]}), tmp_path / "b")
    refused("only one of them has 'y'")
    (tmp_path / "c.csv").write_text("x,y\n1,0\n")
    refused("'c.csv' in it is not Parquet")
    (tmp_path / "_delta_log").mkdir()
    refused("deleted rows")


def test_reads_in_threads_leave_the_warning_filters(stata, tmp_path):
    pd.DataFrame({"x": range(20), "y": 1}).to_excel(tmp_path / "data.xlsx", index=False)
    paths = [stata({"x": [1, 2]}), tmp_path / "data.xlsx"]
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, paths * 20))
    assert warnings.filters == before
