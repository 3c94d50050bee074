"""How fast is the package, beside the alternatives in one run?

    python benchmarks/benchmark.py [PART ...]

The parts are main, scale, calls, fits, search, designs, trained, joint, compiling, welfares, rules, thin, analyses,
scores, waits and earlier. By default all are run. designs=SEED, trained=SEED and joint=SEED draw other designs, and
compiling=COMMIT and earlier=COMMIT compare with another commit.

Every measurement has a process of its own, so that it starts cold and has its own peak memory. Run nothing
else meanwhile. The peers come with the extra `benchmark`. It needs Linux or macOS.
"""

import io
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from device_use import CALLS, FOUR_CELL_ANALYSIS, compiled_for_a_t4, device_use, many_welfare_values, write_masses
from joint_designs import JOINT_DESIGNS, joint_values
from large_scores import WELFARE, tuned_cut, write_scores
from real_size_rules import DESIGNS, best_rule, cell_frequencies, joint_search
from searches import MANY_CELLS, part_reached, step_seconds, worst_found
from thin_cells import THIN_DESIGNS, best_thin_rule
from trained_designs import TRAINED_COUNT, trained_values
from trained_fits import FIT_DESIGNS, FIT_PEERS, fit_milliseconds

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "159b399"
DESIGNS_SEED, DESIGN_COUNT = "2026", 40  # the search was not tuned on this seed
AGES = ROOT / "predthresh_jax" / "_app" / "data" / "mammography" / "age.csv"
AGES_ANALYSIS = [
    *("--outcome=malignant", "--trials=masses", "--by=age", "--increasing", "--welfare=0.8"),
    "--order=age=under 40,40 to under 50,50 to under 60,60 to under 70,70 and over",
]
SAMPLE = np.random.default_rng(0).choice(21**4, 4000, replace=False)  # of states, for the slow peer
UNSET = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")  # as for an installed package


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def logit_pass(peer: str, path: str) -> dict:
    import peers

    states, repeats = (peers.STATES[SAMPLE], 1) if peer == "scipy" else (peers.STATES, 5 if peer == "ours" else 1)
    if peer == "ours":
        import predthresh_jax as pt

        def fit(states: np.ndarray) -> np.ndarray:
            return pt.predict(pt.Problem(peers.COVARIATES, 0.5), pt.Logit(), states)
    else:
        fit = peers.optimistix_logit() if peer == "optimistix" else getattr(peers, f"{peer}_logit")
    np.save(path, peers.square_loss(fit(states), states))  # which also compiles
    return {"seconds": seconds(lambda: fit(states), repeats) * 21**4 / len(states)}


def minimax() -> dict:
    import peers

    import predthresh_jax as pt

    problem = pt.Problem(peers.COVARIATES, 0.5)
    pt.minimax_thresholds(problem, pt.Linear())
    predictions = pt.predict(problem, pt.Linear(), peers.STATES)
    vectors = np.array(list(product(peers.CANDIDATES, repeat=4)))[::27]
    brute = 27 * seconds(lambda: peers.brute_force_maxima(predictions, 0.5, vectors))
    return {"brute": brute, "ours": seconds(lambda: pt.minimax_thresholds(problem, pt.Linear()), 5)}


def phases() -> dict:
    imports = seconds(lambda: __import__("predthresh_jax._app.paper.experiment"))
    compute = sys.modules["predthresh_jax._app.paper.experiment"].compute
    cold, again = seconds(compute), seconds(compute)
    return {"import": imports, "trace and compile": cold - again, "compute": again}


def six_cells(points: int, n: int, call: str) -> dict:
    import predthresh_jax as pt

    problem = pt.Problem(range(6), 0.5, states=pt.States(points), sample=pt.Stratified(n) if n else None)
    function = getattr(pt, call)
    return {"seconds": seconds(lambda: function(problem, pt.Linear()))}


