"""Every point of a state space's box is a state of the set, however the restrictions combine."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import expit, logit

import predthresh_jax as pt
from predthresh_jax._problem.problem import spec_of

PRODUCT = np.array(list(itertools.product([0, 1, 3], [0, 2])), float)
RAGGED = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 1], [2, 2]], float)
SHAPES = [{"near_logit": 0.3}, {"near_logit": 0}, {"sparse": 1}, {"near_logit": 0.3, "sparse": 1}, {}]
OTHERS = [
    {},
    {"increasing": True},
    {"max_step": 0.1},
    {"mean": 0.3},
    {"increasing": True, "max_step": 0.15, "mean": 0.35, "lower": 0.1, "upper": 0.7},
    {"lower": [0.05, 0.05, 0.1, 0.1, 0.35, 0.35], "upper": [0.3, 0.3, 0.6, 0.6, 0.9, 0.9], "mean": 0.3},
]


def distance_from_a_line(covariates, risks):
    """In the log odds. A risk that has rounded to 0 or 1 only bounds its own."""
    terms = np.column_stack([np.ones(len(risks)), covariates])
    log_odds = logit(risks.clip(1e-9, 1 - 1e-9))
    rows = np.vstack([terms[risks < 1 - 1e-9], -terms[risks > 1e-9]])
    limits = np.append(log_odds[risks < 1 - 1e-9], -log_odds[risks > 1e-9])
    bounds = [*[(None, None)] * terms.shape[1], (0, None)]
    return linprog(np.eye(len(bounds))[-1], np.column_stack([rows, -np.ones(len(rows))]), limits, bounds=bounds).fun


def assert_allowed(problem, risks):
    states, covariates = problem.states, problem.covariates
    assert (risks >= states.lower - 1e-12).all() and (risks <= states.upper + 1e-12).all()
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in covariates.T])
    for first, second in itertools.permutations(range(len(risks)), 2):
        if states.increasing and (covariates[first] <= covariates[second]).all():
            assert risks[first] <= risks[second] + 1e-12
        if states.max_step is not None and np.abs(ranks[first] - ranks[second]).sum() == 1:
            assert abs(risks[first] - risks[second]) <= states.max_step + 1e-12
    if states.mean is not None:
        assert problem.shares @ risks == pytest.approx(states.mean, abs=1e-10)
    if states.sparse is not None:
        assert any(all(np.ptp(risks[column == level]) < 1e-12 for level in column) for column in covariates.T)
    if states.near_logit is not None:
        assert distance_from_a_line(covariates, risks) <= states.near_logit + 1e-6


@pytest.mark.parametrize("others", OTHERS, ids=str)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("covariates", [PRODUCT, RAGGED], ids=["product", "ragged"])
def test_every_point_is_a_state(covariates, shape, others):
    random = np.random.default_rng(0)
    problem = pt.Problem(covariates, 0.6, random.dirichlet([9] * 6), pt.States(**shape, **others), missing=0.2)
    space = spec_of(problem).space
    points = np.vstack([space.starts(8, random), space.inside(random.random((4, len(space.box.lower))))])
    states = space.states(points)
    assert np.ptp(states.risks, axis=0).max() > 0.02
    for risks, sampled in zip(states.risks, states.sampled, strict=True):
        assert_allowed(problem, risks)
        assert (0.8 * sampled <= risks + 1e-12).all() and (risks <= 0.8 * sampled + 0.2 + 1e-12).all()


@pytest.mark.parametrize("shape", SHAPES[2:4], ids=str)
@pytest.mark.slow
def test_a_device_maps_points_as_the_host_does(shape, x64):
    space = spec_of(pt.Problem(PRODUCT, 0.6, states=pt.States(**shape, **OTHERS[4]), shift=0.1)).space
    points = space.starts(16, np.random.default_rng(0))
    risks, sampled = jax.jit(lambda states_of, points: states_of(points))(space.states_of, points.T)
    assert np.hstack([risks.T, sampled.T]) == pytest.approx(space.states(points).rows, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("others", [{"max_step": 0.3}, {"mean": 0.4}, {"sparse": 1}], ids=str)
def test_the_search_matches_brute_force_where_restrictions_combine(others):
    covariates = PRODUCT if "sparse" in others else PRODUCT[::2, :1]
    problem = pt.Problem(covariates, 0.55, states=pt.States(near_logit=0.2, **others))
    risks = np.array(list(itertools.product(expit(np.linspace(-6, 6, 121)), repeat=3)))
    if "mean" in others:
        risks[:, 2] = 3 * others["mean"] - risks[:, :2].sum(1)
        risks = risks[(risks[:, 2] > 0) & (risks[:, 2] < 1)]
    risks = risks[np.abs(logit(risks) @ [2, -3, 1]) <= 6 * 0.2]  # the contrast that vanishes on lines in 0, 1, 3
    risks = risks[np.abs(np.diff(risks)).max(1) <= others.get("max_step", 1)].repeat(len(covariates) // 3, 1)
    gain = risks - 0.45
    truth = (gain.clip(0) - gain * (pt.predict(problem, pt.Linear(), risks) > 0.45 + 1e-10)).mean(1).max()
    found = pt.regret_bounds(problem, pt.Linear())
    assert 0.99 * truth <= found.lower <= found.upper and truth > 0.01
    assert_allowed(problem, found.state)
