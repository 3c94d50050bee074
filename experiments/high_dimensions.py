"""Which trained model is safest under which assumption as covariates are added, and how far is it from the best rule?

python experiments/high_dimensions.py [--full] [--seed N] [--out FOLDER]

The small setting takes about twenty minutes on two cores, and --full is for a GPU box. Results are saved as they
come, so the same command goes on after an interruption. It writes a table and a figure.
"""

import argparse
import json
import os
import warnings
from concurrent.futures import ThreadPoolExecutor, as_completed
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import predthresh_jax as pt

COVARIATES = (4, 8, 12)  # binary, with equal shares
WIDE_COVARIATES, WIDE_PEOPLE = 50, 400  # a design in which each person has their own random covariates
WELFARE = 0.5
STATES = {
    "increasing": pt.States(increasing=True),
    "smooth (0.02)": pt.States(max_step=0.02),
    "near logit (0.5)": pt.States(near_logit=0.5),
    "near logit (0.1)": pt.States(near_logit=0.1),
    "sparse (2)": pt.States(sparse=2),
}
# Hardly any two people of the wide design are ordered or are neighbours, so the other assumptions say nothing there.
WIDE_STATES = ("near logit (0.5)", "near logit (0.1)", "sparse (2)")
BEST, FLOOR = "best rule", "no rule below"
MORE_TIME = {"increasing": 4}  # times the seconds for the best rule, whose ordered fits are slow


class Setting(NamedTuple):
    people: tuple[int, ...]  # in all, spread evenly over the cells
    seconds_a_model: float
    seconds_a_trained_model: float
    seconds_for_the_best: float
    draws: int


SETTINGS = {"small": Setting((4096,), 4, 20, 30, 256), "full": Setting((4096, 32_768), 400, 400, 480, 20_000)}
MODELS = {
    "cell": pt.Cell(),
    "logistic": pt.Logit("likelihood"),
    "ridge": pt.Logit("likelihood", ridge=0.01),
    "lasso": pt.Logit("likelihood", lasso=0.01),
    "tree": pt.Tree(3),
    "boosting": pt.Boosting(),
    "network": pt.Network(),
}
SLOW_TO_TRAIN = ("boosting", "network")


def worst_cases(
    problem: pt.Problem, states: str, setting: Setting, seed: int, earlier: list[np.ndarray]
) -> tuple[list[dict], list[np.ndarray]]:
    """A row for each rule, and each rule's worst state. A model's search also tries those that were found before it."""
    seconds = setting.seconds_for_the_best * MORE_TIME.get(states, 1)
    best = pt.optimal_rule(problem, over="set", by="value", time_limit=seconds, seed=seed)
    worst_states = [best.state]
    rows = [
        {"model": BEST, "value": best.value, "std_error": best.value_error, "status": repr(best.rule)},
        {"model": FLOOR, "value": best.lower, "std_error": 0.0, "status": "a lower bound for every rule"},
    ]
    for name, model in MODELS.items():
        seconds = setting.seconds_a_trained_model if name in SLOW_TO_TRAIN else setting.seconds_a_model
        starts = np.unique([*worst_states, *earlier], axis=0)
        found = pt.regret_bounds(problem, model, time_limit=seconds, starts=starts, draws=setting.draws, seed=seed)
        rows.append({"model": name, "value": found.value, "std_error": found.std_error, "status": found.status})
        rows[-1] |= {"states_tried": found.states_tried, "hardly_searched": found.hardly_searched}
        worst_states.append(found.state)
    return rows, worst_states


def designs(people: int) -> list[np.ndarray]:
    """The cells of each design with so many people, from few covariates to many."""
    if people == WIDE_PEOPLE:
        return [np.random.default_rng(0).integers(0, 2, (WIDE_PEOPLE, WIDE_COVARIATES))]
    return [np.indices((2,) * covariates).reshape(covariates, -1).T for covariates in COVARIATES]


def by_covariates(states: str, people: int, setting: Setting, seed: int) -> list[dict]:
    """Each design starts from the worst states of the one before, since a search on thousands of cells misses much."""
    rows, worst_states = [], []
    for cells in designs(people):
        problem = pt.Problem(cells, WELFARE, states=STATES[states], sample=pt.Stratified(people // len(cells)))
        widened = [np.repeat(state, len(cells) // len(state)) for state in worst_states]  # new covariates do not matter
        more, worst_states = worst_cases(problem, states, setting, seed, widened)
        rows += [{"covariates": cells.shape[1], "states": states, "people": people} | row for row in more]
    return rows


def results(path: Path, setting: Setting, seed: int) -> pd.DataFrame:
    """Those in `path`, and the rest, which are added to it. With two at a time, one compiles while the other runs."""
    rows = json.loads(path.read_text()) if path.exists() else []
    done = {(row["states"], row["people"]) for row in rows}
    cases = [*product(STATES, setting.people), *product(WIDE_STATES, [WIDE_PEOPLE])]
    pool = ThreadPoolExecutor(2)
    try:
        for job in as_completed(
            [pool.submit(by_covariates, *case, setting, seed) for case in cases if case not in done]
        ):
            rows += job.result()
            path.with_suffix(".partial").write_text(json.dumps(rows))
            os.replace(path.with_suffix(".partial"), path)
            print(f"Saved {rows[-1]['states']}, with {rows[-1]['people']:,} people", flush=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return pd.DataFrame(rows).sort_values("covariates", kind="stable")


def figure(table: pd.DataFrame) -> Figure:
    sizes = sorted(set(table["people"]) - {WIDE_PEOPLE})
    styles = {name: {"marker": marker, "fillstyle": "none"} for name, marker in zip(MODELS, "osD^vPX", strict=True)}
    styles |= {BEST: {"color": "black", "marker": "o"}, FLOOR: {"color": "black", "linestyle": "dotted"}}
    drawing = Figure((12, 1 + 2.8 * len(sizes)), layout="constrained")
    axes = drawing.subplots(len(sizes), len(STATES), sharex=True, sharey=True, squeeze=False)
    for ax, (people, states) in zip(axes.flat, product(sizes, STATES), strict=True):
        for model, style in styles.items():
            own = table[(table["people"] == people) & (table["states"] == states) & (table["model"] == model)]
            ax.plot(own["covariates"], own["value"], label=model, **style)
        ax.set(title=f"{states}\n{people:,} people", yscale="log", xticks=COVARIATES)
    drawing.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    drawing.supxlabel("Binary covariates")
    drawing.supylabel("Worst regret found")
    return drawing


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="long searches and 20,000 draws")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the searches and simulations (0)")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to (results)")
    options = parser.parse_args(arguments)
    setting = "full" if options.full else "small"
    warnings.filterwarnings("ignore", "No draws were needed")  # for cell frequencies
    warnings.filterwarnings("ignore", "Another rule is proven")  # the study compares worst cases found
    options.out.mkdir(parents=True, exist_ok=True)
    stem = options.out / f"high_dimensions_{setting}_seed{options.seed}"
    table = results(stem.with_suffix(".json"), SETTINGS[setting], options.seed)
    table.to_csv(stem.with_suffix(".csv"), index=False)
    figure(table).savefig(stem.with_suffix(".png"), dpi=110)
    table["entry"] = np.where(table["status"] == "proven", "", "≥") + table["value"].map("{:.4f}".format)
    entries = table.pivot(index=["states", "covariates", "people"], columns="model", values="entry")
    print(entries[[*MODELS, BEST, FLOOR]].to_string())


if __name__ == "__main__":
    main()
