PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PAPERS := fujinaga stephenson shinozaki ogawa mokbel extensions

.PHONY: run test lint tables quick-tables benchmarks clean $(PAPERS)

run: $(VENV)/has-package
	$(BIN)/mrhmm compare

test: $(VENV)/has-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Finished stages are kept in build/tables, so an interrupted run goes on where it stopped.
tables: $(VENV)/has-package
	$(MAKE) --jobs 2 $(PAPERS)
	$(BIN)/python -m experiments.report

$(PAPERS): $(VENV)/has-package
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m experiments.$@ $(FLAGS)

quick-tables: $(VENV)/has-package
	$(MAKE) --jobs 2 $(PAPERS) FLAGS=--quick

benchmarks: $(VENV)/has-test
	$(BIN)/python -m benchmarks.run

clean:
	rm -rf build mrhmm-results mrhmm-sweep

# uv installs in seconds what takes pip a minute.
$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check uv

$(VENV)/has-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".$(if $(filter package,$*),,[$*])"
	touch $@
