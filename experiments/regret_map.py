"""How does each predictor's maximum regret change with the welfare and the sample size? This is a job for a GPU box.

python experiments/regret_map.py [--out FOLDER]. A run that is killed resumes from its checkpoint.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import predthresh_jax as pt

CELLS = 4
WELFARES = np.linspace(0.01, 0.99, 50).round(2)
SIZES = (1, 2, 3, 4, 6, 8, 10, 14, 20, None)  # people in a cell. None is the limit of large samples.


def name_of(size: int | None) -> str:
    return "limit" if size is None else str(size)


def maximum_regrets(checkpoint: Path) -> pd.DataFrame:
    """One call, in which the welfare values at each size share each predictor's fits and passes."""
    cases = pd.DataFrame(product(map(name_of, SIZES), WELFARES), columns=["size", "welfare"])
    samples = [None if size is None else pt.Stratified(size) for size in SIZES]
    problems = [pt.Problem(range(CELLS), welfare, sample=sample) for sample in samples for welfare in WELFARES]
    table = pt.compare(problems, ways="default", checkpoint=checkpoint).join(cases, on="problem")
    return table[["size", "welfare", "predictor", "value", "status"]]


def figure(table: pd.DataFrame) -> Figure:
    drawing = Figure((11, 6), layout="constrained")
    axes = drawing.subplots(2, 3, sharex=True, sharey=True)
    sizes = list(map(name_of, SIZES))
    colours = LogNorm(0.005, 1, clip=True)
    for ax, (predictor, rows) in zip(axes.flat, table.groupby("predictor", sort=False), strict=True):
        values = rows.pivot(index="size", columns="welfare", values="value").loc[sizes]
        mesh = ax.pcolormesh(WELFARES, range(len(sizes)), values.clip(lower=colours.vmin), norm=colours)
        ax.set(title=predictor, yticks=range(len(sizes)), yticklabels=sizes)
    drawing.colorbar(mesh, ax=axes, label="Maximum regret at break-even thresholds, exact on the grid")
    drawing.supxlabel("Welfare of B")
    drawing.supylabel("People in a cell")
    return drawing


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/regret_map"), help="the folder to write to")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(record=True) as caught:
        results = maximum_regrets(folder / "checkpoint.npz")
    results.to_csv(folder / "regret_map.csv", index=False)
    figure(results).savefig(folder / "regret_map.png", dpi=110)
    (folder / "warnings.txt").write_text("".join(f"{each.message}\n" for each in caught))
    print(f"Wrote regret_map.csv, regret_map.png and {len(caught)} warning(s) in warnings.txt to {folder}.")
