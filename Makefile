PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint docs bench clean

demo: .venv/installed
	$(BIN)/ionctl run examples/leo-geo.toml

test: .venv/installed-test
	$(BIN)/python -m pytest -n auto

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/python docs/generate.py

# ONLY="simulator demo" runs some of them.
bench: .venv/installed-bench .venv/yapss/installed
	YAPSS_PYTHON=.venv/yapss/bin/python $(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv out dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "ionctl needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# This peer needs an older CasADi.
.venv/yapss/installed: | $(BIN)/python
	$(PYTHON) -m venv .venv/yapss
	.venv/yapss/bin/python -m pip install --quiet --disable-pip-version-check yapss==0.2.3
	@touch $@

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[$*]'
	@touch $@ .venv/installed
