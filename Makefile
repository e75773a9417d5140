PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: install demo test test-oldest test-newest test-sequences test-kills quick lint format docs pictures outputs stored-archives wheel bench accuracy survey

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable ".[dev]"
	@# On all cores, and without the libraries' own tests. A few of their files are not meant to compile.
	-$(BIN)/python -m compileall -qq -j 0 -x '/tests/' isodb .venv/lib
	touch $@

demo: $(READY)
	$(BIN)/isodb demo

# Each test process has a core of its own, and its kernels need not be fast.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 POLARS_MAX_THREADS=1 \
	NUMBA_OPT=1 NUMBA_CACHE_DIR="$(CURDIR)/.venv/kernels" \
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

test: $(READY)
	$(PYTEST)

# All tests, on the oldest libraries that pyproject.toml accepts.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) tests/support/floors.py > .venv-oldest/floors.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/floors.txt --editable ".[dev]"
	$(subst .venv,.venv-oldest,$(PYTEST)) $(TESTS)

# All tests, on conda-forge's newest Python and the newest libraries.
test-newest:
	rm -rf .venv-newest
	micromamba create --quiet --yes --prefix "$(CURDIR)/.venv-newest" --override-channels --channel conda-forge python pip
	.venv-newest/bin/pip install --quiet --editable ".[dev]"
	$(subst .venv,.venv-newest,$(PYTEST)) $(TESTS)

# Long runs of random changes and of kills, whose figures are in docs/archive.md.
SEQUENCES ?= 500
SEED ?= 1

test-sequences: $(READY)
	ISODB_SEQUENCES=$(SEQUENCES) ISODB_SEED=$(SEED) $(PYTEST) --numprocesses 0 --capture no tests/store/test_sequences.py

test-kills: $(READY)
	$(BIN)/python benchmarks/kills.py --kills 1000

# The algorithms, and one pass from files to fluxes.
QUICK := tests/algorithms tests/caldb/lws tests/pipeline/sws tests/pipeline/lws/test_products.py \
	tests/pipeline/test_finished_images.py tests/pipeline/test_reference_data.py tests/ingest/test_fetch.py

quick: $(READY)
	$(PYTEST) $(QUICK)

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

pictures: $(READY)
	$(BIN)/python docs/make_pictures.py
	PYTHONPATH=tests $(BIN)/python docs/make_screenshot.py

# Records what each step gives, after its version was raised.
outputs: $(READY)
	PYTHONPATH=tests $(BIN)/python -m support.stored_archives outputs
	$(PYTEST) --record-outputs -m records_outputs

stored-archives: $(READY)
	PYTHONPATH=tests $(BIN)/python -m support.stored_archives archive

# Builds the wheel, and runs commands from it away from the checkout.
wheel: $(READY)
	$(BIN)/python tests/support/check_wheel.py

bench: $(READY)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[bench]"
	$(BIN)/python -m compileall -q isodb
	$(BIN)/python benchmarks/speed.py

accuracy: $(READY)
	$(BIN)/python benchmarks/accuracy.py

survey: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/survey.py
