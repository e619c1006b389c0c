PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test lint docs

demo: install
	$(BIN)/sizewise demo

install: $(VENV)/.has-base

test: $(VENV)/.has-test
	$(BIN)/pytest -n 4 --dist worksteal

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --fail-on-warning --quiet docs site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One marker file for each set of extras that the environment holds.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@
