PYTHON ?= python3
VENV := .venv
RUN := $(VENV)/bin/python
INSTALL := $(RUN) -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint bench

demo: $(VENV)/.has-examples
	@$(RUN) examples/train_digits.py

test: $(VENV)/.has-test $(VENV)/.has-peer-packages compilers
	$(RUN) -m pytest -q -n auto --dist worksteal

lint: $(VENV)/.has-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

bench: $(VENV)/.has-bench $(VENV)/.has-peer-packages
	$(RUN) -m bench

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml constraints.txt | $(RUN)
	$(INSTALL) --editable '.[$*]'
	@touch $@

$(VENV)/.has-peer-packages: peers.txt | $(RUN)
	$(INSTALL) --no-deps --requirement peers.txt
	@touch $@

# The tests build with both compilers.
.PHONY: compilers
compilers:
	@for cc in gcc clang; do command -v $$cc >/dev/null || missing="$$missing $$cc"; done; \
	if [ -z "$$missing" ]; then :; \
	elif [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && apt-get install -y -qq $$missing >/dev/null; \
	else echo "The tests need$$missing: install with your package manager." >&2; exit 1; fi
