# Needs only Python 3.11+ and make. Everything is installed into VENV.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install
# The benchmarks' peers, such as PyTorch, get an environment of their own.
BENCHMARK_VENV ?= .venv-benchmarks

SPHINXOPTS ?= --fresh-env

.PHONY: demo docs test test-slow lint benchmarks benchmarks-trial

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --fail-on-warning $(SPHINXOPTS) docs build/html

test test-slow: export JAX_COMPILATION_CACHE_DIR ?= $(abspath $(VENV))/compiled

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" --own-core

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "slow and not threads" --own-core
	$(BIN)/python -m pytest -n 2 --dist loadfile -m threads

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(BENCHMARK_VENV)/.peers
	$(BENCHMARK_VENV)/bin/python -m benchmarks $(SECTIONS)

benchmarks-trial: $(BENCHMARK_VENV)/.peers
	$(BENCHMARK_VENV)/bin/python -m benchmarks --trial $(SECTIONS)

$(BIN)/python $(BENCHMARK_VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "sbi_struct needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(@:/bin/python=)

$(VENV)/.examples $(VENV)/.docs $(VENV)/.dev: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --quiet -c constraints.txt -e '.[$*]'
	touch $@

$(BENCHMARK_VENV)/.peers: pyproject.toml constraints.txt benchmarks/requirements.txt | $(BENCHMARK_VENV)/bin/python
	$(BENCHMARK_VENV)/bin/python -m pip install --quiet -c constraints.txt -e '.[dev]' -r benchmarks/requirements.txt
	touch $@
