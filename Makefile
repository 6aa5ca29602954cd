# Each target installs what it needs into .venv. Pass flags as in: make demo ARGS="--duration 5"
PYTHON ?= python3
BIN := .venv/bin

export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test test-real-time test-rest lint bench

demo: .venv/.installed
	$(BIN)/rtident demo $(ARGS)

# The tests that keep time mostly wait. The others compute, in the gaps.
# A stalled machine makes a fake device overflow, so a timed test that fails must then pass on its own.
REAL_TIME := $(BIN)/pytest -q -m "real_time and not hardware" -o cache_dir=.venv/real-time

test: .venv/.installed-test
	$(MAKE) --no-print-directory -j 2 test-real-time test-rest
	[ ! -e .venv/real-time.failed ] || $(REAL_TIME) --last-failed

test-real-time:
	rm -f .venv/real-time.failed
	$(REAL_TIME) -n 3 --cache-clear || touch .venv/real-time.failed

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
