# Each target makes .venv and installs what it needs. Choose an interpreter with PYTHON=...
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test test-slow lint notebooks benchmark

demo: .venv/.core
	$(BIN)/bayescbf demo

test: lint
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/.all
	$(BIN)/pytest -m slow

lint: .venv/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/.all
	$(BIN)/python tools/run_notebooks.py

benchmark: .venv/.core
	$(BIN)/python -m benchmarks

$(BIN)/python:
	python=$$(PYTHON="$(PYTHON)" sh tools/find_python.sh) && "$$python" -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, which takes a minute or two."
	$(INSTALL) -e .
	@$(BIN)/python -m compileall -q bayescbf
	@touch $@

.venv/.all: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv with every extra, which takes a minute or two."
	$(INSTALL) -e ".[files,cluster,notebooks,dev]"
	@$(BIN)/python -m compileall -q bayescbf
	@touch $@ .venv/.core
