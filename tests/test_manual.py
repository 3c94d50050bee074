"""Every example in the manual runs, and prints what the page shows."""

import contextlib
import doctest
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import predthresh_jax as pt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)
OWN_SEARCH = ROOT / "docs/guides/own-search.md"  # which has a test of its own
WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(page.read_text()) and page != OWN_SEARCH]
LOOSELY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def printed_by_shell(source):
    """.ci/run runs make and pip itself."""
    script = re.sub(r"^(make|pip) .*", "", source, flags=re.M)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "XDG_CACHE_HOME": str(Path("cache").resolve())}
    done = subprocess.run(["bash", "-ec", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def printed_by_python(source, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(source, names)
    return printed.getvalue()


def run_examples(page):
    """Gives the names that they define."""
    names = {"__name__": __name__}
    for language, source, shown in EXAMPLE.findall(page.read_text()):
        printed = printed_by_shell(source) if language == "sh" else printed_by_python(source, names)
        assert not shown or doctest.OutputChecker().check_output(shown, printed, LOOSELY), printed
    return names


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


def test_the_predictor_in_the_developers_guide_gets_a_proof():
    predictor = run_examples(ROOT / "docs/development.md")["Shrunk"](0.5)
    problem = pt.Problem([0, 1], 0.5)
    assert pt.predict(problem, predictor, [0, 1]).tolist() == [0.25, 0.75]
    found, twin = pt.regret_bounds(problem, predictor), pt.regret_bounds(problem, pt.Kernel([[3, 1], [1, 3]]))
    assert found.proven and found.upper == pytest.approx(twin.upper)


@pytest.mark.slow
def test_the_searches_written_from_kernels_do_well():
    names = run_examples(OWN_SEARCH)
    found = pt.max_regret(names["problem"], pt.Linear(), names["thresholds"])
    assert found.value < pt.minimax_thresholds(names["problem"], pt.Linear()).value
    assert 0.0049 < names["trained"].value <= 0.012  # no rule is below the first


def test_the_guide_the_experiment_and_the_notebook_teach_one_loop():
    script = (ROOT / "experiments/adversarial_training.py").read_text()
    loop = script[script.index("ROUNDS, STEPS") : script.index("\n\n# The pools")]
    notebook = json.loads((ROOT / "notebooks/threshold_search.ipynb").read_text())
    assert loop in OWN_SEARCH.read_text()
    assert loop in ["".join(cell["source"]) for cell in notebook["cells"]]


def test_the_readmes_links_lead_somewhere():
    """The site's build checks those of the other pages."""
    targets = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text())
    assert targets and [target for target in targets if not (ROOT / target).exists()] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_pictures(path):
    outputs = [output for cell in json.loads(path.read_text())["cells"] for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_each_experiment_opens_with_its_question():
    openings = {path.name: path.read_text().splitlines()[0] for path in (ROOT / "experiments").glob("*.py")}
    assert openings and [name for name, line in openings.items() if "?" not in line] == []
