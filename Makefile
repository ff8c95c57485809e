# Each target makes its own virtual environment, so Python is all that a new machine needs.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= compare,test,dev,docs
REQUIRE ?=
BIN = $(VENV)/bin

.PHONY: demo test lint docs bench vignettes study coverage

demo: $(VENV)/.demo
	$(BIN)/python -m haftreg

# Without bytecode, each worker and each subprocess compiles the package and the tests again.
test: $(VENV)/.full
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

lint: $(VENV)/.full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Open build/docs/index.html. Warnings are errors, and the build needs no network.
docs: $(VENV)/.full
	rm -rf docs/generated build/docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build -q -W --keep-going -c docs . build/docs

bench: $(VENV)/.full
	-$(BIN)/python -m pip install -q --only-binary survival survival
	$(BIN)/python benchmarks/run.py

vignettes: $(VENV)/.full
	$(BIN)/python vignettes/execute.py $(CHECK)

study: $(VENV)/.demo
	$(BIN)/python -m haftreg.simulation vignettes/study.csv
	$(BIN)/python -m haftreg.simulation vignettes/study-reml.csv --reml

coverage: $(VENV)/.demo
	$(BIN)/python -m haftreg.simulation.coverage

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[compare]"
	touch $@

$(VENV)/.full: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$(EXTRAS)]" $(REQUIRE)
	touch $@
