# Each target sets up what it needs in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
# Few of the installed modules are ever imported, so each is compiled on first use, and kept.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint notebooks docs benchmark

demo: .venv/with-core
	@$(BIN)/ncs-sim run demo --out demo-output
	@echo
	@$(BIN)/ncs-sim compare demo --triggers periodic,stc-fir --seeds 1

test: .venv/with-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: .venv/with-notebooks
	$(BIN)/jupyter lab notebooks

docs: .venv/with-docs
	$(BIN)/python docs/make_api.py
	$(BIN)/mkdocs build --strict

benchmark: .venv/with-benchmarks
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-core: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@
