import contextlib
import csv
import io
import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import predthresh_jax as pt
from predthresh_jax._app.analysis.choosing import entrants
from predthresh_jax._app.cli import main
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._minimize.tournament.few_cells import best_and_tied
from predthresh_jax._problem.problem import spec_of
from predthresh_jax._states.state_list import StateList

NAME, LEVELS = "=site", ["<script>x</script>", "$a^{b$ & _c", "z\x1b[31m"]
PEOPLE, EVENTS = [120, 200, 80], [12, 40, 60]


def counts(events=EVENTS):
    return pd.DataFrame({NAME: LEVELS, "ill": events, "all": PEOPLE})


def analyze(data, **options):
    return pt.analyze(data, outcome="ill", trials="all", by=NAME, **{"welfare": 0.8, "draws": 2048, **options})


@pytest.fixture(scope="module")
def quick():
    """Leaves out the models that are slow to compile, which go through the same code."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entrants, "_predictors", lambda problem: ({"cell": pt.Cell(), "marginal": pt.Marginal()}, []))
        yield


@pytest.fixture(scope="module")
def command(quick, tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    rows = [
        (level, "yes" if k < events else "No")
        for level, n, events in zip(LEVELS, PEOPLE, EVENTS, strict=True)
        for k in range(n)
    ]
    pd.DataFrame([*rows, (LEVELS[0], "?")], columns=[NAME, "ill"]).to_csv(folder / "people.csv", index=False)
    options = [
        "--outcome",
        "ill",
        f"--by={NAME}",
        "--welfare",
        "0.8",
        "--draws",
        "2048",
        "--drop-missing",
        "--json",
    ]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["analyze", str(folder / "people.csv"), *options, "--out", str(folder)]) == 0
    return folder, json.loads(printed.getvalue())


@pytest.fixture(scope="module")
def analysis(quick):
    return analyze(counts())


def test_every_predictor_is_offered():
    names, notes = entrants._predictors(spec_of(pt.Problem([0, 1, 2], 0.5)))
    assert list(names) == ["cell", "marginal", "linear", "logit (likelihood)", "logit", "classifier"] and not notes
    names, notes = entrants._predictors(spec_of(pt.Problem(np.indices((6, 4)).reshape(2, -1).T, 0.5)))
    assert "classifier" not in names and "16 cells" in notes[0]
    names, notes = entrants._predictors(spec_of(pt.Problem(np.eye(3)[:, 1:], 0.5)))
    assert list(names) == ["cell", "marginal", "classifier"] and "a parameter for each cell" in notes[0]


def test_json_holds_the_cells_and_the_rule_applied_to_them(command):
    folder, found = command
    assert found == json.loads((folder / "analysis.json").read_text())
    assert found["format_version"] == 1 and found["settings"]["welfare"] == 0.8 and "jax" in found["versions"]
    assert found["rows"]["read"] == 401 and sum(found["rows"]["dropped"].values()) == 1
    assert len(found["warnings"]) == 1 and "missing for 1 of 401 people" in found["warnings"][0]
    assert found["recommendation"]["predictor"] == "cell" and found["recommendation"]["status"] == "proven"
    assert sorted((cell["n"], cell["events"]) for cell in found["cells"]) == sorted(zip(PEOPLE, EVENTS, strict=True))
    for cell in found["cells"]:
        assert list(cell) == ["label", "n", "events", "share", "threshold", "estimate", "treat"]
        assert cell["share"] == pytest.approx(cell["n"] / 400) and cell["estimate"] == pytest.approx(
            cell["events"] / cell["n"]
        )
        assert cell["treat"] is (cell["estimate"] > cell["threshold"] + 1e-9)


def test_people_and_counts_give_the_same_analysis(command, analysis):
    assert json.loads(analysis.to_json())["comparison"] == command[1]["comparison"]


def test_the_choice_ignores_the_outcomes(analysis):
    other = analyze(counts([100, 0, 3]))
    pd.testing.assert_frame_equal(other.comparison, analysis.comparison)
    assert other.cells["treat"].tolist() != analysis.cells["treat"].tolist()


def test_worst_cases_lie_between_the_points_of_the_grid(analysis):
    on_grid = pt.max_regret(analysis.problem, pt.Cell()).value
    risks = np.linspace(0, 1, 4001)
    each = [((risks - 0.2) * (binom.cdf(n // 5, n, risks) - (risks < 0.2))).max() for n in PEOPLE]
    expected = np.average(each, weights=PEOPLE)
    assert analysis.results["cell", "default"].value == pytest.approx(expected, abs=2e-5) and expected > 1.3 * on_grid
    assert analysis.more_data["value"].is_monotonic_decreasing


def test_regret_is_u_times_the_net_benefit_lost(analysis):
    rule, shares, odds = analysis.rule, analysis.problem.shares, 0.2 / 0.8

    def net_benefit(treated):
        return shares @ (treated * rule.state) - odds * shares @ (treated * (1 - rule.state))

    lost = net_benefit(rule.state > 0.2) - net_benefit(rule.treated)
    assert rule.value == pytest.approx(0.8 * lost, abs=1e-12)
    assert analysis.comparison.query("recommended")["net_benefit_lost"].item() == pytest.approx(lost, abs=1e-12)


def test_differences_within_the_error_are_ties_and_the_proven_rule_wins():
    states = StateList.empty(1)
    cases = {
        ("a", "default"): WorstCase(states, 0.01, std_error=0.0004),
        ("b", "default"): WorstCase(states, 0.0115, std_error=0.0004),
        ("c", "searched"): WorstCase(states, 0.0105, proven=True),
    }
    assert best_and_tied(cases, 0.0) == (("c", "searched"), (("a", "default"), ("c", "searched")))


def test_no_data_wins_when_the_bounds_settle_the_choice(quick):
    settled = analyze(counts(), lower=0.3)
    assert settled.recommended[0] == "no data" and settled.cells["treat"].all() and "Ignore the data" in str(settled)
    assert {cell["threshold"] for cell in json.loads(settled.to_json())["cells"]} == {"-inf"}


def test_a_cell_without_rows_gets_the_pooled_frequency(quick):
    empty = analyze(counts([12, 40, 0]).assign(all=[120, 200, 0]))
    assert empty.cells.query("n == 0")["estimate"].item() == pytest.approx(52 / 320)
    assert "had no rows" in str(empty)


def test_labels_stay_text(command, analysis):
    class Page(HTMLParser):
        tags, links, text = [], [], []

        def handle_starttag(self, tag, attributes):
            self.tags.append(tag)
            self.links.extend(value for name, value in attributes if name in ("src", "href"))

        def handle_data(self, data):
            self.text.append(data)

    page = Page()
    page.feed((command[0] / "report.html").read_text() + analysis._repr_html_())
    assert "script" not in page.tags and "img" in page.tags and LEVELS[0] in "".join(page.text)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    with open(command[0] / "cells.csv", encoding="utf-8-sig", newline="") as file:
        assert all(row["label"].startswith("'=site") for row in csv.DictReader(file))
    assert "\x1b" not in str(analysis) and "B if the estimated risk is above" in str(analysis)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"welfare": 80}, "percentage"),
        ({"welfare": [0.5, 0.6]}, "2 values for 3 cells.*The cells are"),
        ({"increasing": True}, "--order"),
        ({"welfare": pt.UnknownWelfare()}, "no welfare responses"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pt.InputError, match=message):
        analyze(counts(), **options)
