"""What can the practices that the paper criticises lose? It needs scikit-learn, and takes a few minutes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression

import predthresh_jax as pt

BREAK_EVEN = 0.1
NEIGHBOURS = 5  # of SMOTE
# The event is in the minority: no risk is above 40%.
STUDY = pt.Problem(
    [0, 1, 2], 1 - BREAK_EVEN, states=pt.States(41, upper=0.4, increasing=True), sample=pt.Stratified(20)
)


def show(title: str, rows: dict[str, dict[str, pt.Regret]]) -> None:
    def entry(found: pt.Regret) -> str:
        error = f" ± {found.std_error:.4f}" if found.std_error else ""
        return f"{found.value:.4f}{error} ({found.status})"

    print(f"\n{title}\n{pd.DataFrame(rows).T.map(entry).to_string()}", flush=True)


def with_class_weights(frequencies: jax.Array, sizes: jax.Array, covariates: jax.Array) -> jax.Array:
    """Logistic regression in which the events weigh as much in all as the others do."""
    overall = jnp.clip(frequencies @ sizes / sizes.sum(), 1e-9, 1 - 1e-9)
    events, others = frequencies / overall, (1 - frequencies) / (1 - overall)
    return pt.kernels.logit(events / (events + others), sizes * (events + others), covariates, loss="likelihood")


class Rebalanced(ClassifierMixin, BaseEstimator):
    """Logistic regression on equally large classes: by dropping some of the larger, or by SMOTE on the smaller."""

    def __init__(self, smote: bool = False, random_state: int | None = None) -> None:
        self.smote = smote
        self.random_state = random_state

    def fit(self, x: np.ndarray, y: np.ndarray) -> "Rebalanced":
        random = np.random.default_rng(self.random_state)
        rare = int(y.mean() <= 0.5)
        few, many = x[y == rare], x[y != rare]
        if self.smote:
            distances = np.abs(few - few.T) + np.diag(np.full(len(few), np.inf))
            nearest = distances.argsort(1)[:, : np.clip(len(few) - 1, 1, NEIGHBOURS)]
            own = random.integers(len(few), size=len(many) - len(few))
            other = nearest[own, random.integers(nearest.shape[1], size=len(own))]
            few = np.vstack([few, few[own] + random.random((len(own), 1)) * (few[other] - few[own])])
        else:
            many = random.permutation(many)[: len(few)]
        outcomes = np.repeat([rare, 1 - rare], len(few))
        self.model_ = LogisticRegression(C=1e4).fit(np.vstack([few, many]), outcomes)
        self.classes_ = self.model_.classes_
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return self.model_.predict_proba(x)


def balancing() -> None:
    models = {
        "As it is": pt.Logit("likelihood"),
        "Class weights": with_class_weights,
        "Under-sampling": pt.Estimator(Rebalanced()),
        "SMOTE": pt.Estimator(Rebalanced(smote=True)),
    }
    rows = {
        name: {"At 0.5": pt.max_regret(STUDY, model, 0.5), "At break-even": pt.max_regret(STUDY, model)}
        for name, model in models.items()
    }
    show("Logistic regression with balanced classes", rows)


def smoothers(sizes: jax.Array, covariates: jax.Array) -> jax.Array:
    """`[models, cells, cells]`, from frequencies to the fits: the pooled frequency, a line, and each cell's own."""
    shares = sizes / sizes.sum()
    centred = covariates - shares @ covariates
    pooled = jnp.tile(shares, (len(sizes), 1))
    line = pooled + jnp.outer(centred, shares * centred) / (shares @ centred**2)
    return jnp.stack([pooled, line, jnp.eye(len(sizes))])


def chosen_by(measure: str) -> Callable:
    """The best of those three models in each sample. A tie goes to the simpler."""

    def predict(frequencies: jax.Array, sizes: jax.Array, covariates: jax.Array) -> jax.Array:
        matrices = smoothers(sizes, covariates)
        fits = matrices @ frequencies
        events, others = sizes * frequencies, sizes * (1 - frequencies)
        leverage = jnp.diagonal(matrices, axis1=1, axis2=2) / sizes
        without_event, without_other = (fits - leverage) / (1 - leverage), fits / (1 - leverage)
        scores = {
            "squared error": -((1 - without_event) ** 2 @ events + without_other**2 @ others),
            "accuracy": (without_event > 0.5) @ events + (without_other <= 0.5) @ others,
            "AUC": events @ jnp.sign(jnp.round(fits[:, :, None] - fits[:, None], 9)) @ others,
        }
        return fits[jnp.round(scores[measure], 9).argmax()]

    return predict


def choosing() -> None:
    models = {
        "Always the pooled frequency": pt.Marginal(),
        "Always a line": pt.Linear(),
        "Always each cell's frequency": pt.Cell(),
        "By leave-one-out accuracy": chosen_by("accuracy"),
        "By leave-one-out squared error": chosen_by("squared error"),
        "By AUC in the sample": chosen_by("AUC"),
    }
    rows = {
        name: {"At break-even": pt.max_regret(STUDY, model), "Tuned thresholds": pt.search_thresholds(STUDY, model)}
        for name, model in models.items()
    }
    show("Choosing a model", rows)
    print(f"No data: {pt.no_data_regret(STUDY).value:.4f}. The best rule: {pt.optimal_rule(STUDY).upper:.4f}")


def one_threshold() -> None:
    rows = {}
    for people in (1000, 10_000, None):
        sample = people and pt.Stratified(people)
        ages = pt.Problem([40, 55, 70], [0.99, 0.98, 0.96], states=pt.States(upper=0.1), sample=sample)
        rows[f"{people or 'Unlimited'} people of each age"] = {
            "1.7% for all": pt.regret_bounds(ages, pt.Cell(), 0.017),
            "The best for all": pt.search_thresholds(ages, pt.Cell(), common=True, over="set"),
            "Each age's break-even": pt.regret_bounds(ages, pt.Cell()),
        }
    show("One threshold for all ages", rows)


def randomising() -> None:
    wrong = pt.Problem([0, 1, 2, 3], 0.5, states=pt.States(41, increasing=True))
    missing = pt.Problem([0], 0.8, missing=0.3)
    rows = {
        "A line for rising risks": {
            "The best thresholds": pt.search_thresholds(wrong, pt.Linear()),
            "Randomised": pt.search_jointly(wrong, pt.Randomised(pt.Linear(), 0.3)),
        },
        "30% of outcomes missing": {
            "The best thresholds": pt.search_thresholds(missing, pt.Cell(), over="set"),
            "Randomised": pt.regret_bounds(missing, pt.Randomised(pt.Cell(), 3 / 7), 1 / 14),
        },
        "Logistic regression on the small study": {
            "The best thresholds": pt.search_thresholds(STUDY, pt.Logit("likelihood")),
            "Randomised": pt.search_jointly(STUDY, pt.Randomised(pt.Logit("likelihood"), 0.05)),
        },
    }
    show("Randomising", rows)


if __name__ == "__main__":
    choosing()
    one_threshold()
    randomising()
    balancing()
