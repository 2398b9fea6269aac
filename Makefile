PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile

.PHONY: install demo test quick lint docs

install: $(VENV)/installed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("knav needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# The demo does not wait for what only the tests need.
$(VENV)/runnable: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	touch $@

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(PIP) --editable '.[dev]'
	touch $@ $(VENV)/runnable

demo: $(VENV)/runnable
	$(BIN)/knav demo

# A third worker keeps two cores busy while a test waits for its server.
test: install
	$(BIN)/python -m pytest --numprocesses 3 --dist worksteal

# The first five tests of each file on the gadgets, the intake and the live server.
quick: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --first 5 \
		tests/gadgets tests/server/test_intake.py tests/server/test_counters.py tests/server/test_serve.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# -W makes a broken link an error, and -E checks the unchanged pages too.
docs: install
	$(BIN)/python -m sphinx -W --keep-going -E -q docs site