def unknown_welfare() -> dict:
    import predthresh_jax as pt

    def timed(welfare: Any) -> float:
        problem = pt.Problem(range(4), welfare, sample=pt.Stratified(10))
        pt.max_regret(problem, pt.Linear())
        return seconds(lambda: pt.max_regret(problem, pt.Linear()), 9)

    return {"known": timed(0.5), "unknown": timed(pt.UnknownWelfare(0, 1, points=11, responses=10))}


def million_rows(path: str) -> dict:
    import pandas as pd

    from predthresh_jax._app.analysis.counting.cells import Counting, count_cells, read_people
    from predthresh_jax._app.data.reading import Reading

    random, rows = np.random.default_rng(0), 10**6
    columns = {
        "id": np.arange(rows),
        "age": random.integers(20, 90, rows),
        "site": random.choice(["north", "south"], rows),
    }
    pd.DataFrame({**columns, "ill": random.choice(["yes", "no"], rows)}).to_csv(path, index=False)
    counting = Counting(outcome="ill", by=["site", "age"])
    ours = seconds(lambda: count_cells(read_people(path, counting, Reading(bins={"age": [40, 60]})), counting))
    return {"ours": ours, "pandas": seconds(lambda: pd.read_csv(path))}


BOUNDS = {  # cells, welfare, increasing, n, predictor
    "4 cells, linear, limit": (4, 0.5, False, 0, "Linear"),
    "4 cells, linear, N = 40, increasing": (4, 0.5, True, 10, "Linear"),
    "4 cells, logit, N = 40, increasing": (4, [0.1, 0.3, 0.7, 0.9], True, 10, "Logit"),
    "24 cells, linear, limit": (24, 0.5, False, 0, "Linear"),
    "24 cells, linear, limit, increasing": (24, 0.5, True, 0, "Linear"),
    "50 cells of 10, an opaque Cell()": (50, 0.5, False, 10, None),
}


def bounds(cells: int, welfare: Any, increasing: bool, n: int, name: str | None) -> dict:
    import predthresh_jax as pt

    problem = pt.Problem(range(cells), welfare, None, pt.States(increasing=increasing), pt.Stratified(n) if n else None)
    predictor = getattr(pt, name)() if name else lambda frequencies, weights, covariates: frequencies
    call, start = pt.regret_bounds, time.perf_counter()
    result = call(problem, predictor)
    return {
        "seconds": time.perf_counter() - start,
        "lower": result.lower,
        "upper": result.upper,
        "status": result.status,
    }


def process(*arguments: str, cache: str = "", source: Path | None = None) -> tuple[str, float, float]:
    """The output, seconds and peak GiB of a Python process. It runs the package that is in `source`."""
    environment = {name: value for name, value in os.environ.items() if name not in UNSET}
    if source:
        environment["PYTHONPATH"] = str(source)
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments],
        stdout=subprocess.PIPE,
        text=True,
        cwd=source,
        env=environment | {"XDG_CACHE_HOME": cache},
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return (
        output,
        time.perf_counter() - start,
        usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20),
    )


def measure(function: Callable, *arguments: Any, source: Path | None = None) -> dict:
    command = ("-W", "ignore", str(Path(__file__).resolve()), "--one", function.__name__, json.dumps(arguments))
    output, _, memory = process(*command, source=source)
    return json.loads(output.splitlines()[-1]) | {"GiB": memory}


