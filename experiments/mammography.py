"""Which age groups of the bundled mammography counts should get a biopsy, and how much can each rule lose?

    python experiments/mammography.py docs/images/mammography.png

The welfare of 0.8 is illustrative: the data hold no welfare values.
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import predthresh_jax as pt


def draw(analysis: pt.Analysis) -> Figure:
    figure = Figure((10, 3.9), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=[4, 5])
    halves = [figure.add_subfigure(place) for place in (grid[0], grid[1])]
    halves[0].suptitle("Each predictor at its best thresholds", fontweight="bold")
    halves[1].suptitle("Where logistic regression at 20% fails", fontweight="bold")
    left, right = (half.subplots() for half in halves)

    best = analysis.comparison.drop_duplicates("predictor")
    colors = ["#0072b2" if name == analysis.recommended[0] else "#b4bcc6" for name in best["predictor"]]
    values = [f"{'' if row.status == 'proven' else '≥ '}{row.value:.4f}" for row in best.itertuples()]
    left.bar_label(left.barh(best["predictor"], best["value"], color=colors), values, padding=4)
    left.invert_yaxis()
    left.margins(x=0.3)
    left.spines[["top", "right"]].set_visible(False)
    left.set_xlabel("Maximum regret, at an illustrative welfare of 0.8\n(≥: simulated lower bound; others proven)")

    labels = [label.removeprefix("age: ") for label in analysis.cells["label"]]
    usual = analysis.results["logit (likelihood)", "default"]
    pt.plots.worst_state(analysis.problem, usual, labels=labels, ax=right)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Analyse the bundled mammography counts.")
    parser.add_argument("figure", type=Path, help="where to save the figure")
    path = parser.parse_args().figure
    counts = pt.mammography("age")
    analysis = pt.analyze(counts, outcome="malignant", trials="masses", by="age", welfare=0.8, increasing=True)
    print(analysis, f"Data: {counts.attrs['credit']}", sep="\n\n")
    path.parent.mkdir(parents=True, exist_ok=True)
    draw(analysis).savefig(path, dpi=100)


if __name__ == "__main__":
    main()
