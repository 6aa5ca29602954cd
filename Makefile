# Each target installs what it needs into .venv. Pass flags as in: make demo ARGS="--duration 5"
PYTHON ?= python3
BIN := .venv/bin
# Each file's tests go to one worker, so that the models which they share are fitted once.
WORKERS ?= 3
BENCHMARKS := scoreboard stage rests frozen mirror springs records modes live_modes verdicts compensation passes exported recursion \
	kernel steps files throughput telemetry latency stop drivers soak dashboard

export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test lint bench

demo: .venv/.installed
	$(BIN)/rtident demo $(ARGS)

test: .venv/.installed-test
	$(BIN)/pytest -q -n $(WORKERS) --dist loadfile $(ARGS)

lint: .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_win32_cache
	$(BIN)/lint-imports

bench: .venv/.installed-test .venv/.installed-bench
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done
	$(BIN)/python -m benchmarks.soak --axes 3 --model hysteresis

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_FLAGS) --disable-pip-version-check -e .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_FLAGS) --disable-pip-version-check -e ".[$*]"
	touch $@
