PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs bench stress mutants

demo: $(VENV)/.with-test
	$(BIN)/python examples/demo.py

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n 2

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/python -m sphinx -W --keep-going -q -b html docs docs/_build/html

bench: $(VENV)/.with-test
	$(BIN)/python -m benchmarks $(if $(PLANTS),--plants $(PLANTS)) $(if $(TABLES),--tables $(TABLES))

stress: $(VENV)/.with-test
	PYTHONPATH=tests $(BIN)/python -m stress $(TOPICS)

mutants: $(VENV)/.with-test
	$(BIN)/python tests/mutants.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
