SUPPORTED := import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))
PYTHON ?= $(firstword $(foreach name,python3 python3.13 python3.12 python3.11,\
	$(shell $(name) -c '$(SUPPORTED)' 2>/dev/null && echo $(name))) python3)
VENV ?= .venv
ARGS ?=
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: install compiled compiled-diffuse test check lint docs reproduce-figures benchmark

install: $(READY)

$(READY): pyproject.toml scripts/constraints.txt
	@$(PYTHON) -c '$(SUPPORTED)' || \
		{ echo "mompnet needs Python 3.11 to 3.13. Install one, and add PYTHON=its path."; exit 1; }
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint scripts/constraints.txt --editable ".[dev]"
	touch $@

# Otherwise every worker of the tests would compile the searches for itself.
compiled: $(READY)
	$(BIN)/python -c "from mompnet_cli.recovery import loading; loading.load()"

compiled-diffuse: $(READY)
	$(BIN)/python -c "from mompnet_cli.recovery import loading; loading.load_diffuse()"

test: compiled compiled-diffuse
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -rsfE $(ARGS)

# The tests of the physics, the searches, the gradients, the keys and the API.
QUICK := physics momp offgrid gradients localization metrics estimators config api
check: lint
	$(MAKE) test ARGS="$(QUICK:%=tests/test_%.py)"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.docs: $(READY)
	$(BIN)/python -m pip install --quiet --constraint scripts/constraints.txt --editable ".[docs]"
	touch $@

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "Open build/docs/index.html."

reproduce-figures: $(READY)
	$(BIN)/mompnet reproduce run_dir=runs/reproduce $(ARGS)

benchmark: $(READY)
	$(BIN)/python scripts/benchmark.py $(ARGS)
