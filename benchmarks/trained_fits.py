"""How much CPU time does one fit of a trained model take, beside the usual libraries? For benchmark.py."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

FIT_DESIGNS = {"64 cells of 10": (6, 10), "1,024 cells of 1": (10, 1)}  # binary covariates, and people in a cell
FIT_PEERS = {"boosting": ("LightGBM", "XGBoost", "scikit-learn"), "network": ("scikit-learn",)}
TREES, DEPTH, TREE_RATE = 20, 3, 0.1
UNITS, STEPS, NETWORK_RATE = 16, 100, 0.05
ROUNDS = 5  # in which ours and the peers take turns
OUR_NUMBERS, PEER_SAMPLES = 1 << 20, 20  # cells × samples that we fit in a round, and the samples that a peer does


def _peer(model: str, name: str, people: int) -> Any:
    """With the same size of model, on one thread, which takes the least CPU time."""
    from lightgbm import LGBMClassifier
    from sklearn.ensemble import GradientBoostingClassifier
    from sklearn.neural_network import MLPClassifier
    from xgboost import XGBClassifier

    if model == "network":
        return MLPClassifier(
            (UNITS,), batch_size=people, learning_rate_init=NETWORK_RATE, max_iter=STEPS, n_iter_no_change=STEPS
        )
    size = {"n_estimators": TREES, "max_depth": DEPTH, "learning_rate": TREE_RATE}
    return {
        "LightGBM": LGBMClassifier(**size, num_leaves=2**DEPTH, min_child_samples=1, n_jobs=1, verbose=-1),
        "XGBoost": XGBClassifier(**size, n_jobs=1),
        "scikit-learn": GradientBoostingClassifier(**size),
    }[name]


def _cpu_seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def fit_milliseconds(model: str, design: str) -> dict:
    """The median CPU time of a fit, in all threads. Ours includes drawing the sample, and leaves out compiling."""
    from threadpoolctl import threadpool_limits

    import predthresh_jax as pt

    covariates, n = FIT_DESIGNS[design]
    cells = np.indices((2,) * covariates).reshape(covariates, -1).T
    random = np.random.default_rng(0)
    risks = random.random(len(cells))
    problem = pt.Problem(cells, 0.5, sample=pt.Stratified(n))
    ours = pt.Boosting(TREES, DEPTH, TREE_RATE) if model == "boosting" else pt.Network((UNITS,), STEPS, NETWORK_RATE)
    draws = OUR_NUMBERS // len(cells)
    rows = np.repeat(2.0 * cells - 1, n, 0)
    outcomes = 1 * (random.random((PEER_SAMPLES, len(rows))) < np.repeat(risks, n))

    def fit_with(name: str) -> Callable[[], Any]:
        peer = _peer(model, name, len(rows))
        return lambda: [peer.fit(rows, each).predict_proba(rows[::n]) for each in outcomes]

    calls = {"ours": lambda: pt.regret(problem, ours, state=risks, draws=draws)}
    calls |= {name: fit_with(name) for name in FIT_PEERS[model]}
    with threadpool_limits(1):
        seconds = np.array([[_cpu_seconds(call) for call in calls.values()] for _ in range(1 + ROUNDS)])
    fits = [draws, *[PEER_SAMPLES] * len(FIT_PEERS[model])]
    return {"milliseconds": dict(zip(calls, 1000 * np.median(seconds[1:], 0) / fits, strict=True))}
