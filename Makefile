# Every target sets up .venv first, if need be.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH := torch==2.13.0
# Python compiles the modules that it imports, and keeps them. pip would compile ten times as many.
INSTALL := -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest lint docs browser gallery benchmarks

demo: $(VENV)/.run
	$(BIN)/xvae demo -o demo --overwrite

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadgroup

# Each declared lower bound becomes a pin. On Linux, that torch brings 5 GB of CUDA libraries.
test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	grep -oE '[A-Za-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(VENV)-lowest/pins.txt
	PIP_CONSTRAINT=$(VENV)-lowest/pins.txt $(VENV)-lowest/bin/python $(INSTALL) -e ".[dev]"
	$(VENV)-lowest/bin/python -m pytest -n 2 --dist loadgroup

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

# The tests of the reports need Chromium. Without apt, run `playwright install chromium`.
browser:
	command -v chromium || (apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends chromium >/dev/null)

# pvlib holds the elevations of one map.
gallery: $(VENV)/.dev
	$(BIN)/python $(INSTALL) pvlib
	$(BIN)/python -m benchmarks.gallery

benchmarks: $(VENV)/.run
	$(BIN)/python $(INSTALL) $(TORCH) -e ".[benchmarks]"
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) $(TORCH) -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) $(TORCH) -e ".[dev]"
	touch $@ $(VENV)/.run
