# Each target makes .venv and installs what it needs. Choose an interpreter with PYTHON=...
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt
# Quicker than pip's own step, since it uses every core and skips the packages' tests.
BYTECODE := $(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib bayescbf || true

.PHONY: demo docs test test-slow test-oldest lint notebooks benchmark

demo: .venv/.core
	$(BIN)/bayescbf demo

# Two workers fill two cores, so BLAS's own threads would only spin.
test: lint docs
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: .venv/.all
	$(BIN)/pytest -m slow

# The same tests under the lower bounds of pyproject.toml, in an environment of its own.
test-oldest: | $(BIN)/python
	$(BIN)/python -m venv build/oldest
	$(BIN)/python tools/oldest.py > build/oldest/constraints.txt
	build/oldest/bin/pip install --quiet -c build/oldest/constraints.txt -e ".[files,cluster,notebooks,estimators,docs,dev]"
	OPENBLAS_NUM_THREADS=1 build/oldest/bin/pytest -n 2 --dist loadfile -m "not slow" -W default

lint: .venv/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.all
	$(BIN)/python -m tools.site

notebooks: .venv/.all
	$(BIN)/python tools/run_notebooks.py

benchmark: .venv/.core
	$(BIN)/python -m benchmarks

$(BIN)/python:
	python=$$(PYTHON="$(PYTHON)" sh tools/find_python.sh) && "$$python" -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, which takes a minute or two."
	$(INSTALL) -e ".[estimators]"
	@$(BYTECODE)
	@touch $@

.venv/.all: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv with every extra, which takes a minute or two."
	$(INSTALL) -e ".[files,cluster,notebooks,estimators,docs,dev]"
	@$(BYTECODE)
	@touch $@ .venv/.core
