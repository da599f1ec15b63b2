PYTHON ?= python3
VENV ?= .venv
# Processes for the tests. With 0, pytest runs them itself.
JOBS ?= 2
# The soak plays so many seeds, from the first on.
SEEDS ?= 10000
FIRST ?= 0
BIN := $(VENV)/bin
UV := $(BIN)/uv
# The agents' matrices are small, so BLAS threads only get in each other's way.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest

# iotcore has no wheel for musl, and neither a marker nor pip can leave it out there. uv can. Elsewhere pip installs,
# since uv does not read the mirrors and certificates in pip's settings.
IOTCORE ?= $(if $(findstring musl,$(shell ldd --version 2>&1)),no,yes)
ifeq ($(IOTCORE),no)
INSTALLER := $(UV) $(VENV)/excluded.txt
EXCLUDE := --excludes $(VENV)/excluded.txt
INSTALL := $(UV) pip install --python $(BIN)/python $(EXCLUDE)
else
INSTALLER := $(BIN)/python
INSTALL := $(BIN)/python -m pip install
endif

.PHONY: demo test test-slow soak test-live test-compose test-versions test-lowest test-newest lint references benchmarks

demo:
	@$(MAKE) -q $(VENV)/.installed --no-print-directory || { \
	    echo "Installing rankmesh into $(VENV). This is done once, and takes a minute."; \
	    said=$$($(MAKE) $(VENV)/.installed 2>&1) || { printf '%s\n' "$$said" >&2; exit 1; }; }
	@$(BIN)/rankmesh run demo --report

test: $(VENV)/.installed-dev
	$(PYTEST) -q -n $(JOBS)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -q -n $(JOBS) -m 'slow and not compose'

soak: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.end_to_end.soak --first $(FIRST) --seeds $(SEEDS) --jobs $(JOBS)

test-live: $(VENV)/.installed-dev
	$(PYTEST) -q -rs -n $(JOBS) -m live tests/rankmesh/watching tests/rankmesh/live

test-compose: $(VENV)/.installed-dev
	$(PYTEST) -rs -m compose tests/rankmesh/deploy

test-versions: test-lowest test-newest

# Only the product's own dependencies are held down. Theirs, and the test tools, are the newest that fit, as for a user.
test-lowest: | $(UV) $(INSTALLER)
	$(UV) venv --clear --python $(BIN)/python $(VENV)-lowest
	$(UV) pip compile --python $(VENV)-lowest --resolution lowest-direct --only-binary :all: --no-deps --no-annotate \
	    $(EXCLUDE) --extra sweep pyproject.toml > $(VENV)-lowest/lowest.txt
	$(call test_in,$(VENV)-lowest,--constraints $(VENV)-lowest/lowest.txt)

# Each candidate is asked for its version, which drops pyenv's shims for versions that are switched off.
NEWEST ?= $(shell IFS=:; for folder in $$PATH "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/*/bin; do \
    for python in "$$folder"/python3.[1-9][0-9]; do \
        "$$python" -c 'import sys; print(sys.hexversion, sys.executable)' 2>/dev/null; \
    done; done | sort -n | tail -n 1 | cut -d ' ' -f 2-)

test-newest: | $(UV) $(INSTALLER)
	$(UV) venv --clear --python '$(NEWEST)' $(VENV)-newest
	$(call test_in,$(VENV)-newest)

# uv compiles nothing, so the many processes that the tests start must be free to keep what they compile.
define test_in
$(UV) pip install --python $(1) $(EXCLUDE) $(2) --editable '.[dev]'
PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 $(1)/bin/python -m pytest -q -n $(JOBS)
endef

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

references: $(VENV)/.installed-dev
	$(BIN)/python -m tools.references

benchmarks: $(VENV)/.installed-peers
	$(BIN)/python -m benchmarks $(if $(CASES),--cases '$(CASES)' --write)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rankmesh needs Python 3.11 or later: set PYTHON")'
	@echo "==> Making an environment in $(VENV)"
	@$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV)/bin; exit 1; }

$(UV): | $(BIN)/python
	$(BIN)/python -m pip install 'uv>=0.13'

$(VENV)/excluded.txt: | $(BIN)/python
	echo iotcore > $@

RUN_IMPORTS := rankmesh.api, rankmesh.cli.app, rankmesh.cli.closing, rankmesh.cli.progress, rankmesh.report, \
    rankmesh.results.alternatives, scenarios.generators, scenarios.runtime.solve.brokered, rankmesh.report.compose, \
    networkx, scipy.optimize, matplotlib.backends.backend_svg, PIL.Image

# Byte-compiling the libraries whole takes longer than the rest of the install, and most of them is never imported.
# What is imported is compiled here, since under PYTHONDONTWRITEBYTECODE every run would compile it again.
$(VENV)/.installed: pyproject.toml | $(INSTALLER)
	@echo "==> Installing rankmesh and its libraries. This is done once"
	$(INSTALL) --no-compile --editable .
	@echo "==> Compiling the modules that a run imports"
	@PYTHONDONTWRITEBYTECODE= $(BIN)/python -c 'import $(RUN_IMPORTS); PIL.Image.preinit()'
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(INSTALLER)
	@echo "==> Installing rankmesh with its '$*' extra. This is done once"
	$(INSTALL) --editable '.[$*]'
	@touch $@
