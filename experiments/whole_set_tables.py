"""What are Tables 2 to 5 over the whole set of states? An entry is proven to 1e-4, or marked ≥ as a lower bound."""

from itertools import product

import pandas as pd

import predthresh_jax as pt

for number, (increasing, sample) in enumerate(product([False, True], [None, pt.Stratified(10)]), 2):
    blocks = {}
    for welfare in (0.5, [0.1, 0.3, 0.7, 0.9]):
        problem = pt.Problem([0, 1, 2, 3], welfare, states=pt.States(increasing=increasing), sample=sample)
        table = pt.compare(problem, over="set").query("predictor != 'no data'")
        table["entry"] = table["status"].map({"proven": ""}).fillna("≥") + table["value"].map("{:.4f}".format)
        blocks[str(welfare)] = table.pivot(index="way", columns="predictor", values="entry")
    print(f"Table {number}: {'increasing' if increasing else 'unrestricted'} states, {'N = 40' if sample else 'limit'}")
    print(pd.concat(blocks, names=["welfare"]).to_string(), end="\n\n", flush=True)
