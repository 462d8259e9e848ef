PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests spend nearly all their time compiling, so they turn LLVM's optimiser down.
# `make test-optimised` compiles as users' code is, for those that depend on rounding or run long.
OPTIMISED := follow_the_law or primitive_is_enclosed or random_expressions or test_kernels \
	or wide_vectors or a_billion or millions_of_categories
QUICK := XLA_FLAGS="--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 $$($(BIN)/python -c 'import jax; print("--xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11)))')"
PYTEST := $(BIN)/python -m pytest -q -n 2

.PHONY: demo test test-slow test-optimised lint bench soak docs check-install

demo: $(VENV)/installed
	$(BIN)/python examples/dose_response.py

test: $(VENV)/installed-dev
	$(QUICK) $(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-dev
	$(QUICK) $(PYTEST) -m slow -k "not ($(OPTIMISED))"

test-optimised: $(VENV)/installed-dev
	$(PYTEST) -k "$(OPTIMISED)"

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
