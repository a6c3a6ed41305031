PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-core lint

demo: $(VENV)/.installed
	$(BIN)/jaxpea solve examples/investment_floor.mod

# Without bytecode, each process that a test starts would compile JAX and SciPy from source.
PYTEST := PATH="$(abspath $(BIN)):$$PATH" OPENBLAS_NUM_THREADS=1 JAXPEA_SMALL=1 \
	PYTHONDONTWRITEBYTECODE= pytest -q -n 2 --dist loadfile

test: $(VENV)/.dev
	$(PYTEST) --nbmake tests notebooks

# What depends most on the version of JAX.
test-core: $(VENV)/.dev
	$(PYTEST) tests/runtime tests/solver/test_counts.py tests/solver/test_storage.py \
		tests/solver/test_transformations.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python src

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

# Byte-compiling every package takes longer than compiling the modules that are used.
$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@ $(VENV)/.installed
