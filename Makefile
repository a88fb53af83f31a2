PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest test-windows opcua-server lint peers screenshot reference constraints

demo: .venv/.run
	$(BIN)/hil demo

# More workers than a small PC has cores, since the tests in real time mostly wait.
test: .venv/.dev
	$(BIN)/pytest -n 4 --dist worksteal

# The tests again, with the oldest version that pyproject.toml allows of each dependency.
test-lowest: LOWEST ?= .venv-lowest
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) tests/lowest.py > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pip install --quiet -c $(LOWEST)/lowest.txt -e ".[dev]"
	$(LOWEST)/bin/pytest $(or $(TESTS),-n auto --maxprocesses 4 --dist worksteal) -W "ignore::DeprecationWarning"

# Windows' own Python under Wine, which it installs. TESTS replaces its choice of tests.
test-windows: .venv/.dev
	tests/windows/check $(TESTS)

# The server that the OPC UA tests run against. They skip without it.
opcua-server:
	cd tests/drivers/opcua && npm install --ignore-scripts --no-package-lock --no-audit --no-fund

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports --no-cache --no-logo layers.toml

peers: .venv/.peers
	$(BIN)/python -m benchmarks.estimation.peers

screenshot: .venv/.dev
	$(BIN)/python -m benchmarks.screenshot

reference: .venv/.dev
	$(BIN)/python -m docs.reference

# Pins what is installed now. Upgrade in .venv and run the tests first.
constraints: .venv/.dev .venv/.peers
	$(BIN)/pip list --format=freeze --exclude-editable --exclude pip --exclude setuptools > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hil needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.run: EXTRAS = all
.venv/.dev: EXTRAS = dev
.venv/.peers: EXTRAS = all,peers
.venv/.run .venv/.dev .venv/.peers: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$(EXTRAS)]"
	@touch $@
