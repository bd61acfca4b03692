# `make run` and `make test` each set up all that they need, in .venv.

PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
INSTALL := $(BIN)/pip install --disable-pip-version-check --editable

.PHONY: run test validate lint docs reference results

run: .venv/installed
	$(BIN)/fddsim run $(ARGS)

test: .venv/installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

validate: .venv/installed-test
	$(BIN)/pytest -m validate tests $(ARGS)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A warning, such as one of a broken link, fails the build.
docs: .venv/installed-docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "Open build/docs/index.html in a browser."

reference: .venv/installed
	$(BIN)/python tools/write_reference.py docs

results: .venv/installed
	$(BIN)/python tools/results.py write

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing fddsim and its libraries into .venv: about 900 MB, once." >&2
	$(INSTALL) . >&2
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[$*]' >&2
	touch $@
