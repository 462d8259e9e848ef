PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Which covering sample of the tests to run (see tests/selection.py), and pytest's other arguments.
SAMPLE ?= quick
# The sample moves with each commit that changes the package. A run prints the command that repeats it.
ROTATION ?= $(shell printf %d 0x$$(git rev-parse --short=6 HEAD:jaxmc 2>/dev/null || echo 0))
TESTS ?=
# The newest Python here that gets the newest JAX, which needs 3.12 or later.
NEWEST_PYTHON ?= $(shell for python in python3.12 python3.13 python3.14 \
	"$$(pyenv root 2>/dev/null || echo ~/.pyenv)"/versions/3.1[2-9]*/bin/python; do \
	"$$python" -c 'import ensurepip, sys; print(sys.executable)' 2>/dev/null; done | tail -n 1)

.PHONY: demo test test-all lint bench docs pictures gpu-check between

# JAX=newest runs any target in a second environment.
ifeq ($(JAX),newest)
PYTHON := $(or $(NEWEST_PYTHON),$(error The newest JAX needs Python 3.12 or later. Install one, or set NEWEST_PYTHON))
VENV := .venv-newest
BIN := $(VENV)/bin
endif

demo: $(VENV)/installed
	$(BIN)/python examples/dose_response.py

# The quick sample has no test that needs a nightly build.
test: $(VENV)/installed-dev $(if $(filter quick,$(SAMPLE)),,$(VENV)/installed-nightly)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --sample=$(SAMPLE) --rotation=$(ROTATION) $(TESTS)

test-all:
	for jax in oldest newest; do for mode in "" --optimized; do \
		$(MAKE) test JAX=$$jax SAMPLE=all TESTS="$$mode" || exit; \
	done; done

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed-dev $(VENV)/installed-bench
	$(BIN)/python -m benchmarks $(SUITES)

# The tests run on the oldest and the newest JAX. These lie between, and need Python 3.12 too.
BETWEEN ?= 0.11.0 0.11.2 0.12.0
between:
	$(NEWEST_PYTHON) -m venv .venv-between
	for version in $(BETWEEN); do \
		.venv-between/bin/python -m pip install -q -e . "jax==$$version" "jaxlib==$$version" && \
		.venv-between/bin/python tests/check_version.py || exit; \
	done

# NVIDIA's compiler takes 800 MB, so it has an environment of its own.
gpu-check: .venv-cuda/installed
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m tools.gpu_check $(ROWS)

.venv-cuda/installed: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install -q -e ".[numpyro]"
	version=$$(.venv-cuda/bin/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	.venv-cuda/bin/python -m pip install -q nvidia-cuda-nvcc \
		"jax-cuda13-plugin==$$version" "jax-cuda13-pjrt==$$version"
	touch $@

docs: $(VENV)/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

pictures: $(VENV)/installed
	$(BIN)/python -m tools.pictures $(NAMES)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e ".[plot]"
	touch $@

$(addprefix $(VENV)/installed-,bench dev docs nightly): $(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
