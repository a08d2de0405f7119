# Every target sets up what it needs, in a virtual environment inside this folder.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Two workers fill two cores, and NumPy's own threads would only wait for each other.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

.PHONY: demo test test-slow test-long lint notebooks docs floors benchmarks benchmarks-quick

demo: $(VENV)/.base
	$(BIN)/python -m splithmc_jax

test: $(VENV)/.dev
	$(PYTEST)

test-slow: $(VENV)/.dev
	$(PYTEST) -m 'slow and not long' --dist worksteal

test-long: $(VENV)/.dev
	$(PYTEST) -m long

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py

docs: $(VENV)/.dev
	$(BIN)/python -m mkdocs build --strict --quiet

benchmarks: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(OPTIONS)

floors: $(VENV)/.dev
	$(BIN)/python -m benchmarks.floors

benchmarks-quick: $(VENV)/.dev
	$(BIN)/python -m benchmarks --quick

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
