PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The agents' matrices are small, so BLAS threads only get in each other's way.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest

.PHONY: demo test test-slow test-compose lint benchmarks

demo: $(VENV)/.installed
	$(BIN)/rankmesh run backbone --report

test: $(VENV)/.installed-dev
	$(PYTEST) -q -n 2

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -q -n 2 -m 'slow and not compose'

test-compose: $(VENV)/.installed-dev
	$(PYTEST) -rs -m compose tests/deploy

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/.installed-peers
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rankmesh needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV)/bin; exit 1; }

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
