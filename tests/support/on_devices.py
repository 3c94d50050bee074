"""A user's script, which prints its results. With arguments it is one of two hosts on this machine."""

import json
import sys
import warnings
from dataclasses import replace

import jax
import numpy as np

import predthresh_jax as pt
from predthresh_jax._devices import runtime


def results(chunk_size=None):
    cube = pt.Problem([0, 1, 3], [0.3, 0.5, 0.5], states=pt.States(9))
    rising = replace(cube, states=pt.States(9, increasing=True), sample=pt.Stratified([3, 2, 4]))
    needle = np.eye(200_000, 1, -40_000)  # one bad state, in a chunk that hosts with their own layouts would skip
    found = [
        pt.max_regret(cube, pt.Linear(), chunk_size=chunk_size),
        pt.minimax_thresholds(rising, pt.Linear(), chunk_size=chunk_size),
        pt.max_regret(rising, pt.Linear(), method="monte_carlo", draws=512, seed=3, chunk_size=chunk_size),
        pt.max_regret(pt.Problem([0], 0.5, states=needle), pt.Cell(), np.inf),
        pt.max_regret(replace(cube, states=pt.States(3)), pt.Network(2, 5), draws=512, chunk_size=chunk_size),
        pt.regret_bounds(cube, lambda f, w, x: f**2, time_limit=80),
    ]
    return [[result.value, result.state.tolist(), result.thresholds.tolist()] for result in found]


if __name__ == "__main__":
    warnings.simplefilter("ignore", pt.AccuracyWarning)
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address, 2, int(sys.argv[2]), coordinator_bind_address=address, initialization_timeout=90
        )
        # As if their devices had unlike memory.
        runtime.Runtime.chunk_size = lambda *_, **__: 1 << (15 + int(sys.argv[2]))
    print(json.dumps({"devices": jax.device_count(), "results": results(chunk_size=20)}))
