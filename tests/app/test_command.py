import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from paper import design

import predthresh_jax as pt
from predthresh_jax._app import check
from predthresh_jax._app.cli import main
from predthresh_jax._app.paper import experiment
from predthresh_jax._calls.agenda import Agenda, Entry, Question
from predthresh_jax._devices.settings import Settings
from predthresh_jax._problem.problem import spec_of

REFERENCE = Path(__file__).parents[3] / "shared" / "reference" / "tables.csv"


def rows(path):
    with open(path, newline="") as file:
        return {tuple(row[key] for key in experiment.Key._fields): row for row in csv.DictReader(file)}


@pytest.fixture(scope="module")
def reproduced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    command = [sys.executable, "-m", "predthresh_jax", "reproduce", "--out", "out"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(folder / "cache")}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True)
    return folder, done


def test_reproduce_prints_and_writes_the_tables(reproduced):
    folder, done = reproduced
    assert all(f"Table {number}." in done.stdout for number in "2345") and "0.3375 (0.34)" in done.stdout
    assert "did not converge: 0" in done.stdout and done.stderr == ""
    assert len(rows(folder / "out" / "tables.csv")) == 928
    assert all(
        "0.2500" in (folder / "out" / f"SA{n}.{kind}").read_text() for n in (1, 3, 4, 6) for kind in ("md", "tex")
    )
    assert any((folder / "cache" / "predthresh_jax").iterdir())


def test_entries_that_involve_no_search_or_simulation_round_to_the_published(reproduced):
    table = rows(reproduced[0] / "out" / "tables.csv")
    plain = [
        row for row in table.values() if row["sample"] == "limit" and row["predictor"] in ("marginal", "mcr", "cell")
    ]
    assert len(plain) == 272
    assert all(abs(float(row["value"]) - float(row["published"])) <= 0.005 + 1e-9 for row in plain)


@pytest.mark.skipif(not REFERENCE.exists(), reason="the separately computed values are not beside the checkout")
def test_all_entries_equal_the_reference(reproduced):
    ours, reference = rows(reproduced[0] / "out" / "tables.csv"), rows(REFERENCE)
    assert ours.keys() == reference.keys()
    assert max(abs(float(ours[key]["value"]) - float(row["exact"])) for key, row in reference.items()) < 1e-6


@pytest.mark.slow
def test_float32_gives_the_same_tables(reproduced):
    double, single = rows(reproduced[0] / "out" / "tables.csv"), experiment.compute(dtype="float32")
    assert max(abs(value - float(double[key]["value"])) for key, value in single.values.items()) < 4.99e-4


@pytest.mark.slow
def test_the_papers_simulation_design_is_biased_upward():
    problem = design(increasing=True, n=10)
    questions = [Question(np.full(4, 0.5)), Question("specific")]
    entry = Entry(spec_of(problem), pt.Cell(), questions, Settings(draws=50, as_in_paper=True))
    ((common, specific),) = Agenda([entry]).run(lambda choice: choice.nature.worst_case(choice.thresholds).value)
    assert pt.max_regret(problem, pt.Cell()).value + 0.002 < common < 0.06 and specific <= common


def test_simulated_tables_say_so(tmp_path, monkeypatch, capsys):
    def echo_draws(entries):
        answers = [[(entry.settings.draws or 0, 0)] * len(entry.questions) for entry in entries]
        return SimpleNamespace(run=lambda *_, **__: answers)

    monkeypatch.setattr(experiment, "Agenda", echo_draws)
    assert main(["reproduce", "--draws", "50", "--out", str(tmp_path)]) == 0
    assert "biased upward" in capsys.readouterr().out and "biased upward" in (tmp_path / "SA1.tex").read_text()
    kinds = {(row["sample"], float(row["value"]), row["method"]) for row in rows(tmp_path / "tables.csv").values()}
    assert kinds == {("limit", 0, "exact on the grid"), ("n40", 50, "plain maximum of 50 draws")}


def command(*arguments, setup="", cache=None, **keywords):
    script = f"import sys\n{setup}\nfrom predthresh_jax._app.cli import run\nsys.exit(run())"
    environment = {name: value for name, value in os.environ.items() if not (cache and name.startswith("JAX_"))}
    environment |= {"XDG_CACHE_HOME": str(cache)} if cache else {}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script, *map(str, arguments)], env=environment, **pipes, **keywords)


