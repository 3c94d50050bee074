"""How much does the search miss for trained models? Seeded, uneven designs and a plain annealing, for benchmark.py."""

import itertools
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

TRAINED_COUNT = 12
ANNEALING_SECONDS = 60  # of one core, while a search with another seed has the other
MODELS = ("boosting", "network", "host tree", "stumps", "wide network", "host forest")
KINDS = ("any", "increasing", "sparse", "rare")
LEVELS = [(2,) * 5, (2,) * 6, (4, 3, 2), (3, 3, 3), (4, 3, 2, 2), (5, 4, 2)]
CHAINS, NOISY_DRAWS = 16, 8  # of the plain annealing, and the samples that score a state if one is not enough
JUDGING_DRAWS = 1024


class Trained(NamedTuple):
    name: str
    cells: np.ndarray
    welfare: float
    shares: np.ndarray
    sizes: np.ndarray
    restrictions: dict[str, Any]
    model: Any  # ours, or one from scikit-learn

    def rule(self) -> tuple:
        import predthresh_jax as pt

        states, sample = pt.States(**self.restrictions), pt.Stratified(self.sizes)
        model = pt.Estimator(self.model) if hasattr(self.model, "fit") else self.model
        return pt.Problem(self.cells, self.welfare, self.shares, states, sample), model


def _model(name: str) -> Any:
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.tree import DecisionTreeClassifier

    import predthresh_jax as pt

    return {
        "boosting": pt.Boosting(30, 3),
        "stumps": pt.Boosting(50, 1, 0.3),
        "network": pt.Network(6, 50, 0.1),
        "wide network": pt.Network(),
        "host tree": DecisionTreeClassifier(max_depth=4, min_samples_leaf=5),
        "host forest": RandomForestClassifier(5, max_depth=3),
    }[name]


def trained_design(seed: int, number: int) -> Trained:
    """Twelve numbers pair each model with two kinds of state. Rare outcomes have risks of at most 30%."""
    random = np.random.default_rng([seed, number])
    model = MODELS[number % len(MODELS)]
    kind = np.random.default_rng(seed).permutation(KINDS)[number % len(KINDS)]
    levels = LEVELS[random.integers(len(LEVELS))]
    cells = np.array(list(itertools.product(*(random.integers(1, 4, count).cumsum() for count in levels))))
    welfare = random.uniform(0.9, 0.97) if kind == "rare" else random.uniform(0.4, 0.9)
    restrictions = {"increasing": {"increasing": True}, "sparse": {"sparse": 2}, "rare": {"upper": 0.3}}.get(kind, {})
    sizes = np.exp(random.uniform(np.log(2), np.log(100 if kind == "rare" else 30), len(cells))).round().astype(int)
    shares = random.dirichlet(np.full(len(cells), 2.0))
    name = f"{model}, {len(cells)} cells, {kind}, U = {welfare:.2f}"
    return Trained(name, cells, welfare, shares, sizes, restrictions, _model(model))


def _fitter(design: Trained) -> Callable[[np.ndarray, int], np.ndarray]:
    """From events `[samples, cells]` and a seed to predictions. It shares no code with the search."""
    import jax

    import predthresh_jax as pt

    if hasattr(design.model, "fit"):
        rows = np.repeat(design.cells, design.sizes, 0)
        places = np.concatenate([np.arange(size) for size in design.sizes])

        def on_host(events: np.ndarray, seed: int) -> np.ndarray:
            model = design.model.set_params(random_state=seed).fit(rows, places < np.repeat(events, design.sizes))
            return model.predict_proba(design.cells) @ model.classes_

        return lambda events, seed: np.array([on_host(each, seed + k % NOISY_DRAWS) for k, each in enumerate(events)])
    predict = jax.jit(pt.as_function(*design.rule()))
    if isinstance(design.model, pt.Network):
        return lambda events, seed: np.asarray(predict(events / design.sizes, design.sizes, key=jax.random.key(seed)))
    return lambda events, seed: np.asarray(predict(events / design.sizes, design.sizes))


def _proposal(design: Trained, risks: np.ndarray, pair: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One cell's risk moves, mostly to a bound. So do those that an order, or the `pair` of covariates, links to it."""
    upper = design.restrictions.get("upper", 1.0)
    cell = random.integers(len(risks))
    value = upper * random.random() if random.random() < 0.15 else upper * (risks[cell] < 1 - design.welfare)
    cells = design.cells
    if "sparse" in design.restrictions:
        return np.where((cells[:, pair] == cells[cell, pair]).all(1), value, risks)
    if "increasing" in design.restrictions:
        raised = np.where((cells >= cells[cell]).all(1), np.maximum(risks, value), risks)
        return np.where((cells <= cells[cell]).all(1), np.minimum(raised, value), raised)
    return np.where(np.arange(len(risks)) == cell, value, risks)


def plain_annealing(design: Trained, seconds: float) -> np.ndarray:
    """The ends of unguided Metropolis chains. A state and its proposal are scored on the same fresh random numbers."""
    from scipy.stats import binom

    random = np.random.default_rng(1)
    fit = _fitter(design)
    is_on_host = hasattr(design.model, "fit")
    chains = CHAINS // 4 if is_on_host else CHAINS
    draws = NOISY_DRAWS if "upper" in design.restrictions else 1
    all_pairs = np.array(list(itertools.combinations(range(design.cells.shape[1]), 2)))
    pairs = np.resize(random.permutation(all_pairs), (chains, 2))
    states = np.zeros((chains, len(design.cells)))

    def regrets(risks: np.ndarray, uniforms: np.ndarray, seed: int) -> np.ndarray:
        events = binom.ppf(uniforms, design.sizes, risks[:, None]).reshape(-1, risks.shape[1])
        treated = (fit(events, seed) > 1 - design.welfare + 1e-6).reshape(chains, draws, -1).mean(1)
        gains = risks - (1 - design.welfare)
        return (gains.clip(0) - gains * treated) @ design.shares

    start = time.perf_counter()
    while (progress := (time.perf_counter() - start) / seconds) < 1:
        proposals = np.array([_proposal(design, *each, random) for each in zip(states, pairs, strict=True)])
        luck = random.uniform(1e-9, 1, (draws, states.shape[1])), int(random.integers(1 << 30))
        now, proposed = regrets(states, *luck), regrets(proposals, *luck)
        temperature = 0.5 * 0.03**progress * now.max() / len(design.cells)
        states = np.where((proposed - now >= temperature * np.log(random.random(chains)))[:, None], proposals, states)
    return states


def trained_values(seed: int, number: int) -> dict:
    """Regret in the state that each way finds, judged on the same fresh draws."""
    import predthresh_jax as pt

    design = trained_design(seed, number)
    rule = design.rule()

    def judged(state: np.ndarray, draws: int = JUDGING_DRAWS, seed: int = 2) -> float:
        return pt.regret(*rule, state=state, draws=draws, seed=seed).value

    start = time.perf_counter()
    found = pt.regret_bounds(*rule)
    seconds = time.perf_counter() - start
    with ProcessPoolExecutor(1, get_context("spawn")) as other_core:
        ends = other_core.submit(plain_annealing, design, ANNEALING_SECONDS)
        other = pt.regret_bounds(*rule, draws=JUDGING_DRAWS // 4, seed=1)
        annealed = max(ends.result(), key=lambda state: judged(state, 64, seed=3))
    values = {"default": judged(found.state), "other seed": judged(other.state), "annealing": judged(annealed)}
    return {"name": design.name, "seconds": seconds, **values}
