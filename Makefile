PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PUBLISHED_SOURCE := .cache/published-source/bin/source-convex
DLT := .cache/dlt/bin/dlt
RELEASE := .cache/release-0.2.0

# The tests start Python thousands of times, and each start would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test lint collect bench generate lock

install: $(VENV)/.local

demo: $(VENV)/.local
	$(BIN)/python examples/demo.py

# One worker more than there are cores, since a test also waits: for a retry, a signal or a disk.
WORKERS ?= $(shell expr $$(getconf _NPROCESSORS_ONLN) + 1)

test: $(VENV)/.dev
	$(MAKE) --no-print-directory --jobs 2 lint collect
	$(BIN)/pytest -n $(WORKERS) --dist worksteal -m "not image_tests" $(PYTEST_ARGS)

# Compiles the tests and their imports once. Otherwise every worker does, all at the same time.
collect: $(VENV)/.dev
	@found=$$($(BIN)/pytest --collect-only -qq) || { echo "$$found"; exit 1; }

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev $(PUBLISHED_SOURCE) $(DLT) $(RELEASE)/main.py
	$(BIN)/python -m benchmarks --published-source $(PUBLISHED_SOURCE) \
		--dlt .cache/dlt/bin/python --release $(RELEASE) $(BENCH_ARGS)

generate: $(VENV)/.dev
	$(BIN)/python scripts/generate.py

lock: $(VENV)/.dev
	$(BIN)/uv pip compile setup.py --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file constraints.txt

# The benchmark's rival. It needs an old CDK, and Python 3.11 at the newest.
$(PUBLISHED_SOURCE): | $(VENV)/.dev
	$(BIN)/uv venv --quiet --clear --python 3.11 .cache/published-source
	$(BIN)/uv pip install --quiet --compile-bytecode --python .cache/published-source \
		airbyte-source-convex==0.4.51

# The rival of a sync from Postgres.
$(DLT): | $(VENV)/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .cache/dlt
	$(BIN)/uv pip install --quiet --compile-bytecode --python .cache/dlt \
		'dlt[sql_database]==1.31.0' psycopg2-binary

# The last release, which the benchmark runs with today's libraries.
$(RELEASE)/main.py:
	mkdir -p $(RELEASE)
	git archive 6814e91 connector_kit destination_ingress main.py | tar -x -C $(RELEASE)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# pip, since it knows the user's index and certificates.
$(VENV)/.local: setup.py constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[local,sql]"
	touch $@

# uv, which the tests need anyway, and which takes seconds where pip takes a minute.
$(VENV)/.dev: setup.py constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt uv
	$(BIN)/uv pip install --quiet --python $(VENV) --constraint constraints.txt --editable ".[dev]"
	touch $@
