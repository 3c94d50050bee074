"""The docstrings run, a type checker sees the interface, and the layers import one way."""

import ast
import doctest
import graphlib
import importlib
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import predthresh_jax as pt

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "predthresh_jax"
# From the bottom. A layer imports only from itself and from those before it.
LAYERS = [
    *("_moved", "_errors", "_types", "_common", "kernels", "_states", "_problem", "_predictors", "_rules", "_results"),
    *("closed_forms", "_devices", "_evaluate", "_maximize", "_minimize", "_calls", "plots", "_app", "__main__"),
]
# Likewise for what these folders hold.
ORDERS = {
    "_app": "process page data scores flags options cut analysis stored paper check cli",
    "_app.analysis": "counting request choosing applying presenting result run",
    "_minimize.tournament": "rival tournament hard_priors tuning plain_rules many_cells few_cells best_rule",
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (pt, pt.kernels, pt.closed_forms, pt.plots)
    for name in module.__all__
}


@pytest.mark.slow
@pytest.mark.parametrize("module", [name for name, tree in MODULES.items() if ">>>" in ast.unparse(tree)])
def test_the_docstrings_print_what_they_show(module):
    result = doctest.testmod(importlib.import_module(module))
    assert result.attempted and not result.failed


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_is_documented(name):
    thing, listed = PUBLIC[name], re.findall(r"^::: (.*)", (ROOT / "docs/reference/api.md").read_text(), re.M)
    assert thing.__doc__ and (name in listed or name.rpartition(".")[0] in listed)
    if inspect.ismodule(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return
    assert ">>>" in thing.__doc__ and (inspect.isclass(thing) or "Returns:" in thing.__doc__)
    arguments = [argument for argument in inspect.signature(thing).parameters if not argument.startswith("_")]
    assert not [
        argument for argument in arguments if not re.search(rf"^ +[\w, ]*\b{argument}\b[\w, ]*:", thing.__doc__, re.M)
    ]


def test_the_api_page_and_the_packages_docstring_list_every_name_and_start_with_the_same_ten():
    rows = re.findall(
        r"^\| \[`([\w.]+)`\]\(#predthresh_jax\.\1\) \| \w", (ROOT / "docs/reference/api.md").read_text(), re.M
    )
    names = [name.removeprefix("predthresh_jax.") for name, thing in PUBLIC.items() if not inspect.ismodule(thing)]
    assert sorted(rows) == sorted(names)
    assert re.findall(r"^    (\w+)  ", pt.__doc__, re.M)[:10] == rows[:10]
    assert set(pt.__all__) <= set(re.findall(r"\w+", pt.__doc__))


USERS_SCRIPT = """
import dataclasses
import jax.numpy as jnp
import numpy as np
import predthresh_jax as pt

problem = pt.Problem(jnp.arange(4), [0.1, 0.3, 0.7, 0.9], states=pt.States(increasing=True), sample=pt.Stratified(10))
worst = pt.max_regret(dataclasses.replace(problem, welfare=0.5), pt.Linear(), np.full(4, 0.5), method="exact")
best = pt.search_thresholds(problem, lambda frequencies, weights, covariates: frequencies, over="set")
total: float = worst.value + best.thresholds.sum() + pt.closed_forms.no_data(problem).value
pt.plots.worst_state(problem, best).set_title(pt.__version__)
pt.max_regert(problem, pt.Linear())  # attr-defined
pt.max_regret(pt.Linear(), problem)  # arg-type
pt.max_regret(problem, pt.Linear(), method="exactly")  # arg-type
worst.valeu  # attr-defined
pt.optimal_rule(problem).rule.save(3)  # arg-type
pt.kernels.linaer  # attr-defined
"""


@pytest.mark.slow
def test_a_type_checker_sees_every_name_of_the_installed_package(tmp_path):
    uses = [f"reveal_type({name.replace('predthresh_jax', 'pt')})" for name in PUBLIC]
    (tmp_path / "script.py").write_text(USERS_SCRIPT + "\n".join(uses))
    environment = {name: value for name, value in os.environ.items() if name not in ("MYPYPATH", "PYTHONPATH")}
    command = [sys.executable, "-m", "mypy", "--cache-dir", os.devnull, "script.py"]
    printed = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    lines = enumerate(USERS_SCRIPT.splitlines(), 1)
    expected = {(f"script.py:{number}", line.split("# ")[1]) for number, line in lines if "# " in line}
    assert set(re.findall(r"^(\S+): error: .*\[([a-z-]+)\]$", printed, re.M)) == expected
    revealed = re.findall(r'Revealed type is "(.*)"', printed)
    assert len(revealed) == len(PUBLIC) and "Any" not in revealed


def imports_of(tree):
    """Those inside functions too. `from package import module` counts as the module."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in MODULES else node.module for name in names}
    return found


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    imported = {name for module, tree in MODULES.items() if module.split(".")[1] == layer for name in imports_of(tree)}
    assert {name.split(".")[1] for name in imported & MODULES.keys()} <= set(LAYERS[: LAYERS.index(layer) + 1])
    if layer in ("plots", "_app"):
        assert not {name.split(".")[0] for name in imported} & {"jax", "optax", "chex"}


def imports_within(folder):
    """For each file or subfolder of the folder, the others that it imports."""
    prefix = f"predthresh_jax.{folder}."

    def part(module):
        return module.removeprefix(prefix).split(".")[0]

    inside = {module for module in MODULES if module.startswith(prefix)}
    graph = {part(module): set() for module in inside}
    for module in inside:
        graph[part(module)] |= set(map(part, imports_of(MODULES[module]) & inside)) - {part(module)}
    return graph


@pytest.mark.parametrize("folder", ORDERS)
def test_imports_point_down_within_a_folder(folder):
    order = ORDERS[folder].split()
    graph = imports_within(folder)
    assert graph.keys() == set(order)
    assert [(part, other) for part in order for other in graph[part] if order.index(other) > order.index(part)] == []


def test_no_subfolder_is_in_a_circle_with_its_neighbours():
    folders = [".".join(path.parent.relative_to(PACKAGE).parts) for path in PACKAGE.glob("*/**/__init__.py")]
    assert "_maximize.proofs" in folders
    for folder in folders:
        graph = imports_within(folder)
        assert set(graphlib.TopologicalSorter(graph).static_order()) == graph.keys()


def test_every_module_is_in_a_layer_and_in_no_circle():
    graph = {module: imports_of(tree) & MODULES.keys() for module, tree in MODULES.items()}
    assert {module.split(".")[1] for module in graphlib.TopologicalSorter(graph).static_order()} == set(LAYERS)


def test_no_folder_reads_anothers_private_fields():
    def private(tree, is_wanted):
        names = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and is_wanted(node)}
        return {name for name in names if re.match("_[a-z]", name)} - {
            "_replace",
            "_fields",
            "_asdict",
            "_getframe",
            "_exit",
        }

    defined = {layer: set() for layer in LAYERS}
    for module, tree in MODULES.items():
        defined[module.split(".")[1]] |= {
            getattr(node, "name", None) or getattr(node, "id", None) for node in ast.walk(tree)
        }
    for module, tree in MODULES.items():
        assert private(tree, lambda node: ast.unparse(node.value) != "self") <= defined[module.split(".")[1]], module
