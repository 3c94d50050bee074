"""How often does a call wait for the device, and how many fits does it compute, with an accelerator's chunk sizes?

benchmark.py runs each count in a process of its own, since counting patches the package.
"""

import contextlib
import io
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

FOUR_CELL_ANALYSIS = [
    *("--outcome", "malignant", "--trials", "masses", "--by", "birads", "--by", "age"),
    *("--order", "age=under 60,60 and over", "--welfare", "0.8"),
]


def write_masses(folder: Path) -> str:
    """The data of the four-cell analysis."""
    import predthresh_jax as pt

    pt.mammography().to_csv(path := folder / "masses.csv", index=False)
    return str(path)


def _command(*arguments: str) -> None:
    from predthresh_jax._app.cli import main

    with contextlib.redirect_stdout(io.StringIO()):
        if main([*arguments, "--no-cache"]):
            raise SystemExit(f"{arguments} failed")


def _analysis() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _command("analyze", write_masses(Path(folder)), *FOUR_CELL_ANALYSIS)


def _design(pt: Any, n: int | None = None, cells: int = 4) -> Any:
    return pt.Problem(range(cells), 0.5, sample=pt.Stratified(n) if n else None)


CALLS: dict[str, Callable[[Any], object]] = {
    "reproduce": lambda pt: _command("reproduce"),
    "four-cell analysis": lambda pt: _analysis(),
    "max_regret, limit": lambda pt: pt.max_regret(_design(pt), pt.Logit()),
    "max_regret, N = 40": lambda pt: pt.max_regret(_design(pt, 10), pt.Logit()),
    "max_regret, simulated": lambda pt: pt.max_regret(_design(pt, 400, cells=3), pt.Linear()),
    "regret_by_threshold, 99 of them": lambda pt: pt.regret_by_threshold(
        _design(pt), pt.Logit(), np.arange(1, 100) / 100
    ),
    "minimax_thresholds, N = 40": lambda pt: pt.minimax_thresholds(_design(pt, 10), pt.Logit()),
    "search_thresholds, N = 40": lambda pt: pt.search_thresholds(_design(pt, 10), pt.Logit()),
    "compare, N = 40": lambda pt: pt.compare(_design(pt, 10)),
    "regret_bounds, simulated": lambda pt: pt.regret_bounds(_design(pt, 100, cells=8), pt.Linear()),
}


def plan_as_accelerator(*, has_deadlines: bool = False) -> None:
    """From now on, calls take an accelerator's branches on this machine's device."""
    from predthresh_jax._devices import clock, runtime

    make = runtime.Runtime.__init__

    def as_accelerator(self: Any, dtype: Any) -> None:
        make(self, dtype)
        self.on_cpu = False

    runtime.Runtime.__init__ = as_accelerator
    if not has_deadlines:
        clock.now = lambda: 0.0


def device_use(call: str) -> dict[str, int]:
    """A wait is a `fetch`. A fit is needed if it is of a sample or a state, and the rest fill up a tile.

    Fits inside a search's compiled loop have no padding, and are not counted.
    """
    from predthresh_jax._devices import runtime

    plan_as_accelerator()
    fetch, run = runtime.fetch, runtime.Runtime.run
    waits: list[None] = []  # lists, which threads can add to safely
    needed: list[int] = []
    computed: list[int] = []

    def counted_fetch(tree: Any) -> Any:
        waits.append(None)
        return fetch(tree)

    def counted_run(self: Any, function: Callable, static: tuple, shared: Any, group: Any) -> Any:
        if function.__name__.startswith("_fit"):
            (tile,), (frequencies, _, counts) = static, group
            tiles = np.ones_like(counts) if tile == frequencies.shape[-1] else -(-counts // tile)
            needed.append(int(counts.sum()))
            computed.append(int(tiles.sum()) * tile)
        return run(self, function, static, shared, group)

    for name, module in list(sys.modules.items()):  # those imported later find it in `runtime`
        if name.startswith("predthresh_jax.") and vars(module).get("fetch") is fetch:
            vars(module)["fetch"] = counted_fetch
    runtime.Runtime.run = counted_run
    CALLS[call](sys.modules["predthresh_jax"])
    return {"waits": len(waits), "needed": sum(needed), "computed": sum(computed)}
