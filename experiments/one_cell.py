"""Where does regret come from, with one cell and a sample of ten?

This draws the picture on the manual's start page: python experiments/one_cell.py docs/images/one_cell.png
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import predthresh_jax as pt

BREAK_EVEN = 0.2
RULES = {"B from 3 events": (0.2, "#d55e00"), "B from 2 events": (0.1, "#0072b2")}  # the threshold, and a colour

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("figure", help="where to save the figure")
path = parser.parse_args().figure

problem = pt.Problem([0], welfare=1 - BREAK_EVEN, sample=pt.Stratified(10))
risks = np.linspace(0, 0.7, 351)
figure = Figure(figsize=(8, 3.2), layout="constrained")
left, right = figure.subplots(1, 2, sharex=True)
for label, (threshold, colour) in RULES.items():
    results = [pt.regret(problem, pt.Cell(), threshold, [risk]) for risk in risks]
    treated = np.array([result.treated[0] for result in results])
    regrets = np.array([result.value for result in results])
    left.plot(risks, np.where(risks > BREAK_EVEN, 1 - treated, treated), color=colour, label=label)
    right.plot(risks, regrets, color=colour)
    right.plot(risks[regrets.argmax()], regrets.max(), "o", color=colour)

for ax, title in ((left, "Chance of the worse treatment"), (right, "Regret, with a dot at its maximum")):
    ax.axvline(BREAK_EVEN, color="grey", linestyle=":")
    ax.set(title=title, xlabel="True risk (dotted: break-even)", ylim=(0, None))
    ax.spines[["top", "right"]].set_visible(False)
left.legend(frameon=False)
figure.savefig(path, dpi=130)
