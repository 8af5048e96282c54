PYTHON ?= python3
BIN := .venv/bin
# Compiling every module to bytecode would take half of the time, and few of them are imported.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --editable

.PHONY: demo test test-slow paper bench indicators

demo: .venv/.base
	$(BIN)/jaxqgsf demo

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: .venv/.test
	$(BIN)/pytest -q -n 2 -m slow

paper: .venv/.base
	$(BIN)/python -m experiments.paper

bench: .venv/.bench
	$(BIN)/python -m experiments.speed
	$(BIN)/python -m experiments.merging
	$(BIN)/python -m experiments.growth

indicators: .venv/.base
	$(BIN)/python -m experiments.ship_indicators

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@
