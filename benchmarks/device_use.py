"""What does a call compile for an accelerator, how often does it wait for it, and how many fits does it compute?

benchmark.py runs each count in a process of its own, since counting patches the package.
"""

import contextlib
import io
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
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


def _accelerators() -> Any:
    """The tests' stand-ins, which also work with an earlier release of the package."""
    sys.path.append(str(ROOT / "tests" / "support"))
    import accelerators

    accelerators.prepare_environment()
    return accelerators


def compiled_for_a_t4(*arguments: str) -> dict[str, float]:
    """What a command compiles there. No deadline ends its work, so that both releases do all of it."""
    with _accelerators().planned_for("t4") as programs, mock.patch("predthresh_jax._devices.clock.now", lambda: 0.0):
        _command(*arguments)
    sent = [program for program in programs if program.on_accelerator]
    return {
        "programs": len(sent),
        "seconds": sum(program.compile_seconds for program in sent),
        "planned GiB": max((program.gib for program in sent), default=0.0),
    }


def many_welfare_values(n: int | None) -> dict[str, float]:
    """`Logit()` at break-even on the paper's design, once compiled: in one call, and in a loop."""
    import predthresh_jax as pt

    problems = [replace(_design(pt, n), welfare=welfare) for welfare in np.linspace(0.01, 0.99, 50)]
    pt.compare(problems[:2], pt.Logit(), ways="default")
    start = time.perf_counter()
    table = pt.compare(problems, pt.Logit(), ways="default")
    middle = time.perf_counter()
    one_by_one = [pt.max_regret(problem, pt.Logit()).value for problem in problems]
    return {
        "together": middle - start,
        "loop": time.perf_counter() - middle,
        "difference": float(np.abs(table["value"][table["predictor"] == "logit"] - one_by_one).max()),
    }


def device_use(call: str) -> dict[str, int]:
    """A wait is a `fetch`. A fit is needed if it is of a sample or a state, and the rest fill up a batch.

    Fits inside a search's compiled loop have no padding, and are not counted.
    """
    accelerators = _accelerators()
    from predthresh_jax._devices import runtime

    fetch, run = runtime.fetch, runtime.Runtime.run_if_room
    waits: list[None] = []  # lists, which threads can add to safely
    needed: list[int] = []
    computed: list[int] = []

    def counted_fetch(tree: Any) -> Any:
        waits.append(None)
        return fetch(tree)

    def counted_run(self: Any, function: Callable, static: tuple, shared: Any, group: Any) -> Any:
        if function.__name__.startswith("_fit"):
            (batch,), (frequencies, _, counts) = static, group
            batches = np.ones_like(counts) if batch == frequencies.shape[-1] else -(-counts // batch)
            needed.append(int(counts.sum()))
            computed.append(int(batches.sum()) * batch)
        return run(self, function, static, shared, group)

    for name, module in list(sys.modules.items()):  # those imported later find it in `runtime`
        if name.startswith("predthresh_jax.") and vars(module).get("fetch") is fetch:
            vars(module)["fetch"] = counted_fetch
    runtime.Runtime.run_if_room = counted_run
    with accelerators.standing_in(accelerators.DEVICES["t4"], has_cpu=False):
        CALLS[call](sys.modules["predthresh_jax"])
    return {"waits": len(waits), "needed": sum(needed), "computed": sum(computed)}
