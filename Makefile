PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLDEST = $(VENV)-oldest
# All but the long searches. The examples in the manual still run each analysis and design.
QUICK = --ignore=tests/analysis --ignore=tests/design

.PHONY: demo test lint docs bench stress mutants oldest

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

oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python -m pytest -q -n 2 $(QUICK)

$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python tests/minimum_versions.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install -q -r $(OLDEST)/pins.txt -e .
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
