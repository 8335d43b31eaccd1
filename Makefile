PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PUBLISHED_SOURCE := .cache/published-source/bin/source-convex
DLT := .cache/dlt/bin/dlt

.PHONY: install demo test lint bench generate lock

install: $(VENV)/.local

demo: $(VENV)/.local
	$(BIN)/python examples/demo.py

test: lint
	$(BIN)/pytest -n 2 --dist worksteal -m "not image_tests" $(PYTEST_ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev $(PUBLISHED_SOURCE) $(DLT)
	$(BIN)/python -m benchmarks --published-source $(PUBLISHED_SOURCE) \
		--dlt .cache/dlt/bin/python $(BENCH_ARGS)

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

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One marker file for each extra of the package: .local or .dev.
$(VENV)/.%: setup.py constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
