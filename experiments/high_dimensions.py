"""Which assumption buys how much as covariates are added, and which model comes near the best rule?

python experiments/high_dimensions.py [--full] [--out FOLDER]

The small setting takes about ten minutes on two cores, and --full is for a GPU box. Results are saved as they
come, so the same command goes on after an interruption. It writes a table and a figure.
"""

import argparse
import json
import os
import warnings
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import predthresh_jax as pt

COVARIATES = (4, 8, 12)  # binary, with equal shares
WELFARE = 0.5
STATES = {
    "increasing": pt.States(increasing=True),
    "smooth (0.02)": pt.States(max_step=0.02),
    "near logit (0.5)": pt.States(near_logit=0.5),
    "near logit (0.1)": pt.States(near_logit=0.1),
    "sparse (2)": pt.States(sparse=2),
}
BEST, FLOOR = "best rule", "no rule below"
MORE_TIME = {"increasing": 4}  # times the seconds for the best rule, whose ordered fits are slow


class Setting(NamedTuple):
    people: tuple[int, ...]  # in all, spread evenly over the cells
    seconds_a_model: float
    seconds_for_the_best: float
    draws: int


SETTINGS = {"small": Setting((4096,), 4, 30, 256), "full": Setting((4096, 32_768), 400, 480, 20_000)}
MODELS = {
    "cell": pt.Cell(),
    "logistic": pt.Logit("likelihood"),
    "ridge": pt.Logit("likelihood", ridge=0.01),
    "lasso": pt.Logit("likelihood", lasso=0.01),
    "tree": pt.Tree(3),
}


def worst_cases(
    covariates: int, states: str, people: int, setting: Setting, earlier: list[np.ndarray]
) -> tuple[list[dict], list[np.ndarray]]:
    """Each model is searched, and then tried in the other rules' worst states and in those for fewer covariates.

    It returns the rows, and each rule's worst state.
    """
    cells = np.indices((2,) * covariates).reshape(covariates, -1).T
    problem = pt.Problem(cells, WELFARE, states=STATES[states], sample=pt.Stratified(people // len(cells)))
    draws = setting.draws
    seconds = setting.seconds_for_the_best * MORE_TIME.get(states, 1)
    best = pt.optimal_rule(problem, over="set", by="value", time_limit=seconds)
    searched = {
        name: pt.regret_bounds(problem, model, time_limit=setting.seconds_a_model, draws=draws)
        for name, model in MODELS.items()
    }
    widened = [np.repeat(state, len(cells) // len(state)) for state in earlier]  # the new covariates do not matter
    known = np.unique([best.state, *(found.state for found in searched.values()), *widened], axis=0)
    worst_states = [best.state]
    rows = [
        {"model": BEST, "value": best.value, "std_error": best.value_error, "status": repr(best.rule)},
        {"model": FLOOR, "value": best.lower, "std_error": 0.0, "status": "a lower bound for every rule"},
    ]
    for name, found in searched.items():
        regret_in, status = partial(pt.regret, problem, MODELS[name], None), found.status
        if not found.proven:
            worst = max(known, key=lambda state, regret_in=regret_in: regret_in(state, draws=draws // 16).value)
            if regret_in(worst, draws=draws // 4, seed=1).value > found.value:
                found = regret_in(worst, draws=draws, seed=2)  # fresh draws, which have chosen nothing
        rows.append({"model": name, "value": found.value, "std_error": found.std_error, "status": status})
        worst_states.append(found.state)
    return [{"covariates": covariates, "states": states, "people": people} | row for row in rows], worst_states


def by_covariates(states: str, people: int, setting: Setting) -> list[dict]:
    """From few covariates to many, since a short search on thousands of cells misses much."""
    rows, worst_states = [], []
    for covariates in COVARIATES:
        more, worst_states = worst_cases(covariates, states, people, setting, worst_states)
        rows += more
    return rows


def results(path: Path, setting: Setting) -> pd.DataFrame:
    """Those in `path`, and the rest, which are added to it. With two at a time, one compiles while the other runs."""
    rows = json.loads(path.read_text()) if path.exists() else []
    done = {(row["states"], row["people"]) for row in rows}
    waiting = [case for case in product(STATES, setting.people) if case not in done]
    pool = ThreadPoolExecutor(2)
    try:
        for job in as_completed([pool.submit(by_covariates, *case, setting) for case in waiting]):
            rows += job.result()
            path.with_suffix(".partial").write_text(json.dumps(rows))
            os.replace(path.with_suffix(".partial"), path)
            print(f"Saved {rows[-1]['states']}, with {rows[-1]['people']:,} people", flush=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return pd.DataFrame(rows).sort_values("covariates", kind="stable")


def figure(table: pd.DataFrame) -> Figure:
    sizes = sorted(set(table["people"]))
    styles = {name: {"marker": marker, "fillstyle": "none"} for name, marker in zip(MODELS, "osD^v", strict=True)}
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
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to (results)")
    options = parser.parse_args(arguments)
    setting = "full" if options.full else "small"
    warnings.filterwarnings("ignore", "No draws were needed")  # for cell frequencies
    warnings.filterwarnings("ignore", "Another rule is proven")  # the study compares worst cases found
    options.out.mkdir(parents=True, exist_ok=True)
    stem = options.out / f"high_dimensions_{setting}"
    table = results(stem.with_suffix(".json"), SETTINGS[setting])
    table.to_csv(stem.with_suffix(".csv"), index=False)
    figure(table).savefig(stem.with_suffix(".png"), dpi=110)
    table["entry"] = np.where(table["status"] == "proven", "", "≥") + table["value"].map("{:.4f}".format)
    entries = table.pivot(index=["states", "covariates", "people"], columns="model", values="entry")
    print(entries[[*MODELS, BEST, FLOOR]].to_string())


if __name__ == "__main__":
    main()
