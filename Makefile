# The first of these that is Python 3.11 or later makes .venv. To choose: make PYTHON=/path/to/python
PYTHON ?= python3 python python3.14 python3.13 python3.12 python3.11

BIN := .venv/bin
RECENT := import sys; sys.exit(sys.version_info < (3, 11))
# FiPy would start PETSc and MPI on import, wherever it finds them installed.
export FIPY_SOLVERS ?= scipy

# PETSc and DOLFINx come from conda-forge. An environment of your own is used as it is:
# make test-petsc PETSC_PYTHON=/path/to/python
PETSC_ENV := .venv-petsc
PETSC_PYTHON ?= $(PETSC_ENV)/bin/python
RANKS ?= 1 2 3 4

.PHONY: demo test test-versions test-torch test-petsc lint docs bench bench-quick bench-petsc install install-dev install-petsc

demo: install
	$(BIN)/python docs/examples/demo.py

test: install-dev
	$(BIN)/python -m pytest

test-versions:
	.ci/check_versions

test-torch: .venv/.installed-torch
	$(BIN)/python -c "import torch"
	$(BIN)/python -m pytest tests/autodiff

# Every rank runs the same tests. A deadlock ends as a timeout.
test-petsc: install-petsc
	for ranks in $(RANKS); do \
	    .ci/on_ranks $$ranks 900 $(PETSC_PYTHON) -m mpi4py -m pytest -q --color=no -p no:cacheprovider tests/mpi || exit; \
	done
	$(PETSC_PYTHON) -m benchmarks.petsc --quick

lint: install-dev
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/lint-imports --no-cache

# Any warning fails the build. A fresh one, since a cached page would not warn again.
docs: .venv/.installed-docs
	rm -rf build/site
	$(BIN)/python -m sphinx --fail-on-warning --quiet docs build/site
	@echo "Open build/site/index.html"

bench: install-dev
	$(BIN)/python -m benchmarks $(if $(MATRICES),--matrices "$(MATRICES)")

bench-quick: install-dev
	$(BIN)/python -m benchmarks --quick

bench-petsc: install-petsc
	$(PETSC_PYTHON) -m benchmarks.petsc

install: .venv/.installed

install-petsc: $(if $(filter $(PETSC_ENV)/bin/python,$(PETSC_PYTHON)),$(PETSC_ENV)/.installed)

install-dev: .venv/.installed-dev

.venv/.installed: pyproject.toml | .venv/.usable
	$(BIN)/python -m pip install --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | .venv/.usable
	$(BIN)/python -m pip install --editable ".[dev]"
	@touch $@ .venv/.installed

.venv/.installed-docs: pyproject.toml | .venv/.usable
	$(BIN)/python -m pip install --editable ".[docs]"
	@touch $@ .venv/.installed

# On Linux, pip's default build of PyTorch takes gigabytes. Point PIP_EXTRA_INDEX_URL at the CPU builds.
.venv/.installed-torch: .venv/.installed-dev
	$(BIN)/python -m pip install "torch==2.13.0"
	@touch $@

$(PETSC_ENV)/.made: .ci/petsc-environment.yml
	.ci/petsc_environment "$(CURDIR)/$(PETSC_ENV)"
	@touch $@

$(PETSC_ENV)/.installed: pyproject.toml $(PETSC_ENV)/.made
	$(PETSC_PYTHON) -m pip install --quiet --no-compile --editable ".[petsc,skfem]" pytest
	@touch $@

# An existing environment is checked, and given pip if it has none, but never replaced.
.venv/.usable: | .venv/pyvenv.cfg
	@$(BIN)/python -c '$(RECENT)' || { \
	    echo ".venv is broken or older than Python 3.11. Remove it and run make again." >&2; exit 1; }
	@$(BIN)/python -m pip --version >/dev/null 2>&1 || $(BIN)/python -m ensurepip
	@touch $@

.venv/pyvenv.cfg:
	@for python in $(PYTHON); do \
	    if $$python -c 'import ensurepip; $(RECENT)' 2>/dev/null; then \
	        echo "$$python -m venv .venv"; exec $$python -m venv .venv; \
	    fi; \
	done; \
	echo "Need Python 3.11 or later with its venv module (on Debian, python3-venv). Tried: $(PYTHON)" >&2; \
	exit 1
