PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadscope
# The longest first, so that both jobs end together.
PAPERS := ogawa shinozaki fujinaga stephenson mokbel
SCRIPTS := $(PAPERS) extensions ogawa_tuning

.PHONY: run test test-slow test-oldest test-old-jax lint docs tables quick-tables check-install benchmarks clean $(SCRIPTS)

run: $(VENV)/has-package
	$(BIN)/mrhmm compare

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

# Those in tests/slow.txt, which mostly wait for the compiler.
test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

# Python 3.11 gets the oldest JAX that is supported. Its last patch, which users get, runs `make test`
# and every family at scale. Its first runs a short set, from a folder beside the environment.
OLDEST_PYTHON ?= python3.11
FLOOR := $(shell sed -n 's/.*"jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)
SHORT := tests/inference/test_probabilities.py tests/inference/test_packed_routes.py \
	tests/core/test_em.py::test_a_run_equals_fit

test-oldest:
	$(MAKE) test-old-jax PYTHON=$(OLDEST_PYTHON) VENV=build/oldest

test-old-jax: $(VENV)/has-test
	$(PYTEST) -m "not slow or at_scale"
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps --target $(VENV)/floor \
		jax==$(FLOOR) jaxlib==$(FLOOR)
	PYTHONPATH=$(VENV)/floor $(PYTEST) $(SHORT)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A broken link or anchor, a malformed docstring or a bad equation fails the build.
# mkdocstrings lays out signatures with ruff, which it looks for on the path.
docs: $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

# Finished stages are kept in build/tables, so an interrupted run goes on where it stopped.
tables: $(VENV)/has-package
	$(MAKE) --jobs 2 $(PAPERS)
	$(BIN)/python experiments/report.py

$(SCRIPTS): $(VENV)/has-package
	OPENBLAS_NUM_THREADS=1 $(BIN)/python experiments/$@.py $(FLAGS)

quick-tables: $(VENV)/has-package
	$(MAKE) --jobs 2 $(SCRIPTS) FLAGS=--quick

# A wheel, and the last commit by its git URL, each run away from the checkout.
check-install: $(BIN)/uv
	set -e; uv="$(abspath $(BIN))/uv"; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	"$$uv" build --quiet --wheel --python $(BIN)/python --out-dir "$$away"; \
	for source in "$$away"/*.whl "git+file://$(CURDIR)"; do \
		"$$uv" venv --quiet --clear --python $(BIN)/python "$$away/env"; \
		"$$uv" pip install --quiet --python "$$away/env" --constraint constraints.txt "$$source"; \
		(cd "$$away" && MRHMM_CACHE=cache env/bin/mrhmm compare --families hmm --quiet); \
	done

benchmarks: $(VENV)/has-test
	$(BIN)/python -m benchmarks.run

clean:
	rm -rf build mrhmm-results mrhmm-sweep

# uv installs in seconds what takes pip a minute.
$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check uv

$(VENV)/has-%: pyproject.toml constraints.txt | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --constraint constraints.txt \
		--editable ".$(if $(filter package,$*),,[$*])"
	touch $@
