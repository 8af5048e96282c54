PYTHON ?= python3
BIN := .venv/bin
# Compiling every module to bytecode would take half of the time, and few of them are imported.
PIP := -m pip install --quiet --no-compile
# Python then keeps the bytecode of those. Without it, each start takes three seconds longer.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python $(PIP) --editable
# A file's tests share compiled programs, so it stays with one worker. tests/conftest.py orders them.
BY_FILE := -q -n 2 --dist loadfile --no-loadscope-reorder
TESTS ?= $(BY_FILE) -m "not slow"
QUICK := tests/filters/test_contract.py tests/filters/test_extending.py tests/gaussian tests/model \
	tests/logs tests/cli/test_model_file.py tests/xla/test_kernel.py tests/test_layers.py \
	tests/storage tests/test_stored.py
# Every "name>=version" of pyproject.toml, as "name==version".
FLOORS := import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	wanted = project["dependencies"] + project["optional-dependencies"]["test"]; \
	print(*(x.replace(">=", "==") for x in wanted if ">=" in x), sep="\n")

.PHONY: demo test test-quick test-slow test-oldest test-newest test-versions docs paper bench \
	indicators

demo: .venv/.base
	$(BIN)/jaxqgsf demo

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/pytest $(BY_FILE)
	JAXQGSF_KERNELS=0 $(BIN)/pytest $(BY_FILE) -m without_kernels tests/filters tests/smoothing

test-quick: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pytest $(BY_FILE) -m "not slow" $(QUICK)

test-slow: .venv/.test
	$(BIN)/pytest -q -n 2 -m slow

test-oldest: .venv-oldest/floors.txt
	.venv-oldest/bin/pytest $(TESTS)

# Built anew each time, since releases appear while no file here changes.
test-newest:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python $(PIP) --editable '.[test]'
	.venv-newest/bin/pytest $(TESTS)

test-versions: test-oldest test-newest

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

paper: .venv/.base
	$(BIN)/python -m experiments.paper

bench: .venv/.bench
	$(BIN)/python -m experiments.headline
	$(BIN)/python -m experiments.release
	$(BIN)/python -m experiments.speed
	$(BIN)/python -m experiments.waiting
	$(BIN)/python -m experiments.kernel
	$(BIN)/python -m experiments.hard
	$(BIN)/python -m experiments.nonlinear
	$(BIN)/python -m experiments.robustness
	$(BIN)/python -m experiments.single_precision
	$(BIN)/python -m experiments.large
	$(BIN)/python -m experiments.growth
	$(BIN)/python -m experiments.reading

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

.venv-oldest/floors.txt: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python -c '$(FLOORS)' > $@.new
	.venv-oldest/bin/python $(PIP) --requirement $@.new --editable .
	mv $@.new $@
