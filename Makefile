PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal
# The layer against enumeration, its inputs, rules and stored files, and the kernels between fences.
QUICK := tests/test_layer.py tests/test_distribution.py tests/circuit/test_rules.py tests/inputs tests/backends/test_invariants.py \
	tests/backends/compiled/test_checked_mode.py tests/stored

# pip compiles no bytecode below. Python must keep what it compiles, or each process that a test starts does it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test sweep routes lint bench

demo: .venv/.train
	$(BIN)/patterncrf ocr

test: .venv/.dev
	$(PYTEST)

quick: .venv/.dev
	$(PYTEST) --hypothesis-profile=quick $(QUICK)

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

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp per extra. Torch goes first and alone, so that no other package gets to choose its build.
.venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile $$(grep '^torch==' constraints.txt) -c constraints.txt
	$(BIN)/python -m pip install -q --no-compile -e '.[$*]' -c constraints.txt
	touch $@
