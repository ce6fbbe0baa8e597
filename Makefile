PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Most of PyTorch is never imported, so modules are compiled on first use, and must then be kept.
unexport PYTHONDONTWRITEBYTECODE

# Without the GPU's packages, which only Linux and Windows on x86-64 have: make test EXTRAS=test
EXTRAS ?= gpu,test
# The newest PyTorch cannot share an environment with the extra gpu.
TORCH_VENV := $(VENV)-torch

.PHONY: demo test test-torch test-avx2 test-wine resolve lint docs clean

demo: $(VENV)/.installed
	mkdir -p out
	$(BIN)/oslalm demo -o out/demo.png --overwrite

test: $(VENV)/.installed-$(EXTRAS)
	$(BIN)/python -m pytest -n auto --dist loadfile -rfEs

# On Linux, PyTorch is a download of some gigabytes.
test-torch:
	$(MAKE) VENV=$(TORCH_VENV) $(TORCH_VENV)/.installed-test-torch
	$(TORCH_VENV)/bin/python -m pytest -rfEs -m torch $$(grep -rl --include='test_*.py' pytest.mark.torch tests)

test-wine: $(VENV)/.installed-resolve
	PATH="$(abspath $(BIN)):$$PATH" bash .ci/test-wine

resolve: $(VENV)/.installed-resolve
	$(BIN)/python .ci/check_resolving.py

# On a processor with AVX-512, this runs the kernels that most other processors get.
test-avx2: export NUMBA_CPU_NAME = haswell
test-avx2: export NUMBA_CPU_FEATURES = +avx,+avx2,+fma
test-avx2: test

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

# Also drops the compiled kernels, which Numba does not renew when only an inlined helper changes.
clean:
	find oslalm_gpu benchmarks tests -name __pycache__ -prune -exec rm -r {} +

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
