PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test check bench

demo: $(VENV)/.base
	$(BIN)/torchlmk doping --out results/doping

test: $(VENV)/.test
	$(BIN)/python -m pytest -q

check: $(VENV)/.test $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mkdocs build --strict --quiet

# ODL and regpy ask for different versions of pytest, which neither needs to run.
bench: $(VENV)/.bench
	$(BIN)/python -m pip install -q --no-deps "odl>=1.0"
	$(BIN)/python examples/benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# One stamp file for each extra.
$(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
