# Every target installs what it needs into .venv. pip compiles bytecode as it installs, which imports rely on.
PYTHON ?= python3
VENV ?= .venv
# `make test CONSTRAINTS=` takes the newest versions that the Python at hand allows.
CONSTRAINTS ?= constraints.txt
PIP = $(VENV)/bin/python -m pip install --quiet $(if $(CONSTRAINTS),--constraint $(CONSTRAINTS))

.PHONY: demo test quick floors lint docs benchmarks install

demo: $(VENV)/.installed
	$(VENV)/bin/svybayes demo --out out

test: $(VENV)/.installed-dev
	$(VENV)/bin/pytest --numprocesses 2 --dist loadfile $(ARGS)

quick: $(VENV)/.installed-dev
	$(VENV)/bin/pytest --numprocesses 2 --dist loadfile -m "not (slow or server or real_data)" $(ARGS)

lint: $(VENV)/.installed-dev $(VENV)/.installed-benchmarks $(VENV)/.installed-docs
	mkdir -p $(VENV)/typing && ln -sfn "$(CURDIR)" $(VENV)/typing/svybayes
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/lint-imports --no-cache
	$(VENV)/bin/pyright

# The site goes to build/site. Its Python reference is read from a copy that has the package's name.
docs: $(VENV)/.installed-docs
	rm -rf build/api && mkdir -p build/api/svybayes
	cp -R *.py $(patsubst %/__init__.py,%,$(wildcard */__init__.py)) build/api/svybayes
	$(VENV)/bin/mkdocs build

# The oldest release of each requirement, in a new environment, reads files, publishes a run and starts Prefect's server.
FLOORS = $(VENV)-floors
FLOOR_TESTS = tests/data/formats tests/reports/test_notebook.py tests/reports/test_published.py \
	tests/flows/test_own_server.py::test_a_temporary_server_records_the_flow_and_changes_no_number

floors: $(VENV)/bin/python
	$(PIP) uv
	$(VENV)/bin/uv venv --quiet --clear --python $(VENV)/bin/python $(FLOORS)
	$(VENV)/bin/uv pip install --quiet --python $(FLOORS) --resolution lowest-direct --editable .
	$(VENV)/bin/uv pip install --quiet --python $(FLOORS) hypothesis openpyxl psutil pytest
	$(FLOORS)/bin/pytest $(FLOOR_TESTS) $(ARGS)

benchmarks: $(VENV)/.installed-benchmarks
	$(VENV)/bin/python benchmarks/run.py $(ARGS)

install: $(VENV)/.installed

$(VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "svybayes needs Python 3.11 or newer. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml $(CONSTRAINTS) | $(VENV)/bin/python
	@echo "Installing svybayes into $(VENV); the first time takes a few minutes."
	$(PIP) --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml $(CONSTRAINTS) | $(VENV)/bin/python
	@echo "Installing svybayes[$*] into $(VENV); the first time takes a few minutes."
	$(PIP) --editable '.[$*]'
	@touch $@ $(VENV)/.installed
