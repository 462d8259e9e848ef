PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests spend nearly all their time compiling, so they turn LLVM's optimiser down.
# `make test-rounding` and `make test-laws` compile as users' code is compiled.
ROUNDING := primitive_is_enclosed or random_expressions or test_kernels or wide_vectors or a_billion
QUICK := XLA_FLAGS="--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 $$($(BIN)/python -c 'import jax; print("--xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11)))')"
PYTEST := $(BIN)/python -m pytest -q -n 2

.PHONY: demo test test-slow test-repeats test-laws test-rounding lint bench soak docs check-install

demo: $(VENV)/installed
	$(BIN)/python examples/dose_response.py

test: $(VENV)/installed-dev
	$(QUICK) $(PYTEST) -m "not slow" $(TESTS)

test-slow: $(VENV)/installed-dev
	$(QUICK) $(PYTEST) -m "slow and not repeat" -k "not ($(ROUNDING))"

test-repeats: $(VENV)/installed-dev
	$(QUICK) $(PYTEST) -m repeat -k "not ($(ROUNDING))"

test-laws: $(VENV)/installed-dev
	$(PYTEST) -k follow_the_law

test-rounding: $(VENV)/installed-dev
	$(PYTEST) -k "$(ROUNDING)"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks $(SUITES)

soak: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks.soak $(DRAWS)

docs: $(VENV)/installed
	$(BIN)/python docs/build_api.py

check-install: $(VENV)/installed-dev
	$(BIN)/python tests/check_install.py

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