def main(folder: Path) -> None:
    passes = {
        peer: measure(logit_pass, peer, f"{folder}/{peer}.npy") for peer in ("scipy", "numpy", "optimistix", "ours")
    }
    losses, baseline = {peer: np.load(folder / f"{peer}.npy") for peer in passes}, passes["scipy"]["seconds"]
    least = np.fmin.reduce([losses[peer] for peer in ("numpy", "optimistix", "ours")])
    least[SAMPLE] = np.fmin(least[SAMPLE], losses["scipy"])
    print("One logit pass over 194,481 states. A fit is wrong if any peer's loss is lower by 1e-6.")
    for peer, found in passes.items():
        wrong = 21**4 * np.mean(~(losses[peer] <= least[SAMPLE if peer == "scipy" else slice(None)] + 1e-6))
        print(
            f"  {peer:12} {found['seconds']:8.2f} s {baseline / found['seconds']:6.0f}x "
            f"{found['GiB']:5.2f} GiB {wrong:7,.0f} wrong"
        )
    print(
        f"  SciPy is scaled from {len(SAMPLE):,} states. "
        f"Ours is {passes['optimistix']['seconds'] / passes['ours']['seconds']:.0f}x optimistix."
    )

    print("All of predthresh reproduce, against the SciPy pass (median of 3)")
    command = ("-m", "predthresh_jax", "reproduce")
    for name in ("cold", "cached"):  # the first runs fill the caches
        _, times, memories = zip(*(process(*command, cache=str(folder / cache)) for cache in "abc"), strict=True)
        print(f"  {name:12} {np.median(times):8.2f} s {baseline / np.median(times):6.0f}x {max(memories):5.2f} GiB")
    print(
        "  a cold run is",
        ", ".join(f"{name} {value:.1f} s" for name, value in measure(phases).items() if name != "GiB"),
    )
    found = measure(minimax)
    print(
        f"The best of 6,561 vectors: brute force {found['brute']:.1f} s (scaled from 243), "
        f"ours {found['ours']:.3f} s, {found['brute'] / found['ours']:.0f}x"
    )


def scale(folder: Path) -> None:
    print("Six cells, linear predictor, cold")
    for n, call, points in [
        *product([0, 10], ["max_regret"], [13, 17, 21]),
        *product([0, 10], ["minimax_thresholds"], [21]),
    ]:
        found = measure(six_cells, points, n, call)
        print(
            f"  {call:19} {'10 a cell' if n else 'limit':10} {points**6:11,} states "
            f"{found['seconds']:6.1f} s {found['GiB']:5.2f} GiB"
        )


def calls(folder: Path) -> None:
    found = measure(unknown_welfare)
    print(
        f"UnknownWelfare {found['unknown']:.3f} s, known {found['known']:.3f} s: "
        f"{found['unknown'] / found['known']:.1f}x"
    )
    found = measure(million_rows, str(folder / "rows.csv"))
    print(
        f"A million rows read and counted in {found['ours']:.1f} s, "
        f"{found['ours'] / found['pandas']:.1f}x a bare read_csv"
    )
    print("regret_bounds, cold")
    for case, arguments in BOUNDS.items():
        found = measure(bounds, *arguments)
        print(f"  {case:37} {found['seconds']:5.1f} s  [{found['lower']:.6f}, {found['upper']:.6f}] {found['status']}")


def search(folder: Path) -> None:
    print("regret_bounds with its defaults, cold, U = t = 0.5")
    for design in MANY_CELLS:
        found = measure(worst_found, *design)
        print(
            f"  {str(design):58} {found['seconds']:5.1f} s {found['GiB']:5.2f} GiB  {found['lower']:.4f} "
            f"± {found['error']:.4f}, {found['near']} restarts near"
        )
    print("Microseconds for one step of one restart, on binary covariates and increasing risks")
    for link in ("identity", "logit"):
        found = {2**covariates: measure(step_seconds, covariates, link) for covariates in (8, 10, 12)}
        for kind in ("jump", "climb"):
            times = ", ".join(f"{1e6 * each[kind]:.0f} at {cells:,}" for cells, each in found.items())
            print(f"  {link:9} {kind:6} {times} cells: {found[4096][kind] / found[256][kind]:.0f}x for 16x the cells")


