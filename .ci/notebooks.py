"""Execute the notebooks named, or all of them, each in a temporary folder with this interpreter."""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

NOTEBOOKS = Path(__file__).resolve().parent.parent / "notebooks"
CELL_SECONDS = 300


def executed(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    with tempfile.TemporaryDirectory() as folder:
        # A kernel of our own, since the one called python3 may belong to another environment.
        kernel = Path(folder, "kernels", "current")
        kernel.mkdir(parents=True)
        command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        spec = {"argv": command, "display_name": "current", "language": "python"}
        (kernel / "kernel.json").write_text(json.dumps(spec))
        os.environ["JUPYTER_PATH"] = os.environ["IPYTHONDIR"] = folder
        metadata = dict(notebook.metadata)
        resources = {"metadata": {"path": folder}}
        NotebookClient(
            notebook, kernel_name="current", timeout=CELL_SECONDS, resources=resources, record_timing=False
        ).execute()
    notebook.metadata = metadata
    for cell in notebook.cells:
        if cell.cell_type == "code":  # Standard error has progress messages, and warnings with this machine's paths.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path)
    parser.add_argument("--write", action="store_true", help="store the outputs in the notebooks")
    arguments = parser.parse_args()
    paths = arguments.paths or sorted(NOTEBOOKS.glob("*.ipynb"))
    failed = 0
    for path in paths:
        start = time.monotonic()
        try:
            notebook = executed(path)
            if arguments.write:
                nbformat.write(notebook, path)
            print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name} failed:\n{error}", file=sys.stderr)
            failed += 1
    return 1 if failed or not paths else 0


if __name__ == "__main__":
    sys.exit(main())
