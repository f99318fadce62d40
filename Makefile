PYTHON ?= python3
DEVICE := cpu
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal
# The layers against enumeration, their inputs, rules and stored files, and the kernels between fences.
QUICK := tests/test_layer.py tests/test_distribution.py tests/circuit/test_rules.py tests/inputs tests/backends/test_invariants.py \
	tests/backends/compiled/test_checked_mode.py tests/ctc/test_token_enumeration.py tests/ctc/test_word_enumeration.py \
	tests/stored

# pip compiles no bytecode below. Python must keep what it compiles, or each process that a test starts does it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test sweep routes lint bench

demo: .venv/.train
	$(BIN)/patterncrf ocr

test: .venv/.dev
	$(PYTEST)

quick: .venv/.dev
	$(PYTEST) --hypothesis-profile=quick --device=$(DEVICE) $(QUICK)

# The oldest versions that pyproject.toml declares, read from it so that the two cannot drift apart.
oldest = $(shell sed -nE 's/^$(1) = .*"$(2)>=([0-9.]+).*/\1/p' pyproject.toml)
OLDEST_PYTHON := $(call oldest,requires-python,)
OLDEST := $(foreach name,torch numpy numba llvmlite,$(name)==$(call oldest,dependencies,$(name)))
FLOORS ?= .floors
CONDA ?= $(firstword $(foreach name,micromamba mamba conda,$(shell command -v $(name))))
FLOORS_TOOLS := pytest pytest-xdist hypothesis safetensors
# The stamp is named after what is installed, so only a change to that installs again, and checkouts can share FLOORS.
FLOORS_STAMP := $(FLOORS)/.installed-$(firstword $(shell echo $(OLDEST_PYTHON) $(OLDEST) $(FLOORS_TOOLS) | cksum))

# A call that gives up the numba backend says so with a UserWarning, which must fail the run however it is worded.
.PHONY: floors
floors: $(FLOORS_STAMP)
	OMP_NUM_THREADS=1 PYTHONPATH="$(CURDIR)" $(FLOORS)/bin/python -m pytest -q -rsfE -n 2 --dist worksteal \
		--hypothesis-profile=quick -W error::UserWarning --versions="python==$(OLDEST_PYTHON).* $(OLDEST)" $(QUICK)

# conda-forge has the old Python, and a build of the old torch without gigabytes of CUDA. The package itself is not
# installed, so the tests run the checkout that they are in.
$(FLOORS_STAMP):
	$(if $(CONDA),,$(error make floors needs micromamba, mamba or conda on the PATH, or CONDA=its path, to install Python $(OLDEST_PYTHON)))
	rm -f $(FLOORS)/.installed-*
	$(CONDA) create -q -y -p $(abspath $(FLOORS)) --override-channels -c conda-forge \
		python=$(OLDEST_PYTHON) 'py$(filter torch==%,$(OLDEST))=cpu*' $(filter numpy==%,$(OLDEST)) pip
	$(FLOORS)/bin/python -m pip install -q --no-compile $(filter-out torch==%,$(OLDEST)) $(FLOORS_TOOLS)
	touch $@

sweep: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python tests/backends/compiled/checked_sweep.py $(ARGS)

routes: .venv/.dev
	@$(BIN)/python -c 'from torch_patterncrf._backends.compiled import routes; print(routes.listing())'

# The tests on real Hugging Face checkpoints, which download about 2.3 GB.
.PHONY: test-models
test-models: .venv/.dev
	$(BIN)/pytest -q -m models tests/hf/test_hf_checkpoints.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp per extra. Torch goes first and alone, so that no other package gets to choose its build.
.venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile $$(grep '^torch==' constraints.txt) -c constraints.txt
	$(BIN)/python -m pip install -q --no-compile -e '.[$*]' -c constraints.txt
	touch $@
