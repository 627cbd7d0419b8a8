PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

DEVICE ?= cpu
LOWEST := build/lowest

.PHONY: install run test test-device test-lowest lint docs benchmark

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev,sionna,joblib,submitit]"
	touch $@

run: install
	$(BIN)/python evaluate.py $(ARGS)

# glibc then keeps freed memory, which saves the page faults of getting it back.
test: export MALLOC_TRIM_THRESHOLD_ = 1000000000
test: export MALLOC_MMAP_THRESHOLD_ = 1000000000
test: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

# Compares every estimator on DEVICE with its result on the CPU.
test-device: install
	$(BIN)/python -m pytest -q tests/test_devices.py -k agrees --device $(DEVICE)

# The lowest versions that pyproject.toml declares. Sionna needs newer ones, so its tests are skipped.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\),<.*/\1==\2/p' pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet -c $(LOWEST)/pins.txt ".[joblib,submitit]" pytest pytest-xdist
	$(LOWEST)/bin/python -m pytest -q -n 2 --dist worksteal $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site goes to build/site. Building it runs the tutorials, and a warning is an error.
docs: install
	$(BIN)/pip install --quiet -c constraints.txt -e ".[docs]"
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build -q -W --keep-going docs build/site

benchmark: install
	$(BIN)/pip install --quiet -c constraints.txt -e ".[benchmark]"
	$(BIN)/python benchmarks/speed.py $(ARGS)
