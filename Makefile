PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = $(VENV)/lowest

.PHONY: demo docs docs-update test test-fast test-full test-lowest lint schemas

demo: $(VENV)/.installed
	$(BIN)/popproj demo --out popproj-demo --overwrite

docs: $(VENV)/.installed-dev
	PYTHONPATH=tools $(BIN)/python -m manual

docs-update: $(VENV)/.installed-dev
	PYTHONPATH=tools $(BIN)/python -m manual --update

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 $(PYTEST_ARGS)

test-fast: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 -m "not slow" --hypothesis-profile quick $(PYTEST_ARGS)

test-full: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 -m full $(PYTEST_ARGS)

# The commands run before the test tools are installed, which might hide a missing dependency.
test-lowest: export POPPROJ_CACHE = $(abspath $(LOWEST))/cache
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) tests/support/lowest_versions.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet -c $(LOWEST)/pins.txt -e ".[dask]"
	$(LOWEST)/bin/popproj demo --out $(LOWEST)/demo --trajectories 10
	$(LOWEST)/bin/popproj export $(LOWEST)/demo --format xlsx
	$(LOWEST)/bin/pip install --quiet -c $(LOWEST)/pins.txt \
		frictionless hypothesis openpyxl playwright pytest pytest-xdist sphinx
	$(LOWEST)/bin/pytest -m "not slow" --hypothesis-profile quick
	$(LOWEST)/bin/pytest -m "slow and not full" --hypothesis-profile quick \
		tests/reading tests/workflow/test_nowcast.py \
		tests/integration/test_production.py::test_a_dask_worker_killed_midway_changes_nothing

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

schemas: $(VENV)/.installed
	$(BIN)/python -m popproj.tables.publishing schemas

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
