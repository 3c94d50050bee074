"""What the command sets up for its whole process, which a library must leave alone."""

import ctypes
import glob
import os
import re
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

INTERRUPTED = 130  # the exit status after Ctrl-C
_GRACE = 0.5  # seconds for the work to unwind after Ctrl-C
_UNREADABLE = "Error reading persistent compilation cache entry for '([^']+)'"  # JAX's warning


def use_compilation_cache() -> None:
    """Turn on JAX's persistent compilation cache, in the user's cache folder. It holds programs, never results.

    It works by environment variables, which JAX reads when it is imported.
    """
    try:
        usual = {"darwin": Path.home() / "Library" / "Caches", "win32": os.environ.get("LOCALAPPDATA")}
        folder = Path(os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform) or Path.home() / ".cache")
        (folder := folder / "predthresh_jax").mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home, or a read-only one: compile afresh
        return
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        if os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder)) == str(folder):
            _replace_damaged_entries(folder)


def _replace_damaged_entries(folder: Path) -> None:
    """Install a warning handler that deletes the entries of the compilation cache that JAX cannot read.

    JAX warns of an entry that a kill or a full disk cut short, and compiles again, but never overwrites it.
    """
    show = warnings.showwarning
    started = time.time()

    def delete_or_show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if not (program := re.match(_UNREADABLE, str(message))):
            return show(message, category, filename, lineno, file, line)
        for entry in folder.glob(f"{glob.escape(program[1])}*"):  # the warning does not say which of them it is
            with suppress(OSError):
                if entry.stat().st_mtime < started:
                    entry.unlink()
        return None

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = delete_or_show


def keep_freed_memory() -> None:
    """Tell glibc's allocator to keep freed memory for reuse.

    By default it returns each large array to the system at once, and the next one then faults in page by page.
    """
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        trim_threshold = -1
        top_pad = -2
        mmap_threshold = -3
        libc.mallopt(top_pad, 1 << 26)
        libc.mallopt(trim_threshold, 1 << 28)
        libc.mallopt(mmap_threshold, 1 << 25)


def exit_soon_after_ctrl_c() -> None:
    """Start a watcher thread that ends the process shortly after Ctrl-C.

    Python would otherwise wait for a compiler or a solver to return, in any thread.
    """
    listener, bell = socket.socketpair()
    bell.setblocking(False)
    signal.set_wakeup_fd(bell.detach())

    def watch() -> None:
        while signal.SIGINT not in listener.recv(16):
            continue
        time.sleep(_GRACE)
        os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """A context that redirects standard output to standard error, including what C code prints.

    The HiGHS solver can print whatever its options say, and standard output may have to be valid JSON.
    """
    sys.stdout.flush()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
        os.dup2(stdout, 1)
        os.close(stdout)
