PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Where pip finds the CPU build of torch, if not in its own index: https://download.pytorch.org/whl/cpu
TORCH_INDEX ?=

# The environment of `test-oldest`, and the tests to run in it.
OLDEST ?= .venv-oldest
TESTS ?=
FLOORS := import tomllib; print(*(d.split(",")[0].replace(">=", "==") for d in \
	tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]), sep="\n")

.PHONY: demo test test-gpu test-oldest cards

$(VENV)/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q torch==2.13.0 $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX))
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py demo.png

test: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile

test-gpu: $(VENV)/installed
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'torch sees no CUDA device'"
	$(BIN)/pytest -q -m gpu tests/test_gpu.py

$(OLDEST)/installed: pyproject.toml
	test -x $(OLDEST)/bin/pip || $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -c '$(FLOORS)' > $(OLDEST)/floors.txt
	$(OLDEST)/bin/pip install -q $$(grep ^torch $(OLDEST)/floors.txt) $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX))
	$(OLDEST)/bin/pip install -q -r $(OLDEST)/floors.txt -e '.[dev]'
	touch $@

test-oldest: $(OLDEST)/installed
	NUMBA_CACHE_DIR=$(OLDEST)/numba $(OLDEST)/bin/pytest -q -n 2 --dist loadfile $(TESTS)

cards: $(VENV)/installed
	$(BIN)/python -m benchmarks.cards
	$(BIN)/python -m benchmarks.reference
