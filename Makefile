# Every target sets up .venv first, if need be.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH := torch==2.13.0

.PHONY: demo test lint docs benchmarks

demo: $(VENV)/.run
	$(BIN)/xvae demo -o demo --overwrite

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadgroup

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

benchmarks: $(VENV)/.run
	$(BIN)/python -m pip install --quiet $(TORCH) -e ".[benchmarks]"
	for study in tasmania study intervals scale robustness figures; do $(BIN)/python -m benchmarks.$$study || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(TORCH) -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(TORCH) -e ".[dev]"
	touch $@ $(VENV)/.run
