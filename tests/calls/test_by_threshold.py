import brute
import numpy as np
import pytest
from paper import design

import predthresh_jax as pt
from predthresh_jax._evaluate import sharing
from predthresh_jax._maximize import sweep

pytestmark = pytest.mark.filterwarnings("ignore::predthresh_jax.AccuracyWarning")

BATCH = np.random.default_rng(0).choice([-np.inf, 0.2, 0.25, 0.5, 0.7, np.inf], (70, 3))  # more than one array of slots


def small(sample=None, welfare=(0.3, 0.5, 0.8), **states):
    return pt.Problem([0, 1, 3], welfare, [0.5, 0.25, 0.25], pt.States(points=5, **states), sample)


@pytest.mark.parametrize(
    ("problem", "predictor", "fit"),
    [
        (small(), pt.Linear(), brute.linear),
        (small(), pt.Classifier(), brute.classifier),
        (small(pt.Stratified([2, 3, 2])), pt.Linear(), brute.linear),
        (small(pt.Stratified([2, 3, 2]), increasing=True), pt.Cell(), brute.cell),
        (small(pt.RandomSample(3)), pt.Marginal(), brute.marginal),
        (small(pt.Stratified(2), pt.UnknownWelfare(0, 1, points=3, responses=2)), pt.Linear(), brute.linear),
    ],
    ids=["limit", "classifier", "exact", "own counts", "random sample", "unknown welfare"],
)
def test_each_value_and_state_equals_brute_force(problem, predictor, fit):
    table, reference = pt.regret_by_threshold(problem, predictor, BATCH), brute.Reference(problem, fit)
    assert table.threshold.tolist() == list(map(tuple, BATCH))
    for row in table.itertuples():
        values = reference.values(row.threshold)
        assert row.value == pytest.approx(values.max(), abs=1e-10)
        assert values[reference.position(row.state)] == pytest.approx(values.max(), abs=1e-10)


@pytest.mark.parametrize("sample", [None, pt.Stratified([2, 3, 2])])
def test_no_result_depends_on_chunks_or_passes(monkeypatch, sample):
    expected = pt.regret_by_threshold(small(sample), pt.Linear(), BATCH[:20])
    monkeypatch.setattr(sweep, "_PASS_NUMBERS", 1200)  # seven rules in a pass
    monkeypatch.setattr(sharing, "_MEMORY", 4000)  # and two sources
    assert pt.regret_by_threshold(small(sample), pt.Linear(), BATCH[:20], chunk_size=25).equals(expected)


def test_many_cells_with_own_states():
    random = np.random.default_rng(1)
    states, batch = random.random((9, 20)), random.choice([0.3, 0.6], (4, 20))
    problem = pt.Problem(range(20), 0.5, states=states, sample=pt.Stratified(4))
    expected = [max(pt.regret(problem, pt.Cell(), each, state).value for state in states) for each in batch]
    assert pt.regret_by_threshold(problem, pt.Cell(), batch).value.tolist() == pytest.approx(expected, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"dtype": "float32"}, {"method": "monte_carlo", "draws": 256, "seed": 3}])
def test_common_thresholds_equal_max_regret(keywords):
    problem, batch = small(pt.Stratified([2, 3, 2])), [0.5, 0.2, 0.5]
    for row in pt.regret_by_threshold(problem, pt.Linear(), batch, **keywords).itertuples():
        one = pt.max_regret(problem, pt.Linear(), row.threshold, **keywords)
        assert row[2:] == (one.value, one.std_error, one.status, tuple(one.state))


def test_over_the_set_the_values_have_bounds():
    table = pt.regret_by_threshold(design(), pt.Marginal(), [0.3, 0.5], over="set")
    on_grid = pt.regret_by_threshold(design(), pt.Marginal(), [0.3, 0.5])
    assert (on_grid.value <= table.upper + 1e-9).all() and (table.value <= table.upper).all()


@pytest.mark.parametrize("thresholds", [[], [[0.1, 0.2]], [[[0.5] * 3]], [30], [np.nan], None, "half"], ids=repr)
def test_bad_thresholds_are_refused(thresholds):
    with pytest.raises(pt.InputError, match="thresholds"):
        pt.regret_by_threshold(small(), pt.Linear(), thresholds)


def test_it_warns_as_max_regret_does():
    with pytest.warns(pt.AccuracyWarning, match="No draws were needed"):
        pt.regret_by_threshold(small(pt.Stratified([2, 3, 2])), pt.Linear(), [0.5], draws=100)
