PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOOPS := $(shell find blast_dask -name '*.pyx' -o -name '*.h')

.PHONY: demo test test-slow test-deploy lint benchmark

demo: $(VENV)/.with-plot
	$(BIN)/blast-dask demo

test: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-slow: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

test-deploy: $(VENV)/.with-test-deploy
	$(BIN)/pytest tests/deploy --override-ini addopts="-ra --strict-markers"

lint: $(VENV)/.with-test-deploy $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: $(VENV)/.with-benchmark
	$(BIN)/python -m benchmarks $(CASES)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "blast-dask needs Python 3.11 or later. Try: make PYTHON=python3.11 $(MAKECMDGOALS)"; exit 1; }
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that it is installed again only when the requirements or the
# compiled loops change.
$(VENV)/.with-%: pyproject.toml hatch_build.py $(LOOPS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
