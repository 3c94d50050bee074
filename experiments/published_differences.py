"""Why do some published figures differ from ours?

With --every-state, SciPy also fits all 194,481 states, which takes about five minutes.
"""

import subprocess
import sys
import tempfile
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import expit, logit

import predthresh_jax as pt

COVARIATES = np.arange(4.0)
STATES = np.array(list(product(np.arange(21) / 20, repeat=4)))
ROUNDING = 0.005 + 1e-9  # of a published entry
NEAR = 1e-4  # a solver's last digits decide on which side of a threshold so near a prediction falls
IS_INCREASING = (np.diff(STATES) >= 0).all(1)
STEEP = [(-slope * middle, slope) for slope in (-8, 8) for middle in (0.5, 1.5, 2.5)]
STARTS = [(0, 0), (1, 1), *STEEP]


def reproduce(*options: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "predthresh_jax", "reproduce", "--out", folder, *options]
        subprocess.run(command, check=True, capture_output=True)
        return pd.read_csv(f"{folder}/tables.csv")


def agree(table: pd.DataFrame, values: pd.Series) -> str:
    return f"{((values - table['published']).abs() <= ROUNDING).sum()} of {len(table)}"


def limit_entries(table: pd.DataFrame, predictions: np.ndarray, tolerance: float) -> pd.Series:
    """The entries with a given threshold, from other predictions for the same states."""

    def entry(row: pd.Series) -> float:
        gain = STATES - 1 + np.array(row["welfare"].split(), float)
        regret = (gain * ((gain > 0) * 1.0 - (predictions > float(row["threshold"]) + tolerance))).mean(1)
        return regret[IS_INCREASING].max() if row["space"] == "increasing" else regret.max()

    return table.apply(entry, axis=1)


def regret_range(row: pd.Series, states: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """`[2, states]`: the least and the most, if a prediction near the threshold may fall either way."""
    gain = states - 1 + np.array(row["welfare"].split(), float)
    by_side = [gain * ((gain > 0) * 1.0 - (predictions > float(row["threshold"]) + side)) for side in (-NEAR, NEAR)]
    return np.sort(by_side, 0).mean(2)


@cache
def local_fit(state: tuple[float, ...], start: tuple[float, float]) -> np.ndarray:
    a, b = least_squares(lambda point: expit(point[0] + point[1] * COVARIATES) - state, start, method="trf").x
    return expit(a + b * COVARIATES)


def local_regrets(row: pd.Series, state: np.ndarray, starts: list) -> np.ndarray:
    """`[2, starts]`, as for `regret_range`."""
    return regret_range(row, state, np.array([local_fit(tuple(state), start) for start in starts]))


def through_two_cells(state: np.ndarray) -> tuple[float, float]:
    first, second = logit(state[:2].clip(1e-6, 1 - 1e-6))
    return first, second - first


def account_for(row: pd.Series, best: np.ndarray) -> str:
    """How ties and local minima could give a published entry of the logit."""
    is_allowed = IS_INCREASING | (row["space"] != "increasing")
    states, published = STATES[is_allowed], row["published"]
    least, most = regret_range(row, states, best[is_allowed])
    if published < least.max() - ROUNDING:
        too_high = states[least > published + ROUNDING]
        if all(local_regrets(row, state, STARTS)[0].min() <= published + ROUNDING for state in too_high):
            return "below the global fit: some start avoids each worse state"
        return "not accounted for"
    if published <= most.max() + ROUNDING:
        return "within the range that ties allow"
    for state in np.array([[0, 1, 0, 0], [0.9, 1, 0, 0]]):
        value = local_regrets(row, state, [through_two_cells(state)])[1].item()
        if abs(value - published) <= ROUNDING:
            return f"above the global fit: a local minimum loses {value:.3f} for the risks {state.tolist()}"
    return "not accounted for"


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

curves = given.query("predictor == 'logit'")
best = pt.predict(pt.Problem(COVARIATES, 0.5), pt.Logit(), STATES)
curves = curves.assign(account=curves.apply(account_for, axis=1, best=best))
print(f"Logit limit: the global fit {agree(curves, curves['value'])}")
print(curves.groupby(["space", "account"]).size().to_string())
print(curves[curves["account"].str.startswith("above")][["welfare", "threshold", "published", "value"]])

if "--every-state" in sys.argv:
    local = np.array([local_fit(tuple(state), (0, 0)) for state in STATES])
    missed = (((local - STATES) ** 2 - (best - STATES) ** 2).mean(1) > 1e-6).sum()
    print(f"SciPy from zero is above the global fit by 1e-6 in {missed:,} states")
    print(f"Logit limit: SciPy from zero {agree(curves, limit_entries(curves, local, 0.0))}")
