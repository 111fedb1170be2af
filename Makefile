PYTHON ?= python3
VENV ?= .venv
ARGS ?=
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: install test lint reproduce-figures benchmark

install: $(READY)

$(READY): pyproject.toml scripts/constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint scripts/constraints.txt --editable ".[dev]"
	touch $@

test: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reproduce-figures: $(READY)
	$(BIN)/mompnet reproduce run_dir=runs/reproduce $(ARGS)

benchmark: $(READY)
	$(BIN)/python scripts/benchmark.py $(ARGS)
