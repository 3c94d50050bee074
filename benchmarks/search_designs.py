"""On which designs is the search for bad states judged? These are seeded and uneven, for benchmark.py."""

import math
from typing import Any, NamedTuple

import numpy as np

import predthresh_jax as pt

KINDS = ("any", "bounds", "increasing", "max_step", "mean", "near_logit", "sparse", "missing", "shift", "welfare")
PREDICTORS = (
    *("cell", "marginal", "linear", "logit", "logistic", "ridge", "lasso"),
    *("isotonic", "tree", "classifier", "kernel", "coarsened", "through"),
)
LEVELS = [(2,), (3,), (4,), (6,), (12,), (24,), (2, 2), (3, 2), (3, 3), (4, 3), (2, 2, 2), (4, 3, 2), (2,) * 4, (8, 5)]
MOST_CELLS = {"classifier": 16, "logit": 12, "isotonic": 24}  # beyond which a fit is refused, or slow


class Design(NamedTuple):
    name: str
    problem: pt.Problem
    predictor: Any
    thresholds: np.ndarray | None


def _covariates(random: np.random.Generator, kind: str, predictor: str) -> np.ndarray:
    """All the combinations of unevenly spaced levels."""
    allowed = [levels for levels in LEVELS if math.prod(levels) <= MOST_CELLS.get(predictor, math.inf)]
    if kind == "sparse":
        allowed = [levels for levels in allowed if len(levels) > 1]
    levels = allowed[random.integers(len(allowed))]
    values = [random.integers(1, 4, count).cumsum() for count in levels]
    return np.stack(np.meshgrid(*values, indexing="ij"), -1).reshape(-1, len(levels))


def _sample(random: np.random.Generator, cells: int) -> pt.Stratified | pt.RandomSample | None:
    size = random.choice(["limit", "thin", "uneven", "random"], p=[0.3, 0.25, 0.35, 0.1])
    if size == "limit":
        return None
    if size == "thin":
        return pt.Stratified(random.integers(1, 7, cells))
    if size == "random":
        return pt.RandomSample(int(cells * random.integers(3, 20)))
    return pt.Stratified(np.exp(random.uniform(np.log(3), np.log(2000), cells)).round())


def _restrictions(random: np.random.Generator, kind: str, covariates: np.ndarray) -> dict[str, Any]:
    cells, features = covariates.shape
    own = {
        "bounds": {"lower": random.uniform(0, 0.2, cells), "upper": random.uniform(0.5, 1, cells)},
        "increasing": {"increasing": True},
        "max_step": {"max_step": float(random.choice([0.01, 0.05, 0.2]))},
        "mean": {"mean": random.uniform(0.15, 0.6)},
        "near_logit": {"near_logit": float(random.choice([0, 0.2, 1]))},
        "sparse": {"sparse": int(random.integers(1, max(features, 2)))},
    }
    also_increasing = kind not in ("any", "bounds") and random.random() < 0.4
    return {"increasing": also_increasing} | own.get(kind, {})


def _predictor(random: np.random.Generator, name: str, covariates: np.ndarray) -> Any:
    cells, features = covariates.shape
    distances = np.abs(covariates[:, None] - covariates).sum(-1)
    corner_and_neighbours = [0, *(int(np.argmax(column > column[0])) for column in covariates.T)]
    return {
        "cell": pt.Cell(),
        "marginal": pt.Marginal(),
        "linear": pt.Linear(),
        "logit": pt.Logit(),
        "logistic": pt.Logit("likelihood"),
        "ridge": pt.Logit("likelihood", ridge=0.05),
        "lasso": pt.Logit("likelihood", lasso=0.02),
        "isotonic": pt.Isotonic(),
        "tree": pt.Tree(min(features + 1, 3)),
        "classifier": pt.Classifier(),
        "kernel": pt.Kernel(random.uniform(0.3, 0.8) ** distances),
        "coarsened": pt.Coarsened(np.arange(cells) // random.integers(2, 4)),
        "through": pt.ThroughCells(corner_and_neighbours),
    }[name]


def design(seed: int, number: int) -> Design:
    """Consecutive numbers go through every kind of state and every predictor, in pairs that the seed shuffles."""
    shuffle, random = np.random.default_rng(seed), np.random.default_rng([seed, number])
    kind = shuffle.permutation(KINDS)[number % len(KINDS)]
    predictor = shuffle.permutation(PREDICTORS)[number % len(PREDICTORS)]
    covariates = _covariates(random, kind, predictor)
    cells = len(covariates)

    welfare = np.full(cells, random.uniform(0.4, 0.9))
    if random.random() < 0.5:
        welfare = (welfare + random.uniform(-0.2, 0.2, cells)).clip(0.1, 0.95)
    thresholds = None
    if kind != "welfare" and random.random() < 0.3:
        thresholds = (1 - welfare) * random.uniform(0.8, 1.1, cells)
    sample = _sample(random, cells)
    if predictor == "cell" and sample is None:  # which would lose nothing
        sample = pt.Stratified(random.integers(1, 40, cells))

    restrictions = _restrictions(random, kind, covariates)
    unknown = pt.UnknownWelfare(welfare - 0.1, (welfare + 0.1).clip(max=1), 5, [None, 8][random.integers(2)])
    problem = pt.Problem(
        covariates,
        unknown if kind == "welfare" else welfare,
        random.dirichlet(np.full(cells, 2.0)),
        pt.States(**restrictions),
        sample,
        missing=random.uniform(0, 0.3, cells) if kind == "missing" else 0,
        shift=random.uniform(0.01, 0.1) if kind == "shift" else 0,
    )
    rising = ", increasing" if restrictions["increasing"] and kind != "increasing" else ""
    people = "limit" if sample is None else f"{np.sum(sample.n)} people"
    name = f"{predictor}, {cells} cells, {kind}{rising}, {people}"
    return Design(name, problem, _predictor(random, predictor, covariates), thresholds)
