# Each target makes its own environment in .venv. For a GPU box: make tables EXTRAS=cuda
PYTHON ?= python3
EXTRAS ?= test
VENV ?= .venv
BIN := $(VENV)/bin
# XLA's compilers for a GPU and a TPU have an environment of their own. libtpu gets no network.
COMPILERS ?= .venv-compilers
DEVICES ?= t4 v5e
DEVICE_TESTS := $(if $(filter v5e,$(DEVICES)),t4,t4 and not v5e)
OFFLINE ?= unshare --net --map-root-user
COMPILING := JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 TPU_SKIP_MDS_QUERY=1 $(OFFLINE) $(COMPILERS)/bin/python

.PHONY: tables test test-slow test-accelerators lint docs benchmark benchmark-accelerators

tables: $(VENV)/.with-$(EXTRAS)
	$(BIN)/predthresh reproduce --out results

test: $(VENV)/.with-test
	OWN_CORES=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow and not t4"

test-slow: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow

test-accelerators: $(COMPILERS)/.with-compilers
	$(COMPILING) -m pytest -q -n 2 --dist loadgroup -m "$(DEVICE_TESTS)" -k "$(ONLY)"

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/python .ci/manual.py
	$(BIN)/zensical build --strict --clean

benchmark: $(VENV)/.with-$(EXTRAS) $(VENV)/.with-benchmark
	$(BIN)/python benchmarks/benchmark.py

benchmark-accelerators: $(COMPILERS)/.with-compilers
	$(COMPILING) benchmarks/benchmark.py compiling

$(COMPILERS)/.with-compilers: pyproject.toml .ci/compilers.py
	$(PYTHON) -m venv $(COMPILERS)
	$(COMPILERS)/bin/python -m pip install --quiet --editable ".[test]" $(PINS)
	$(COMPILERS)/bin/python .ci/compilers.py $(DEVICES)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
