PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXTRAS ?= test,dev,docs,arviz,blackjax,dask,numpyro

.PHONY: demo test long examples quick lint docs kernels benchmark

demo: $(VENV)/.installed
	$(BIN)/jssamc demo --plot demo.png

test: $(VENV)/.extras
	$(BIN)/pytest -n 2 --dist loadscope -m "not manual and not long"

long: $(VENV)/.extras
	$(BIN)/pytest -n 2 --dist loadscope -m long

examples: $(VENV)/.extras
	$(BIN)/pytest -n 2 -m manual

quick: $(VENV)/.extras
	$(BIN)/pytest -n 2 --dist loadscope -m "not slow and not long and not manual"

lint: $(VENV)/.extras
	$(BIN)/ruff check .
	$(BIN)/ruff format --check jssamc tests experiments
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.extras
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/site

kernels: $(VENV)/cuda
	PYTHONPATH=$(VENV)/cuda $(BIN)/python -m experiments.kernels

$(VENV)/cuda: $(VENV)/.installed
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	$(BIN)/pip install --quiet --no-deps --upgrade --target $@ jax-cuda12-plugin==$$version \
	  jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12 nvidia-nvjitlink-cu12

benchmark: $(VENV)/.extras
	$(BIN)/python -m experiments.benchmark

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/.extras: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]" $(PINS)
	touch $@
