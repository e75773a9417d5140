PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: install demo test test-all lint format docs wheel bench accuracy

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	$(BIN)/python -m compileall -q isodb
	touch $@

demo: $(READY)
	$(BIN)/isodb demo

# Each test process has a core of its own, and its kernels need not be fast.
PYTEST := OPENBLAS_NUM_THREADS=1 NUMBA_OPT=1 NUMBA_CACHE_DIR="$(CURDIR)/.venv/kernels" \
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

test: $(READY)
	$(PYTEST) -m "not extra"

test-all: $(READY)
	$(PYTEST)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

docs: $(READY)
	$(BIN)/python docs/make_tables.py

# Runs the demo from a built wheel, away from the checkout.
wheel: $(READY)
	NUMBA_OPT=1 $(BIN)/python tests/check_wheel.py

bench: $(READY)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[bench]"
	$(BIN)/python -m compileall -q isodb
	$(BIN)/python benchmarks/speed.py

accuracy: $(READY)
	$(BIN)/python benchmarks/accuracy.py