@pytest.fixture
def analysis_arguments(tmp_path):
    (tmp_path / "wards.csv").write_text("ward,died,n\na,3,12\nb,1,16\n")
    return "analyze", tmp_path / "wards.csv", "--outcome", "died", "--trials", "n", "--by", "ward", "--welfare", "0.8"


REPLACE_THE_WORK = """
import ctypes, threading
from predthresh_jax._app.analysis import run as work
analyze = work.analyze
def instead(data, **keywords):
    {}
    return analyze(data, **keywords)
work.analyze = instead
"""


def test_ctrl_c_does_not_wait_for_the_threads(analysis_arguments):
    endless = "t = threading.Thread(target=threading.Event().wait); t.start(); print('go', file=sys.stderr); t.join()"
    twice = f"threading.Thread(target=threading.Event().wait).start(); {endless}"
    setup = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + REPLACE_THE_WORK.format(twice)
    with command(*analysis_arguments, setup=setup) as child:
        try:
            assert child.stderr.readline() == "go\n"
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130
        finally:
            child.kill()


@pytest.mark.slow
def test_what_a_solver_prints_does_not_spoil_the_json(analysis_arguments):
    setup = REPLACE_THE_WORK.format("ctypes.CDLL(None).puts(b'HiGHS speaks')")
    output, errors = command(*analysis_arguments, "--json", setup=setup).communicate()
    assert json.loads(output)["event"] == "died" and "HiGHS speaks" in errors


def test_a_truncated_cache_entry_is_replaced(tmp_path):
    setup = """
from predthresh_jax._app import cli
def compile_one(args):
    import jax
    print(jax.jit(lambda x: 2 * x)(21))
cli._check = compile_one
"""
    assert command("check", setup=setup, cache=tmp_path).communicate() == ("42\n", "")
    (entry,) = (tmp_path / "predthresh_jax").glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert command("check", setup=setup, cache=tmp_path).communicate() == ("42\n", "")
    assert entry.stat().st_size > 100


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from predthresh_jax._app.cli import main\n"
        "try: main(['analyze', '--help'])\nfinally: print(*sys.modules)"
    )
    words = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "--outcome" in words and not {"jax", "pandas", "scipy", "matplotlib"} & set(words)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["reproduce", "--draws", "0"], "draws is 0"),
        (["reproduce", "--seed", "1"], "--seed needs --draws"),
        (["reproduce", "--out", __file__], "File exists"),
        (["analyze", "absent.csv", "--outcome", "y", "--by", "x", "--welfare", "0.5"], "absent.csv"),
        (["analyze", "absent.csv", "--outcome", "y", "--by", "x", "--welfare", "80%"], "Write 20% as 0.2"),
        (["analyze", "absent.csv", "--outcome", "y", "--by", "x", "--welfare", "0,8"], "with a point"),
    ],
)
def test_errors_are_one_line(arguments, message, capsys):
    assert main(arguments) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_check_passes_here(dtype, capsys):
    assert main(["check", "--dtype", dtype]) == 0
    printed = capsys.readouterr().out
    assert dtype in printed and "device(s)" in printed and printed.count("\nok ") == 5


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.0, 1e-3])
def test_check_compares_any_accelerator_with_the_cpu(error, monkeypatch, capsys):
    """The CPU also answers to a name that `jax.default_device` does not take, and its timed job may be off."""
    local_devices, wide_job = jax.local_devices, check._wide_job

    def with_error(platform, dtype):
        timed = wide_job(platform, dtype)
        return timed._replace(values=timed.values + error * (platform == "METAL"))

    monkeypatch.setattr(jax, "local_devices", lambda backend: local_devices(backend="cpu"))
    monkeypatch.setattr(check, "chosen_platform", lambda: "METAL")
    monkeypatch.setattr(check, "_WELFARES", 2)
    monkeypatch.setattr(check, "_wide_job", with_error)
    assert main(["check"]) == bool(error)
    printed = capsys.readouterr().out
    assert ("WRONG the timed job" in printed) == bool(error) and "ok    a job on both devices" in printed


@pytest.mark.slow
def test_check_fails_on_a_wrong_value(monkeypatch, capsys):
    monkeypatch.setattr(check, "predict", lambda problem, predictor, risks, dtype: risks + 1e-4)
    assert main(["check"]) == 1 and "WRONG" in capsys.readouterr().out
