# Each target makes its own environment in .venv. For a GPU box: make tables EXTRAS=cuda
PYTHON ?= python3
EXTRAS ?= test
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: tables test test-slow lint docs benchmark

tables: $(VENV)/.with-$(EXTRAS)
	$(BIN)/predthresh reproduce --out results

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/python .ci/manual.py
	$(BIN)/zensical build --strict --clean

benchmark: $(VENV)/.with-$(EXTRAS) $(VENV)/.with-benchmark
	$(BIN)/python experiments/benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
