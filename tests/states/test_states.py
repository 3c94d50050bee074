"""Each kind of state space, against the filtered cube and against linear programs."""

import brute
import numpy as np
import pytest

import predthresh_jax as pt
from predthresh_jax._problem.problem import spec_of

LINE, SHARES, WELFARE = [4, 0, 1], [0.2, 0.5, 0.3], [0.7, 0.35, 0.5]
SQUARE = {"covariates": [[0, 1], [0, 0], [2, 1], [2, 0]], "welfare": 0.6, "shares": [0.1, 0.2, 0.3, 0.4]}
SPACES = {
    "cube": {"states": pt.States(6)},
    "per cell": {"states": pt.States([4, 1, 7], [0.1, 0.4, 0], [0.7, 0.4, 0.9])},
    "increasing": {"states": pt.States(6, increasing=True)},
    "increasing per cell": {"states": pt.States([4, 3, 6], [0.1, 0.3, 0], [0.7, 0.9, 1], increasing=True)},
    "increasing, repeated x": {"covariates": [1, 0, 1], "states": pt.States(5, increasing=True)},
    "increasing in two": SQUARE | {"states": pt.States(4, increasing=True)},
    "max_step": {"states": pt.States(6, max_step=0.2)},
    "max_step in two": SQUARE | {"states": pt.States(5, max_step=0.25)},
    "mean on the lattice": {"states": pt.States(6, mean=0.4)},
    "mean off the lattice": {"states": pt.States(4, mean=0.37)},
    "mean, zero share": {"shares": [0, 0.6, 0.4], "states": pt.States(4, mean=0.37)},
    "mean met by one cell's lines": {"shares": [0.9, 0.05, 0.05], "states": pt.States(2, mean=0.4)},
    "all at once": {"states": pt.States(9, 0.1, 0.9, increasing=True, max_step=0.3, mean=0.45)},
    "own": {"states": np.random.default_rng(0).integers(0, 101, (40, 3)) / 100},
    "own, one state": {"states": [[0.9, 0.1, 0.55]]},
}


def problem_on(space, **changes):
    return pt.Problem(**{"covariates": LINE, "welfare": WELFARE, "shares": SHARES} | SPACES[space] | changes)


@pytest.mark.parametrize("space", SPACES)
def test_the_grid_is_the_filtered_cube(space):
    """Through `grid.list_states`, since a maximum would hide a state too many or too few."""
    from predthresh_jax._states import grid

    problem = problem_on(space)
    listed = problem.states
    if isinstance(listed, pt.States):
        listed = np.vstack(list(grid.list_states(spec_of(problem).region, grid.levels_of(listed, problem.cells))))
        listed = listed[np.lexsort(listed.round(10).T[::-1])]
    np.testing.assert_allclose(listed, np.array(brute.grid(problem), float), atol=1e-12)


@pytest.mark.parametrize("sampled", [False, True], ids=["limit", "sample"])
@pytest.mark.parametrize("space", SPACES)
def test_worst_state_and_best_thresholds(space, sampled):
    sizes = [3, 1, 0, 2] if "two" in space else [3, 0, 2]
    problem = problem_on(space, sample=pt.Stratified(sizes) if sampled else None)
    reference, candidates = brute.Reference(problem, brute.marginal), [0.2, 0.4, 0.5]
    values, worst = reference.values(1 - problem.welfare), pt.max_regret(problem, pt.Marginal())
    assert worst.value == pytest.approx(values.max(), abs=1e-12)
    assert values[reference.position(worst.state)] == pytest.approx(values.max(), abs=1e-12)
    best = pt.minimax_thresholds(problem, pt.Marginal(), candidates)
    assert best.value == pytest.approx(reference.minimax(candidates), abs=1e-12)


def assert_no_data(problem):
    result, expected = pt.no_data_regret(problem), brute.no_data(problem)
    assert np.isinf(result.thresholds).all()
    assert result.value == pytest.approx(expected, abs=1e-7)
    assert brute.fixed_regret(problem, result.thresholds < 0) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES)
def test_no_data_regret_is_over_the_whole_set(space):
    assert_no_data(problem_on(space))


@pytest.mark.slow
@pytest.mark.parametrize("space", ["per cell", "increasing", "all at once"])
@pytest.mark.parametrize(
    "welfare", [pt.Payoffs([3, 5, 4], -2, [1, 0, 3], [1, 2, 0]), pt.UnknownWelfare([0.2, 0.5, 0], 0.8, 3)]
)
def test_no_data_regret_with_other_welfare(space, welfare):
    assert_no_data(problem_on(space, welfare=welfare))


@pytest.mark.parametrize(
    ("space", "sample"),
    [
        ("cube", pt.Stratified([3, 0, 2])),
        ("increasing", pt.Stratified([3, 0, 2])),
        ("cube", None),
        ("own", None),
    ],
)
def test_chunk_size_changes_nothing(space, sample):
    problem = problem_on(space, sample=sample, welfare=0.5)  # symmetric, so the worst states tie
    values = brute.Reference(problem, brute.marginal).values(0.5)
    first = np.array(brute.grid(problem), float)[np.argmax(values > values.max() - 1e-13)]
    results = [pt.max_regret(problem, pt.Marginal(), chunk_size=size) for size in (None, 1, 37)]
    for result in results:
        assert (result.value, result.state.tolist()) == (results[0].value, first.tolist())
    best = [pt.minimax_thresholds(problem, pt.Marginal(), chunk_size=size) for size in (None, 37)]
    assert (best[0].value, best[0].thresholds.tolist()) == (best[1].value, best[1].thresholds.tolist())
