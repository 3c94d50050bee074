"""How much can the usual ways to choose a cut lose? python experiments/cut_points.py [--out FOLDER]

Each way sees a sample of people with scores from 0 to 1, and picks a cut. Its regret is against the best cut for the
true risks, which rise with the score. The maximum is over a list of such risks, and so is a lower bound.
"""

import argparse
from collections.abc import Callable
from itertools import product
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import predthresh_jax as pt

PEOPLE = (200, 2000, 20_000)
BREAK_EVENS = (0.1, 0.5)
VALUES = 200  # of the score, each with equally many people
SCORES = (np.arange(VALUES) + 0.5) / VALUES
LOG_ODDS = np.log(SCORES / (1 - SCORES))
SCREENING_DRAWS, FINAL_DRAWS, FINALISTS = 128, 2000, 6

Way = Callable[[np.ndarray], np.ndarray]  # from frequencies [draws, values] to whether each value gets B


@jax.jit
def best_by_youden_and_f1(frequencies: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of equally good cuts, each takes the highest."""
    true = jnp.cumsum(jnp.pad(frequencies[:, ::-1], ((0, 0), (1, 0))), 1)
    treated, events = jnp.arange(VALUES + 1), true[:, -1:]
    youden = true / jnp.maximum(events, 1e-9) - (treated - true) / jnp.maximum(VALUES - events, 1e-9)
    f1 = 2 * true / jnp.maximum(treated + events, 1e-9)
    return tuple(jnp.arange(VALUES) >= VALUES - measure.argmax(1)[:, None] for measure in (youden, f1))


def ways(people: int, break_even: float) -> dict[str, Way]:
    problem = pt.Problem(
        LOG_ODDS, 1 - break_even, states=pt.States(increasing=True), sample=pt.Stratified(people // VALUES)
    )

    def by(predictor: object) -> Way:
        return lambda frequencies: pt.kernels.decide(pt.predict(problem, predictor, frequencies), break_even)

    return {
        "A score of 0.5": lambda frequencies: np.broadcast_to(SCORES > 0.5, frequencies.shape),
        "Break-even, on the score as it is": lambda frequencies: np.broadcast_to(
            break_even < SCORES, frequencies.shape
        ),
        "Youden's index": lambda frequencies: np.asarray(best_by_youden_and_f1(frequencies)[0]),
        "The best F1": lambda frequencies: np.asarray(best_by_youden_and_f1(frequencies)[1]),
        "Logistic recalibration, then break-even": by(pt.Logit("likelihood")),
        "The greatest gain in the data (ours)": by(pt.EmpiricalWelfare()),
    }


def states(people: int, break_even: float) -> dict[str, np.ndarray]:
    """`[states, values]` for three assumptions on how risk follows the score."""
    error = np.sqrt(break_even * (1 - break_even) / people)
    centre = np.log(break_even / (1 - break_even))
    shifts = [*(centre + np.linspace(-3, 3, 13) * error / (break_even * (1 - break_even))), *np.linspace(-5, 4, 10)]
    logistic = [
        1 / (1 + np.exp(-shift - slope * LOG_ODDS)) for shift, slope in product(shifts, (0, 0.03, 0.1, 0.3, 1, 3))
    ]
    near = break_even + error * np.array([-2.5, -1.3, 1.3, 2.5])
    levels = np.unique(np.clip([0, break_even / 2, *near, 1.5 * break_even, 2 * break_even, 1], 0, 1))
    pairs = [(low, high) for low, high in product(levels, levels) if low < high]
    steps = [
        np.where(place > SCORES, low, high) for (low, high), place in product(pairs, (0.05, 0.25, 0.5, 0.75, 0.95))
    ]
    thirds = [
        np.select([first > SCORES, last > SCORES], [0, middle], 1)
        for middle in levels
        for first, last in ((0.1, 0.8), (0.3, 0.95))
    ]
    return {
        "calibrated": SCORES[None],
        "logistic": np.array(logistic),
        "rising": np.array([*logistic, *steps, *thirds]),
    }


def regrets(way: Way, risks: np.ndarray, people: int, break_even: float, draws: int, seed: int) -> np.ndarray:
    """`[states, draws]`."""
    each = people // VALUES
    frequencies = np.random.default_rng(seed).binomial(each, risks[:, None], (len(risks), draws, VALUES)) / each
    treated = way(frequencies.reshape(-1, VALUES)).reshape(frequencies.shape)
    gains = (risks[:, None] - break_even) / VALUES
    return (gains.clip(0) - gains * treated).sum(-1)


def maximum_regret(way: Way, risks: np.ndarray, people: int, break_even: float) -> tuple[float, float]:
    """With its standard error, from draws that did not choose the state."""
    rough = regrets(way, risks, people, break_even, SCREENING_DRAWS, seed=0).mean(1)
    finalists = risks[np.argsort(-rough)[:FINALISTS]]
    worst = finalists[[regrets(way, finalists, people, break_even, FINAL_DRAWS, seed=1).mean(1).argmax()]]
    fresh = regrets(way, worst, people, break_even, FINAL_DRAWS, seed=2)
    return fresh.mean(), fresh.std() / np.sqrt(FINAL_DRAWS)


def table() -> pd.DataFrame:
    rows = []
    for people, break_even in product(PEOPLE, BREAK_EVENS):
        cases = product(ways(people, break_even).items(), states(people, break_even).items())
        for (name, way), (assumption, risks) in cases:
            value, std_error = maximum_regret(way, risks, people, break_even)
            case = {"risks": assumption, "break_even": break_even, "people": people, "way": name}
            rows.append(case | {"value": value, "std_error": std_error})
    return pd.DataFrame(rows)


def figure(found: pd.DataFrame) -> Figure:
    drawing = Figure((9, 3.4), layout="constrained")
    for ax, break_even in zip(drawing.subplots(1, len(BREAK_EVENS), sharey=True), BREAK_EVENS, strict=True):
        rising = found[(found["risks"] == "rising") & (found["break_even"] == break_even)]
        for (name, own), marker in zip(rising.groupby("way", sort=False), "sD^vPo", strict=True):
            ax.plot(own["people"], own["value"], marker=marker, fillstyle="none", label=name)
        ax.set(title=f"Break-even at {break_even:.0%}", xscale="log", yscale="log", xlabel="People in the sample")
    drawing.legend(*ax.get_legend_handles_labels(), loc="outside right center", fontsize="small")
    drawing.supylabel("Worst regret found")
    return drawing


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to (results)")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    results = table()
    results.to_csv(folder / "cut_points.csv", index=False)
    figure(results).savefig(folder / "cut_points.png", dpi=110)
    wide = results.pivot_table("value", ["risks", "way"], ["break_even", "people"], sort=False)
    print(wide.round(4).to_string(), f"\nThe largest standard error is {results['std_error'].max():.4f}.")
