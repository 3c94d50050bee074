"""Atomic writes, and the versioned archive that rules and checkpoints are stored in."""

import io
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from predthresh_jax._errors import InputError
from predthresh_jax._types import StrPath


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    """A context that makes any `OSError` name the `target` file, and not the temporary file written in its place."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from error


def _hidden_beside(target: Path) -> Path:
    return target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")


def _write_to_disk(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


def write_together(folder: StrPath, contents: Mapping[str, str | bytes]) -> list[Path]:
    """Atomically write files, given by name, into a folder, and return their paths.

    If one cannot be written, all stay as they were. A reader or a crash sees a file's old content or its new, and never
    a part.
    """
    targets = [Path(folder) / name for name in contents]
    drafts = {target: _hidden_beside(target) for target in targets}
    backups = {target: _hidden_beside(target) for target in targets[:-1] if target.is_file()}
    replaced = []
    try:
        for target, content in zip(targets, contents.values(), strict=True):
            with _writing(target):
                _write_to_disk(drafts[target], content)
                if target in backups:
                    shutil.copy2(target, backups[target])
        for target in targets:
            with _writing(target):
                drafts[target].replace(target)
            replaced.append(target)
    except BaseException:
        for target in replaced:
            if target in backups:
                backups[target].replace(target)
            else:
                target.unlink()
        raise
    finally:
        for leftover in (*drafts.values(), *backups.values()):
            with suppress(OSError):
                leftover.unlink()
    return targets


def save_archive(path: StrPath, kind: str, version: int, arrays: Mapping[str, ArrayLike]) -> None:
    """Write plain arrays as an `.npz` archive that names its own kind and format version."""
    buffer = io.BytesIO()
    contents: dict = {"format": f"predthresh_jax {kind}", "version": version, **arrays}
    np.savez_compressed(buffer, **contents)
    write_together(Path(path).parent, {Path(path).name: buffer.getvalue()})


def load_archive(path: StrPath, kind: str, names: Mapping[int, tuple[str, ...]]) -> dict[str, np.ndarray]:
    """Read the arrays of an `.npz` archive, checking its kind and format version. Nothing is unpickled.

    `names` gives, for each version that can be read, the arrays that it must hold.
    """
    content = io.BytesIO(Path(path).read_bytes())
    try:
        with zipfile.ZipFile(content) as archive:
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
            }
        found_kind = str(arrays["format"])
        found_version = int(arrays["version"])
    except Exception as error:  # zipfile, zlib and NumPy each raise several types for damaged bytes
        raise InputError(f"{path} is damaged, or is not a predthresh_jax {kind} ({error}).") from error
    if found_kind != f"predthresh_jax {kind}":
        raise InputError(f"{path} holds a {found_kind}, not a {kind}.")
    if found_version not in names:
        raise InputError(
            f"{path} has format version {found_version}, and this release reads up to version {max(names)}. "
            "Upgrade predthresh_jax."
        )
    if missing := [name for name in names[found_version] if name not in arrays]:
        raise InputError(f"{path} is damaged: it lacks {', '.join(missing)}.")
    return arrays


def _plain(value: object) -> object:
    """Convert nested containers and NumPy values to types that JSON can hold.

    JSON has no infinity, so infinite thresholds become the strings "inf" and "-inf". NaN becomes None.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value


def as_json_text(content: Mapping[str, object]) -> str:
    return json.dumps(_plain(content), indent=2, allow_nan=False)
