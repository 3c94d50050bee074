"""How long does it take to cut a score on many rows, beside scikit-learn's own tuner? For benchmark.py."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

WELFARE = 0.9


def people(rows: int) -> pd.DataFrame:
    """Every score is different, and far from the true risk."""
    random = np.random.default_rng(0)
    log_odds = random.normal(-3, 1.2, rows)
    risks = 1 / (1 + np.exp(-log_odds))
    return pd.DataFrame(
        {"score": 1 / (1 + np.exp(-2 - log_odds / 2)), "y": 1 * (random.random(rows) < risks), "risk": risks}
    )


def write_scores(path: Path, rows: int) -> None:
    people(rows)[["score", "y"]].to_csv(path, index=False)


def tuned_cut(tuner: str, rows: int) -> dict:
    """Each cuts a fitted model's score for the same gain. `kept` is the part of the possible gain on those rows."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import make_scorer
    from sklearn.model_selection import TunedThresholdClassifierCV

    import predthresh_jax as pt

    data = people(rows)
    x, y, gains = data[["score"]], data["y"], data["risk"] - (1 - WELFARE)
    model = LogisticRegression(class_weight="balanced").fit(x[:10_000], y[:10_000])
    rule = pt.ThresholdClassifier(model, WELFARE, cv="prefit")
    if tuner == "scikit-learn":
        gain = make_scorer(lambda outcomes, treated: np.mean((outcomes - (1 - WELFARE)) * treated))
        rule = TunedThresholdClassifierCV(model, scoring=gain, cv="prefit", refit=False)
    start = time.perf_counter()
    rule.fit(x, y)
    return {"seconds": time.perf_counter() - start, "kept": gains @ rule.predict(x) / gains.clip(0).sum()}
