"""Frequency tables: reading them with --count, noticing them without it, and counting who was dropped."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from counting import count_cells

from predthresh_jax._errors import InputError

WARDS = "ward,died,n\na,0,90\na,1,30\nb,0,150\nb,1,10\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.csv").write_text(text)
        return count_cells(tmp_path / "table.csv", **{"outcome": "died", "by": "ward", **options})

    return read


def pairs(counts):
    return list(zip(counts.events.tolist(), counts.n.tolist(), strict=True))


def test_the_ward_table(read):
    counts = read(WARDS, count="n")
    assert pairs(counts) == [(30, 120), (10, 160)] and counts.event == "died = 1" and not counts.warnings
    for options in ({"trials": "n"}, {}):
        (warning,) = read(WARDS, **options).warnings
        assert "--count 'n'" in warning


def test_a_table_gives_what_its_people_give():
    rng = np.random.default_rng(0)
    values = [["x", "Y", None], [35, 45, 55, 65, None], [1, 2, None], ["well", "ill", None]]
    table = pd.DataFrame(itertools.product(*values), columns=["site", "age", "wave", "status"])
    table["n"] = rng.integers(0, 5, len(table))
    people = table.loc[table.index.repeat(table["n"])].drop(columns="n")
    options = {"outcome": "status", "by": ["site", "age"], "event": "ill", "bins": {"age": 50}, "keep": "wave=1"}
    known = people[people["wave"] == 1].dropna(subset=["site", "age"])
    cells = known.groupby([known["site"].str.lower(), known["age"] >= 50])["status"]
    for data, more in ((table, {"count": "n"}), (people, {})):
        counts = count_cells(data, drop_missing=True, **options, **more)
        assert counts.n.tolist() == cells.count().tolist()
        assert counts.events.tolist() == cells.agg(lambda status: (status == "ill").sum()).tolist()
        assert counts.missing.outcomes.tolist() == (cells.size() - cells.count()).tolist()
        assert counts.missing.unplaced == (people["wave"] != 2).sum() - len(known)
        assert counts.missing.unplaced_columns == ("site", "age", "wave")


def test_rows_of_no_one(read):
    counts = read(WARDS + "c,0,0\nc,1,0\na,NA,0\nNA,1,0\n", count="n")
    assert pairs(counts) == [(30, 120), (10, 160), (0, 0)] and not counts.missing.assumed_at_random
    assert counts.rows_used == 6


def test_dropped_rows_that_are_in_no_cell(read):
    missing = read(WARDS + "a,,7\nc,,5\nb,1,\nTotal,,292\n", count="n", drop_missing=True).missing
    assert (missing.outcomes.tolist(), missing.outside_cells, missing.uncounted_rows) == ([7, 0], 5, 1)


def test_a_group_without_its_events_is_missing_as_people(read):
    counts = read("ward,died,n\na,3,90\na,,30\nb,4,50\nb,,few\n", trials="n", drop_missing=True)
    assert counts.missing.outcomes.tolist() == [30, 0] and counts.missing.uncounted_rows == 1


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WARDS, {"count": "n", "trials": "n"}, "--count does not go with --trials"),
        (WARDS, {"count": "died"}, "named twice"),
        (WARDS + "b,1,2.5\n", {"count": "n"}, "whole numbers.*survey weights"),
        (WARDS + "b,1,few\n", {"count": "n"}, "with --count, but has 'few'"),
        (WARDS + "b,,4\n", {"count": "n"}, "--drop-missing"),
        ("ward,died,n\na,0,0\na,1,0\n", {"count": "n"}, "no one to count"),
        (WARDS + "Total,0,240\nTotal,1,40\n", {"count": "n"}, "sum of the other rows"),
        ("ward,died,n\na,dead,30\na,Total,120\n", {"count": "n", "event": "dead"}, "sums other rows"),
        (WARDS.replace(",0,", ",no,").replace(",1,", ",yes,"), {"trials": "n"}, "--count"),
        (WARDS.replace("1,10", "1,0"), {"trials": "n"}, "--count"),
        (WARDS, {"trials": "n", "event": 1}, "--count"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=f"(?i){message}"):
        read(text, **options)


def split_further(name):
    table = pd.DataFrame(itertools.product("ab", "FM", [2020, 2021, 2022], [0, 1]))
    table.columns = ["ward", "sex", "year", "died"]
    table[name] = np.random.default_rng(1).integers(1, 200, len(table))
    return table.assign(row=range(len(table)), percent=table[name] / 7, status=table["died"].map({0: "up", 1: "down"}))


@pytest.mark.parametrize("name", ["Freq", "admissions"])
@pytest.mark.parametrize("with_trials", [False, True])
@pytest.mark.parametrize("left_out", [[], [1, 7]])
def test_a_table_with_more_categories_is_noticed(read, name, with_trials, left_out):
    text = split_further(name).drop(left_out).to_csv(index=False)
    (warning,) = read(text, trials=name if with_trials else None).warnings
    assert f"--count '{name}'" in warning


def test_a_table_coded_1_and_2_is_noticed(read):
    assert "--count" in read(WARDS.replace(",1,", ",2,").replace(",0,", ",1,"), trials="n").warnings[0]


@pytest.mark.parametrize("size", [20, 60, 500])
def test_people_bring_no_warning(size):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        people = pd.DataFrame({name: rng.integers(0, 2, size) for name in ("died", "sex", "a", "b", "c", "d")})
        people = people.assign(id=rng.permutation(size), age=rng.integers(20, 90, size), count=rng.poisson(3, size))
        assert not count_cells(people.drop(columns="count"), outcome="died", by="age", bins={"age": 55}).warnings
        assert not count_cells(people[["died", "sex", "id", "age", "count"]], outcome="died", by="sex").warnings
        measured = people.assign(age=people["age"] + rng.random(size))
        assert not count_cells(measured, outcome="died", by="age", bins={"age": 55}).warnings


@pytest.mark.parametrize(
    ("text", "trials"),
    [
        ("id,ward,died\n7,a,0\n3,a,1\n9,b,0\n4,b,1\n", None),
        ("ward,died,n\na,30,120\nb,10,160\n", "n"),
        ("ward,died,n\na,0,120\nb,1,160\nc,1,90\n", "n"),
        ("ward,year,died,n\na,2020,0,90\na,2021,1,80\nb,2020,1,70\nb,2021,0,75\n", "n"),
        ("ward,died,n\na,0,1\na,1,1\nb,0,1\nb,1,1\n", "n"),
    ],
)
def test_other_small_tables_bring_no_warning(text, trials):
    assert not count_cells(pd.read_csv(io.StringIO(text)), outcome="died", by="ward", trials=trials).warnings
