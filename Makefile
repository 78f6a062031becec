# `make demo` and `make test` need only Python 3.11 or later. Each keeps its own environment.
PYTHON ?= python3
DEMO := .venv-demo
DEV := .venv
PYTEST := $(DEV)/bin/pytest -q -n 2 --dist worksteal

# The tests start hundreds of processes, each of which would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint compatibility environments clean

demo: $(DEMO)/installed
	@$(DEMO)/bin/idnc demo

test: $(DEV)/installed
	$(PYTEST) -m 'not slow'

test-all: $(DEV)/installed
	$(PYTEST)

lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports

# Runs the release against this checkout. It needs root, for its network namespaces.
compatibility: $(DEV)/installed
	$(DEV)/bin/python -m tools.compatibility

environments: $(DEMO)/installed $(DEV)/installed

$(DEMO)/installed: pyproject.toml
	$(call install,$(DEMO),.)

$(DEV)/installed: pyproject.toml
	$(call install,$(DEV),.[dev])

define install
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=/path/to/python3")'
	$(PYTHON) -m venv $(1)
	$(1)/bin/pip install --quiet --disable-pip-version-check --editable '$(2)'
	@touch $(1)/installed
endef

clean:
	rm -rf $(DEMO) $(DEV) .hypothesis .*_cache
