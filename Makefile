PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# pip compiles no bytecode here, so each of the tests' many processes would otherwise do it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: test lint kernels demo benchmark clean

test: $(VENV)/with-test
	$(MAKE) --jobs 2 lint kernels
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Ahead of the tests, so that no two of their processes race to fill numba's cache.
kernels: $(VENV)/with-sparseap
	$(BIN)/python deploy/precompile.py

demo: $(VENV)/with-sparseap
	rm -rf build/demo
	$(BIN)/sparseap generate exons build/demo/exons.store
	$(BIN)/sparseap cluster build/demo/exons.store -o build/demo/clusters.parquet

benchmark: $(VENV)/with-benchmark
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.points
	$(BIN)/python -m benchmarks.methods
	$(BIN)/python -m benchmarks.experiments

# Also forgets the compiled kernels.
clean:
	rm -rf build dist
	find sparseap -name __pycache__ -prune -exec rm -rf {} +

$(VENV)/with-sparseap: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/with-%: $(VENV)/with-sparseap
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@
