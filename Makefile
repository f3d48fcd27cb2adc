PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-oldest check bench

demo: $(VENV)/.base
	$(BIN)/torchlmk doping --out results/doping

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

# The oldest torch that setup.cfg allows, in an environment of its own.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install -q "torch==2.6.*" -e ".[test]"
	$(VENV)-oldest/bin/python -m pytest -q -n 2 --dist loadfile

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
