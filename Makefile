PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# pip compiles no bytecode here, so each of the tests' many processes would otherwise do it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: test demo benchmark clean

# The kernels are compiled first, so that no two test processes race to fill numba's cache.
test: $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python deploy/precompile.py
	$(BIN)/pytest --numprocesses 2 --dist worksteal

demo: $(VENV)/with-sparseap
	rm -rf build/demo
	$(BIN)/sparseap generate exons build/demo/exons.store
	$(BIN)/sparseap cluster build/demo/exons.store -o build/demo/clusters.parquet

benchmark: $(VENV)/with-benchmark
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.points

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
