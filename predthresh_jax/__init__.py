"""Maximum regret of treating when a predicted risk passes a threshold.

Describe a `Problem`, then judge a rule with `regret_bounds`, or find the best one with `optimal_rule`. `analyze` does
both for a table of data. `max_regret` and `minimax_thresholds` work on a grid of states, as the paper does.

The public names are listed in `__init__.pyi`. They load on first use, so that the command starts without JAX.
"""

import ast as _ast
import sys as _sys
from importlib import import_module as _import_module
from pathlib import Path as _Path

from predthresh_jax._moved import OldNames as _OldNames

__version__ = "0.1.0"

_sys.meta_path.append(_OldNames())  # last, so that it is asked only for modules that nothing else has found

_HOMES = {
    alias.name: statement.module
    for statement in _ast.parse(_Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")).body
    if isinstance(statement, _ast.ImportFrom)
    for alias in statement.names
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return _import_module(f"{__name__}.{name}")
    return getattr(_import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
