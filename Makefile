PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint examples installs api benchmarks

demo: $(VENV)/.base
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist loadfile $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONHASHSEED=0 $(BIN)/mypy
	$(BIN)/lint-imports

examples: $(VENV)/.dev
	(echo python docs/run_examples.py; ls notebooks/*.ipynb | sed 's/^/jupyter execute /') \
	    | PATH="$(abspath $(BIN)):$$PATH" xargs -L 1 -P 2 env

installs: $(VENV)/.base
	.ci/installs $(abspath $(BIN))/python

api: $(VENV)/.dev
	$(BIN)/python docs/build_api.py

benchmarks: $(VENV)/.base
	for study in jobs defaults regression counts interpolation spacetime btg deformation multivariate scale device regression_accuracy calibration; do \
	    $(BIN)/python -m benchmarks.$$study || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@ $(VENV)/.test $(VENV)/.base
