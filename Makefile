PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/pip install --quiet --no-compile
OLDEST := $(BIN)/uv pip install --quiet --python build/oldest/bin/python

# No bytecode is compiled on installing, and each of the tests' many processes would do it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: test test-oldest lint kernels docs coverage demo benchmark clean

test: $(VENV)/with-test
	$(MAKE) --jobs 2 kernels lint docs
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# A few quick tests, with the oldest versions that pyproject.toml allows.
test-oldest: | $(BIN)/pip
	$(INSTALL) uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/oldest
	$(OLDEST) --resolution lowest-direct --editable '.[report,sklearn]'
	$(OLDEST) hypothesis 'pandas<3' pytest pytest-timeout
	build/oldest/bin/pytest -p no:cacheprovider tests/test_oldest.py

lint: $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Ahead of the tests, so that their processes do not each compile the same kernels.
kernels: $(VENV)/with-sparseap
	$(BIN)/python deploy/precompile.py

# Any warning fails the build. It starts afresh, as Sphinx misses a change to a shared description.
docs: $(VENV)/with-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --builder html docs build/docs

# Of the Python code; .coveragerc has the settings. It starts ahead of pytest, whose filters for
# warnings import sparseap before any plugin could watch.
coverage: $(VENV)/with-test kernels
	rm -rf build/coverage
	$(BIN)/coverage run -m pytest --numprocesses 2 --dist worksteal $(TESTS)
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage html --quiet
	$(BIN)/coverage report

demo: $(VENV)/with-sparseap
	rm -rf build/demo
	$(BIN)/sparseap generate exons build/demo/exons.store
	$(BIN)/sparseap cluster build/demo/exons.store -o build/demo/clusters.parquet

benchmark: $(VENV)/with-benchmark
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.louvain
	$(BIN)/python -m benchmarks.machine
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.preference
	$(BIN)/python -m benchmarks.points
	$(BIN)/python -m benchmarks.medoids
	$(BIN)/python -m benchmarks.problems
	$(BIN)/python -m benchmarks.methods
	$(BIN)/python -m benchmarks.experiments

# Also removes the compiled kernels, though an edit never calls for that.
clean:
	rm -rf build dist
	find sparseap -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-sparseap: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

# The test extra includes the docs extra.
$(VENV)/with-test: $(VENV)/with-sparseap
	$(INSTALL) --editable '.[test]'
	touch $@ $(VENV)/with-docs

$(VENV)/with-%: $(VENV)/with-sparseap
	$(INSTALL) --editable '.[$*]'
	touch $@
