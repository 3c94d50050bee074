"""An analysis of more than 24 cells."""

import json

import numpy as np
import pandas as pd
import pytest
from counting import count_cells
from sklearn.isotonic import IsotonicRegression

import predthresh_jax as pt
from predthresh_jax._app.analysis.presenting.regions import treated_regions


def people(count=3000):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"age": random.integers(30, 80, count), "grade": random.integers(1, 5, count)})
    frame["site"] = random.choice(["north", "$<b>south$"], count)
    return frame.assign(y=random.random(count) < 0.005 * (frame["age"] - 30) + 0.03 * frame["grade"])


@pytest.mark.slow
def test_fifty_ages():
    data = people()
    found = pt.analyze(data, outcome="y", by="age", increasing=True, welfare=0.8, time_limit=3)
    ages = pd.DataFrame({"age": range(30, 80)})
    expected = IsotonicRegression().fit(data["age"], data["y"]).predict(ages["age"]) > 0.2 + 1e-9
    assert found.cells["treat"].tolist() == expected.tolist() == (found.apply(ages)["treatment"] == "B").tolist()
    assert str(found).startswith(f"Choose B for age {30 + expected.argmax()} through ") and len(str(found)) < 1200
    assert found.rule.value < (0.2 * 0.8 / 3000) ** 0.5 < found.rule.upper < (0.2 * 0.8 / 3000) ** 0.5 + 2 / 3000
    assert json.loads(found.to_json())["more_data"] == [] and "All 50 cells" in found.to_html()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"by": ["age", "grade"], "increasing": True},
        {"by": ["site", "age"], "increasing": True, "upper": 0.6, "predictors": ["isotonic", "cell", "logistic"]},
        {"by": "age", "max_step": 0.01, "any_missing": True},
        {"by": ["age", "grade"], "near_logit": 0.1},
    ],
)
def test_other_links(options, tmp_path):
    data = people().astype({"y": object})
    data.loc[: 50 * ("any_missing" in options) - 1, "y"] = None
    found = pt.analyze(data, outcome="y", welfare=0.8, time_limit=6, **options)
    treated = found.apply(data)["treatment"] == "B"
    assert treated[data["age"] > 74].mean() > 0.9 and treated[data["age"] < 35].mean() < 0.1
    assert found.rule.value < 0.8 * found.results["cell", "default"].value and len(str(found)) < 2000
    assert "<b>" not in found.save(tmp_path)[0].read_text()


def test_cells_that_nothing_links_are_refused():
    with pytest.raises(pt.TooLargeError, match="limit is 24 cells.*Up to 4,096 cells are allowed if --increasing"):
        pt.analyze(people(), outcome="y", by="age", welfare=0.8)
    with pytest.raises(pt.TooLargeError, match="limit is 4,096"):
        pt.analyze(people(5000).reset_index(), outcome="y", by="index", increasing=True, welfare=0.8)


def test_who_gets_b_in_words():
    counts = count_cells(people(), outcome="y", by=["grade", "site"])
    regions = treated_regions(counts, np.array([[1, 0], [0, 0], [1, 0], [1, 0]], bool).ravel())
    assert regions.to_numpy().tolist() == [
        ["site: $<b>south$", "grade 1, and 3 through 4"],
        ["site: north", "no one"],
    ]
