PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests, the demo and the manual compile many of the same programs, and more than the usual cache holds.
CACHE := JAXGEO_CACHE=$(abspath build/cache) JAXGEO_CACHE_MB=1000
# Compiling frees and takes much memory. If glibc keeps that memory, the tests spend less time in the kernel.
MALLOC := MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=33554432
PYTEST := $(CACHE) $(MALLOC) $(BIN)/python -m pytest -n auto --dist worksteal

.PHONY: demo test lint check docs installs studies benchmarks

demo: $(VENV)/.base
	$(CACHE) $(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(PYTEST) $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONHASHSEED=0 $(BIN)/mypy
	$(BIN)/lint-imports

check: lint
	$(PYTEST) --quiet @tests/quick.txt

docs: $(VENV)/.dev
	$(CACHE) $(BIN)/python -m docs.tools.site
	PATH="$(abspath $(BIN)):$$PATH" zensical build --clean --strict
	@echo "To read it, run python3 -m http.server -b localhost -d site, and open http://localhost:8000"

installs: $(VENV)/.base
	.ci/installs $(abspath $(BIN))/python

studies: $(VENV)/.test
	$(PYTEST) --studies $(TESTS)

benchmarks: studies
	for study in jobs defaults regression counts families terms interpolation spacetime btg deformation multivariate scale \
	        nonstationary "device --count" regression_accuracy calibration areas field; do \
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
