"""The checkpoint of `compare`: the finished rows of its table, so that a killed run resumes to the same result.

What identifies a call is part of the stored format, and must not change.
"""

import inspect
import json
import re
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from predthresh_jax._calls.table_rows import Part
from predthresh_jax._common.storage import load_archive, save_archive
from predthresh_jax._devices.checkpoint import SECONDS_BETWEEN_WRITES, Identity, digest, own_path
from predthresh_jax._devices.progress import Progress
from predthresh_jax._devices.runtime import from_all_hosts
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import PyTree, StrPath

_KIND = "checkpoint of compare"
_VERSION = 1
_NAMES = {_VERSION: ("work", "function", "parts")}
_PROBES = 8  # the number of test samples whose predictions tell one user's model from another
_PROBE_DIGITS = 5


def _described(thing: Any) -> PyTree:
    """Describe an object as nested numbers and text that are the same in another process, for hashing.

    A field that has its default is left out, so that a later release can add one.
    """
    if thing is None or isinstance(thing, str | int | float):
        return thing
    if isinstance(thing, np.ndarray | np.generic):
        return _described(thing.tolist()) if thing.dtype == object else thing
    if isinstance(thing, list | tuple):
        return [len(thing), *map(_described, thing)]
    if isinstance(thing, Mapping):
        return [(str(name), _described(thing[name])) for name in sorted(thing, key=str)]
    if hasattr(thing, "get_params") and not isinstance(thing, type):  # a scikit-learn model
        return type(thing).__name__, _described(thing.get_params(deep=False))
    if hasattr(type(thing), "__dataclass_fields__"):
        fields = [field for field in thing.__dataclass_fields__.values() if not field.name.startswith("_")]
        given = {field.name: getattr(thing, field.name) for field in fields}
        changed = {field.name: given[field.name] for field in fields if repr(given[field.name]) != repr(field.default)}
        return type(thing).__name__, _described(changed)
    if inspect.isroutine(thing):  # a function is known by name, wherever it was defined
        return thing.__name__
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(thing))  # without addresses in memory


def _of_problem(spec: Spec) -> PyTree:
    columns = None if spec.frame is None else [f"{name} {kind}" for name, kind in spec.frame.dtypes.items()]
    fields = (spec.covariates, spec.welfare, spec.shares, spec.states, spec.sample, spec.missing, spec.shift)
    return _described((*fields, spec.falling, columns))


def _of_predictor(evaluator: Evaluator) -> PyTree:
    """A description of the predictor for a checkpoint's hash, with a few test predictions if it is a user's model."""
    model = evaluator.model
    probed = None
    if model.host or model.snapshot:
        probes = np.random.default_rng(0).integers(0, 11, (evaluator.spec.cells, _PROBES)) / 10
        probed = evaluator.sampler.fitter(probes)[0].round(_PROBE_DIGITS) + 0.0
    return _described(evaluator.predictor), jax.tree.leaves((model.fit, model.dice)), probed


def identity_of(specs: Sequence[Spec], evaluators: Sequence[Evaluator], arguments: Mapping[str, object]) -> Identity:
    """The hashes that identify a call of `compare` in its checkpoint.

    They cover its problems, its predictors, and the other `arguments` that affect its rows.
    """
    work = [*map(_of_problem, specs), *map(_of_predictor, evaluators), _described(arguments)]
    traces = [each.model.snapshot.digest for each in evaluators if each.model.snapshot]
    return Identity(digest(work), digest(traces))


def _part_of(stored: dict) -> Part:
    """Rebuild a group of table rows from its JSON form, turning lists back into tuples."""
    rows = [
        {column: tuple(entry) if isinstance(entry, list) else entry for column, entry in row.items()}
        for row in stored["rows"]
    ]
    return Part(rows, tuple(stored["notes"]), stored["is_simulated"])


class KeptRows:
    """The finished groups of rows (parts) of `compare`'s table, by job name, optionally saved in a checkpoint file."""

    def __init__(self) -> None:
        self.parts: dict[str, Part] = {}
        self._file: tuple[StrPath, Identity] | None = None
        self._saved_at = 0.0

    def resume(self, path: StrPath, identity: Identity) -> None:
        """Load the finished rows from this checkpoint file, if it exists, and save all later ones to it."""
        path = own_path(path)
        if path.exists():
            stored = load_archive(path, _KIND, _NAMES)
            identity.refuse_another(path, stored)
            try:
                self.parts = {name: _part_of(part) for name, part in json.loads(stored["parts"].tobytes()).items()}
            except (ValueError, TypeError, KeyError, AttributeError) as error:
                raise InputError(f"{path} is damaged: its rows cannot be read ({error}).") from error
        # Hosts finish the parts in the same order, and must go on from the same one.
        common = int(from_all_hosts(np.array([len(self.parts)], np.int32)).min())
        self.parts = dict(list(self.parts.items())[:common])
        self._file = path, identity
        self._save()  # an unwritable path fails now, and not after an hour

    def _save(self) -> None:
        if self._file is None:
            return
        path, identity = self._file
        text = json.dumps({name: part._asdict() for name, part in self.parts.items()}, default=np.generic.item)
        save_archive(path, _KIND, _VERSION, {**identity.as_stored, "parts": np.frombuffer(text.encode(), np.uint8)})
        self._saved_at = time.monotonic()

    def finish(self, jobs: Mapping[str, Callable[[], Part]], progress: bool | None) -> list[Part]:
        """Run the named jobs whose rows are not stored yet, saving along the way, and return every job's rows."""
        with Progress(len(jobs), "parts", progress) as bar:
            try:
                for name, job in jobs.items():
                    if name not in self.parts:
                        self.parts[name] = job()
                    if time.monotonic() - self._saved_at > SECONDS_BETWEEN_WRITES:
                        self._save()
                    bar.advance()
            finally:
                self._save()
        return [self.parts[name] for name in jobs]
