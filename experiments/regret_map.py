"""How does each predictor's maximum regret change with the welfare and the sample size? This is a job for a GPU box.

python experiments/regret_map.py [--out FOLDER]. Each sample size is saved as it ends, so a run that is killed resumes.
"""

import argparse
import warnings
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


def at_one_size(size: int | None) -> pd.DataFrame:
    """One call, so that all the welfare values share each predictor's fits and passes."""
    sample = None if size is None else pt.Stratified(size)
    problems = [pt.Problem(range(CELLS), welfare, sample=sample) for welfare in WELFARES]
    table = pt.compare(problems, ways="default")
    table = table.assign(welfare=WELFARES[table["problem"]], size=name_of(size))
    return table[["size", "welfare", "predictor", "value", "status"]]


def saved_or_computed(size: int | None, folder: Path) -> pd.DataFrame:
    path = folder / f"size_{name_of(size)}.csv"
    if not path.exists():
        print(f"Size {name_of(size)}...", flush=True)
        unfinished = path.with_suffix(".part")
        at_one_size(size).to_csv(unfinished, index=False)
        unfinished.replace(path)  # in one step, so a kill leaves no half-written table
    return pd.read_csv(path, dtype={"size": str})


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
        results = pd.concat([saved_or_computed(size, folder) for size in SIZES])
    results.to_csv(folder / "regret_map.csv", index=False)
    figure(results).savefig(folder / "regret_map.png", dpi=110)
    (folder / "warnings.txt").write_text("".join(f"{each.message}\n" for each in caught))
    print(f"Wrote regret_map.csv, regret_map.png and {len(caught)} warning(s) in warnings.txt to {folder}.")
