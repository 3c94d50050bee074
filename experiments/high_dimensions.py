"""Which trained model is safest under which assumption as covariates are added, and how far is it from the best rule?

python experiments/high_dimensions.py [--full] [--seed N] [--out FOLDER]

The small setting takes about half an hour on two cores, and --full is for a GPU box. Results are saved as they
come, so the same command goes on after an interruption. It writes a table and a figure.
"""

import argparse
import warnings
from concurrent.futures import ThreadPoolExecutor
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
BEST, FLOOR = "optimal rule", "no rule below"
# Times the seconds: the best rule's ordered fits are slow, and boosting's worst ordered states take long to find.
MORE_TIME = {("increasing", BEST): 4, ("increasing", "boosting"): 3}
# Likewise on the largest design alone, where a search tries only a few hundred states.
MORE_TIME_IF_LARGEST = {("near logit (0.1)", "boosting"): 10}

COLUMNS = ["states", "covariates", "people", "model", "value", "std_error", "status", "states_tried", "hardly_searched"]


class Setting(NamedTuple):
    people: tuple[int, ...]  # in all, spread evenly over the cells
    seconds_a_model: float
    seconds_a_trained_model: float
    seconds_for_the_best: float
    draws: int


class Run(NamedTuple):
    setting: Setting
    seed: int
    folder: Path  # for the checkpoints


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
TRAINED = ("boosting", "network")


def worst_cases(problem: pt.Problem, states: str, earlier: list[np.ndarray], run: Run) -> pd.DataFrame:
    """A row for each rule. Each search also tries the `earlier` states, and those found for the rules before it."""
    cells, covariates = problem.covariates.shape
    setting = run.setting
    tables: list[pd.DataFrame] = []

    def compare(name: str, seconds: float, **options: object) -> None:
        found = [state for table in tables for state in table["state"]]
        table = pt.compare(
            problem,
            {name: MODELS[name]},
            ways="default",
            no_data=False,
            over="set",
            time_limit=seconds,
            reproducible=True,
            starts=np.unique([*found, *earlier], axis=0) if found or earlier else None,
            draws=setting.draws,
            seed=run.seed,
            checkpoint=run.folder / f"{states}, {cells} cells of {problem.sample.n}, {name}.npz",
            **options,
        )
        tables.append(table)

    compare("cell", setting.seconds_for_the_best * MORE_TIME.get((states, BEST), 1), optimal="value")
    for name in list(MODELS)[1:]:
        if name == "logistic" and covariates == WIDE_COVARIATES:
            continue  # without a penalty it separates most of these samples, and such a fit is very slow
        seconds = setting.seconds_a_trained_model if name in TRAINED else setting.seconds_a_model
        if covariates == max(COVARIATES):
            seconds *= MORE_TIME_IF_LARGEST.get((states, name), 1)
        compare(name, seconds * MORE_TIME.get((states, name), 1))

    best = tables[0].iloc[-1]
    floor = {"predictor": FLOOR, "value": best["value"] - best["above_optimal"], "status": "a bound for every rule"}
    table = pd.concat([*tables, pd.DataFrame([floor])], ignore_index=True)
    return table.rename(columns={"predictor": "model"}).assign(states=states, covariates=covariates)


def designs(people: int) -> list[np.ndarray]:
    """The cells of each design with so many people, from few covariates to many."""
    if people == WIDE_PEOPLE:
        return [np.random.default_rng(0).integers(0, 2, (WIDE_PEOPLE, WIDE_COVARIATES))]
    return [np.indices((2,) * covariates).reshape(covariates, -1).T for covariates in COVARIATES]


def by_covariates(states: str, people: int, run: Run) -> pd.DataFrame:
    """Each design starts from the worst states of the one before, since a search on thousands of cells misses much."""
    tables, worst_states = [], []
    for cells in designs(people):
        problem = pt.Problem(cells, WELFARE, states=STATES[states], sample=pt.Stratified(people // len(cells)))
        widened = [np.repeat(state, len(cells) // len(state)) for state in worst_states]  # new covariates do not matter
        tables.append(worst_cases(problem, states, widened, run))
        worst_states = list(tables[-1]["state"].dropna())
    print(f"Finished {states}, with {people:,} people", flush=True)
    return pd.concat(tables).assign(people=people)[COLUMNS]


def results(run: Run) -> pd.DataFrame:
    """With two cases at a time, one compiles while the other runs."""
    cases = [*product(STATES, run.setting.people), *product(WIDE_STATES, [WIDE_PEOPLE])]
    pool = ThreadPoolExecutor(2)
    try:
        return pd.concat(pool.map(lambda case: by_covariates(*case, run), cases))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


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
    table = results(Run(SETTINGS[setting], options.seed, stem))
    table.to_csv(stem.with_suffix(".csv"), index=False)
    figure(table).savefig(stem.with_suffix(".png"), dpi=110)
    table["entry"] = np.where(table["status"] == "proven", "", "≥") + table["value"].map("{:.4f}".format)
    table["entry"] += np.where(table["hardly_searched"].eq(True), "†", "")
    entries = table.pivot(index=["states", "covariates", "people"], columns="model", values="entry")
    print(entries[[*MODELS, BEST, FLOOR]].to_string(na_rep=""))
    print("† The search tried few states, so the true maximum may be much higher.")


if __name__ == "__main__":
    main()
