# Every target sets up .venv and builds the native library if they are missing or out of date.
PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

ENVIRONMENT := .venv/.installed
LIBRARY := cbm_torch/_C.abi3.so
NATIVE_SOURCES := $(shell find csrc -name '*.cpp' -o -name '*.h')
BENCHMARKS ?= steps inference one_off overhead products weighted methods builds scaling pagerank succinct files distributed

.PHONY: build demo test lint format bench check-install fuzz sanitize test-torch-sparse

# Installing builds the library too, which only a second make can see.
build: $(ENVIRONMENT)
	@$(MAKE) --silent $(LIBRARY)

demo: build
	$(BIN)/python examples/compare_training.py
	$(BIN)/python examples/gcn_inference.py

test: build
	$(BIN)/python -m pytest

lint: $(ENVIRONMENT)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE_SOURCES)

format: $(ENVIRONMENT)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(NATIVE_SOURCES)

bench: build
	for name in $(BENCHMARKS); do $(BIN)/python -m bench.$$name || exit; done

fuzz: build
	CBM_FUZZ_ROUNDS=$(or $(ROUNDS),20000) $(BIN)/python -m pytest tests/io/test_fuzz.py

# torch_sparse takes a quarter of an hour to compile, and changes what PyG does, so it is kept apart.
test-torch-sparse: build
	test -d build/torch-sparse || $(BIN)/python -m pip install --no-deps --no-build-isolation \
		--target build/torch-sparse torch-scatter torch-sparse
	PYTHONPATH=build/torch-sparse $(BIN)/python -m pytest tests/substitute tests/nn/test_every_layer.py

sanitize: $(ENVIRONMENT)
	tools/sanitize.sh

check-install: $(ENVIRONMENT)
	tools/check_install.sh $(BIN)/python

$(ENVIRONMENT): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install torch==2.13.0
	$(BIN)/python -m pip install -e '.[dev]'
	touch $@

$(LIBRARY): $(NATIVE_SOURCES) setup.py
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@