def designs(folder: Path, seed: str = DESIGNS_SEED) -> None:
    print(f"The search alone with its defaults, cold, on {DESIGN_COUNT} designs from seed {seed}")
    parts = []
    for number in range(DESIGN_COUNT):
        found = measure(part_reached, int(seed), number)
        parts.append(found["part"])
        against = "a proof" if found["proven"] else "a longer search"
        print(
            f"  {found['name']:60} {found['seconds']:5.1f} s  {found['value']:.5f}, {found['part']:6.1%} of {against}"
        )
    print(f"  {sum(part >= 0.97 for part in parts)} reach 97%, and the least is {min(parts):.1%}")


def trained(folder: Path, seed: str = DESIGNS_SEED) -> None:
    print(f"The search with its defaults, cold, on {TRAINED_COUNT} designs with trained models from seed {seed}")
    print(f"  {'':55} default  seed 1   plain annealing")
    parts = []
    for number in range(TRAINED_COUNT):
        found = measure(trained_values, int(seed), number)
        values = [found[way] for way in ("default", "other seed", "annealing")]
        parts.append(values[0] / max(values))
        shown = "  ".join(f"{value:.5f}" for value in values)
        print(f"  {found['name']:46} {found['seconds']:5.1f} s  {shown}  {parts[-1]:6.1%} of the worst")
    print(f"  {sum(part >= 0.9 for part in parts)} reach 90%, and the least is {min(parts):.1%}")


def joint(folder: Path, seed: str = DESIGNS_SEED) -> None:
    print(f'search_jointly(over="set") for a network, cold, on designs from seed {seed}')
    print(f"  {'':44} its own  afresh   best rule")
    ratios = []
    for name in JOINT_DESIGNS:
        found = measure(joint_values, name, int(seed))
        ratios.append(max(found["own"], found["afresh"]) / found["best"])
        shown = "  ".join(f"{found[way]:.5f}" for way in ("own", "afresh", "best"))
        print(f"  {name:35} {found['seconds']:5.1f} s  {shown}  {ratios[-1]:.2f}x", *found["notes"], flush=True)
    print(f"  The median for the uneven designs is {np.median(ratios[1:]):.2f}x")


def fits(folder: Path) -> None:
    print("CPU milliseconds for one fit of a trained model")
    for model, design in product(FIT_PEERS, FIT_DESIGNS):
        times = measure(fit_milliseconds, model, design)["milliseconds"]
        shown = ", ".join(f"{name} {each:.3g}" for name, each in times.items())
        fastest = min(times[peer] for peer in FIT_PEERS[model])
        print(f"  {model:8} {design:16} {fastest / times['ours']:4.0f}x the fastest peer: {shown}")


def sources_for(folder: Path, commit: str) -> dict[str, Path]:
    archive = subprocess.check_output(["git", "archive", "--format=zip", commit], cwd=ROOT)
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(folder / "earlier")
    sources = {"earlier": folder / "earlier", "now": ROOT}
    for source in sources.values():  # which writes the bytecode
        process("-m", "compileall", "-q", "predthresh_jax", source=source)
    return sources


def compiling(folder: Path, commit: str = RELEASE) -> None:
    if not (find_spec("jax_cuda12_plugin") or find_spec("jax_cuda13_plugin")):
        print("Compiling for a T4 is left out: make benchmark-accelerators installs its compiler")
        return
    sources = sources_for(folder, commit)
    jobs = {"the tables": ["reproduce"], "546 masses": ["analyze", str(AGES), *AGES_ANALYSIS]}
    print(f"Compiling for a T4, beside {commit}")
    for job, command in jobs.items():
        then, now = (measure(compiled_for_a_t4, *command, source=source) for source in sources.values())
        print(
            f"  {job:18} {then['seconds']:5.1f} s for {then['programs']} programs then, {now['seconds']:5.1f} s for "
            f"{now['programs']} now: {now['seconds'] / then['seconds']:.0%}, in {now['planned GiB']:.2f} GiB"
        )


