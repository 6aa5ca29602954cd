# Each target installs what it needs into .venv. Pass flags as in: make demo ARGS="--duration 5"
PYTHON ?= python3
BIN := .venv/bin

export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test test-real-time test-rest lint bench

demo: .venv/.installed
	$(BIN)/rtident demo $(ARGS)

# The tests that keep time mostly wait. The others compute, in the gaps.
test: .venv/.installed-test
	$(MAKE) --no-print-directory -j 2 test-real-time test-rest

test-real-time:
	$(BIN)/pytest -q -n 3 -m "real_time and not hardware"

test-rest:
	nice -n 19 $(BIN)/pytest -q -n 2 -m "not real_time"

lint: .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-test .venv/.installed-bench
	for name in frozen recursion kernel files throughput latency drivers soak dashboard; do $(BIN)/python -m benchmarks.$$name || exit 1; done

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_FLAGS) --disable-pip-version-check -e .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_FLAGS) --disable-pip-version-check -e ".[$*]"
	touch $@
