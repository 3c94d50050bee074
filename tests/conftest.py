import gc
import os
import tempfile

import pytest
from accelerators import DEVICES, prepare_environment, standing_in
from hypothesis import settings

prepare_environment()


def keep_to_own_cores():
    """Divide the cores among pytest's workers, before XLA and OpenMP size their thread pools.

    Pools that share a core spend much of their time waiting for each other. The package is still told of all the cores,
    so that its own threads are tested.
    """
    cores = sorted(os.sched_getaffinity(0))
    worker = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
    workers = int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[worker % workers :: workers] or cores)
    os.sched_getaffinity = lambda pid: set(cores)


if os.environ.get("OWN_CORES") and "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    keep_to_own_cores()

# JAX's caches hold millions of objects, which the collector would otherwise scan again and again.
gc.set_threshold(50_000, 20, 20)

# Workers and subprocesses share compiled programs, in the folder TESTS_CACHE or in one that lasts for this run only.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="predthresh-tests-", ignore_cleanup_errors=True)
    os.environ["XDG_CACHE_HOME"] = _cache.name
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("TESTS_CACHE", _cache.name)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or the first worker takes 75% of a GPU

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    """Double precision for tests that call the kernels themselves."""
    from predthresh_jax._devices.runtime import Runtime

    with Runtime("float64").scope():
        yield


@pytest.fixture
def as_accelerator():
    """Calls take an accelerator's branches for all their work, on this machine's device."""
    with standing_in(DEVICES["t4"], has_cpu=False) as programs:
        yield programs
