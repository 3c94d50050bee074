"""Save the progress of passes over the grid (sweeps) in a file, so that a killed run resumes to the same result."""

import hashlib
import re
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from predthresh_jax._common.placement import chosen_platform
from predthresh_jax._common.storage import load_archive, save_archive
from predthresh_jax._errors import InputError
from predthresh_jax._types import PyTree, StrPath

_VERSION = 1
_NAMES = {_VERSION: ("work", "layout", "sweeps", "counts", "rows")}
SECONDS_BETWEEN_WRITES = 2.0


class Ranking(NamedTuple):
    """The states of highest regret in part of a pass over the grid, worst first. Ties keep the grid's order."""

    rows: np.ndarray  # [states, 2 + cells]: regret in the units used for ranking, the state's number, its risks
    unconverged: int = 0  # how many fits did not converge
    groups: int = 0  # how many groups of chunks (one chunk a device) are done

    @property
    def states(self) -> np.ndarray:
        return self.rows[:, 2:]

    def merged(self, others: list["Ranking"], keep: int) -> "Ranking":
        """Combine this ranking with others: keep the `keep` worst states, and sum `unconverged` and `groups`."""
        parts = [self, *others]
        rows = np.concatenate([part.rows for part in parts])
        rows = rows[np.isfinite(rows[:, 0])]
        best = rows[np.lexsort([rows[:, 1], -rows[:, 0]])[:keep]]
        return Ranking(best, sum(part.unconverged for part in parts), sum(part.groups for part in parts))


def digest(tree: PyTree) -> str:
    """A hash of nested arrays, numbers and text."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: node is None):
        array = np.asarray(repr(leaf) if leaf is None else leaf)
        state.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return state.hexdigest()


def layout_of(chunk_size: int, devices: int, hosts: int) -> str:
    """The text by which a checkpoint records how the work was divided. It is part of the stored format."""
    return f"chunk_size={chunk_size} on {devices} device(s) of {hosts} host(s)"


def own_path(path: StrPath) -> Path:
    """The path of this host's checkpoint file, which has a suffix if there are several hosts."""
    return Path(f"{path}.host{jax.process_index()}" if jax.process_count() > 1 else path)


def stored_chunk_size(path: StrPath | None) -> int | None:
    """The chunk size recorded in the checkpoint at `path`, or None if there is none.

    A run resumes with the chunk size that it began with, whatever the device's default is by then.
    """
    if path is None or not own_path(path).exists():
        return None
    layout = load_archive(own_path(path), "checkpoint", _NAMES)["layout"]
    found = re.match(r"chunk_size=([1-9]\d*) ", str(layout))
    return int(found[1]) if found else None


class Identity(NamedTuple):
    """The hashes that tell the checkpoint of one call from that of another."""

    work: str  # a hash of the call, in which a user's function is known only by a few of its values
    function: str  # a hash of that function's trace, comparable only under the same JAX version and platform

    @property
    def as_stored(self) -> dict[str, np.ndarray]:
        traced_by = f"{jax.__version__} {chosen_platform()}"
        return {"work": np.array(self.work), "function": np.array([traced_by, self.function])}

    def refuse_another(self, path: Path, stored: dict[str, np.ndarray]) -> None:
        """Raise an `InputError` if the arrays `stored` at `path` are the checkpoint of a different call."""
        function = self.as_stored["function"]
        same_jax, same_trace = stored.get("function", function) == function
        if stored["work"] != self.work or (same_jax and not same_trace):
            raise InputError(
                f"{path} is the checkpoint of another problem, predictor or call. Choose another path, or delete it."
            )


class Checkpoint:
    """A file with the worst states so far in each of one call's passes over the grid. Every host keeps its own."""

    def __init__(self, path: StrPath, identity: Identity, layout: str) -> None:
        self.path = own_path(path)
        self.identity = identity
        self.layout = layout
        self.sweeps: dict[str, Ranking] = {}
        if self.path.exists():
            self._load()
        self._save()  # an unwritable path fails now, and not after an hour

    def _load(self) -> None:
        stored = load_archive(self.path, "checkpoint", _NAMES)
        self.identity.refuse_another(self.path, stored)
        if stored["layout"] != self.layout:
            raise InputError(
                f"{self.path} was written with {stored['layout']}, and this run has {self.layout}. Resume it as "
                "it began, or delete it."
            )
        start = 0
        for name, (length, stalled, groups) in zip(stored["sweeps"], stored["counts"].tolist(), strict=True):
            self.sweeps[str(name)] = Ranking(stored["rows"][start : start + length], stalled, groups)
            start += length

    def _save(self) -> None:
        parts = list(self.sweeps.values())
        arrays: dict = {
            **self.identity.as_stored,
            "layout": self.layout,
            "sweeps": np.array(list(self.sweeps), str),
            "counts": np.array([(len(part.rows), part.unconverged, part.groups) for part in parts], np.int64),
            "rows": np.concatenate([part.rows for part in parts]) if parts else np.zeros(0),
        }
        save_archive(self.path, "checkpoint", _VERSION, arrays)
        self._saved_at = time.monotonic()

    def record(self, sweep: str, ranking: Ranking, finished: bool) -> None:
        self.sweeps[sweep] = ranking
        if finished or time.monotonic() - self._saved_at > SECONDS_BETWEEN_WRITES:
            self._save()
