"""Why do some published figures differ from ours?

The SciPy pass over all 194,481 states takes about five minutes.
"""

import subprocess
import sys
import tempfile
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
from peers import COVARIATES, STATES, scipy_logit, square_loss

import predthresh_jax as pt


def reproduce(*options: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "predthresh_jax", "reproduce", "--out", folder, *options]
        subprocess.run(command, check=True, capture_output=True)
        return pd.read_csv(f"{folder}/tables.csv")


def agree(table: pd.DataFrame, values: pd.Series) -> str:
    return f"{((values - table['published']).abs() <= 0.005 + 1e-9).sum()} of {len(table)}"


def limit_entries(table: pd.DataFrame, predictions: np.ndarray, tolerance: float) -> pd.Series:
    """The entries with a given threshold, from other predictions for the same states."""
    increasing = reduce(np.logical_and, np.diff(STATES).T >= 0)

    def entry(row: pd.Series) -> float:
        gain = STATES - 1 + np.array(row["welfare"].split(), float)
        regret = (gain * ((gain > 0) * 1.0 - (predictions > float(row["threshold"]) + tolerance))).mean(1)
        return regret[increasing].max() if row["space"] == "increasing" else regret.max()

    return table.apply(entry, axis=1)


exact = reproduce()
print("Published entries that ours round to")
for sample, predictor in product(exact["sample"].unique(), exact["predictor"].unique()):
    part = exact.query("sample == @sample and predictor == @predictor")
    print(f"  {sample:6} {predictor:9} {agree(part, part['value'])}")

given = exact[exact["threshold"].str.startswith("0") & (exact["sample"] == "limit")]
linear, centred = given.query("predictor == 'linear'"), COVARIATES - COVARIATES.mean()
rounded = np.linspace(0, 1, 21)[(20 * STATES).round().astype(int)]  # the same grid, to within the last digit
slope = ((rounded - rounded.mean(1, keepdims=True)) @ centred / (centred @ centred))[:, None]
fitted = (rounded.mean(1, keepdims=True) - slope * COVARIATES.mean()) + slope * COVARIATES
linear = linear.assign(tie_rule=limit_entries(linear, fitted, 1e-10), plain=limit_entries(linear, fitted, 0.0))
print(f"Linear limit: our tie rule {agree(linear, linear['tie_rule'])}, a plain > {agree(linear, linear['plain'])}")
differs = (linear["value"] - linear["published"]).abs() > 0.00501
print(linear.loc[differs, ["table", "welfare", "threshold", "published", "tie_rule", "plain"]].to_string(index=False))

simulated = reproduce("--draws", "50").query("sample == 'n40' and predictor != 'logit'")
sampled = exact.loc[simulated.index]
for name, values in (("exact", sampled["value"]), ("the paper's design", simulated["value"])):
    excess = sampled["published"] - values
    print(f"N = 40 but logit, {name}: {agree(sampled, values)}; published is higher by {excess.mean():.4f} on average")

logit, local = given.query("predictor == 'logit'"), scipy_logit(STATES)
best = pt.predict(pt.Problem(COVARIATES, 0.5), pt.Logit(), STATES)
missed = (square_loss(local) > square_loss(best) + 1e-6).sum()
print(f"SciPy from zero is above the global fit by 1e-6 in {missed:,} states")
logit = logit.assign(scipy=limit_entries(logit, local, 0.0))
print(f"Logit limit: the global fit {agree(logit, logit['value'])}, SciPy from zero {agree(logit, logit['scipy'])}")
print(logit.query("table == 'SA1'")[["welfare", "threshold", "published", "value", "scipy"]].to_string(index=False))
