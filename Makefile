# Each target makes the virtual environment if there is none, and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
QUICK = rhpe_jax tests/test_layers.py $(patsubst %,tests/analysis/test_%.py,degree lifting matrices sparsity) tests/native/test_rules.py tests/api/test_mistakes.py tests/outer/test_hard_problems.py

.PHONY: demo test quick sweep lint docs wheel bench
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.with-demo
	$(BIN)/python examples/neyman_pearson.py

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

quick: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(QUICK)

sweep: $(VENV)/.with-test
	$(BIN)/python -m pytest -q tests/analysis/test_sweep.py tests/analysis/test_atoms.py tests/api/test_any_jax.py -k "sweep or coming_forms or indices or is_conic"

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --site-dir build/site

wheel: $(VENV)/.with-wheel
	bash .ci/install $(abspath $(BIN))/python

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(CC) -fsyntax-only -Wall -Wextra -Werror -DBITS=64 rhpe_jax/_native/cpu/interpreter/handler.c rhpe_jax/_native/cuda/launcher.c \
		-isystem "$$($(BIN)/python -c 'import jax; print(jax.ffi.include_dir())')"

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