def welfares(folder: Path) -> None:
    print("50 welfare values with Logit() at break-even, on the paper's design")
    for n in (None, 10):
        found = measure(many_welfare_values, n)
        print(
            f"  {'N = 40' if n else 'limit':7} one call {found['together']:5.2f} s, a loop {found['loop']:5.1f} s: "
            f"{found['loop'] / found['together']:.1f}x, and values differ by {found['difference']:g}"
        )


def rules(folder: Path) -> None:
    print('optimal_rule(over="set"), cold, beside cell frequencies with searched thresholds')
    for name in DESIGNS:
        found, cells = measure(best_rule, name), measure(cell_frequencies, name)
        print(
            f"  {name:22} {found['seconds']:5.1f} s {found['GiB']:5.2f} GiB  [{found['lower']:.5f}, "
            f"{found['upper']:.5f}] {found['status']}, deterministic {found['deterministic']:.5f}, "
            f"worth {found['worth']}x; cells {cells['value']:.5f} {cells['status']}"
        )
    for over in ("grid", "set"):
        found = measure(joint_search, "mammography", over)
        print(
            f"search_jointly on mammography, over the {over}: {found['seconds']:5.1f} s {found['GiB']:5.2f} GiB  "
            f"{found['value']:.5f} {found['status']}"
        )


def thin(folder: Path) -> None:
    print("optimal_rule where cells are thin, cold")
    for design, by in product(THIN_DESIGNS, ("value", "upper")):
        found = measure(best_thin_rule, design, by)
        print(
            f"  {design:30} by {by} {found['seconds']:5.1f} s {found['GiB']:5.2f} GiB  lower {found['lower']:.5f}, "
            f"value {found['value']:.5f} ± {found['error']:.5f}, upper {found['upper']:.5f}. {found['rule']}",
            flush=True,
        )


def analyses(folder: Path) -> None:
    print("predthresh analyze, cold")
    random = np.random.default_rng(0)
    births, grid = np.array([20, 70, 110, 100, 45, 10]) * 1000, random.integers(50, 600, 24)
    designs = {  # the levels of the covariates, people, risks and options
        "6 cells, 355,000 people, 0.2%": ((6,), births, np.linspace(0.001, 0.004, 6), ["--welfare", "0.998"]),
        "the same, increasing": ((6,), births, np.linspace(0.001, 0.004, 6), ["--welfare", "0.998", "--increasing"]),
        "24 increasing cells": ((6, 4), grid, np.linspace(0.05, 0.5, 24), ["--welfare", "0.8", "--increasing"]),
    }
    for name, (shape, people, risks, options) in designs.items():
        columns, path = "ab"[: len(shape)], folder / "counts.csv"
        rows = np.column_stack([*np.indices(shape).reshape(len(shape), -1), random.binomial(people, risks), people])
        np.savetxt(path, rows, "%d", ",", header=",".join([*columns, "y", "n"]), comments="")
        command = ["analyze", str(path), "--outcome=y", "--trials=n", *(f"--by={each}" for each in columns), *options]
        output, taken, memory = process("-m", "predthresh_jax", *command, "--json", "--no-cache")
        best = json.loads(output)["recommendation"]
        worst = f"{best['value']:.3g} {best['status']}"
        print(f"  {name:30} {taken:5.1f} s {memory:5.2f} GiB  {best['predictor']}, {worst}")


