"""The race of states on random samples, for models that are slow to fit or have randomness of their own."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import predthresh_jax as pt
from predthresh_jax._devices import clock
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.search import racing
from predthresh_jax._maximize.search.plan import plan_for
from predthresh_jax._maximize.search.ranking import Ranker
from predthresh_jax._predictors.custom import checked_predictor
from predthresh_jax._problem.problem import spec_of

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def quick_machine(monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: 0.0)


def ranker_for(problem, predictor, seed=0):
    evaluator = Evaluator.build(spec_of(problem), checked_predictor(predictor), Settings())
    plan = plan_for(Budget(1), evaluator.runtime)
    return Ranker(evaluator, evaluator.spec.default_thresholds, plan, np.random.default_rng(seed))


@pytest.mark.parametrize(
    ("sample", "missing"), [(pt.Stratified([3, 0, 6]), 0), (pt.RandomSample(7), 0), (pt.Stratified(4), 0.3)], ids=str
)
def test_single_draws_average_to_the_exact_regret(sample, missing):
    problem = pt.Problem([0, 1, 3], [0.9, 0.7, 0.6], [0.2, 0.3, 0.5], sample=sample, missing=missing)
    ranker = ranker_for(problem, pt.Linear())
    point = np.array([[0.2, 0.1, 0.55, 0.1, 0.9, 0.4]])[:, : ranker.coordinates]
    state = ranker.space.states(point)
    exact = pt.regret(problem, pt.Linear(), state=state.risks[0], sampled=state.sampled[0] if missing else None)
    losses = ranker.one_draw(np.repeat(point, 40_000, 0), Budget()).values
    assert exact.std_error == 0 and abs(losses.mean() - exact.value) < 4 * losses.std() / 200


def seldom_wrong_everywhere(frequencies, weights, *, key):
    """One time in twenty it errs in every cell. Otherwise it errs only if all eight risks are high, in two cells."""
    usually = jnp.where((frequencies.min() > 0.5) & (jnp.arange(8) < 2), 0, frequencies)
    return jnp.where(jax.random.uniform(key) < 0.05, 1 - frequencies, usually)


@pytest.mark.parametrize("room", [1 << 12, 40], ids=["all are kept", "most are dropped"])
def test_no_state_leads_by_an_unlucky_seed(room, monkeypatch):
    """After one draw each, a dozen corners have lost 0.5, and the worst has most likely lost 0.125."""
    monkeypatch.setattr(racing, "_MOST_ENTRIES", room)
    ranker = ranker_for(pt.Problem(range(8), 0.5), seldom_wrong_everywhere)
    race = racing.Race(ranker)
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=8)))
    race.enter(np.vstack([corners, corners[-5:]]), Budget())
    assert ranker.tried == 256 and len(race.entries.keys) <= 2 * room
    race.run(racing.HEATS, Budget(1))
    race.run(racing.FINAL, Budget(1))
    assert race.worst_points(1).tolist() == [[1.0] * 8]
    assert not len(race.regret_by_family())  # no state has descendants, so no restart can agree


GUESSES = np.random.default_rng(0).random(40) < 0.5


def guessing(frequencies, weights, *, key):
    """It ignores the data, and turns all its fixed guesses round one time in five."""
    return ((jax.random.uniform(key) < 0.2) != GUESSES).astype(frequencies.dtype)


@pytest.mark.slow
def test_evolution_finds_the_one_worst_corner_of_very_many_through_noise():
    problem = pt.Problem(range(40), 0.5, np.random.default_rng(1).dirichlet([4] * 40), sample=pt.Stratified(3))
    first, again = (pt.regret_bounds(problem, guessing, time_limit=1.5, draws=2048) for _ in range(2))
    in_its_state = np.where(GUESSES, 0.5 - first.state, first.state - 0.5)
    exact = (0.8 * in_its_state.clip(0) + 0.2 * (-in_its_state).clip(0)) @ problem.shares
    assert exact >= 0.9 * 0.4  # the maximum is 0.8 × 0.5, and the worst of 10,000 random corners loses about 0.34
    assert (first.state == again.state).all() and first.value == again.value
    assert 1 <= first.restarts_near_best <= first.restarts and not first.hardly_searched


@slow
def test_rare_outcomes_lose_as_much_as_in_the_worst_of_all_corners():
    random = np.random.default_rng(5)
    cells, shares, sizes = list(np.ndindex(4, 2)), random.dirichlet([2] * 8), random.integers(2, 40, 8)
    problem = pt.Problem(cells, 0.93, shares, pt.States(upper=0.3), pt.Stratified(sizes))
    model = pt.Boosting(40, 2)
    corners = np.array(list(itertools.product([0.0, 0.3], repeat=8)))
    frequencies = random.binomial(sizes, corners, (512, *corners.shape)) / sizes
    treated = (pt.predict(problem, model, frequencies) > 0.07 + 1e-9).mean(0)
    worst = (((corners - 0.07).clip(0) - (corners - 0.07) * treated) @ shares).max()
    assert pt.regret_bounds(problem, model, time_limit=10).value >= 0.95 * worst


@pytest.mark.parametrize(
    "restrictions",
    [{"increasing": True, "mean": 0.3}, {"max_step": 0.1}, {"sparse": 1}, {"near_logit": 0.2, "sparse": 2}],
    ids=str,
)
def test_children_stay_in_the_set_even_if_there_is_room_for_one_or_none(restrictions):
    problem = pt.Problem(list(np.ndindex(2, 2, 2)), 0.7, states=pt.States(**restrictions), sample=pt.Stratified(9))
    ranker = ranker_for(problem, pt.Cell())
    race = racing.Race(ranker)
    race.enter(ranker.space.starts(16, ranker.random), Budget())
    for number in [0, *[1] * 20, 30]:
        race._draw(np.zeros(0, int), race._children(np.arange(2), number), Budget())
    risks = ranker.space.states(race.entries.points).risks
    assert len(risks) > 30 and ranker.space.shape.region.contains(risks).all()


def test_nature_picks_unknown_welfare_before_she_sees_the_sample():
    problem = pt.Problem([0, 1], pt.UnknownWelfare(0.3, 0.7, 5, 4), sample=pt.Stratified(3))
    race = racing.Race(ranker_for(problem, pt.Cell()))
    race.enter(np.array([[0.45, 0.6]]), Budget())
    race._draw(np.zeros(20_000, int), race.entries.only(np.zeros(0, int)), Budget())
    exact = pt.regret(problem, pt.Cell(), state=[0.45, 0.6]).value
    assert race.entries.regrets[0] == pytest.approx(exact, rel=0.02)
    assert race.entries.sums[0] / 20_001 > 1.1 * exact  # the mean loss is what she would get if she saw it
