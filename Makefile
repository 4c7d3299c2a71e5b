# `make demo`, `make docs` and `make test` do their own set-up, in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST ?= .venv-lowest
TESTS ?= -n 2

.PHONY: demo docs test test-slow test-lowest

demo: $(VENV)/.core
	$(BIN)/abm run search-image

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/pytest -n 2

# The manual as a site. It runs the notebooks, and fails on any warning.
docs: $(VENV)/.docs
	$(BIN)/python -m sphinx -q -W -E -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

test-slow: $(VENV)/.test $(VENV)/.docs
	$(BIN)/pytest -m slow

# The tests, on the oldest version of each library that pyproject.toml allows.
test-lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/python -m pytest $(TESTS)

$(LOWEST)/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct \
		-e . -r pyproject.toml --extra view --extra cluster --extra sensitivity
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) -e '.[test]'
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("abm needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[test]'
	@touch $@ $(VENV)/.core

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[docs,xarray]'
	@touch $@ $(VENV)/.core
