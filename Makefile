# Each target first sets up .venv with the versions in constraints.txt, if that is still to do.
# Where a pin has no wheel, `make PINS=` lets pip choose the newest versions that have one.
# An Intel Mac needs that, since numba supports it only up to 0.62.

NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11 python; do \
	if $$python $(NEW_ENOUGH) 2>/dev/null; then echo $$python; break; fi; done)
RUN := .venv/bin/python -m
PINS := constraints.txt
VERSIONS := $(if $(PINS),--constraint $(PINS),--prefer-binary)
INSTALL := $(RUN) pip install --disable-pip-version-check $(VERSIONS) --editable
INSTALLED := .venv/.installed
# Not ?=, since a variable of this name in the environment is a folder, as on GitHub's runners.
CONDA = $(shell command -v micromamba || command -v mamba || echo conda)

.PHONY: book quick test test-book test-conda bench lint clean

book: $(INSTALLED)
	$(RUN) switchlib build

quick: $(INSTALLED)
	$(RUN) switchlib build --quick

test: $(INSTALLED)
	$(RUN) pytest --numprocesses=logical --maxprocesses=4 --dist=worksteal

test-book: book
	$(RUN) pytest tests/browser

# This one needs no .venv. It makes the conda environment in a scratch folder, and draws Fig. 7.
test-conda:
	set -e; scratch="$$(mktemp -d)"; trap 'rm -rf "$$scratch"' EXIT; \
	"$(CONDA)" env create --quiet --yes --file environment.yml --prefix "$$scratch/env"; \
	"$(CONDA)" run --prefix "$$scratch/env" papermill book/figures/fig07_dimer.ipynb \
		"$$scratch/out.ipynb" -p output_dir "$$scratch"; \
	test -s "$$scratch/fig07_dimer.pdf"

bench: $(INSTALLED)-bench
	.venv/bin/python tests/benchmarks/run.py $(BENCH)

lint: $(INSTALLED)
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy switchlib
	.venv/bin/lint-imports --no-cache --no-logo

clean:
	rm -rf _build

$(INSTALLED): pyproject.toml constraints.txt switchlib/__init__.py | .venv/bin/pip
	$(INSTALL) '.[dev]' || { \
		echo "If a pinned version has no wheel for this machine, try: make PINS=" >&2; exit 1; }
	$(RUN) compileall -q switchlib
	touch $@

$(INSTALLED)-bench: $(INSTALLED)
	$(INSTALL) '.[bench]'
	touch $@

.venv/bin/pip:
	@"$(PYTHON)" $(NEW_ENOUGH) 2>/dev/null || { \
		echo "Python 3.11 or later is needed. Name one with: make PYTHON=/path/to/python3" >&2; \
		exit 1; }
	"$(PYTHON)" -m venv .venv
