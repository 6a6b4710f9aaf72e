PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test demo benchmark clean

test: $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest

demo: $(VENV)/with-sparseap
	rm -rf build/demo
	$(BIN)/sparseap generate exons build/demo/exons.store
	$(BIN)/sparseap cluster build/demo/exons.store -o build/demo/clusters.parquet

benchmark: $(VENV)/with-benchmark
	$(BIN)/python -m benchmarks.peers

# Also forgets the compiled kernels.
clean:
	rm -rf build dist
	find sparseap -name __pycache__ -prune -exec rm -rf {} +

$(VENV)/with-sparseap: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/with-%: $(VENV)/with-sparseap
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
