"""Percentages and amounts of money, as spreadsheets save them."""

import numpy as np
import pandas as pd
import pytest

import predthresh_jax as pt
from predthresh_jax._app.cli import main
from predthresh_jax._app.data import frequency
from predthresh_jax._app.data.column import Column


def numbers(*texts, decimal=None):
    return Column.from_series("x", pd.Series(texts), decimal).require_numbers("here").tolist()


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["64%", "7.1%", "-3 %", "0"], [0.64, 0.071, -0.03, 0]),
        (["64,5 %", "100 %"], [0.645, 1]),
        (["$1,019.68", "-$5.00", "$-6", "($7.50)", "12"], [1019.68, -5, -6, -7.5, 12]),
        (["1.019,68\xa0€", "−5,00 €", "1 019,00 €"], [1019.68, -5, 1019]),
        (["CHF 1'019.68", "CHF 3"], [1019.68, 3]),
        (["£1,000,000", "£2,500"], [1e6, 2500]),
    ],
)
def test_units_are_read(texts, expected):
    assert numbers(*texts) == expected


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["64%", "64"], "mixes units"),
        (["$5", "5 €"], "mixes units"),
        (["$1,019", "$5"], "1.019 or 1019|1019 or 1.019"),
        (["1.019 €", "5 €"], "--decimal"),
        (["<0.05", "0.3"], "only a limit. Replace it with a number"),
        (["5 days", "7 days"], "plain numbers"),
        (["5%%", "$", "(5)"], "Correct those values"),
    ],
)
def test_what_is_unclear_is_refused_with_a_remedy(texts, cause):
    with pytest.raises(pt.InputError, match=cause):
        numbers(*texts)


def test_the_decimal_mark_settles_whole_amounts():
    assert numbers("$1,019", "$5", decimal=".") == numbers("1.019 €", "5 €", decimal=",") == [1019, 5]


@pytest.mark.parametrize("brackets", [["5%", "10%", "none"], ["$1,000", "$2,000", "$5,000"]])
def test_brackets_that_are_not_clearly_numbers_stay_categories(brackets):
    data = pd.DataFrame({"x": brackets, "y": [5, 15, 35], "n": 100})
    found = pt.cut_score(data, outcome="y", trials="n", fit="x", welfare=0.8)
    assert found.apply(data)["treatment"].tolist() == ["A", "A", "B"]
    assert "fitted as categories" in repr(found)


@pytest.mark.parametrize(
    "command", [["cut", "--payoffs", "0", "-amount", "-30", "-30"], ["analyze", "--welfare", "0.7"]]
)
def test_every_command_reads_them(command, tmp_path, capsys):
    random = np.random.default_rng(0)
    plain = pd.DataFrame({"s": random.integers(1, 100, 400) / 100, "amount": random.lognormal(5, 1.5, 400).round(2)})
    plain["y"] = random.binomial(1, plain["s"])
    saved = plain.assign(s=plain["s"].map("{:.0%}".format), amount=plain["amount"].map("${:,.2f}".format))
    printed = []
    for frame in (plain, saved):
        frame.to_csv(path := tmp_path / "data.csv", index=False)
        assert main([command[0], str(path), "--outcome", "y", "--score", "s", "--no-cache", *command[1:]]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]
    found = pt.cut_score(plain, outcome="y", score="s", payoffs=[0, "-amount", -30, -30])
    assert found.apply(saved)["treatment"].tolist() == found.apply(plain)["treatment"].tolist()


@pytest.mark.parametrize("are_copies", [False, True])
def test_the_work_on_unused_columns_grows_only_with_their_number(are_copies, monkeypatch):
    random = np.random.default_rng(0)
    unused = np.broadcast_to(random.integers(0, 6, (3000, 1 if are_copies else 100)), (3000, 100))
    data = pd.DataFrame(unused).add_prefix("x").assign(s=random.integers(0, 5, 3000), y=random.integers(0, 2, 3000))
    calls = []
    count = frequency._combinations
    monkeypatch.setattr(frequency, "_combinations", lambda columns: calls.append(1) or count(columns))
    pt.cut_score(data, outcome="y", score="s", welfare=0.8, warn=False)
    assert 100 < len(calls) < 1000