def scores(folder: Path, commit: str = RELEASE) -> None:
    print("The best cut of a score with a different value in each row, cold")
    sources = sources_for(folder, commit)
    for rows in (5000, 250_000, 500_000, 1_000_000):
        write_scores(path := folder / "scores.csv", rows)
        options = [str(path), "--outcome=y", "--score=score", f"--welfare={WELFARE}", f"--out={folder}", "--no-cache"]
        _, taken, memory = process("-m", "predthresh_jax", "cut", *options)
        then = process("-m", "predthresh_jax", "analyze", *options, source=sources["earlier"])[1]
        print(f"  {rows:9,} rows: cut {taken:4.1f} s {memory:4.2f} GiB, {taken / then:.0%} of analyze's at {commit}")
        ours, theirs = (measure(tuned_cut, tuner, rows) for tuner in ("ours", "scikit-learn"))
        print(
            f"  {'':15} ThresholdClassifier {ours['seconds']:4.2f} s keeps {ours['kept']:.2%}, "
            f"TunedThresholdClassifierCV {theirs['seconds']:4.2f} s keeps {theirs['kept']:.2%}"
        )


def waits(folder: Path) -> None:
    print("With an accelerator's chunk sizes, on this machine's device")
    print(f"  {'':34} {'waits':>6} {'fits computed':>14} {'needed':>11}")
    for call in CALLS:
        found = measure(device_use, call)
        print(
            f"  {call:34} {found['waits']:6,} {found['computed']:14,} {found['needed']:11,} "
            f"{found['computed'] / max(found['needed'], 1):6.2f}x"
        )


def earlier(folder: Path, commit: str = RELEASE) -> None:
    sources = sources_for(folder, commit)
    jobs = {
        "reproduce": ["reproduce"],
        "four-cell analysis": ["analyze", write_masses(folder), *FOUR_CELL_ANALYSIS],
        "546 masses": ["analyze", str(AGES), *AGES_ANALYSIS, f"--out={folder}"],
    }
    print(f"Side by side with {commit}, in turns (median of 3)")
    for (job, command), start in product(jobs.items(), ("cold", "cached")):  # the cold runs fill the caches
        times: dict[str, list[float]] = {name: [] for name in sources}
        for repeat, (name, source) in product(range(3), sources.items()):
            cache = str(folder / f"{job} {name} {repeat}")
            times[name].append(process("-m", "predthresh_jax", *command, cache=cache, source=source)[1])
        then, now = map(np.median, times.values())
        print(f"  {job:18} {start:7} {then:6.2f} s then, {now:6.2f} s now: {then / now:.2f}x")
    losses = f"{folder}/losses.npy"
    passes = [[measure(logit_pass, "ours", losses, source=source) for source in sources.values()] for _ in range(3)]
    then, now = (np.median([each["seconds"] for each in column]) for column in zip(*passes, strict=True))
    print(f"  {'logit pass':18} {'warm':7} {then:6.2f} s then, {now:6.2f} s now: {then / now:.2f}x")
    rules = [[measure(best_rule, "mammography", source=source) for source in sources.values()] for _ in range(3)]
    then, now = (np.median([each["seconds"] for each in column]) for column in zip(*rules, strict=True))
    bounds = ", ".join(f"[{each['lower']:.6f}, {each['upper']:.6f}]" for each in rules[0])
    print(f"  {'optimal_rule':18} {'cold':7} {then:6.2f} s then, {now:6.2f} s now: {then / now:.2f}x, with {bounds}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(globals()[sys.argv[2]](*json.loads(sys.argv[3]))))
    else:
        alone = (main, scale, calls, fits, search, welfares, rules, thin, analyses, scores, waits)
        with_a_choice = {part.__name__: part for part in (designs, trained, joint, compiling, earlier)}
        parts = {part.__name__: part for part in alone} | with_a_choice
        chosen = [argument.split("=", 1) for argument in sys.argv[1:] or parts]
        if any(name not in parts or (more and name not in with_a_choice) for name, *more in chosen):
            raise SystemExit(__doc__)
        sys.stdout.reconfigure(line_buffering=True)
        print(
            process("-m", "predthresh_jax", "check", "--no-cache")[0].splitlines()[0],
            f"and {os.cpu_count()} cores",
        )
        with tempfile.TemporaryDirectory() as scratch:
            for name, *more in chosen:
                parts[name](Path(tempfile.mkdtemp(dir=scratch)), *more)
