"""The old names of modules that have moved. A pickle names the module of each class, so those must still import."""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType


def _into(old_folder: str, new_folder: str, modules: str) -> dict[str, str]:
    """Map the old full name of each of the space-separated `modules` to its new full name."""
    return {f"predthresh_jax.{old_folder}.{name}": f"predthresh_jax.{new_folder}.{name}" for name in modules.split()}


_NEW_NAMES = {
    **_into("_problem", "_states", "grid near_logit region shapes space sparse starts state_list states"),
    **_into("_problem", "_predictors", "prior set_class"),
    **_into("_problem", "_rules", "recipe rules"),
    **_into("_problem", "_results", "kinds results"),
    **_into("_problem.predictors", "_predictors", "averages base classifier custom empirical_welfare estimator"),
    **_into("_problem.predictors", "_predictors", "isotonic linear logit parameters shifted sklearn_fits tracing tree"),
    **_into("_app.data", "_app.scores", "formula"),
    **_into("_app.data", "_app.analysis.counting", "score"),
    **_into("_app.analysis", "_app.analysis.presenting", "findings given_data"),
    "predthresh_jax._app.data.result": "predthresh_jax._app.analysis.counting.counts",
    "predthresh_jax._problem.predictors": "predthresh_jax._predictors",
    "predthresh_jax._problem.cuts": "predthresh_jax._predictors.blocks",
}


class OldNames:
    """An import hook for `sys.meta_path` that loads a moved module's old name with the contents of the new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in _NEW_NAMES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Return None, so that Python creates a module of the default kind."""

    def exec_module(self, module: ModuleType) -> None:
        contents = vars(import_module(_NEW_NAMES[module.__name__]))
        vars(module).update({name: value for name, value in contents.items() if not name.startswith("__")})
