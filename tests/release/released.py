"""The calls behind the files that a release wrote, and a description of the public surface.

Everything here uses public names alone, so the same calls run on any release.
"""

import contextlib
import dataclasses
import inspect
import io
import re
from importlib import metadata

import numpy as np

import predthresh_jax as pt

COVARIATES, WELFARE, CHUNK = [0, 1, 3], [0.3, 0.5, 0.5], 100
LIMIT = pt.Problem(COVARIATES, WELFARE, states=pt.States(9))
SAMPLED = dataclasses.replace(LIMIT, sample=pt.Stratified([3, 2, 4]))
RISING = dataclasses.replace(SAMPLED, states=pt.States(13, increasing=True, max_step=0.5))
TWO_COVARIATES = pt.Problem([[0, 0], [0, 1], [1, 0], [1, 1]], 0.4, states=pt.States(5))
OWN_STATES = np.random.default_rng(0).integers(0, 11, (500, 3)) / 10
TABLE = "ward,died,patients\na,30,120\nb,10,160\n"
ANALYSIS = {"outcome": "died", "trials": "patients", "by": "ward", "welfare": 0.8}


def shrunk(frequencies, weights, covariates):
    return 0.5 * frequencies + 0.5 * (weights @ frequencies) / weights.sum()


def tilted(slope, frequencies, weights, covariates):
    return frequencies + slope * covariates


def _call(function, problem, predictor, *arguments, **keywords):
    return lambda **more: function(problem, predictor, *arguments, **{"chunk_size": CHUNK, **keywords}, **more)


def _worst(predictor, problem=SAMPLED, **changes):
    return _call(pt.max_regret, dataclasses.replace(problem, **changes), predictor)


LONG_RUNS = {
    "minimax": _call(pt.minimax_thresholds, RISING, pt.Linear(), [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]),
    "search": _call(pt.search_thresholds, SAMPLED, pt.Marginal(), restarts=2, steps=10),
    "simulated": _call(pt.max_regret, SAMPLED, pt.Linear(), method="monte_carlo", draws=512, seed=3),
    "default_chunks": _call(
        pt.max_regret, pt.Problem(range(5), 0.5, states=pt.States(15)), pt.Linear(), chunk_size=None
    ),
    "float32": _call(pt.max_regret, LIMIT, pt.Linear(), dtype="float32"),
    "cell": _worst(pt.Cell(), sample=pt.Stratified(40)),
    "logit": _worst(pt.Logit(), LIMIT),
    "likelihood": _worst(pt.Logit("likelihood"), TWO_COVARIATES),
    "classifier": _worst(pt.Classifier()),
    "kernel": _worst(pt.Kernel(np.eye(3) + 0.25), sample=pt.RandomSample(4)),
    "coarsened": _worst(pt.Coarsened([0, 0, 1]), states=OWN_STATES),
    "through": _worst(pt.ThroughCells([0, 2]), states=pt.States(15, mean=0.4)),
    "shifted": _worst(pt.closed_forms.shifted_predictor(SAMPLED, 0.5), welfare=pt.Payoffs(2, 0, 1, [1, 2, 3])),
    "function": _worst(shrunk, welfare=pt.UnknownWelfare(0.3, 0.7, 3, responses=2)),
    "parametric": _worst(pt.Parametric(tilted, 0.125)),
}


def _parameters(function):
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def signatures():
    """The parameters of each public function, class and method. Fields and properties have none."""
    found = {}
    for prefix, module in [
        ("", pt),
        *((f"{name}.", getattr(pt, name)) for name in ("kernels", "closed_forms", "plots")),
    ]:
        for name in module.__all__:
            thing = getattr(module, name)
            is_error = inspect.isclass(thing) and issubclass(thing, Exception)
            found[prefix + name] = _parameters(thing) if callable(thing) and not is_error else []
            if inspect.isclass(thing) and not is_error:
                for member in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}:
                    if not member.startswith("_"):
                        method = getattr(thing, member, None)
                        found[f"{name}.{member}"] = _parameters(method) if inspect.isroutine(method) else []
    found["Rule.__call__"] = _parameters(pt.Rule.__call__)
    return found


def flags(command):
    (entry,) = metadata.entry_points(group="console_scripts", name="predthresh")
    main = inspect.getmodule(entry.load()).main
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"--[a-z-]+\b", text.getvalue().split("\n\n")[0])))


def keys(content, prefix=""):
    """The paths to every value in parsed JSON."""
    if isinstance(content, dict):
        return {path for key, item in content.items() for path in {f"{prefix}/{key}", *keys(item, f"{prefix}/{key}")}}
    return {path for item in content for path in keys(item, prefix)} if isinstance(content, list) else set()
