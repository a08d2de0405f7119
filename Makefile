# Every target sets up what it needs, in a virtual environment inside this folder.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Two workers fill two cores, and NumPy's own threads would only wait for each other.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

.PHONY: demo test test-slow test-long test-gpu-compile test-oldest lint notebooks docs floors benchmarks benchmarks-quick

demo: $(VENV)/.base
	$(BIN)/python -m splithmc_jax

test: $(VENV)/.dev
	$(PYTEST)

test-slow: $(VENV)/.dev
	$(PYTEST) -m 'slow and not long' --dist worksteal

test-long: $(VENV)/.dev
	$(PYTEST) -m long

# It has an environment of its own, since JAX complains of a CUDA plugin wherever there is no GPU.
test-gpu-compile: $(VENV)-gpu/.ready
	JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 OPENBLAS_NUM_THREADS=1 \
		$(VENV)-gpu/bin/python -m pytest -q -n 2 --noconftest tests/gpu

# Run it under Python 3.11. Each floor in pyproject.toml is pinned. Of two for one package, the higher counts.
test-oldest: $(VENV)-oldest/.ready
	OPENBLAS_NUM_THREADS=1 $(VENV)-oldest/bin/python -m pytest -q -n 2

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
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.accelerator --quick

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

# The plugin works only with the JAX of its own version, which may not be the latest.
$(VENV)-gpu/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".[gpu-compile]"
	$(@D)/bin/python -m pip install --quiet \
		$$($(@D)/bin/python -m pip freeze | sed -n 's/^jax.cuda13.plugin==\(.*\)/jax==\1 jaxlib==\1/p')
	touch $@

$(VENV)-oldest/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	grep -oE '"[a-z-]+>=[0-9.]+"' $< | tr -d '"' | sed 's/>=/==/' | sort -rV | sort -ust= -k1,1 > $(@D)/floors.txt
	$(@D)/bin/python -m pip install --quiet --only-binary scipy,numpy --constraint $(@D)/floors.txt --editable ".[test]"
	touch $@
