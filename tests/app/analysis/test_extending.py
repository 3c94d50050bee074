"""What a new predictor or a new assumption must reach, so that none is left out in silence."""

import dataclasses
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from counting import count_cells, problem_of
from jax.tree_util import Partial

import predthresh_jax as pt
from predthresh_jax._app.analysis.choosing import entrants
from predthresh_jax._app.analysis.choosing.assumptions import links_of
from predthresh_jax._app.analysis.presenting import export, wording
from predthresh_jax._app.analysis.presenting.findings import Details
from predthresh_jax._app.analysis.request import Assumed
from predthresh_jax._common.storage import as_json_text
from predthresh_jax._predictors.base import Model, name_of

REFERENCE = Path(__file__).parents[3] / "docs" / "reference" / "analysis.md"
TABLE = pd.DataFrame({"x": [0, 0, 0, 1, 1], "y": [0, 1, np.nan, 0, 1], "n": [6, 2, 1, 4, 3]})
COLUMNS = {"outcome": "y", "by": "x", "count": "n", "drop_missing": True}
EXAMPLES = {
    "welfare": 0.6,
    "shares": [0.9, 0.1],
    "shift": 0.05,
    "any_missing": True,
    "lower": 0.01,
    "upper": 0.9,
    "increasing": True,
    "decreasing": "x",
    "max_step": 0.1,
    "near_logit": 0.5,
}


@pytest.mark.parametrize("name", entrants._BY_NAME)
def test_a_predictor_that_analyze_can_name_is_described(name):
    assert name_of(entrants._BY_NAME[name]) in wording.ESTIMATES
    assert f'"{name}"' in pt.analyze.__doc__
    assert f"`{name}`" in REFERENCE.read_text()


def test_an_affine_model_that_leaves_numpy_is_refused():
    model = Model(Partial(lambda frequencies, weights: jnp.asarray(frequencies)), affine=True)
    with pytest.raises(TypeError, match="must return NumPy"):
        model.on_host(np.eye(2), np.ones((2, 1)))


@pytest.fixture(scope="module")
def described():
    """The report's assumptions and the stored rule, as they would be under other options."""
    plain = pt.analyze(TABLE, **COLUMNS, welfare=0.7, predictors="marginal")
    counts = count_cells(TABLE, **COLUMNS)

    def under(**options):
        options = {"welfare": 0.7, **options}
        links = links_of(counts, Assumed(**options))
        details = Details(rising=links.rising, falling=links.falling)
        decision = dataclasses.replace(plain, problem=problem_of(counts, **options), _details=details)._decision
        return wording.assumptions(decision), json.loads(as_json_text(export.rule_as_stored(decision)))

    return under


@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(Assumed)])
def test_every_assumption_shows_in_the_report_and_the_json(name, described):
    plain_sentences, plain_json = described()
    sentences, stored = described(**{name: EXAMPLES[name]})
    assert sentences != plain_sentences
    assert stored != plain_json


@pytest.mark.parametrize("name", ["shares", "shift", "any_missing", "max_step", "near_logit"])
def test_an_assumption_that_a_cut_cannot_use_is_not_ignored(name):
    flag = "--" + name.replace("_", "-")
    with pytest.raises(pt.InputError, match=f"--fit does not go with {flag}"):
        pt.analyze(TABLE, outcome="y", fit="x", welfare=0.7, **{name: EXAMPLES[name]})
