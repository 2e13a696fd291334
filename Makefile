# Each target sets up what it needs in $(VENV). Only Python 3.11 or later and make are required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PARALLEL := -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-all test-newest test-cuda test-browser test-lowest docs fuzz lint bench clean

demo: $(VENV)/.installed
	$(BIN)/jaxmpl demo --report report.html

test: $(VENV)/.installed-test
	$(BIN)/pytest $(PARALLEL) -m "not slow and not browser and not cuda" $(ARGS)

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest $(PARALLEL) -m "slow and not browser and not cuda" $(ARGS)

test-all: $(VENV)/.installed-test
	$(BIN)/pytest $(PARALLEL) -m "not browser and not cuda" $(ARGS)

# Needs Chromium or Chrome on the PATH, or else Playwright's own: `playwright install chromium`.
test-browser: $(VENV)/.installed-browser
	$(BIN)/pytest -m browser tests/reports $(ARGS)

# Compiles for an H100 with no card, on Linux. The 570 MB of CUDA wheels go in a folder that no other target sees.
test-cuda: $(VENV)/.installed-test $(VENV)/.installed-lint
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/uv pip install --quiet --python $(BIN)/python --target $(VENV)/cuda \
		jax-cuda12-pjrt==$$version jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12
	JAX_PLATFORMS=cpu PYTHONPATH=$(abspath $(VENV))/cuda $(BIN)/pytest $(PARALLEL) -m cuda tests/gpu $(ARGS)

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

# The oldest release of each dependency that pyproject.toml allows, in an environment of its own.
test-lowest: $(VENV)/.installed-lint
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --resolution lowest-direct --editable '.[test]'
	$(VENV)/lowest/bin/pytest $(PARALLEL) -m "not slow and not browser and not cuda" $(ARGS)

# Python 3.11 is held at an older JAX. This takes a later Python from conda-forge, and the newest of everything.
test-newest: $(VENV)/.installed-lint
	test -d $(VENV)/newest || micromamba create --quiet --yes --prefix $(abspath $(VENV))/newest --channel conda-forge python=3.13
	$(BIN)/uv pip install --quiet --upgrade --compile-bytecode --python $(VENV)/newest/bin/python --editable '.[test]'
	$(VENV)/newest/bin/pytest $(PARALLEL) -m "not slow and not browser and not cuda" $(ARGS)

fuzz: $(VENV)/.installed
	$(BIN)/python -m tests.fuzz $(ARGS)

lint: $(VENV)/.installed-test $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf $(VENV) baseline_hazard.png report.html site

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxmpl needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
