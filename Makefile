PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadscope
# The longest first, so that both jobs end together.
PAPERS := ogawa fujinaga shinozaki extensions mokbel stephenson

.PHONY: run test test-slow test-oldest lint tables quick-tables check-install benchmarks clean $(PAPERS)

run: $(VENV)/has-package
	$(BIN)/mrhmm compare

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

# Those in tests/slow.txt, which take about twenty minutes on two cores.
test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

# A short set on the oldest JAX that pyproject.toml allows, in a folder beside the environment.
OLDEST := $(shell sed -n 's/.*"jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)
SHORT := tests/inference/test_probabilities.py tests/inference/test_packed_routes.py \
	tests/core/test_em.py::test_a_run_equals_fit

test-oldest: $(VENV)/has-test
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps --target $(VENV)/oldest \
		jax==$(OLDEST) jaxlib==$(OLDEST)
	PYTHONPATH=$(VENV)/oldest $(PYTEST) $(SHORT)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Finished stages are kept in build/tables, so an interrupted run goes on where it stopped.
tables: $(VENV)/has-package
	$(MAKE) --jobs 2 $(PAPERS)
	$(BIN)/python experiments/report.py

$(PAPERS): $(VENV)/has-package
	OPENBLAS_NUM_THREADS=1 $(BIN)/python experiments/$@.py $(FLAGS)

quick-tables: $(VENV)/has-package
	$(MAKE) --jobs 2 $(PAPERS) FLAGS=--quick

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
