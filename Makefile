PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest lint reference

demo: .venv/installed
	$(BIN)/mhe-traffic demo

test: .venv/installed
	$(BIN)/pytest -q -n 2 --dist worksteal

test-lowest: .venv/installed
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct --editable ".[parquet,batch,qpsolvers]"
	$(BIN)/uv pip install --quiet --python build/lowest --editable ".[dev]"
	build/lowest/bin/pytest -q -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference: .venv/installed
	$(BIN)/python docs/make_reference.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
